"""A run: its progress on the terminal, its log in JSON, and its summary."""

import json
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Self

from rich.live import Live
from rich.spinner import Spinner
from rich.text import Text

from rto.cli import terminal
from rto.cli.display.common import describe_decision, of_limits, of_prices, section
from rto.config.durations import format_duration
from rto.errors import InputError, file_errors, listed
from rto.jobs.formatting import count_of, number, quantity, strict_json
from rto.journal.times import format_time
from rto.journal.writer import utc_now
from rto.model.application import Compiled
from rto.records.cycle import Cycle
from rto.records.move import NEVER_ARRIVED, Write
from rto.records.results import RunResult
from rto.records.run import BATCH_TO_BATCH, RECEDING_HORIZON, Event
from rto.runtime.job import Job
from rto.runtime.watcher import Watcher
from rto.supervisor.modes import ModeStatus

_SHOWN_ELSEWHERE = ("start", "end", "limit", "solve", "timeout")


class RunProgress(Watcher):
    """A line for each decision and event, over a status line that only a terminal shows."""

    def __init__(self, job: Job, quiet: bool) -> None:
        self._job, self._quiet, self._out = job, quiet, terminal.printer()
        self._now = (0.0, "connecting")
        self._last_shown: object = None
        self._has_heading = False
        self._spinner = Spinner("line")
        self._live = Live(console=self._out, transient=True, get_renderable=self._status_line)

    def __enter__(self) -> Self:
        job = self._job
        if not self._quiet:
            plant = job.application.plant_name
            verb = "Resuming" if job.earlier_runs else "Running"
            how = f"{job.assembly.method_name}, {job.application.mode}"
            self._out.print(f"{verb} {job.application.name} on {plant}: {how}.", soft_wrap=True)
            self._out.print(f"Journal: {job.path}\n", soft_wrap=True)
            if self._out.is_terminal:
                self._live.start(refresh=True)
        return self

    def __exit__(self, *error: object) -> None:
        self._live.stop()

    def sampled(self, elapsed: float, mode_status: ModeStatus, activity: str) -> None:
        self._now = elapsed, f"{mode_status.mode}; {activity}"

    def noted(self, elapsed: float, event: Event) -> None:
        if not self._quiet and event.kind not in _SHOWN_ELSEWHERE:
            style = "" if event.level == "info" else "yellow"
            self._print(event.time, None, Text(event.message, style=style))

    def decided(self, elapsed: float, cycle: Cycle, writes: Mapping[str, Write]) -> None:
        # Months of holding, of one piece of advice or of waiting for one thing take one line.
        proposal = [number(value, 2) for value in cycle.proposal.values()]
        gist = cycle.action, cycle.status, proposal or cycle.status == "converged" or cycle.full_reason
        if self._quiet or cycle.action == "estimate" or (gist == self._last_shown and not writes):
            return
        self._last_shown = gist
        shown = {name: write.value for name, write in writes.items()} or cycle.proposal
        text = describe_decision(cycle, {} if cycle.action == "probe" else shown)
        if writes and all(write.outcome in NEVER_ARRIVED for write in writes.values()):
            text += " It did not reach the plant."
        broken = [name for name, limit in cycle.constraints.items() if limit.status == "violated"]
        line = Text(text, style="dim" if cycle.action == "probe" else "")
        line.append(f" Violated now: {listed(broken)}." if broken else "", style="not dim yellow")
        self._print(cycle.time, cycle.objective, line)

    def _print(self, time: float, objective: float | None, line: Text) -> None:
        clock = f"{format_time(time):>9}"
        if not self._has_heading:
            self._out.print(f"{'Time':>{len(clock)}}  {'Objective':>10}  Decision", style="bold")
            self._has_heading = True
        margin = f"{clock}  {number(objective):>10}  "
        width = max(self._out.width - len(margin), 20)
        for index, piece in enumerate(line.wrap(self._out, width) if self._out.is_terminal else [line]):
            self._out.print(Text(" " * len(margin) if index else margin) + piece, soft_wrap=True)

    def _status_line(self) -> Spinner:
        elapsed, activity = self._now
        self._spinner.update(text=Text(f"{format_duration(elapsed)}: {activity}"))
        return self._spinner


