"""Show a replay as it goes, at a pace if one is asked for."""

import math
import time as wall

from rto.cli.console import terminal
from rto.cli.summaries import in_words
from rto.errors import InputError
from rto.journal.records import Cycle
from rto.service.moments import shown
from rto.service.replay import Audience
from rto.service.watcher import Progress

_LONGEST_PAUSE = 10.0  # times the step before: the time when nothing ran is not sat through


class Playback(Audience):
    def __init__(self, speed: float | None, quiet: bool, on_progress: Progress) -> None:
        if speed is not None and not 0 < speed < math.inf:
            raise InputError(
                f"speed: {speed:g} is not above zero. Give one such as 60, for a minute each second."
            )
        self._speed, self._quiet, self._on_progress, self._out = speed, quiet, on_progress, terminal()
        self._last: float | None = None
        self._step, self._due = math.inf, 0.0

    def sampled(self, time: float, share: float, is_in_range: bool) -> None:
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
        cycle = recorded or replayed
        if self._speed is None or self._quiet or cycle is None or cycle.action == "estimate":
            return
        margin = f"{shown(cycle.time):>9}  "
        self._out.print(margin + _in_words(recorded if differs else cycle), soft_wrap=True)
        if differs:
            self._out.print(f"{'replayed: ':>{len(margin)}}{_in_words(replayed)}", soft_wrap=True)


def _in_words(cycle: Cycle | None) -> str:
    return "No decision." if cycle is None else in_words(cycle, cycle.proposal)
