"""Choose between the best move, a probe and staying put, and say why."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from rto.errors import SolveError, listed
from rto.learning.training_set import TrainingPoint
from rto.solve.deadline import Deadline
from rto.solve.steady_model import SteadyModel
from rto.steady.learned.exploration import Explorer, Probe
from rto.steady.learned.planner import MovePlanner, PlannedMove
from rto.steady.learned.surrogate import SurrogatePrediction
from rto.steady.method import Observation, Proposal
from rto.steady.stepper import ModelStep, Worth, mends
from rto.steady.trust_region import TrustRegion
from rto.vectors import Vector

_SOURCE = "the learned model"
_VIOLATION = 5e-7  # of a limit's scale
_TOO_CLOSE = 0.3  # deviations inside a limit
_TELLING = 1.5  # how many deviations of noise a doubt must span for one move to resolve it
_FLEETING = 2.0  # deviations of a limit's wander
_PROBE_COST = 3  # in least gains: a probe is usually followed by a move back
_PROBE_LEAD = 2  # over the best move, which teaches too


@dataclass(frozen=True)
class Bar:
    """The evidence that a move needs."""

    least_gain: float
    strictness: float  # above 1 at a converged point, so that noise does not cause hunting
    boldness: float  # deviations of doubt that count as hope


@dataclass(frozen=True)
class MoveChoice:
    proposal: Proposal
    is_large: bool = False  # a move whose effect will stand out from the noise
    can_wait: bool = False  # a move that more readings would improve, and that no limit calls for
    is_blurred: bool = False  # a hold, where noise leaves more than the least gain in doubt


@dataclass(frozen=True)
class _Prospect:
    """What the best move promises, beside what could hide that. All are in the cost's units."""

    gain: float
    doubts: Vector  # by measurement
    blur: float  # of one steady state
    settled_blur: float  # of as many as the plant has shown here
    fleeting: float  # the part of the gain that comes of following a limit as it wanders

    @classmethod
    def of(cls, planner: MovePlanner, best: PlannedMove) -> "_Prospect":
        surrogate, present, goal = planner.surrogate, planner.present, best.goal
        stakes = best.stakes
        approach = np.abs(goal.economics - present.economics)[1:]
        wander = np.linalg.norm(goal.exposure[1:] * surrogate.lesson.wander, axis=1)
        return cls(
            float(present.economics[0] - goal.economics[0]),
            stakes * surrogate.doubts(present, goal.inputs)[0],
            float(np.linalg.norm(stakes * surrogate.lesson.blur)),
            float(np.linalg.norm(stakes * surrogate.lesson.settled_blur)),
            float(np.abs(best.optimum.multipliers) @ np.minimum(approach, _FLEETING * wander)),
        )

    def pays(self, bar: Bar) -> bool:
        """Whether the gain is sure, or else the move would show if it is there."""
        gain, doubt, blur = self.gain - self.fleeting, float(np.linalg.norm(self.doubts)), self.blur
        is_sure = gain > max(bar.strictness * doubt, (bar.strictness - 1) * blur / 4)
        would_show = gain + bar.boldness * doubt > bar.strictness * _TELLING * self.settled_blur
        return gain > bar.least_gain and (is_sure or would_show)


def choose(planner: MovePlanner, bar: Bar, seed: int, deadline: Deadline) -> MoveChoice:
    best, stepper = planner.best(), planner.surrogate.frame.stepper
    prospect = _Prospect.of(planner, best)
    step = _weighed(planner, best, prospect, bar)
    telling = bar.strictness * _TELLING * prospect.blur

    explorer, probe = Explorer(planner, best, bar.boldness, seed), None
    if bar.boldness and best.optimum.feasible:
        rival = _PROBE_LEAD * (abs(prospect.gain) + bar.boldness * prospect.doubts.sum()) * step.worthwhile
        least_hope = max(
            _PROBE_COST * bar.least_gain, bar.strictness * _TELLING * prospect.settled_blur, rival
        )
        probe = explorer.for_gain(least_hope, thorough=not step.worthwhile)
    elif bar.boldness and step.worth.broken and not step.worthwhile:
        probe = explorer.for_a_way_out()
    if probe:
        return MoveChoice(_probing(planner, best, probe), is_large=True)
    if not step.worthwhile:
        return MoveChoice(stepper.hold(step, _SOURCE, deadline), is_blurred=prospect.blur > bar.least_gain)
    is_large = abs(prospect.gain) > telling
    can_wait = not is_large and not step.worth.broken and prospect.blur > bar.least_gain
    return MoveChoice(_moving(planner, best, step), is_large, can_wait)


