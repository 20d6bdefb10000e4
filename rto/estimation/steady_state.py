"""Wait for the plant to come to rest, and average what it then reads."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from connectors import Reading
from rto.estimation.signals import Doubt, Level, Signal
from rto.solve.steady_model import SteadyModel

_PATIENCE_IN_MOVES = 8
# A feed is never quite still, and its effect shows in the measurements. Only a step should hold things up.
_DISTURBANCE_STEADY_WITHIN = 0.01


class SteadyStateDetector:
    """Tests the last `samples` readings, all taken `settle` seconds or more after the last change."""

    def __init__(self, steady: SteadyModel, *, sample: float, settle: float, samples: int) -> None:
        self._sample = sample
        self._settle = settle
        self._window: deque[list[float]] = deque(maxlen=samples)
        self._samples = samples
        self._signals = _signals(steady, sample, settle, samples)
        self._changed_at = -math.inf
        self._steady_since: float | None = None

    def restart(self, time: float) -> None:
        """The set points have changed."""
        self._changed_at = time
        self._window.clear()
        self._steady_since = None
        for signal in self._signals:
            signal.restart()

    def add(self, time: float, readings: Mapping[str, Reading]) -> None:
        values = [signal.screen(readings[signal.name]) for signal in self._signals]
        if time >= self._changed_at + self._settle and time > self._changed_at:
            self._window.append(values)

    def judge(self, time: float) -> dict[str, Level] | Doubt:
        """Every measurement's and disturbance's steady value, or why there is none yet."""
        if len(self._window) < self._samples:
            return Doubt("the plant is being averaged" if self._window else "the plant is settling")
        window = np.array(self._window).T
        verdicts = [signal.judge(values, time) for signal, values in zip(self._signals, window, strict=True)]
        prompt = [v for signal, v in zip(self._signals, verdicts, strict=True) if not signal.staleness]
        if doubt := _worst(prompt):
            return doubt
        if self._steady_since is None:
            self._steady_since = time - (self._samples - 1) * self._sample
        for signal in self._signals:
            span = (self._samples - 1) // signal.stride * signal.stride * self._sample
            if signal.staleness and time - span - signal.staleness < self._steady_since:
                return Doubt(f"{signal.name} has no result from the steady plant yet")
        if doubt := _worst(verdicts):
            return doubt
        for signal in self._signals:
            signal.restart()
        return {s.name: v for s, v in zip(self._signals, verdicts, strict=True) if isinstance(v, Level)}


def _worst(verdicts: list[Level | Doubt]) -> Doubt | None:
    return max((v for v in verdicts if isinstance(v, Doubt)), key=lambda doubt: doubt.is_fault, default=None)


def _signals(steady: SteadyModel, sample: float, settle: float, samples: int) -> list[Signal]:
    model = steady.model
    move = settle + samples * sample
    patience, windows_per_move = _PATIENCE_IN_MOVES * move, move / (samples * sample)
    signals = []
    for (name, entry), scale in zip(model.measurements.items(), steady.scales.outputs, strict=True):
        period = entry.period or sample
        signals.append(
            Signal(
                name,
                scale,
                patience,
                windows_per_move,
                entry.min,
                entry.max,
                noise=entry.noise,
                steady_within=entry.steady_within,
                stride=math.ceil(period / sample - 1e-9),
                staleness=entry.delay + (period if period > sample else 0.0),
            )
        )
    physical = model.upstream(list(model.measurements))
    for name, given in model.disturbances.items():
        scale = abs(given.value) or 1.0
        signal = Signal(
            name, scale, patience, windows_per_move, given.min, given.max, tested=name in physical
        )
        signals.append(replace(signal, steady_within=_DISTURBANCE_STEADY_WITHIN * scale))
    return signals
