"""How each limit stands, in the user's names and units."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from rto.model.model import Limit, Model
from rto.model.scaling import SetpointSpace
from rto.records.cycle import LimitStatus
from rto.solve.steady_model import Point, SteadyModel
from rto.vectors import Vector

_VIOLATED, _ACTIVE = 1e-6, 1e-4  # of a limit's scale, on top of its noise


class Margin(NamedTuple):
    """The distance to a limit, which is below zero beyond it. All three numbers are in the limit's unit."""

    limit: Limit
    value: float
    std: float
    scale: float


def limit_statuses(
    steady: SteadyModel, point: Point, outputs: Vector, std: Vector, multipliers: Mapping[str, float] | None
) -> dict[str, LimitStatus]:
    """At a steady state. `outputs` and their `std` have a value for each measurement, in its own unit."""
    values = -steady.violations(steady.economics(point, outputs)[1:])
    noise = steady.economics_std(point, outputs, std)[1:]
    margins = map(Margin, steady.model.limits, values, noise, steady.scales.limits)
    return statuses_of(margins, steady.space, point.setpoints, multipliers)


def statuses_of(
    margins: Iterable[Margin], space: SetpointSpace, present: Vector, multipliers: Mapping[str, float] | None
) -> dict[str, LimitStatus]:
    """Every constraint, and each bound that is reached. A range reports its nearer side."""
    bounds = [
        Margin(Limit(f"{name}.{side}", is_bound=True), value, 0.0, scale)
        for side, values in (("min", present - space.lower), ("max", space.upper - present))
        for name, value, scale in zip(space.names, values, space.scale, strict=True)
    ]
    nearest: dict[str, Margin] = {}
    for margin in (*margins, *bounds):
        if margin.limit.name not in nearest or margin.value < nearest[margin.limit.name].value:
            nearest[margin.limit.name] = margin
    statuses = {
        name: _status(margin, None if multipliers is None else multipliers.get(name, 0.0))
        for name, margin in nearest.items()
    }
    return {name: s for name, s in statuses.items() if s.kind == "constraint" or s.status != "inactive"}


def _status(margin: Margin, multiplier: float | None) -> LimitStatus:
    limit, value, std, scale = margin
    is_violated = value < -(3 * std + _VIOLATED * scale)
    # The back-off leaves a binding limit a few deviations away.
    is_active = value < (8 if multiplier else 3) * std + _ACTIVE * scale
    return LimitStatus(
        "bound" if limit.is_bound else "constraint",
        float(value) + 0.0,
        "violated" if is_violated else "active" if is_active else "inactive",
        multiplier,
    )


def unknown_statuses(model: Model) -> dict[str, LimitStatus]:
    """Of every constraint, for a cycle that has not judged them."""
    unknown = LimitStatus("constraint", None, "unknown", None)
    return {limit.name: unknown for limit in model.limits if not limit.is_bound}