def _weighed(planner: MovePlanner, best: PlannedMove, prospect: _Prospect, bar: Bar) -> ModelStep:
    """A move is due if it pays, or gets clear of a limit that may well be broken."""
    present, steady = planner.present, planner.surrogate.steady
    before, after = (steady.violations(at.economics[1:]) for at in (present, best.end))
    std, tolerance, pays = present.std[1:], _VIOLATION * steady.scales.limits, prospect.pays(bar)
    if best.optimum.feasible:
        deviations = np.where(steady.is_equality, 1.5 + bar.strictness, (bar.strictness - 1) / 2 - _TOO_CLOSE)
        slack = deviations * std + tolerance
        broken = before > np.maximum(slack, std + tolerance)
        enough = np.where(broken, tolerance, np.abs(slack) / 2)
        clears = bool(((before > slack) & (before - after > enough)).any())
        is_due = pays or clears
    else:
        slack = bar.strictness * std + tolerance
        clears = is_due = mends(steady, np.maximum(before, 0), np.maximum(after, 0), slack)
        broken = before > slack
    is_due = is_due and bool(planner.room.differ(best.end.setpoints, present.setpoints))
    is_hidden = prospect.gain > bar.least_gain and not pays
    worth = Worth(pays, clears, is_hidden, False, steady.model.limit_names(broken))
    fall = float(present.economics[0] - best.end.economics[0])
    return ModelStep(
        best.request, best.optimum, best.end.setpoints, TrustRegion(), fall, is_due, worth, planner.room
    )


def _moving(planner: MovePlanner, best: PlannedMove, step: ModelStep) -> Proposal:
    is_precaution = not step.worth.descends and not step.worth.broken
    preface = "A limit is too close for the doubt about it. " if is_precaution else ""
    proposal = planner.surrogate.frame.stepper.move(step, _SOURCE, preface)
    proposal = replace(proposal, gain_std=_gain_std(planner, best.end))
    if not best.unsure:
        return proposal
    remark = f"It stops short, for doubt about {listed(best.unsure)} further on."
    return replace(proposal, reason=f"{proposal.reason} {remark}")


def _probing(planner: MovePlanner, best: PlannedMove, probe: Probe) -> Proposal:
    present, room, model = planner.present, planner.room, planner.surrogate.steady.model

    def leading(names: list[str], sizes: Vector) -> str:
        return listed(names[i] for i in np.argsort(-sizes, kind="stable")[:3] if sizes[i] >= sizes.max() / 3)

    moved = leading(room.names, np.abs(probe.end.setpoints - best.end.setpoints) / room.scale)
    taught = leading(list(model.measurements), probe.lessons)
    prize = (
        f"could gain up to {probe.hope:.3g}"
        if best.optimum.feasible
        else "may show a way back within the limits"
    )
    gain = float(present.economics[0] - probe.end.economics[0])
    reason = f"Probe of the effect of {moved} on {taught}, which {prize}."
    return Proposal(
        reason,
        probe.end.setpoints,
        is_probe=True,
        predicted_gain=gain,
        gain_std=_gain_std(planner, probe.end),
    )


def _gain_std(planner: MovePlanner, end: SurrogatePrediction) -> float:
    return float(np.linalg.norm(end.exposure[0] * planner.surrogate.doubts(planner.present, end.inputs)[0]))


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
