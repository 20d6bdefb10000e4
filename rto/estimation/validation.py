"""One verdict on each measurement, which every estimator and the write path share.

Each reading is screened as it arrives, for quality, range, age and a frozen value. At each steady state the
balances add whether its meter has a gross error.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from connectors import Quality, Reading
from rto.config.schema import Measurement, Sensed
from rto.model.model import Model
from rto.records.measurement import Adjustment, Level, MeterStatus
from rto.records.move import Objection
from rto.vectors import Vector

_FEWEST_CHANGES = 8  # before a signal can count as noisy
_FEWEST_REPEATS = 6
_CHANCE_OF_A_FALSE_FREEZE = 1e-8
_FORGETTING = 0.99
_FAILURES_TO_REPORT = 3
_JUMP_DEVIATIONS, _JUMP = 8.0, 0.05  # of one reading, plus a share of its scale
_JUMP_STEPS = 3.0  # usual steps that are no jump
_NEWEST_STEP = 0.3  # its weight in their mean

Readings = Mapping[str, Reading]


@dataclass
class TagState:
    """The verdict on a tag, and what its readings have been like. Counts are of fresh values, and fade."""

    fault: str = ""  # of the last reading that was left out
    failures: int = 0  # readings in a row that were left out
    meter_status: MeterStatus = "unchecked"
    value: float | None = None
    value_since: float = 0.0
    repeats: int = 0
    has_changed: bool = False
    stamp: float | None = None
    stamp_since: float = 0.0
    last_step: float = 0.0
    second_difference: float = 0.0
    usual_step: float = 0.0
    values: float = 0.0
    changes: float = 0.0
    turns: float = 0.0


class Screen:
    """`stride` is the number of samples from one fresh value to the next.

    In a plant that `is_moving`, noise seldom turns a signal back, so it is sought in the changes of slope.
    """

    def __init__(self, entry: Sensed, scale: float, stride: int, is_moving: bool = False) -> None:
        self._is_moving = is_moving
        self.state = TagState()
        self._entry = entry
        self.stride, self._scale = stride, scale
        # A price may rightly be typed in, and may rightly stand still.
        is_measurement = isinstance(entry, Measurement)
        accepted = entry.accept if entry.accept is not None else [] if is_measurement else ["forced"]
        self._accepted = {Quality.GOOD, *map(Quality, accepted)}
        self._learns_to_see_freezing = is_measurement and entry.frozen_after is None
        self._declared_noise = entry.noise if isinstance(entry, Measurement) else 0.0
        self._least_jitter = 0.05 * self._declared_noise or 1e-5 * scale

    def value(self, reading: Reading, time: float) -> float:
        """The reading's value, or NaN if it cannot be used."""
        state, fault = self.state, self._fault(reading, time)
        if fault is None:
            state.failures = 0
            return reading.value
        state.fault = fault
        state.failures += 1
        return math.nan

    def recheck(self, name: str, reading: Reading, level: Level | None, samples: float) -> Objection | None:
        """Whether a reading is bad or has jumped: from a steady `level`, or else in that many `samples`."""
        if fault := self._plain_fault(reading):
            return Objection("bad-reading", f"{name} {fault}")
        if level is None:  # the plant may be in motion
            expected = reading.value if self.state.value is None else self.state.value
            allowed = _JUMP_DEVIATIONS * self._declared_noise
            allowed += _JUMP_STEPS * self.state.usual_step * (1 + samples / self.stride)
        else:
            expected, allowed = level.value, _JUMP_DEVIATIONS * level.std * math.sqrt(level.samples)
        if abs(reading.value - expected) > allowed + _JUMP * self._scale + (self._entry.steady_within or 0):
            return Objection("jump", f"{name} has jumped to {reading.value:.6g}")
        return None

    @property
    def is_noisy(self) -> bool:
        """Most values differ from the last, and often in the other direction."""
        state = self.state
        mostly_changes = state.changes >= _FEWEST_CHANGES and state.changes > state.values / 2
        return mostly_changes and state.turns > 0.3 * state.changes

    @property
    def has_never_shown_its_noise(self) -> bool:
        is_still = not self.state.has_changed and self.state.repeats >= 2 * _FEWEST_REPEATS * self.stride
        return is_still and self._learns_to_see_freezing and self._declared_noise > 0

    def _plain_fault(self, reading: Reading) -> str | None:
        """What is wrong with a reading by itself."""
        if reading.quality not in self._accepted:
            return "is forced" if reading.quality is Quality.FORCED else f"has {reading.quality} quality"
        if not math.isfinite(reading.value):
            return "is not a number"
        if not self._entry.min <= reading.value <= self._entry.max:
            return f"reads {reading.value:.6g}, outside its min and max"
        return None

    def _fault(self, reading: Reading, time: float) -> str | None:
        entry, state = self._entry, self.state
        if fault := self._plain_fault(reading):
            return fault
        if reading.value == state.value:
            state.repeats += 1
        else:
            self._note_change(reading.value, time)
        # Only a change of the stamp counts, since the source's clock may be set to anything.
        if reading.time != state.stamp or not state.repeats:
            state.stamp, state.stamp_since = reading.time, time
        if entry.max_age and time - state.stamp_since > entry.max_age:
            return "is older than its max_age"
        has_stood_too_long = entry.frozen_after and time - state.value_since >= entry.frozen_after
        if has_stood_too_long or self._is_frozen_for_its_noise():
            return f"is frozen at {reading.value:.6g}"
        return None

    def _note_change(self, value: float, time: float) -> None:
        state = self.state
        if state.value is not None:
            step = value - state.value
            may_be_a_fault = self._is_frozen_for_its_noise() or not state.has_changed
            lasted = 1.0 if may_be_a_fault else max((state.repeats + 1) / self.stride, 1.0)
            turned = step * state.last_step < 0 and abs(step) > self._least_jitter
            bend = step - state.last_step
            if self._is_moving and self._declared_noise:
                turned |= bend * state.second_difference < 0 and abs(bend) > 0.3 * self._declared_noise
            state.second_difference = bend
            # Capped, so that a spike does not excuse the next one.
            size = min(abs(step), max(_JUMP_STEPS * state.usual_step, _JUMP * self._scale))
            state.usual_step += _NEWEST_STEP * (size - state.usual_step)
            state.values = _FORGETTING * state.values + lasted
            state.changes = _FORGETTING * state.changes + 1
            state.turns = _FORGETTING * state.turns + turned
            state.last_step, state.has_changed = step, True
        state.value, state.value_since, state.repeats = value, time, 0

    def _is_frozen_for_its_noise(self) -> bool:
        state, repeats = self.state, self.state.repeats // self.stride
        if repeats < _FEWEST_REPEATS or not (self._learns_to_see_freezing and self.is_noisy):
            return False
        chance_of_a_repeat = 1 - (state.changes + 1) / (state.values + 2)
        return bool(chance_of_a_repeat**repeats < _CHANCE_OF_A_FALSE_FREEZE)


