"""What only the owner of the process may do about a run: stop on a signal, and exit despite a hung solver."""

import faulthandler
import os
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence

from rto.cli import terminal
from rto.records.cycle import Cycle
from rto.records.move import Write
from rto.records.run import Event
from rto.runtime.watcher import Watcher
from rto.solve.deadline import solver_is_running
from rto.supervisor.modes import ModeStatus

_GRACE = 15.0  # for the orderly way out, which may have a heartbeat to wait for
_LONGEST_TIMER = 1e6
_STANDARD_ERROR = 2


class ProcessWatcher(Watcher):
    """Passes everything on to other watchers."""

    def __init__(self, others: Sequence[Watcher], should_stop: Callable[[], bool]) -> None:
        self._others, self._should_stop = others, should_stop

    def should_stop(self) -> bool:
        return self._should_stop()

    def solving(self, longest: float | None) -> None:
        """Native code that keeps the interpreter's lock stops all of Python. This timer does without it."""
        if longest is None:
            faulthandler.cancel_dump_traceback_later()
        else:
            seconds = min(longest + _GRACE, _LONGEST_TIMER)
            faulthandler.dump_traceback_later(seconds, exit=True, file=_STANDARD_ERROR)

    def sampled(self, elapsed: float, mode_status: ModeStatus, activity: str) -> None:
        for other in self._others:
            other.sampled(elapsed, mode_status, activity)

    def decided(self, elapsed: float, cycle: Cycle, writes: Mapping[str, Write]) -> None:
        for other in self._others:
            other.decided(elapsed, cycle, writes)

    def noted(self, elapsed: float, event: Event) -> None:
        for other in self._others:
            other.noted(elapsed, event)


def show_despite_solver(result: object, as_json: bool, summary: Iterable[object], failed: bool) -> None:
    """As `terminal.show`. Python's own exit would unload libraries from under a solver that is still busy."""
    try:
        terminal.show(result, as_json, summary, failed)
    finally:
        if solver_is_running():
            sys.stdout.flush()
            os._exit(int(failed))
