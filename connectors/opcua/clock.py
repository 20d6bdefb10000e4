"""The plant's time over an OPC UA link."""

import math
import time
from collections.abc import Callable

from connectors.port import LONGEST_SLEEP, Clock

_SHORTEST_SLEEP = 0.001


class LinkClock(Clock):
    """The wall's time, unless `ask` gives a served simulator's time and speed.

    While `ask` gives nothing, the clock runs on from the last time seen at the last speed seen.
    """

    def __init__(self, ask: Callable[[], tuple[float, float] | None]) -> None:
        self._ask = ask
        self._seen, self._speed, self._seen_at = time.time(), 1.0, time.monotonic()

    def now(self) -> float:
        answer = self._ask()
        return self._seen if answer is not None and self.follow(*answer) else self._estimate()

    def wait(self, until: float) -> None:
        left = (until - self._estimate()) / self._speed
        # A simulator may lag its speed, and must not then be asked without a pause.
        time.sleep(min(max(left, _SHORTEST_SLEEP), LONGEST_SLEEP))

    def follow(self, seen: float, speed: float) -> bool:
        """Take that time and speed, if they make sense."""
        sensible = math.isfinite(seen) and 0 < speed < math.inf
        if sensible:
            self._seen, self._speed, self._seen_at = seen, speed, time.monotonic()
        return sensible

    def _estimate(self) -> float:
        return self._seen + self._speed * (time.monotonic() - self._seen_at)
