"""Steady-state detection: wait for the plant to come to rest, and average what it then reads."""

import base64
import math
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from pydantic import Field

from rto.errors import listed
from rto.estimation.statistics import Autocorrelation, variance_of_sum, z_limit
from rto.estimation.validation import MeasurementValidator, Screen
from rto.records.measurement import Level
from rto.solve.steady_model import SteadyModel
from rto.vectors import Data, Vector

_LEAST_USABLE_SHARE = 0.8
FEWEST_TO_TEST = 6  # values in a window
_SPIKE_STDS = 6.0
# The drift that passes without noise, as a share of the tag's scale. It widens from the first
# to the second while a drift refuses to die away.
_TIGHTEST, _LOOSEST = 1e-7, 1e-2
_MOVES_TO_WIDEN = 8
_LEAST_Z_LIMIT = 3.0
# A feed is never quite still, and its effect shows in the measurements. Only a step should hold things up.
_DISTURBANCE_STEADY_WITHIN = 0.01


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
    """Of one tag: are there enough readings, and do the window's halves agree?

    `scale`, `noise` (a standard deviation) and the limits on drift are in the tag's unit.
    """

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
        usual_jitter = statistics.jitter if self.screen.is_noisy else 0.0
        observed = max(jitter, usual_jitter) / math.sqrt(1 - correlation)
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
        difference_variance = 4 * variance_of_sum(half, correlation) - variance_of_sum(2 * half, correlation)
        noise_limit = self.z_limit * noise * math.sqrt(difference_variance) / half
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


class DetectorState(Data):
    changed_at: float | None = None
    steady_since: float | None = None
    moved: list[str] = Field(default_factory=list)
    window: str = ""  # doubles in base 64, which is exact and keeps a NaN out of the JSON
    statistics: dict[str, SignalStatistics] = Field(default_factory=dict)


class SteadyStateDetector:
    """Tests the last `samples` readings, taken every `sample` seconds from `settle` seconds after a move."""

    def __init__(
        self, steady: SteadyModel, validator: MeasurementValidator, sample: float, settle: float, samples: int
    ) -> None:
        self._steady, self._validator = steady, validator
        self._sample, self._settle, self._samples = sample, settle, samples
        self._window: deque[Vector] = deque(maxlen=samples)
        self._signals = list(_signal_tests(steady, validator.screens, sample, settle, samples))
        self._changed_at: float | None = None
        self._steady_since: float | None = None
        self._moved: set[str] = set()

    @property
    def state(self) -> DetectorState:
        return DetectorState(
            changed_at=self._changed_at,
            steady_since=self._steady_since,
            moved=sorted(self._moved),
            window=base64.b64encode(np.array(self._window, dtype="<f8").tobytes()).decode(),
            statistics={signal.name: signal.statistics for signal in self._signals},
        )

    def restore(self, state: DetectorState) -> None:
        self._changed_at, self._steady_since = state.changed_at, state.steady_since
        self._moved = set(state.moved)
        if values := base64.b64decode(state.window):
            self._window.extend(np.frombuffer(values, dtype="<f8").reshape(-1, len(self._signals)))
        for signal in self._signals:
            signal.statistics = state.statistics.get(signal.name, SignalStatistics())

    def restart(self, time: float, moved: Iterable[str] = ()) -> None:
        """The set points have changed, or may have."""
        self._changed_at = time
        self._moved.update(moved)
        self._window.clear()
        self._steady_since = None
        for signal in self._signals:
            signal.restart()
        self._validator.restart()

    def add(self, time: float) -> None:
        """Take the sample that the validator has just screened."""
        changed_at = self._changed_at
        if changed_at is None or (time >= changed_at + self._settle and time > changed_at):
            self._window.append(np.array([*self._validator.values.values()]))

    @property
    def is_filling(self) -> bool:
        return len(self._window) < self._samples

    @property
    def full_at(self) -> float:
        """The time of the sample that fills the window, or filled it."""
        return (self._changed_at or 0.0) + self._settle + (self._samples - 1) * self._sample

    def judge(self, time: float) -> dict[str, Level] | NotSteady:
        """Every measurement's and disturbance's steady value, or why there is none yet."""
        if self.is_filling:
            return NotSteady("the plant is being averaged" if self._window else "the plant is settling")
        window = np.array(self._window).T
        verdicts = [signal.judge(values, time) for signal, values in zip(self._signals, window, strict=True)]
        prompt = [v for signal, v in zip(self._signals, verdicts, strict=True) if not signal.latency]
        if obstacle := _worst([*prompt, *self._frozen_from_the_start()]):
            return obstacle
        if self._steady_since is None:
            self._steady_since = time - (self._samples - 1) * self._sample
        for signal in self._signals:
            span = (self._samples - 1) // signal.screen.stride * signal.screen.stride * self._sample
            if signal.latency and time - span - signal.latency < self._steady_since:
                return NotSteady(f"{signal.name} has no result from the steady plant yet")
        if obstacle := _worst(verdicts):
            return obstacle
        for signal in self._signals:
            signal.accept()
        return {s.name: v for s, v in zip(self._signals, verdicts, strict=True) if isinstance(v, Level)}

    def _frozen_from_the_start(self) -> list[NotSteady]:
        """The sensors that declare noise and have never changed.

        That alone is no proof, since a test rig may have no noise. It is one if other sensors are noisy,
        or if every set point has moved.
        """
        still = [(row, s) for row, s in enumerate(self._signals) if s.screen.has_never_shown_its_noise]
        if still and not any(signal.screen.is_noisy for signal in self._signals):
            steady = self._steady
            if len(self._moved) < len(steady.space.names):
                return []
            gains = steady.output_jacobian(steady.start)
            still = [(row, signal) for row, signal in still if gains[row].any()]
        reasons = (f"{signal.name} is frozen at {signal.screen.state.value:.6g}" for _, signal in still)
        return [NotSteady(reason, is_fault=True) for reason in reasons]


def _worst(verdicts: list[Level | NotSteady]) -> NotSteady | None:
    obstacles = [verdict for verdict in verdicts if isinstance(verdict, NotSteady)]
    worst = [obstacle for obstacle in obstacles if obstacle.is_fault] or obstacles
    return NotSteady(listed((each.reason for each in worst), most=5), worst[0].is_fault) if worst else None


def _signal_tests(
    steady: SteadyModel, screens: Mapping[str, Screen], sample: float, settle: float, samples: int
) -> Iterator[SignalTest]:
    model = steady.model
    move = settle + samples * sample
    physical = model.upstream(list(model.measurements))
    test = partial(
        SignalTest,
        widening_time=_MOVES_TO_WIDEN * move,
        windows_per_move=move / (samples * sample),
        # Among many tags, one would nearly always fail a test that is meant for one.
        z_limit=max(_LEAST_Z_LIMIT, z_limit(len(model.measurements))),
    )
    for (name, entry), scale in zip(model.measurements.items(), steady.scales.outputs.tolist(), strict=True):
        period, limit = entry.period or sample, entry.steady_within
        latency = entry.delay + (period if period > sample else 0.0)
        yield test(name, screens[name], scale, noise=entry.noise, drift_limit=limit, latency=latency)
    for name, given in model.disturbances.items():
        scale, limit = abs(given.value) or 1.0, given.steady_within
        tolerance, is_tested = _DISTURBANCE_STEADY_WITHIN * scale, name in physical or limit is not None
        yield test(name, screens[name], scale, drift_limit=limit, tolerance=tolerance, is_tested=is_tested)