class JsonLog(Watcher):
    """One JSON object to a line. The file is opened for each, so it can be rotated at any time."""

    def __init__(self, path: Path, journal: Path | None) -> None:
        self._path = None if str(path) == "-" else path
        self._is_failing = False
        if self._path is not None:
            with file_errors(f"{path}: cannot be written", "Give --log another file."):
                if _holds_something_else(path) or (journal and path.resolve() == journal.resolve()):
                    raise InputError(f"{path}: this is not a log. Give --log a file of its own.")
                path.open("a").close()

    def decided(self, elapsed: float, cycle: Cycle, writes: Mapping[str, Write]) -> None:
        self._add(
            Event(cycle.time, "info", "decision", cycle.full_reason),
            mode=cycle.mode,
            action=cycle.action,
            status=cycle.status,
            objective=cycle.objective,
            writes={name: write.value for name, write in writes.items()},
            constraints={name: limit.status for name, limit in cycle.constraints.items()},
        )

    def noted(self, elapsed: float, event: Event) -> None:
        self._add(event)

    def _add(self, event: Event, **more: object) -> None:
        line = json.dumps(strict_json({"recorded": utc_now(), **event._asdict(), **more}))
        try:
            if self._path is None:
                print(line, file=sys.stderr, flush=True)
            else:
                with self._path.open("a", encoding="utf-8") as file:
                    file.write(f"{line}\n")
            self._is_failing = False
        except OSError as error:  # the journal is the record, so the run can do without its log
            if self._path is not None and not self._is_failing:
                terminal.warn([f"{self._path}: cannot be written ({error.strerror}). The run goes on."])
            self._is_failing = True


def _holds_something_else(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(1) not in (b"", b"{")


def of_run(result: RunResult, application: Compiled) -> Iterator[object]:
    model, unit = application.model, application.objective_unit
    is_steady = result.method not in (RECEDING_HORIZON, BATCH_TO_BATCH)
    yield ""
    yield f"{application.name}: {result.status}. {result.message}"
    changes = count_of(result.setpoint_changes, "set-point change")
    if not application.uses_mhe:
        changes += f" ({count_of(sum(move.probe for move in result.moves), 'probe')})"
    if result.batches:
        changes += f" over {len(result.batches)} batch{'es' * (len(result.batches) != 1)}"
    count = result.coordination_rounds
    rounds = f", and {count_of(count, 'coordination round')}" if count else ""
    yield f"{changes} in {format_duration(result.elapsed)} of plant time{rounds}."
    start, advice = result.start_setpoints, result.advice or {}
    rows = [
        [name, number(start.get(name)), number(value), number(advice.get(name)), model.units[name]]
        for name, value in result.setpoints.items()
    ]
    first, last = result.start_objective, result.objective
    if last is not None:
        label = "Objective" if is_steady else "Batch's objective" if result.batches else "Plan's objective"
        rows.append([label, number(first), number(last), "", unit])
    yield from section(["", "Start", "Now", "Advised", "Unit"], rows, numeric=(1, 2, 3))
    if is_steady and result.moves and first is not None and last is not None and first != last:
        gain = model.sense * (first - last)
        verdict = f"{quantity(abs(gain), unit)} {'better' if gain >= 0 else 'worse'}"
        yield ""
        yield f"The measured objective is {verdict} than at the start."
        if model.disturbances:
            yield f"That includes the effect of any change in {listed(model.disturbances, most=4)}."
        if result.true_objective is not None:
            yield f"Its true value in the simulator is now {number(result.true_objective)}."
    yield from of_limits(result.constraints | result.bounds, application)
    yield from of_prices(result.prices, application)
    if alarms := [alarm.message for alarm in result.alarms if alarm.kind not in ("limit", "solve")]:
        yield ""
        yield from (f"Alarm: {message}" for message in alarms if message not in result.message)
    yield ""
    yield f"Journal: {result.journal}"
