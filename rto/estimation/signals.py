"""Judge one tag's recent readings: are they usable, and are they at rest?"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from connectors import Quality, Reading
from rto.model.vectors import Vector

_LEAST_USABLE_SHARE = 0.8
_FEWEST_TO_TEST = 6
_SPIKE_DEVIATIONS = 6.0
_DRIFT_DEVIATIONS = 3.0
# The drift that passes without noise, as a share of the tag's scale. It widens from the first
# to the second while a drift refuses to die away.
_TIGHTEST, _LOOSEST = 1e-7, 1e-2


class Level(NamedTuple):
    """A tag's steady value, that value's standard deviation, and how many readings made it."""

    value: float
    std: float
    samples: int


class Doubt(NamedTuple):
    """Why a tag has no steady value. A fault will not pass just by the plant settling."""

    reason: str
    is_fault: bool = False


@dataclass
class Signal:
    name: str
    scale: float
    patience: float  # seconds over which the drift tolerance widens
    windows_per_move: float
    lower: float = -math.inf
    upper: float = math.inf
    noise: float = 0.0
    steady_within: float | None = None
    stride: int = 1  # samples from one fresh value to the next
    staleness: float = 0.0  # how long ago the latest value may have been true
    tested: bool = True  # false for a price: only its latest value matters

    def __post_init__(self) -> None:
        self.last_objection = ""
        self._has_shown_noise = False
        self._usual_drift = 0.0
        self._least_drift: tuple[float, float] | None = None  # its size, and when it was seen

    def screen(self, reading: Reading) -> float:
        """The reading's value, or NaN if it cannot be used."""
        if reading.quality is not Quality.GOOD:
            self.last_objection = f"has {reading.quality} quality"
        elif not math.isfinite(reading.value):
            self.last_objection = "is not a number"
        elif not self.lower <= reading.value <= self.upper:
            self.last_objection = f"reads {reading.value:.6g}, outside its min and max"
        else:
            return reading.value
        return math.nan

    def restart(self) -> None:
        self._least_drift = None

    def judge(self, window: Vector, time: float) -> Level | Doubt:
        """`window` holds screened values, oldest first."""
        window = window[:: -self.stride][::-1] if self.tested else window[-1:]
        values = window[~np.isnan(window)]
        if np.isnan(window[-1]) or len(values) < _LEAST_USABLE_SHARE * len(window):
            return Doubt(f"{self.name} {self.last_objection}", is_fault=True)
        if len(values) < _FEWEST_TO_TEST:
            return Level(float(np.mean(values)), self.noise / math.sqrt(len(values)), len(values))
        if values.min() == values.max():
            if self._has_shown_noise:
                return Doubt(f"{self.name} is frozen at {values[0]:.6g}", is_fault=True)
            return Level(float(values[0]), self.noise / math.sqrt(len(values)), len(values))
        return self._test(values, time)

    def _test(self, values: Vector, time: float) -> Level | Doubt:
        # The median of successive differences sees the noise, but neither a trend nor a step.
        differences = np.diff(values)
        seen = 1.048 * float(np.median(np.abs(differences - np.median(differences))))
        noise = seen if seen > 2 * self.noise else self.noise
        self._has_shown_noise |= seen > 0.3 * self.noise > 0
        half = len(values) // 2
        trend = float(np.median(values[-half:]) - np.median(values[:half]))
        tolerance = self._tolerance(abs(trend), time)

        spikes = np.abs(values - np.median(values)) > _SPIKE_DEVIATIONS * noise + 2 * abs(trend) + tolerance
        if spikes[-1] or spikes.sum() > max(1, len(values) // 10):
            return Doubt(f"{self.name} is still moving")
        values = values[~spikes]
        half = len(values) // 2
        drift = float(np.mean(values[-half:]) - np.mean(values[:half]))
        chance = _DRIFT_DEVIATIONS * noise * math.sqrt(2 / half)
        # A drift that was there before the move is the plant ageing, not its answer to the move.
        unexplained = min(abs(drift), abs(drift - self._usual_drift) - 0.1 * abs(self._usual_drift))
        if unexplained > chance + tolerance:
            return Doubt(f"{self.name} is still moving")
        self._usual_drift = drift if abs(drift) > chance else 0.0
        noise = self.noise if noise == self.noise > 0 else float(np.std(values, ddof=1))
        std = math.hypot(noise / math.sqrt(len(values)), 2 * self.windows_per_move * self._usual_drift)
        return Level(float(np.mean(values)), std, len(values))

    def _tolerance(self, drift: float, time: float) -> float:
        if self.steady_within is not None:
            return self.steady_within
        if self._least_drift is None or drift < 0.7 * self._least_drift[0]:
            self._least_drift = drift, time
        stalled = min((time - self._least_drift[1]) / self.patience, 1.0)
        return float(self.scale * _TIGHTEST * (_LOOSEST / _TIGHTEST) ** stalled)
