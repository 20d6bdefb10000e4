"""Why one move was made, and what came of it, from the journal alone."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from rto.errors import InputError, RtoError, checked_count, listed
from rto.journal.reader import JournalReader
from rto.journal.schema import reading
from rto.journal.times import JournalTimes, TimeLike, format_time
from rto.learning.training_set import SAME_DISTURBANCES
from rto.model.application import Compiled
from rto.model.scaling import SetpointSpace
from rto.records.cycle import Cycle, LimitStatus
from rto.records.results import ConstraintStatus
from rto.records.run import BATCH_TO_BATCH, RECEDING_HORIZON
from rto.runtime.assembly import of_kind
from rto.runtime.resume import application_of
from rto.solve.steady_model import SteadyModel


@dataclass(frozen=True)
class ExplainedValue:
    """`status` is a reading's quality, or an estimate's status."""

    value: float
    std: float | None
    status: str


@dataclass(frozen=True, kw_only=True)
class SetpointStep:
    """Of one set point. `outcome` is that of its write, and empty if there was none."""

    before: float
    proposed: float | None
    readback: float | None
    outcome: str


@dataclass(frozen=True, kw_only=True)
class Explanation:
    """`move` is its number among the changes, or None for a decision that changed nothing."""

    move: int | None
    cycle: int
    time: float
    action: str
    mode: str
    reason: str
    setpoints: dict[str, SetpointStep]
    readings: dict[str, ExplainedValue]
    estimates: dict[str, ExplainedValue]
    limits: dict[str, ConstraintStatus]
    limits_after: dict[str, ConstraintStatus]
    objective: float | None
    objective_after: float | None
    predicted_gain: float | None
    predicted_gain_std: float | None
    realised_gain: float | None
    realised_gain_std: float | None
    remarks: list[str]


def explain(journal: str | Path, move: int | None = None, *, at: TimeLike | None = None) -> Explanation:
    """The change of that number, from 1; or the last decision by the time `at`; or the last change."""
    return explain_move(Path(journal), move, at)[0]


def explain_move(path: Path, move: int | None, at: TimeLike | None) -> tuple[Explanation, Compiled]:
    """As `explain`, with the application that was in force."""
    with reading(path) as connection:
        journal = JournalReader(connection)
        number, changes = _chosen(path, journal, move, at), journal.changing_cycles()
        run = journal.run(journal.run_of(number))
        application = application_of(run)
        return explain_cycle(journal, number, changes, application, run.method), application


def explain_cycle(
    journal: JournalReader, number: int, changes: list[int], application: Compiled, method: str
) -> Explanation:
    """The cycle of that number, under its run's application. `changes` is `journal.changing_cycles()`."""
    cycle, writes = journal.cycle(number), journal.writes(number)
    was_made = number in changes or cycle.action == "target"
    # Only a piece of a plan that was carried out rests on an earlier cycle.
    first, then = journal.objective_cycles_around(number) if was_made else (number, None)
    predicting = journal.last_prediction(first or 0, number)
    before, after, prediction = (None if n is None else journal.cycle(n) for n in (first, then, predicting))
    realised = None
    if method == RECEDING_HORIZON:
        before, after = cycle, None
        remarks = ["A receding plan is replaced before it ends, so it has no gain of its own."]
    elif not was_made:
        remarks = ["Nothing reached the plant, so there is no realised gain."]
    else:
        realised, remarks = _realised_gain(application, method, before, after, prediction)
    if was_made and predicting not in (None, number):
        remarks.append("The gains are those of the whole way, of which this move is one piece.")
    has_std = realised is not None and method != BATCH_TO_BATCH
    states = {name: each for name, each in cycle.states.items() if name in application.model.states}
    return Explanation(
        move=changes.index(number) + 1 if number in changes else None,
        cycle=number,
        time=cycle.time,
        action=cycle.action,
        mode=cycle.mode,
        reason=cycle.full_reason,
        setpoints={
            name: SetpointStep(
                before=value,
                proposed=cycle.proposal.get(name),
                readback=writes[name].readback if name in writes else None,
                outcome=writes[name].outcome if name in writes else "",
            )
            for name, value in cycle.setpoints.items()
        },
        readings=_readings(journal, number, cycle),
        estimates={name: ExplainedValue(e.value, e.std, e.status) for name, e in cycle.estimates.items()}
        | {name: ExplainedValue(state.value, state.std, "state") for name, state in states.items()},
        limits=_statuses(cycle.constraints or (before.constraints if before else {})),
        limits_after=_statuses(after.constraints if after else {}),
        objective=before.objective if before else None,
        objective_after=after.objective if after else None,
        predicted_gain=prediction.predicted_gain if prediction else None,
        predicted_gain_std=prediction.gain_std if prediction else None,
        realised_gain=realised,
        realised_gain_std=_gain_std(application, before, after) if has_std else None,
        remarks=remarks,
    )


