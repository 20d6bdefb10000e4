"""The steady-state test of one tag: are there enough readings, and do the window's halves agree?"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rto.estimation.statistics import Autocorrelation, variance_of_sum
from rto.estimation.validation import Screen
from rto.records.measurement import Level
from rto.vectors import Vector

_LEAST_USABLE_SHARE = 0.8
FEWEST_TO_TEST = 6  # values in a window
_SPIKE_STDS = 6.0
# The drift that passes without noise, as a share of the tag's scale. It widens from the first
# to the second while a drift refuses to die away.
_TIGHTEST, _LOOSEST = 1e-7, 1e-2


class NotSteady(NamedTuple):
    """Why there is no steady value. A fault will not pass just by the plant settling."""

    reason: str
    is_fault: bool = False


@dataclass
class SignalStatistics:
    """What earlier windows have shown of a tag."""

    correlation: Autocorrelation = field(default_factory=Autocorrelation)
    jitter: float = 0.0  # the usual noise, as successive differences show it
    usual_drift: float = 0.0
    least_drift: tuple[float, float] | None = None  # since the last move: its size, and when it was seen


@dataclass
class SignalTest:
    """`scale`, `noise` (a standard deviation) and the limits on drift are in the tag's unit."""

    name: str
    screen: Screen
    scale: float
    widening_time: float  # seconds over which the drift tolerance widens
    windows_per_move: float
    z_limit: float  # the standard errors of drift that noise is taken to explain
    noise: float = 0.0
    drift_limit: float | None = None  # replaces the statistical test
    tolerance: float | None = None  # is added to it
    latency: float = 0.0  # seconds since the latest value may have been true
    is_tested: bool = True  # false for a price: only its latest value matters
    statistics: SignalStatistics = field(default_factory=SignalStatistics)
    _passed: tuple[Vector, float] | None = None  # the last window's values and jitter, if it was steady

    def restart(self) -> None:
        self.statistics.least_drift = None

    def accept(self) -> None:
        """Learn the noise from the window that was just judged, since the whole plant was steady in it."""
        statistics = self.statistics
        if self._passed is not None:
            values, jitter = self._passed
            statistics.correlation = statistics.correlation.including(values)
            statistics.jitter += (0.2 if statistics.jitter else 1.0) * (jitter - statistics.jitter)
        self.restart()

    def judge(self, window: Vector, time: float) -> Level | NotSteady:
        """`window` holds screened values, oldest first, with NaN for those that cannot be used."""
        self._passed = None
        window = window[:: -self.screen.stride][::-1] if self.is_tested else window[-1:]
        values = window[~np.isnan(window)]
        if np.isnan(window[-1]) or len(values) < _LEAST_USABLE_SHARE * len(window):
            return NotSteady(f"{self.name} {self.screen.state.fault}", is_fault=True)
        if len(values) < FEWEST_TO_TEST:
            return Level(float(np.mean(values)), self.noise / math.sqrt(len(values)), len(values))
        if values.min() == values.max():
            return Level(float(values[0]), self.noise / math.sqrt(len(values)), len(values))
        return self._test(values, time)

    def _test(self, values: Vector, time: float) -> Level | NotSteady:
        statistics, moving = self.statistics, NotSteady(f"{self.name} is still moving")
        # The median of successive differences sees the noise, but neither a trend nor a step.
        differences = np.diff(values)
        jitter = 1.048 * float(np.median(np.abs(differences - np.median(differences))))
        correlation = statistics.correlation.of(values)
        observed = max(jitter, statistics.jitter if self.screen.is_noisy else 0.0) / math.sqrt(
            1 - correlation
        )
        noise = observed if observed > 2 * self.noise else self.noise
        half = len(values) // 2
        trend = float(np.median(values[-half:]) - np.median(values[:half]))
        tolerance = self._tolerance(abs(trend), time)

        spikes = np.abs(values - np.median(values)) > _SPIKE_STDS * noise + 2 * abs(trend) + tolerance
        if spikes[-1] or spikes.sum() > max(1, len(values) // 10):
            return moving
        values = values[~spikes]
        count, half = len(values), len(values) // 2
        drift = float(np.mean(values[-half:]) - np.mean(values[:half]))
        difference_std = math.sqrt(
            4 * variance_of_sum(half, correlation) - variance_of_sum(2 * half, correlation)
        )
        noise_limit = self.z_limit * noise * difference_std / half
        # A drift that was there before the move is the plant ageing, not its answer to the move.
        unexplained = min(abs(drift), abs(drift - statistics.usual_drift) - 0.1 * abs(statistics.usual_drift))
        if (abs(drift) > self.drift_limit) if self.drift_limit else (unexplained > noise_limit + tolerance):
            return moving
        statistics.usual_drift = drift if abs(drift) > noise_limit else 0.0
        self._passed = values, jitter
        if not noise == self.noise > 0:
            # Correlated values spread less within a window than they do in the long run.
            share_shown = (count - variance_of_sum(count, correlation) / count) / (count - 1)
            noise = float(np.std(values, ddof=1)) / math.sqrt(share_shown)
            if correlation:  # then a window holds few independent values, and may be calm by chance
                noise = max(noise, observed)
        std = noise * math.sqrt(variance_of_sum(count, correlation)) / count
        drift_per_move = 2 * self.windows_per_move * statistics.usual_drift
        return Level(float(np.mean(values)), math.hypot(std, drift_per_move), count)

    def _tolerance(self, drift: float, time: float) -> float:
        if given := self.drift_limit or self.tolerance:
            return given
        statistics = self.statistics
        if statistics.least_drift is None or drift < 0.7 * statistics.least_drift[0]:
            statistics.least_drift = drift, time
        stalled = min((time - statistics.least_drift[1]) / self.widening_time, 1.0)
        return float(self.scale * _TIGHTEST * (_LOOSEST / _TIGHTEST) ** stalled)
