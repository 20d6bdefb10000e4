"""Wait for the plant to come to rest, and average what it then reads."""

import base64
from collections import deque
from collections.abc import Iterable, Mapping
from functools import partial

import numpy as np
from pydantic import Field

from rto.errors import listed
from rto.estimation.signals import NotSteady, Signal, SignalStatistics
from rto.estimation.thresholds import deviation_limit
from rto.estimation.validation import MeasurementValidator, Screen
from rto.records.measurement import Level
from rto.solve.steady_model import SteadyModel
from rto.vectors import Data, Vector

_PATIENCE_IN_MOVES = 8
_LEAST_DEVIATIONS = 3.0
# A feed is never quite still, and its effect shows in the measurements. Only a step should hold things up.
_DISTURBANCE_STEADY_WITHIN = 0.01


class DetectorState(Data):
    changed_at: float | None = None
    steady_since: float | None = None
    moved: list[str] = Field(default_factory=list)
    window: str = ""  # doubles in base 64, which is exact and keeps a NaN out of the JSON
    statistics: dict[str, SignalStatistics] = Field(default_factory=dict)


class SteadyStateDetector:
    """Tests the last `samples` readings, all taken `settle` seconds or more after the last change."""

    def __init__(
        self,
        steady: SteadyModel,
        validator: MeasurementValidator,
        *,
        sample: float,
        settle: float,
        samples: int,
    ) -> None:
        self._steady, self._validator = steady, validator
        self._sample = sample
        self._settle = settle
        self._window: deque[Vector] = deque(maxlen=samples)
        self._samples = samples
        self._signals = _signals(steady, validator.screens, sample, settle, samples)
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
        """The sample that the validator has just screened."""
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
        prompt = [v for signal, v in zip(self._signals, verdicts, strict=True) if not signal.staleness]
        if obstacle := _worst([*prompt, *self._frozen_from_the_start()]):
            return obstacle
        if self._steady_since is None:
            self._steady_since = time - (self._samples - 1) * self._sample
        for signal in self._signals:
            span = (self._samples - 1) // signal.screen.stride * signal.screen.stride * self._sample
            if signal.staleness and time - span - signal.staleness < self._steady_since:
                return NotSteady(f"{signal.name} has no result from the steady plant yet")
        if obstacle := _worst(verdicts):
            return obstacle
        for signal in self._signals:
            signal.accept()
        return {s.name: v for s, v in zip(self._signals, verdicts, strict=True) if isinstance(v, Level)}

    def _frozen_from_the_start(self) -> list[NotSteady]:
        """Declared noise alone is no proof, since a test rig may have none. Livelier neighbours are.

        So is standing still through a move of every set point.
        """
        still = [(row, s) for row, s in enumerate(self._signals) if s.screen.has_never_shown_its_noise]
        if still and not any(signal.screen.is_noisy for signal in self._signals):
            steady = self._steady
            if len(self._moved) < len(steady.space.names):
                return []
            gains = steady.output_slopes(steady.start)
            still = [(row, signal) for row, signal in still if gains[row].any()]
        return [
            NotSteady(f"{s.name} is frozen at {s.screen.state.value:.6g}", is_fault=True) for _, s in still
        ]


def _worst(verdicts: list[Level | NotSteady]) -> NotSteady | None:
    obstacles = [verdict for verdict in verdicts if isinstance(verdict, NotSteady)]
    worst = [obstacle for obstacle in obstacles if obstacle.is_fault] or obstacles
    return (
        NotSteady(listed((obstacle.reason for obstacle in worst), most=5), worst[0].is_fault)
        if worst
        else None
    )


def _signals(
    steady: SteadyModel, screens: Mapping[str, Screen], sample: float, settle: float, samples: int
) -> list[Signal]:
    model = steady.model
    move = settle + samples * sample
    physical = model.upstream(list(model.measurements))
    signal = partial(
        Signal,
        patience=_PATIENCE_IN_MOVES * move,
        windows_per_move=move / (samples * sample),
        # Among many tags, one would nearly always fail a test that is meant for one.
        deviations=max(_LEAST_DEVIATIONS, deviation_limit(len(model.measurements))),
    )
    signals = []
    for (name, entry), scale in zip(model.measurements.items(), steady.scales.outputs.tolist(), strict=True):
        period = entry.period or sample
        signals.append(
            signal(
                name,
                screens[name],
                scale,
                noise=entry.noise,
                drift_limit=entry.steady_within,
                staleness=entry.delay + (period if period > sample else 0.0),
            )
        )
    for name, given in model.disturbances.items():
        scale = abs(given.value) or 1.0
        signals.append(
            signal(
                name,
                screens[name],
                scale,
                drift_limit=given.steady_within,
                tolerance=_DISTURBANCE_STEADY_WITHIN * scale,
                tested=name in physical or given.steady_within is not None,
            )
        )
    return signals
