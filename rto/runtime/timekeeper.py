"""When the next sample is due, on a plant's clock that may step and a machine that may fall behind."""

import math
import time as wall

from connectors import Clock
from connectors.port import LONGEST_SLEEP
from rto.config.durations import format_duration
from rto.errors import InputError

_NOTABLE_SETTING = 5.0  # seconds by which the system's clock is set


class Timekeeper:
    """Samples fall on a fixed grid, and those that were missed are not made up. Times are in seconds."""

    def __init__(self, clock: Clock, sample: float, elapsed: float, *, is_resumed: bool) -> None:
        self.clock = clock
        self.elapsed = elapsed  # earlier runs of the journal included; it never goes back
        self.warnings: list[tuple[str, str]] = []  # kind and message, for the caller to take away
        self._sample = sample
        self._last = clock.now()
        self._origin = self._last - elapsed
        self._due = self._after(self._last) if is_resumed else self._last
        self._most_missed = 0
        self._paced_at = wall.monotonic()  # when the last sample was due on the wall's clock
        self._has_sampled = False  # a slow start skips nothing
        self._system_offset = wall.time() - wall.monotonic()

    def reschedule(self, clock: Clock, sample: float) -> None:
        if clock is not self.clock:
            self._last = clock.now()
            self._origin = self._last - self.elapsed
        self.clock, self._sample = clock, sample
        self._due = self._after(self._last)

    def wait(self, speed: float) -> float | None:
        """The time, if a sample is due. It returns early, so call it in a loop.

        `speed` holds back a clock that would otherwise jump ahead at once.
        """
        if not self._has_waited((self._due - self._last) / speed):
            return None
        self.clock.wait(self._due)
        now = self.clock.now()
        if now < self._last - self._sample:
            step = format_duration(self._last - now)
            self.warnings.append(("clock", f"The plant's clock went back by {step}. It must settle again."))
            self._origin = now - self.elapsed
        elif now < self._due:
            return None
        elif self._has_sampled and (missed := int((now - self._due) / self._sample)) > 2 * self._most_missed:
            self._most_missed = missed  # only a new record is reported
            message = f"{missed} sample(s) were skipped: a task overran, or the clock jumped ahead."
            self.warnings.append(("overrun", message))
        self._check_system_clock()
        self._has_sampled = True
        self._last, self._due, self.elapsed = now, self._after(now), now - self._origin
        return now

    def _has_waited(self, seconds: float) -> bool:
        if (left := self._paced_at + seconds - wall.monotonic()) > 0:
            wall.sleep(min(left, LONGEST_SLEEP / 2))
            if left > LONGEST_SLEEP / 2:
                return False
        # A short delay is made up, and a long solve is not.
        self._paced_at = max(self._paced_at + seconds, wall.monotonic() - LONGEST_SLEEP * bool(seconds))
        return True

    def _after(self, time: float) -> float:
        return (math.floor(time / self._sample + 1e-6) + 1) * self._sample

    def _check_system_clock(self) -> None:
        offset = wall.time() - wall.monotonic()
        if abs(step := offset - self._system_offset) > _NOTABLE_SETTING:
            change = f"{'ahead' if step > 0 else 'back'} by {format_duration(abs(step))}"
            message = f"The system's clock was set {change}. The schedule ignores that."
            self.warnings.append(("clock", message))
        self._system_offset = offset


class Pace:
    """How fast a simulated plant's time passes: as fast as it can, unless a speed is given.

    With a console, it waits for the operator in real time, as one that `goes_on` does instead of ending.
    """

    def __init__(self, speed: float | None = None, has_console: bool = False, goes_on: bool = False) -> None:
        self.goes_on = goes_on
        self._given, self._has_console = checked_speed(speed), has_console
        self._is_resting = False

    def speed(self, is_idle: bool) -> float:
        """In the plant's seconds per second of real time."""
        return self._given or (1.0 if self._has_console and (self._is_resting or is_idle) else math.inf)

    def after_decision(self, awaits_operator: bool, is_over: bool) -> None:
        self._is_resting = awaits_operator or (is_over and self.goes_on)

    def hurry(self) -> None:
        """On to the next decision, which shows what the operator's action has led to."""
        self._is_resting = False


def checked_speed(speed: float | None) -> float | None:
    """In the plant's seconds per second of real time. Raises InputError."""
    if speed is not None and not 0 < speed < math.inf:
        remedy = "Give one such as 60, for a minute each second."
        raise InputError(f"speed: {speed:g} is not above zero. {remedy}")
    return speed
