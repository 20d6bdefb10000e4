"""Choose between the best move, a probe, a hold and a return to an earlier point, and say why."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from rto.errors import SolveError, listed
from rto.learning.training_set import TrainingPoint
from rto.learning.tuning import TUNING
from rto.solve.steady_model import Point, SteadyModel
from rto.steady.learned.exploration import Explorer, Probe
from rto.steady.learned.planner import MovePlanner, PlannedMove
from rto.steady.learned.surrogate import SurrogatePrediction
from rto.steady.method import Proposal
from rto.steady.stepper import ModelStep, Significance, reduces_violation
from rto.steady.trust_region import UNLIMITED
from rto.vectors import Vector

_SOURCE = "the learned model"


@dataclass(frozen=True)
class MoveChoice:
    proposal: Proposal
    is_large: bool = False  # a move whose effect will stand out from the noise
    can_wait: bool = False  # a move that more readings would improve, and that no limit calls for
    is_noisy: bool = False  # a hold, where noise could hide more than the least gain


def choose(
    planner: MovePlanner, least_gain: float, strictness: float, optimism: float, seed: int
) -> MoveChoice:
    """`strictness` is a factor on the evidence that a move needs. `optimism` is in standard deviations."""
    best, present, gp = planner.best(), planner.present, planner.surrogate.gp
    # What the best move predicts, beside what could hide that. All are in the cost's units.
    gain = float(present.economics[0] - best.goal.economics[0])
    stds = best.sensitivity * planner.surrogate.change_std(present, best.goal)
    noise = float(np.linalg.norm(best.sensitivity * gp.noise_std))
    detectable = strictness * TUNING.detectable_stds
    least_detectable = detectable * float(np.linalg.norm(best.sensitivity * gp.averaged_std))

    # A move pays if its gain is sure, or else if the move would show whether the gain is there.
    lasting, std = gain - _gain_from_wander(planner, best), float(np.linalg.norm(stds))
    is_sure = lasting > max(strictness * std, (strictness - 1) * noise / 4)
    pays = lasting > least_gain and (is_sure or lasting + optimism * std > least_detectable)
    step = _assessed(planner, best, strictness, pays, hidden_by_noise=gain > least_gain and not pays)

    explorer, probe = Explorer(planner, best, optimism, seed), None
    if optimism and best.optimum.feasible:
        rival = TUNING.probe_advantage * (abs(gain) + optimism * stds.sum()) * step.worthwhile
        threshold = max(TUNING.probe_cost * least_gain, least_detectable, rival)
        probe = explorer.for_gain(threshold, thorough=not step.worthwhile)
    elif optimism and step.significance.broken and not step.worthwhile:
        probe = explorer.for_feasibility()
    if probe:
        return MoveChoice(_probe_proposal(planner, best, probe), is_large=True)
    if not step.worthwhile:
        hold = planner.surrogate.stepper.hold(step, _SOURCE, planner.deadline)
        return MoveChoice(hold, is_noisy=noise > least_gain)
    is_large = abs(gain) > detectable * noise
    can_wait = not is_large and not step.significance.broken and noise > least_gain
    return MoveChoice(_move_proposal(planner, best, step), is_large, can_wait)


def _gain_from_wander(planner: MovePlanner, best: PlannedMove) -> float:
    """The part of the gain that comes of following a limit as it wanders."""
    approach = np.abs(best.goal.economics - planner.present.economics)[1:]
    wander = np.linalg.norm(best.goal.sensitivity[1:] * planner.surrogate.gp.wander_std, axis=1)
    return float(np.abs(best.optimum.multipliers) @ np.minimum(approach, TUNING.wander_stds * wander))


def _assessed(
    planner: MovePlanner, best: PlannedMove, strictness: float, pays: bool, hidden_by_noise: bool
) -> ModelStep:
    """A move is due if it pays, or gets clear of a limit that may well be broken."""
    present, steady, room, target = planner.present, planner.steady, planner.room, best.end.setpoints
    before, after = (steady.violations(at.economics[1:]) for at in (present, best.end))
    std, tolerance = present.std[1:], TUNING.violation_tolerance * steady.scales.limits
    if best.optimum.feasible:
        stds = (strictness - 1) / 2 - TUNING.min_clearance_stds
        slack = np.where(steady.is_equality, 1.5 + strictness, stds) * std + tolerance
        broken = before > np.maximum(slack, std + tolerance)
        enough = np.where(broken, tolerance, np.abs(slack) / 2)
        clears = bool(((before > slack) & (before - after > enough)).any())
        is_due = pays or clears
    else:
        slack = strictness * std + tolerance
        clears = is_due = reduces_violation(steady, before, after, slack)
        broken = before > slack
    is_due = is_due and bool(room.differ(target, present.setpoints))
    found = Significance(steady.model.limit_names(broken), clears, pays, hidden_by_noise)
    gain = float(present.economics[0] - best.end.economics[0])
    return ModelStep(
        best.request, best.optimum, target, UNLIMITED, gain, is_due, found, room, present.setpoints
    )


def _move_proposal(planner: MovePlanner, best: PlannedMove, step: ModelStep) -> Proposal:
    preface = remark = ""
    if not step.significance.descends and not step.significance.broken:
        preface = "Backing off from a limit that is less than one standard deviation away. "
    proposal = planner.surrogate.stepper.move(step, _SOURCE, preface)
    if best.at_risk:
        here, names = planner.present.setpoints, listed(best.at_risk)
        taken, full = (planner.room.distance(at.setpoints, here) for at in (best.end, best.goal))
        remark = f" A longer step might break {names}."
        if taken < 0.995 * full:  # a coarse grid may allow no shorter one
            remark = f" Step shortened to {taken / full:.0%}: a longer one might break {names}."
    return replace(proposal, reason=proposal.reason + remark, gain_std=_gain_std(planner, best.end))


def _probe_proposal(planner: MovePlanner, best: PlannedMove, probe: Probe) -> Proposal:
    room, end = planner.room, probe.end

    def leading(names: list[str], sizes: Vector) -> str:
        return listed(names[i] for i in np.argsort(-sizes, kind="stable")[:3] if sizes[i] >= sizes.max() / 3)

    moved = leading(room.names, np.abs(end.setpoints - best.end.setpoints) / room.scale)
    measured = leading(list(planner.steady.model.measurements), probe.by_measurement)
    purpose = f"could gain up to {probe.optimistic_gain:.3g}"
    if not best.optimum.feasible:
        purpose = "may show a way back within the limits"
    reason = f"Probe of the effect of {moved} on {measured}, which {purpose}."
    gain, std = float(planner.present.economics[0] - end.economics[0]), _gain_std(planner, end)
    return Proposal(reason, end.setpoints, is_probe=True, predicted_gain=gain, gain_std=std)


def _gain_std(planner: MovePlanner, end: SurrogatePrediction) -> float:
    return float(np.linalg.norm(end.sensitivity[0] * planner.surrogate.change_std(planner.present, end)))


def best_feasible_point(
    planner: MovePlanner, steady: SteadyModel, now: Point, points: list[TrainingPoint], least_gain: float
) -> Vector | None:
    """Earlier set points within the limits, if the present ones are surely worse or outside them.

    The search must never settle for less than a steady state that the plant has already shown.
    """
    present, room, gp = planner.present, planner.room, planner.surrogate.gp
    tolerance = TUNING.return_tolerance * steady.scales.limits
    # Not the GPs' variance: a residual that they cannot explain makes the reading no less true.
    noise = np.linalg.norm(present.sensitivity * np.hypot(gp.noise_std, gp.wander_std), axis=1)
    is_outside = (steady.violations(present.economics[1:]) > TUNING.return_stds * noise[1:] + tolerance).any()
    candidates = []
    for each in points:
        setpoints = each.point.setpoints
        if room.differ(setpoints, present.setpoints) and not room.differ(setpoints, room.clip(setpoints)):
            point = now.but(setpoints=room.clip(setpoints), unknowns=each.point.unknowns)
            with suppress(SolveError):
                cost, *excesses = steady.economics(point, each.outputs)
                if (steady.violations(np.array(excesses)) <= tolerance).all():
                    candidates.append((cost, point, each.outputs))
    if not candidates:
        return None
    _, point, outputs = min(candidates, key=lambda candidate: candidate[0])
    try:  # the plant or its disturbances may have changed since
        there = planner.surrogate.predict_at_reading(point, outputs)
    except SolveError:
        return None
    gain = present.economics[0] - there.economics[0] - TUNING.return_stds * np.hypot(noise[0], there.std[0])
    is_within = (steady.violations(there.economics[1:]) + there.std[1:] <= 10 * tolerance).all()
    return there.setpoints if is_within and (is_outside or gain > TUNING.return_gain * least_gain) else None


def step_towards(setpoints: Vector, planner: MovePlanner) -> tuple[MoveChoice, bool]:
    """As far as the move limits allow. Also says whether that step is the last."""
    room, here = planner.room, planner.present.setpoints
    way = room.clip(setpoints) - here
    length = float(np.max(np.abs(way) / room.max_move))
    target = room.quantised(room.clip(here + way / max(length * (1 + 1e-12), 1.0)), here)
    reason = "Back towards earlier set points, where the plant did better than here and kept its limits."
    return MoveChoice(Proposal(reason, target), is_large=True), length <= 1 or not room.differ(target, here)
