"""Never settle for less than a steady state that the plant has already shown."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from rto.errors import SolveError
from rto.solve.steady_model import SteadyModel
from rto.steady.learned.history import TrainingPoint
from rto.steady.learned.planner import MovePlanner
from rto.steady.method import Observation, Proposal
from rto.vectors import Vector

_TOLERANCE = 1e-6  # of a limit's scale
_DEVIATIONS = 3.0


def best_feasible_point(
    planner: MovePlanner,
    steady: SteadyModel,
    now: Observation,
    visits: Sequence[TrainingPoint],
    least_gain: float,
) -> Vector | None:
    """Remembered set points within the limits, if the present ones are surely worse or outside them."""
    present, room, tolerance = planner.present, planner.room, _TOLERANCE * steady.scales.limits
    lesson = planner.surrogate.lesson
    # Not the model's doubt: an error that it cannot explain makes the reading no less true.
    blur = np.linalg.norm(present.exposure * np.hypot(lesson.blur, lesson.wander), axis=1)
    is_outside = (steady.violations(present.economics[1:]) > _DEVIATIONS * blur[1:] + tolerance).any()
    candidates = []
    for visit in visits:
        setpoints = visit.point.setpoints
        if room.differ(setpoints, present.setpoints) and not room.differ(setpoints, room.clip(setpoints)):
            point = now.point.but(setpoints=room.clip(setpoints), unknowns=visit.point.unknowns)
            with suppress(SolveError):
                cost, *excesses = steady.economics(point, visit.outputs)
                if (steady.violations(np.array(excesses)) <= tolerance).all():
                    candidates.append((cost, point.but(unknowns=np.append(point.unknowns, visit.outputs))))
    if not candidates:
        return None
    try:  # the plant or its disturbances may have changed since
        there = planner.surrogate.forecast(min(candidates, key=lambda candidate: candidate[0])[1])
    except SolveError:
        return None
    gain = present.economics[0] - there.economics[0] - _DEVIATIONS * np.hypot(blur[0], there.std[0])
    is_within = (steady.violations(there.economics[1:]) + there.std[1:] <= 10 * tolerance).all()
    return there.setpoints if is_within and (is_outside or gain > least_gain) else None


def step_towards(refuge: Vector, planner: MovePlanner) -> tuple[Proposal, bool]:
    """Also whether that step is the last."""
    room, here = planner.room, planner.present.setpoints
    way = room.clip(refuge) - here
    length = float(np.max(np.abs(way) / room.max_move))
    target = room.reachable(room.clip(here + way / max(length * (1 + 1e-12), 1.0)), here)
    reason = "Back towards earlier set points, where the plant did better than it can near here."
    return Proposal(reason, target), length <= 1 or not room.differ(target, here)
