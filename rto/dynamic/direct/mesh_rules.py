"""Choose the next mesh from what a simulation has shown of the last."""

from collections.abc import Hashable, Sequence

import numpy as np

from rto.dynamic.mesh import Crossing, Mesh
from rto.dynamic.plan import Plan, is_refinable
from rto.dynamic.trace import Trace
from rto.model.control_problem import ControlProblem
from rto.vectors import Indices, Vector

_FLAT = 1e-5  # of a control's size
_ON_A_KNOT = 1e-5  # of an interval
_TOO_CURVED = 0.03  # a fourth difference, as a share of a state's size
_ORDER = 4  # at which an element's error is taken to fall; a stiff model does not reach the scheme's own


def gathered(values: Vector, owners: Indices, count: int) -> Vector:
    """The largest value of each owner."""
    largest = np.zeros(count)
    np.maximum.at(largest, owners, values)
    return largest


def pieces_for_accuracy(errors: Vector, excess: float) -> Indices:
    """For each element, so as to spread the errors evenly and make their sum `excess` times smaller."""
    errors = np.where(np.isfinite(errors), errors, 1.0) + 1e-300
    roots = errors ** (1 / (_ORDER + 1))
    wanted = errors.sum() / (3 * excess)
    pieces: Indices = np.clip(np.ceil(roots * (roots.sum() / wanted) ** (1 / _ORDER) - 0.2), 1, 4).astype(
        np.intp
    )
    pieces[errors.argmax()] = max(pieces[errors.argmax()], 2)
    return pieces


def pieces_for_a_guess(mesh: Mesh, trace: Trace, sizes: Vector) -> Indices:
    """For each element, so that a cubic can follow the guess. On a coarser mesh the optimum is false."""
    inside = np.linspace(1e-7, 1 - 1e-7, 5)
    roughness = (
        np.abs(np.diff(trace.between(trace.states, mesh.times(trace.plan, inside)), 4, axis=1)) / sizes
    )
    pieces: Indices = np.clip(np.ceil(np.sqrt(roughness.max(axis=(1, 2)) / _TOO_CURVED)), 1, 3).astype(
        np.intp
    )
    return pieces


def pieces_for_limits(excesses: Vector) -> Indices:
    """`excesses` are in tolerances. Between two points, a limit is broken by the square of their distance."""
    pieces: Indices = np.where(excesses > 0.5, np.clip(np.ceil(1.5 * np.sqrt(excesses)), 2, 8), 1).astype(
        np.intp
    )
    return pieces


def pieces_for_controls(problem: ControlProblem, plan: Plan, sizes: Vector) -> Indices:
    """For each interval. A control that is level needs no more, and one that leaps needs many."""
    change = np.zeros(len(plan.visits))
    is_inside = np.diff(plan.visits) == 0
    for control, place, size in zip(problem.controls, problem.coefficient_slices, sizes, strict=True):
        values = plan.coefficients[:, place] / size
        steps = np.abs(values[1:, 0] - values[:-1, -1]) * is_inside
        around = np.ptp(values, axis=1) + np.append(0, steps) + np.append(steps, 0)
        change = np.maximum(change, around * [stage not in control.held for stage in plan.stages])
    # What is lost on an interval goes with its length times the square of the change across it.
    roots = (np.diff(plan.knots) * change**2) ** (1 / 3)
    is_changing = (change > _FLAT) & np.array([is_refinable(problem, s) for s in range(plan.stage_count)])[
        plan.stages
    ]
    if not is_changing.any():
        return np.ones(len(change), np.intp)
    shares = 2 * roots / (roots[is_changing].mean() or 1.0)
    pieces: Indices = np.where(is_changing, np.clip(np.ceil(shares - 0.1), 1, 4), 1).astype(np.intp)
    return pieces


def sequence_of(problem: ControlProblem, first_switches: Vector, crossings: Sequence[Crossing]) -> Hashable:
    """What an NLP takes for granted about its crossings."""
    return tuple(first_switches), tuple(
        crossing._replace(fraction=0.0 if crossing.moves(problem) else round(crossing.fraction, 8))
        for crossing in crossings
    )


def next_crossings(problem: ControlProblem, assumed: Mesh, simulated: Mesh, may_hop: bool) -> list[Crossing]:
    """Those of the simulation. One that the NLP has pushed against a knot hops over it, or else stays."""
    pinned = {
        (crossing.switch, crossing.mark, round(crossing.interval + crossing.fraction)): crossing
        for _, crossing in assumed.crossings
        if crossing.moves(problem) and abs(crossing.fraction - 0.5) > 0.5 - _ON_A_KNOT
    }
    crossings = []
    for _, crossing in simulated.crossings:
        place = crossing.interval + crossing.fraction
        earlier = pinned.get((crossing.switch, crossing.mark, round(place)))
        if earlier and abs(place - round(place)) < 100 * _ON_A_KNOT:
            beyond = earlier.interval + (1 if earlier.fraction > 0.5 else -1)
            can_hop = may_hop and 0 <= beyond <= assumed.intervals[-1]
            crossing = (
                earlier._replace(interval=beyond, fraction=1 - round(earlier.fraction))
                if can_hop
                else earlier
            )
        crossings.append(crossing)
    return crossings
