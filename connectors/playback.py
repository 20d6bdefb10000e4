"""A plant's history, played as if it were the plant. It takes no writes."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from connectors.history import Series
from connectors.history.series import LONG_GAP, Floats, sample_times
from connectors.port import Clock, Connector, Quality, Reading

_BLOCK = 2048  # samples that are looked up at once


class Playback(Connector):
    """Its clock runs as fast as it is read, once every `sample` seconds, and leaps over long gaps.

    A regular series shows its latest sample, as the instrument did. One that the historian has compressed
    is interpolated, unless it is `held`.
    """

    def __init__(
        self, series: Mapping[str, Series], held: Sequence[str], sample: float, max_gap: float | None
    ) -> None:
        self._series, self._held, self._sample, self._max_gap = series, held, sample, max_gap
        self._steps = {
            name: float(np.median(np.diff(s.times))) if len(s.times) > 1 else 0.0
            for name, s in series.items()
        }
        times = sample_times(series.values())
        self.start, self.end = float(times[0]), float(times[-1])
        long_gap = LONG_GAP * float(np.quantile(np.diff(times, append=times[-1]), 0.99))
        self.clock = _Clock(times, max(100 * sample, max_gap or 0.0, long_gap))
        self._times: Floats = np.zeros(0)
        self._block: dict[str, list[Reading]] = {}

    def read(self, names: Sequence[str]) -> dict[str, Reading]:
        now = self.clock.now()
        row = round((now - self._times[0]) / self._sample) if len(self._times) else -1
        if not 0 <= row < len(self._times) or abs(self._times[row] - now) > 1e-4 * self._sample:
            self._times, row = now + self._sample * np.arange(_BLOCK), 0
            self._block = {name: self._readings(name) for name in self._series}
        return {name: self._block[name][row] for name in names}

    def write(self, values: Mapping[str, float]) -> dict[str, str]:
        return dict.fromkeys(values, "a history takes no writes")

    def _readings(self, name: str) -> list[Reading]:
        series, step, stamps = self._series[name], self._steps[name], self._times
        is_held = name in self._held
        if series.is_compressed or is_held:
            latest = np.searchsorted(series.times, stamps + self._sample / 4, "right") - 1
            is_recent = (latest >= 0) & (stamps - series.times[latest] < self._sample * 0.75)
            asked = np.where(is_recent & is_held, series.times[latest], stamps)
            values = series.at(asked, is_held, self._max_gap)
        else:
            latest = np.searchsorted(series.times, stamps + min(step, self._sample) / 4, "right") - 1
            is_known = (latest >= 0) & (stamps - series.times[latest] <= (self._max_gap or 1.5 * step))
            values, stamps = np.where(is_known, series.values[latest], np.nan), series.times[latest]
        return [
            Reading(value, Quality.BAD if math.isnan(value) else Quality.GOOD, stamp)
            for value, stamp in zip(values.tolist(), stamps.tolist(), strict=True)
        ]


class _Clock(Clock):
    def __init__(self, times: Floats, longest_gap: float) -> None:
        is_gap = np.diff(times) > longest_gap
        self._gaps = list(zip(times[:-1][is_gap].tolist(), times[1:][is_gap].tolist(), strict=True))[::-1]
        self._now = float(times[0])

    def now(self) -> float:
        return self._now

    def wait(self, until: float) -> None:
        self._now = max(self._now, until)
        while self._gaps and self._now > self._gaps[-1][0]:
            self._now = max(self._now, self._gaps.pop()[1])