class MeasurementValidator:
    """It screens the measurements and then the disturbances.

    `scales` has a typical size for each measurement, in its own unit. `sample` is the period in seconds.
    """

    def __init__(self, model: Model, scales: Vector, sample: float, is_moving: bool = False) -> None:
        self._sample = sample
        self.screens = {
            name: Screen(entry, scale, math.ceil((entry.period or sample) / sample - 1e-9), is_moving)
            for (name, entry), scale in zip(model.measurements.items(), scales.tolist(), strict=True)
        } | {name: Screen(entry, abs(entry.value) or 1.0, 1) for name, entry in model.disturbances.items()}
        self.values: dict[str, float] = {}  # of the last sample, with NaN for what cannot be used

    @property
    def state(self) -> dict[str, TagState]:
        return {name: screen.state for name, screen in self.screens.items()}

    def restore(self, state: Mapping[str, TagState]) -> None:
        for name, screen in self.screens.items():
            screen.state = state.get(name, TagState())

    def add(self, time: float, readings: Readings) -> None:
        self.values = {name: screen.value(readings[name], time) for name, screen in self.screens.items()}

    def add_reconciliation(self, adjustments: Mapping[str, Adjustment]) -> None:
        """These verdicts stand until the balances next judge the meters."""
        for name, adjustment in adjustments.items():
            self.screens[name].state.meter_status = adjustment.status

    def restart(self) -> None:
        """The next change may be the plant's answer to a move, which is no sign of noise."""
        for screen in self.screens.values():
            screen.state.last_step = 0.0

    def shift_clock(self, step: float) -> None:
        for state in self.state.values():
            state.value_since += step
            state.stamp_since += step

    @property
    def faults(self) -> dict[str, str]:
        """The tags that have given nothing usable for a few samples, and why."""
        return {n: s.state.fault for n, s in self.screens.items() if s.state.failures >= _FAILURES_TO_REPORT}

    @property
    def distrusted(self) -> set[str]:
        """The meters that the balances blame. No estimate is made from their readings."""
        return {n for n, s in self.screens.items() if s.state.meter_status in ("gross-error", "suspect")}

    def recheck(
        self, readings: Readings, levels: Mapping[str, Level], elapsed: float, needs_all: bool
    ) -> Objection | None:
        """What in readings from `elapsed` seconds after the last sample shows that a move's grounds are gone.

        Without steady `levels`, a tag that the last sample lacked is passed over, since the plan did without
        it. With `needs_all`, only a tag that has never given a value is.
        """
        for name, screen in self.screens.items():
            state = screen.state
            is_used = levels or (state.value is not None if needs_all else not state.failures)
            samples = max(elapsed, 0.0) / self._sample
            if is_used and (found := screen.recheck(name, readings[name], levels.get(name), samples)):
                return found
        return None
