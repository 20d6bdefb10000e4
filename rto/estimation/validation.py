"""Screen one tag's readings as they arrive: quality, range, age and frozen values."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from connectors import Quality, Reading
from rto.config.schema import Measurement, Sensed

_FEWEST_CHANGES = 8  # before a signal can count as noisy
_FEWEST_REPEATS = 6
_CHANCE_OF_A_FALSE_FREEZE = 1e-8
_FORGETTING = 0.99
_FAILURES_TO_REPORT = 3


@dataclass
class Habits:
    """What a tag's readings have been like. Counts are of fresh values, and fade."""

    objection: str = ""  # to the last reading that was left out
    failures: int = 0  # readings in a row that were left out
    value: float | None = None
    value_since: float = 0.0
    repeats: int = 0
    has_changed: bool = False
    stamp: float | None = None
    stamp_since: float = 0.0
    last_step: float = 0.0
    last_bend: float = 0.0
    values: float = 0.0
    changes: float = 0.0
    turns: float = 0.0


class Screen:
    """`stride` is the number of samples from one fresh value to the next.

    In a plant that `is_moving`, noise seldom turns a signal back, so it is sought in the changes of slope.
    """

    def __init__(self, entry: Sensed, scale: float, stride: int, is_moving: bool = False) -> None:
        self._is_moving = is_moving
        self.habits = Habits()
        self._entry = entry
        self._stride = stride
        # A price may rightly be typed in, and may rightly stand still.
        is_measurement = isinstance(entry, Measurement)
        accepted = entry.accept if entry.accept is not None else [] if is_measurement else ["forced"]
        self._accepted = {Quality.GOOD, *map(Quality, accepted)}
        self._learns_to_see_freezing = is_measurement and entry.frozen_after is None
        self._declared_noise = entry.noise if isinstance(entry, Measurement) else 0.0
        self._least_jitter = 0.05 * self._declared_noise or 1e-5 * scale

    def value(self, reading: Reading, time: float) -> float:
        """The reading's value, or NaN if it cannot be used."""
        habits, objection = self.habits, self._objection(reading, time)
        if objection is None:
            habits.failures = 0
            return reading.value
        habits.objection = objection
        habits.failures += 1
        return math.nan

    def restart(self) -> None:
        """The next change may be the plant's answer to a move, which is no sign of noise."""
        self.habits.last_step = 0.0

    def shift_clock(self, step: float) -> None:
        self.habits.value_since += step
        self.habits.stamp_since += step

    @property
    def is_noisy(self) -> bool:
        """Most values differ from the last, and often in the other direction."""
        habits = self.habits
        return (
            habits.changes >= _FEWEST_CHANGES
            and habits.changes > habits.values / 2
            and habits.turns > 0.3 * habits.changes
        )

    @property
    def has_never_shown_its_noise(self) -> bool:
        return (
            self._learns_to_see_freezing
            and self._declared_noise > 0
            and not self.habits.has_changed
            and self.habits.repeats >= 2 * _FEWEST_REPEATS * self._stride
        )

    def plain_objection(self, reading: Reading) -> str | None:
        """What is wrong with a reading by itself."""
        if reading.quality not in self._accepted:
            return "is forced" if reading.quality is Quality.FORCED else f"has {reading.quality} quality"
        if not math.isfinite(reading.value):
            return "is not a number"
        if not self._entry.min <= reading.value <= self._entry.max:
            return f"reads {reading.value:.6g}, outside its min and max"
        return None

    def _objection(self, reading: Reading, time: float) -> str | None:
        entry, habits = self._entry, self.habits
        if objection := self.plain_objection(reading):
            return objection
        if reading.value == habits.value:
            habits.repeats += 1
        else:
            self._note_change(reading.value, time)
        # Only a change of the stamp counts, since the source's clock may be set to anything.
        if reading.time != habits.stamp or not habits.repeats:
            habits.stamp, habits.stamp_since = reading.time, time
        if entry.max_age and time - habits.stamp_since > entry.max_age:
            return "is older than its max_age"
        if self._is_frozen_by_habit() or (
            entry.frozen_after and time - habits.value_since >= entry.frozen_after
        ):
            return f"is frozen at {reading.value:.6g}"
        return None

    def _note_change(self, value: float, time: float) -> None:
        habits = self.habits
        if habits.value is not None:
            step = value - habits.value
            may_be_a_fault = self._is_frozen_by_habit() or not habits.has_changed
            lasted = 1.0 if may_be_a_fault else max((habits.repeats + 1) / self._stride, 1.0)
            turned = step * habits.last_step < 0 and abs(step) > self._least_jitter
            bend = step - habits.last_step
            if self._is_moving and self._declared_noise:
                turned |= bend * habits.last_bend < 0 and abs(bend) > 0.3 * self._declared_noise
            habits.last_bend = bend
            habits.values = _FORGETTING * habits.values + lasted
            habits.changes = _FORGETTING * habits.changes + 1
            habits.turns = _FORGETTING * habits.turns + turned
            habits.last_step, habits.has_changed = step, True
        habits.value, habits.value_since, habits.repeats = value, time, 0

    def _is_frozen_by_habit(self) -> bool:
        habits, repeats = self.habits, self.habits.repeats // self._stride
        if repeats < _FEWEST_REPEATS or not (self._learns_to_see_freezing and self.is_noisy):
            return False
        chance_of_a_repeat = 1 - (habits.changes + 1) / (habits.values + 2)
        return bool(chance_of_a_repeat**repeats < _CHANCE_OF_A_FALSE_FREEZE)


def faults_of(screens: Mapping[str, Screen]) -> dict[str, str]:
    """The tags that have given nothing usable for a few samples, and why."""
    return {n: s.habits.objection for n, s in screens.items() if s.habits.failures >= _FAILURES_TO_REPORT}
