"""How each limit stands, in the user's names and units."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from rto.model.model import Limit, Model
from rto.model.scaling import SetpointSpace
from rto.records.cycle import LimitStatus
from rto.solve.steady_model import Point, SteadyModel
from rto.vectors import Vector

_VIOLATED, _ACTIVE = 1e-6, 1e-4  # of a limit's scale, on top of its noise


class _Row(NamedTuple):
    limit: Limit
    margin: float
    std: float
    scale: float


def limit_statuses(
    steady: SteadyModel, point: Point, outputs: Vector, std: Vector, multipliers: Mapping[str, float] | None
) -> dict[str, LimitStatus]:
    margins = -steady.violations(steady.economics(point, outputs)[1:])
    noise, scales = steady.economics_std(point, outputs, std)[1:], steady.scales.limits
    return statuses_of(
        steady.model.limits, margins, noise, scales, steady.space, point.setpoints, multipliers
    )


def statuses_of(
    limits: Sequence[Limit],
    margins: Vector,
    noise: Vector,
    scales: Vector,
    space: SetpointSpace,
    setpoints: Vector,
    multipliers: Mapping[str, float] | None,
) -> dict[str, LimitStatus]:
    """Every constraint, and each bound that is reached. A range reports its nearer side."""
    rows = [_Row(*row) for row in zip(limits, margins, noise, scales, strict=True)]
    for side, room in (("min", setpoints - space.lower), ("max", space.upper - setpoints)):
        for name, margin, scale in zip(space.names, room, space.scale, strict=True):
            rows.append(_Row(Limit(f"{name}.{side}", is_bound=True), margin, 0.0, scale))
    nearest: dict[str, _Row] = {}
    for row in rows:
        if row.limit.name not in nearest or row.margin < nearest[row.limit.name].margin:
            nearest[row.limit.name] = row
    statuses = {
        name: _status(row, None if multipliers is None else multipliers.get(name, 0.0))
        for name, row in nearest.items()
    }
    return {name: s for name, s in statuses.items() if s.kind == "constraint" or s.status != "inactive"}


def _status(row: _Row, multiplier: float | None) -> LimitStatus:
    status = LimitStatus(
        "bound" if row.limit.is_bound else "constraint", float(row.margin) + 0.0, "inactive", multiplier
    )
    if row.margin < -(3 * row.std + _VIOLATED * row.scale):
        return status._replace(status="violated")
    # The back-off leaves a binding limit a few deviations away.
    if row.margin < (8 if multiplier else 3) * row.std + _ACTIVE * row.scale:
        return status._replace(status="active")
    return status


def unknown_statuses(model: Model) -> dict[str, LimitStatus]:
    return {
        limit.name: LimitStatus("constraint", None, "unknown", None)
        for limit in model.limits
        if not limit.is_bound
    }
