"""A cycle as named fields, and whether two agree."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping

from rto.errors import listed
from rto.records.cycle import Cycle
from rto.runtime.assembly import Assembly

Fields = Mapping[str, float | str | None]

_OF_PLAIN_NUMBERS = 1e-3  # of the tolerance. A search magnifies rounding, and an average does not


def differing(before: Fields, after: Fields, scales: Mapping[str, float], tolerance: float) -> Iterator[str]:
    for field in {**before, **after}:
        first, second = before.get(field), after.get(field)
        if isinstance(first, float) and isinstance(second, float):
            scale = scales.get(field, scales.get(field.rpartition(".")[0], 1e-6))
            if not math.isclose(
                first, second, rel_tol=_OF_PLAIN_NUMBERS * tolerance, abs_tol=tolerance * scale
            ):
                yield field
        elif first != second:
            yield field


def fields_of(cycle: Cycle | None) -> Iterator[tuple[str, float | str | None]]:
    """A cycle's content, decisions first. The reason is left out, since its wording may improve."""
    yield "action", cycle.action if cycle else None
    if cycle is None:
        return
    yield from (("status", cycle.status), ("mode", cycle.mode), ("held", listed(cycle.held)))
    for table in ("proposal", "setpoints"):
        yield from ((f"{table}.{name}", value) for name, value in getattr(cycle, table).items())
    for table in ("measurements", "reconciled", "constraints", "estimates", "states"):
        for name, record in getattr(cycle, table).items():
            yield from ((f"{table}.{name}.{key}", value) for key, value in record._asdict().items())
    counts = Counter[str]()
    for piece in cycle.plan:
        counts[piece.name] += 1
        yield f"plan.{piece.name}.{counts[piece.name]}", piece.value
        yield f"plan_times.{piece.name}.{counts[piece.name]}", piece.end - cycle.time
    yield "batch", cycle.batch and str(cycle.batch.number)
    for each in cycle.coordination.prices if cycle.coordination else ():
        yield f"prices.{each.name}.{each.buyer}", each.price
    yield from (("objective", cycle.objective), ("predicted_gain", cycle.predicted_gain))
    yield "readings.checksum", str(cycle.checksum)


def scales_of(optimiser: Assembly) -> dict[str, float]:
    """Of the fields that a search gives."""
    space = optimiser.space
    sizes: dict[str, float] = {}
    for name, scale in zip(space.names, space.scale, strict=True):
        sizes |= dict.fromkeys([f"proposal.{name}", f"writes.{name}", f"plan.{name}"], scale)
    if optimiser.steady_layer is not None:
        model, scales = optimiser.application.model, optimiser.steady_layer.steady.scales
        sizes["predicted_gain"] = scales.cost
        for name, scale in zip(space.names, space.scale, strict=True):
            sizes |= {f"constraints.{name}.{side}.multiplier": scales.cost / scale for side in ("min", "max")}
        for limit, scale in zip(model.limits, scales.limits, strict=True):
            sizes[f"constraints.{limit.name}.multiplier"] = scales.cost / scale
        for name, scale in zip(model.variable_names, scales.variables, strict=True):
            sizes[f"prices.{name}"] = scales.cost / scale
    return sizes
