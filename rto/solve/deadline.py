"""A limit on wall time that holds even while a solver is busy in native code."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

from rto.errors import DeadlineError

Result = TypeVar("Result")


class Deadline:
    """Starts counting when it is made. Several solves may share one."""

    def __init__(self, seconds: float = 60.0) -> None:
        self.seconds = seconds
        self._ends = time.monotonic() + seconds

    def check(self) -> None:
        if time.monotonic() >= self._ends:
            raise self.missed()

    def run(self, work: Callable[[], Result]) -> Result:
        """Do `work` on a thread, and stop waiting for it when the time is up."""
        self.check()
        outcome: Future[Result] = Future()

        def attempt() -> None:
            try:
                outcome.set_result(work())
            except Exception as error:
                outcome.set_exception(error)

        threading.Thread(target=attempt, name="rto-solve", daemon=True).start()
        if not wait([outcome], timeout=min(self._ends - time.monotonic(), threading.TIMEOUT_MAX)).done:
            raise self.missed()
        return outcome.result()

    @staticmethod
    def missed() -> DeadlineError:
        return DeadlineError(
            "The solver missed its deadline. Raise schedule.deadline, or simplify the model."
        )
