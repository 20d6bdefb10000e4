"""The plant's time over an OPC UA link."""

import math
import time
from collections.abc import Callable

from connectors.port import LONGEST_SLEEP, Clock

_SHORTEST_SLEEP = 0.001


class LinkClock(Clock):
    """The wall's time, unless `ask` gives a served simulator's time and speed.

    While `ask` gives nothing, the clock runs on from the last time seen at the last speed seen. A simulator
    that then proves to be behind, because it was paused or restarted, is followed from where the clock
    stands: once it has seen a simulator, it never runs backwards.
    """

    def __init__(self, ask: Callable[[], tuple[float, float] | None]) -> None:
        self._ask = ask
        self._seen, self._speed, self._seen_at = time.time(), 1.0, time.monotonic()
        self._lead: float | None = None  # over the simulator's own time
        self._told = -math.inf

    def now(self) -> float:
        answer = self._ask()
        self._told = self._seen if answer is not None and self.follow(*answer) else self._estimate()
        return self._told

    def wait(self, until: float) -> None:
        left = (until - self._estimate()) / self._speed
        # A simulator may lag its speed, and must not then be asked without a pause.
        time.sleep(min(max(left, _SHORTEST_SLEEP), LONGEST_SLEEP))

    def follow(self, seen: float, speed: float) -> bool:
        """Take that time and speed, if they make sense."""
        sensible = math.isfinite(seen) and 0 < speed < math.inf
        if sensible:
            if self._lead is None:
                self._lead, self._told = 0.0, seen
            self._lead = max(self._lead, self._told - seen)
            self._seen = max(seen + self._lead, self._told)  # the sum may round down
            self._speed, self._seen_at = speed, time.monotonic()
        return sensible

    def _estimate(self) -> float:
        return self._seen + self._speed * (time.monotonic() - self._seen_at)
