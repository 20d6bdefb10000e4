"""Live progress: a line for each decision and event, over a status line that only a terminal shows."""

from collections.abc import Mapping
from typing import Self

from rich.live import Live
from rich.spinner import Spinner
from rich.text import Text

from rto.cli.summaries import in_words
from rto.cli.terminal import printer
from rto.config.durations import format_duration
from rto.errors import listed
from rto.jobs.formatting import number
from rto.journal.times import format_time
from rto.records.cycle import Cycle
from rto.records.move import NEVER_ARRIVED, Write
from rto.records.run import Event
from rto.runtime.job import Job
from rto.runtime.watcher import Watcher
from rto.supervisor.modes import ModeStatus

_SHOWN_ELSEWHERE = ("start", "end", "limit", "solve", "timeout")


class RunProgress(Watcher):
    def __init__(self, job: Job, quiet: bool) -> None:
        self._job = job
        self._quiet = quiet
        self._out = printer()
        self._now = (0.0, "connecting")
        self._last_said: object = None
        self._has_heading = False
        self._spinner = Spinner("line")
        self._live = Live(console=self._out, transient=True, get_renderable=self._status_line)

    def __enter__(self) -> Self:
        job = self._job
        if not self._quiet:
            plant = job.application.plant_name
            verb = "Resuming" if job.earlier_runs else "Running"
            how = f"{job.optimiser.method_name}, {job.application.mode}"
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
            self._print(
                event.time, None, Text(event.message, style="" if event.level == "info" else "yellow")
            )

    def decided(self, elapsed: float, cycle: Cycle, writes: Mapping[str, Write]) -> None:
        # Months of holding, of one piece of advice or of waiting for one thing take one line.
        gist = [number(value, 2) for value in cycle.proposal.values()] or (
            cycle.status == "converged" or cycle.full_reason
        )
        said = (cycle.action, cycle.status, gist)
        if self._quiet or cycle.action == "estimate" or (said == self._last_said and not writes):
            return
        self._last_said = said
        shown = {name: write.value for name, write in writes.items()} or cycle.proposal
        text = in_words(cycle, {} if cycle.action == "probe" else shown)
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
        pieces = (
            line.wrap(self._out, max(self._out.width - len(margin), 20)) if self._out.is_terminal else [line]
        )
        for index, piece in enumerate(pieces):
            self._out.print(Text(" " * len(margin) if index else margin) + piece, soft_wrap=True)

    def _status_line(self) -> Spinner:
        elapsed, activity = self._now
        self._spinner.update(text=Text(f"{format_duration(elapsed)}: {activity}"))
        return self._spinner
