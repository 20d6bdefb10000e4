"""What a sensor shows, given the truth."""

import math
import zlib
from collections.abc import Sequence

import numpy as np

from connectors import Quality, Reading
from plant_sim.parts import Fault, Sensor


def random_stream(seed: int, purpose: str) -> np.random.Generator:
    """A stream of its own for each use, so that adding a sensor changes no other sensor's noise."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode())])


class Instrument:
    def __init__(self, name: str, sensor: Sensor, faults: Sequence[Fault], seed: int) -> None:
        self._sensor = sensor
        self._faults = faults
        self._random = random_stream(seed, f"sensor {name}")
        self._shown = Reading(math.nan, Quality.BAD)  # until the first result arrives

    def sample(self, truth: float, time: float) -> Reading:
        sensor = self._sensor
        value = truth + sensor.bias + sensor.drift * time
        if sensor.noise:
            value += sensor.noise * self._random.standard_normal()
        value += sum(fault.size for fault in self._active("spike", time, sensor.period))
        return Reading(value, Quality.GOOD if math.isfinite(value) else Quality.BAD, time)

    def show(self, reading: Reading, time: float) -> None:
        if self._shown.time is not None and self._active("stuck", time, math.inf):
            reading = Reading(self._shown.value, self._shown.quality, reading.time)
        self._shown = reading

    def reading(self, time: float) -> Reading:
        if self._active("bad-quality", time, math.inf):
            return Reading(self._shown.value, Quality.BAD, self._shown.time)
        return self._shown

    def _active(self, kind: str, time: float, usual_duration: float) -> list[Fault]:
        return [
            f for f in self._faults if f.kind == kind and f.at <= time < f.at + (f.duration or usual_duration)
        ]
