"""Show a replay as it goes, on the terminal and the console, at a pace if one is asked for."""

import math
import time as wall
from collections.abc import Callable
from typing import Any

from rto.cli.summaries import in_words
from rto.cli.terminal import printer
from rto.jobs.replay import ReplayWatcher
from rto.journal.times import format_time
from rto.records.cycle import Cycle
from rto.records.results import ReplayResult
from rto.runtime.pace import checked_speed
from rto.runtime.watcher import Progress
from rto.web.console import Console

_LONGEST_PAUSE = 10.0  # times the step before: the time when nothing ran is not sat through
_SHOW_EVERY = 0.2  # seconds
_MOST_DIFFERENCES = 10
AT_FIRST: dict[str, Any] = {
    "time": 0.0,
    "finished": False,
    "identical": True,
    "decisions": 0,
    "differences": [],
}


class ReplayDisplay(ReplayWatcher):
    def __init__(
        self, speed: float | None, quiet: bool, on_progress: Progress, console: Console | None
    ) -> None:
        self._speed, self._quiet, self._on_progress, self._out = (
            checked_speed(speed),
            quiet,
            on_progress,
            printer(),
        )
        self._console, self._state, self._show_due = console, dict(AT_FIRST), 0.0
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
            parting = {"time": cycle.time, "recorded": _in_words(recorded), "replayed": _in_words(replayed)}
            state |= {"identical": False, "differences": [parting, *state["differences"]][:_MOST_DIFFERENCES]}
        if self._speed is None or self._quiet or cycle is None or cycle.action == "estimate":
            return
        margin = f"{format_time(cycle.time):>9}  "
        self._out.print(margin + _in_words(recorded if differs else cycle), soft_wrap=True)
        if differs:
            self._out.print(f"{'replayed: ':>{len(margin)}}{_in_words(replayed)}", soft_wrap=True)

    def finish(self, result: ReplayResult, should_stop: Callable[[], bool]) -> None:
        if self._console:
            self._console.show_replay(self._state | {"finished": True, "identical": result.identical})
            while not should_stop():
                wall.sleep(_SHOW_EVERY)


def _in_words(cycle: Cycle | None) -> str:
    return "No decision." if cycle is None else in_words(cycle, cycle.proposal)
