"""How fast a simulated plant's time passes."""

import math

from rto.errors import InputError


class Pace:
    """As fast as it can, unless a speed is given. With a console, it waits for the operator in real time.

    One that `goes_on` rests in real time where it would otherwise end.
    """

    def __init__(self, speed: float | None = None, has_console: bool = False, goes_on: bool = False) -> None:
        self.goes_on = goes_on
        self._given, self._has_console = checked_speed(speed), has_console
        self._is_resting = False

    def speed(self, is_idle: bool) -> float:
        return self._given or (1.0 if self._has_console and (self._is_resting or is_idle) else math.inf)

    def after_decision(self, awaits_operator: bool, is_over: bool) -> None:
        self._is_resting = awaits_operator or (is_over and self.goes_on)

    def hurry(self) -> None:
        """On to the next decision, which shows what the operator's action has led to."""
        self._is_resting = False


def checked_speed(speed: float | None) -> float | None:
    if speed is not None and not 0 < speed < math.inf:
        raise InputError(
            f"speed: {speed:g} is not above zero. Give one such as 60, for a minute each second."
        )
    return speed
