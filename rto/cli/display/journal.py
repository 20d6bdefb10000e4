"""A replay, as it goes and once it has ended, and the explanation of one move."""

import math
import time as wall
from collections.abc import Callable, Iterator
from typing import Any

from rto.cli.display.common import MOST_ROWS, assignments, describe_decision, section
from rto.cli.terminal import printer, table
from rto.errors import listed
from rto.jobs.explain import ExplainedValue, Explanation
from rto.jobs.formatting import count_of, number, with_std
from rto.jobs.replay import ReplayWatcher
from rto.journal.times import format_time
from rto.model.application import Compiled
from rto.records.cycle import Cycle
from rto.records.results import Decision, ReplayResult
from rto.runtime.timekeeper import checked_speed
from rto.runtime.watcher import Progress
from rto.web.console import Console

_LONGEST_PAUSE = 10.0  # times the step before: an outage is cut short
_SHOW_EVERY = 0.2  # seconds
_MOST_DIFFERENCES = 10
INITIAL_STATE: dict[str, Any] = {
    "time": 0.0,
    "finished": False,
    "identical": True,
    "decisions": 0,
    "differences": [],
    "warnings": [],
}


def of_replay(result: ReplayResult) -> Iterator[object]:
    difference = result.first_difference
    if difference is None:
        same = count_of(result.decisions, "decision")
        yield f"Identical: the recorded readings give the same {same}, to within {result.tolerance:g}."
        return
    cycle = "" if difference.cycle is None else f"cycle {difference.cycle}, "
    yield f"Different, first at {cycle}time {format_time(difference.time)}, in {difference.field}:"
    for label, value in (("recorded", difference.recorded), ("replayed", difference.replayed)):
        yield f"  {label}: {'nothing' if value is None else value}"
    if difference.field == "readings.checksum":
        yield "The decision is the same, but a reading before it is not the one that the run saw."
    if result.differences:
        pairs = result.differences[:MOST_ROWS]
        rows = [[format_time(each.time), *_side(each.recorded), *_side(each.replayed)] for each in pairs]
        yield ""
        yield f"The move differs in {len(result.differences):,} of {count_of(result.decisions, 'decision')}:"
        yield table(["Time", "Recorded", "Predicted gain", "Replayed", "Predicted gain"], rows, (0, 2, 4))
    if len(result.differences) > MOST_ROWS:
        yield "--json lists them all, and --from shows later ones."


def _side(decision: Decision | None) -> tuple[str, str]:
    if decision is None:
        return "no decision", ""
    values = assignments(decision.setpoints, most=4)
    return f"{decision.action} {values}".strip(), number(decision.predicted_gain, 4)


def of_explanation(result: Explanation, application: Compiled) -> Iterator[object]:
    units = application.model.units
    title = f"Move {result.move}" if result.move else f"No change ({result.action})"
    yield f"{title} at {format_time(result.time)}, cycle {result.cycle}, {result.mode}."
    yield f"Why: {result.reason}"
    steps = [
        [name, number(step.before), number(step.proposed), number(step.readback), units[name], step.outcome]
        for name, step in result.setpoints.items()
    ]

    def value_row(name: str, each: ExplainedValue) -> list[str]:
        return [name, number(each.value), number(each.std or None, 2), units.get(name, ""), each.status]

    readings = [value_row(*item) for item in result.readings.items()]
    estimates = [value_row(*item) for item in result.estimates.items()]
    limits = []
    for name in result.limits | result.limits_after:
        now, after = result.limits.get(name), result.limits_after.get(name)
        row = [now.status, number(now.margin, 3), number(now.multiplier or None, 4)] if now else [""] * 3
        row += [after.status, number(after.margin, 3)] if after else [""] * 2
        limits.append([name, *row])
    limits.sort(key=lambda row: not row[3])
    for headings, rows, numeric in (
        (["Set point", "Before", "Proposed", "Read back", "Unit", "Write"], steps, (1, 2, 3)),
        (["Reading", "Value", "Std", "Unit", ""], readings, (1, 2)),
        (["Estimate", "Value", "Std", "Unit", ""], estimates, (1, 2)),
        (["Limit", "Before", "Margin", "Shadow price", "After", "Margin"], limits, (2, 3, 5)),
    ):
        yield from section(headings, rows[:MOST_ROWS], numeric)
        if len(rows) > MOST_ROWS:
            yield f"--json lists all {len(rows)}."
    if binding := [name for name, limit in result.limits.items() if limit.multiplier]:
        yield f"The solve was bound by {listed(binding)}."
    yield ""
    objectives = (number(each) for each in (result.objective, result.objective_after) if each is not None)
    for label, text in (
        ("Objective", " to ".join(objectives)),
        ("Predicted gain", with_std(result.predicted_gain, result.predicted_gain_std)),
        ("Realised gain", with_std(result.realised_gain, result.realised_gain_std)),
    ):
        if text:
            yield f"{label:<16}{text} {application.objective_unit}".rstrip()
    yield from result.remarks


class ReplayDisplay(ReplayWatcher):
    """Shows a replay on the terminal and the console, at `speed` times real time if that is given."""

    def __init__(self, speed: float | None, quiet: bool, progress: Progress, console: Console | None) -> None:
        self._speed, self._quiet = checked_speed(speed), quiet
        self._on_progress, self._out = progress, printer()
        self._console, self._state, self._show_due = console, dict(INITIAL_STATE), 0.0
        self._last: float | None = None
        self._step, self._due = math.inf, 0.0

    def sampled(self, time: float, share: float, is_in_range: bool) -> None:
        self._state["time"] = time
        if self._console and wall.monotonic() >= self._show_due:
            self._show_due = wall.monotonic() + _SHOW_EVERY
            self._console.show_replay(self._state)
        if self._speed is None or not is_in_range:
            self._on_progress("Replaying", share)
            return
        if self._last is None:
            self._on_progress("", None)
            self._due = wall.monotonic()
        elif time > self._last:
            self._step = min(time - self._last, _LONGEST_PAUSE * self._step)
            self._due += self._step / self._speed
        self._last = time
        wall.sleep(min(max(self._due - wall.monotonic(), 0.0), 1e6))

    def decided(self, recorded: Cycle | None, replayed: Cycle | None, differs: bool) -> None:
        cycle, state = recorded or replayed, self._state
        state["decisions"] += 1
        if differs and cycle:
            pair = {"time": cycle.time, "recorded": _describe(recorded), "replayed": _describe(replayed)}
            state |= {"identical": False, "differences": [pair, *state["differences"]][:_MOST_DIFFERENCES]}
        if self._speed is None or self._quiet or cycle is None or cycle.action == "estimate":
            return
        margin = f"{format_time(cycle.time):>9}  "
        self._out.print(margin + _describe(recorded if differs else cycle), soft_wrap=True)
        if differs:
            self._out.print(f"{'replayed: ':>{len(margin)}}{_describe(replayed)}", soft_wrap=True)

    def finish(self, result: ReplayResult, should_stop: Callable[[], bool]) -> None:
        if self._console:
            self._state |= {"finished": True, "identical": result.identical, "warnings": result.warnings}
            self._console.show_replay(self._state)
            while not should_stop():
                wall.sleep(_SHOW_EVERY)


def _describe(cycle: Cycle | None) -> str:
    return "No decision." if cycle is None else describe_decision(cycle, cycle.proposal)