def _chosen(path: Path, journal: JournalReader, move: int | None, at: TimeLike | None) -> int:
    changes = journal.changing_cycles()
    if move is not None and at is not None:
        raise InputError("move: it is given with a time too. Give one of the two.")
    if move is not None:
        if not changes:
            remedy = "Leave the number out for its last decision, or give --at."
            raise InputError(f"{path}: it has no moves. {remedy}")
        return changes[(checked_count("move", move, len(changes)) or 0) - 1]
    time = math.inf if at is None else JournalTimes(path, journal).time(at, "at")
    number = changes[-1] if changes and at is None else journal.cycle_at(time)
    if number is None:
        when = "" if at is None else f" by {format_time(time)}. Give a later time"
        raise InputError(f"{path}: it has no decision{when}.")
    return number


def _statuses(limits: dict[str, LimitStatus]) -> dict[str, ConstraintStatus]:
    return of_kind("constraint", limits) | of_kind("bound", limits)


def _readings(journal: JournalReader, number: int, cycle: Cycle) -> dict[str, ExplainedValue]:
    """The steady values, or else the sample that the decision was made at."""
    if cycle.measurements:
        flagged = {n: r.status for n, r in cycle.reconciled.items() if r.status in ("gross-error", "suspect")}
        return {
            name: ExplainedValue(level.value, level.std, flagged.get(name, f"mean of {level.samples}"))
            for name, level in cycle.measurements.items()
        }
    return {
        name: ExplainedValue(each.value, None, each.quality.value)
        for name, each in journal.readings_of(number).items()
        if name not in cycle.setpoints
    }


def _realised_gain(
    application: Compiled, method: str, before: Cycle | None, after: Cycle | None, prediction: Cycle | None
) -> tuple[float | None, list[str]]:
    """In the objective's unit, with remarks on what else may have had a part in it."""
    if before is None or after is None or before.objective is None or after.objective is None:
        when = "has not been measured since" if before else "was not measured before it"
        return None, [f"The objective {when}, so the gain is not known."]
    model, remarks = application.model, []
    sense = application.problem.sense if application.problem and method == BATCH_TO_BATCH else model.sense
    old, new = before.measurements, after.measurements
    pairs = {name: (old[name].value, new[name].value) for name in model.disturbances if name in old}
    if moved := [name for name, pair in pairs.items() if not math.isclose(*pair, rel_tol=SAME_DISTURBANCES)]:
        remarks.append(f"The realised gain includes the effect of a change in {listed(moved)}.")
    if before.measurements and (aim := (prediction or before).proposal):
        space = SetpointSpace.of(model.setpoints)
        if off := space.differ(*(np.array([*each.values()]) for each in (after.setpoints, aim))):
            remarks.append(f"When it was next at rest, the plant's {listed(off)} was not as proposed.")
    return sense * (before.objective - after.objective), remarks


_steady = lru_cache(4)(SteadyModel)  # the console asks for many moves of one model


def _gain_std(application: Compiled, *cycles: Cycle | None) -> float | None:
    """The standard deviation that measurement noise gives the difference between those cycles' objectives."""
    model, variance = application.model, 0.0
    with suppress(RtoError):
        steady = _steady(model)
        for cycle in filter(None, cycles):
            levels = cycle.measurements
            outputs, std, _ = np.array([levels[name] for name in model.measurements]).reshape(-1, 3).T
            conditions = np.array([*(levels[name].value for name in model.disturbances), cycle.time])
            point = steady.start.but(setpoints=np.array([*cycle.setpoints.values()]), conditions=conditions)
            variance += steady.economics_std(steady.settle(point), outputs, std)[0] ** 2
        return math.sqrt(variance)
    return None
