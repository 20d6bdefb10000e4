"""A limit on wall time that holds even while a solver is busy in native code."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

from rto.errors import DeadlineError, HungError

Result = TypeVar("Result")

_POLL = 0.05
_LEAST_GRACE = 5.0


class _SolverThread(threading.Thread):
    """Its caller is already keeping the time, so a solve on it needs no further thread."""


def solver_is_running() -> bool:
    """Whether abandoned work is still going on. Native code cannot be stopped from outside."""
    return any(isinstance(thread, _SolverThread) and thread.is_alive() for thread in threading.enumerate())


def time_to_hang(seconds: float) -> float:
    """A solve that starts just before its deadline gives up by itself one deadline later, unless it hangs."""
    return 2 * seconds + _LEAST_GRACE


class Deadline:
    """Starts counting when it is made. Several solves may share one.

    `while_waiting` is called often on the caller's thread, and may raise to give up the wait.
    """

    def __init__(self, seconds: float = 60.0, while_waiting: Callable[[], None] = lambda: None) -> None:
        self.seconds = seconds
        self._while_waiting = while_waiting
        self._started = time.monotonic()
        self._ends = self._started + seconds

    def check(self) -> None:
        if time.monotonic() >= self._ends:
            raise self.missed()

    def run(self, work: Callable[[], Result]) -> Result:
        """Do `work` on a thread, and stop waiting for it when the time is up."""
        self.check()
        if isinstance(threading.current_thread(), _SolverThread):
            return work()
        outcome = self._await(work, self._ends)
        if not outcome.done():
            raise self.missed()
        return outcome.result()

    def run_to_the_end(self, work: Callable[[], Result]) -> Result:
        """Like `run`, but late work is waited out, so that what it uses can be used again.

        Raises HungError, a DeadlineError, for work that does not come back.
        """
        self.check()
        outcome = self._await(work, self._started + time_to_hang(self.seconds))
        if not outcome.done():
            raise HungError(
                f"The solver hangs: it is still busy after {time.monotonic() - self._started:.0f} s. "
                "Start the run again. If it hangs again, simplify the model or raise schedule.deadline."
            )
        self.check()
        return outcome.result()

    def _await(self, work: Callable[[], Result], until: float) -> "Future[Result]":
        outcome: Future[Result] = Future()

        def attempt() -> None:
            try:
                outcome.set_result(work())
            except Exception as error:
                outcome.set_exception(error)

        worker = _SolverThread(target=attempt, name="rto-solve", daemon=True)
        worker.start()
        try:
            while (left := until - time.monotonic()) > 0 and not wait([outcome], min(left, _POLL)).done:
                self._while_waiting()
        except BaseException:
            self._ends = self._started  # the work then gives up at its next check
            raise
        if outcome.done():
            worker.join()
        return outcome

    @staticmethod
    def missed() -> DeadlineError:
        return DeadlineError(
            "The solver missed its deadline. Raise schedule.deadline, or simplify the model."
        )
