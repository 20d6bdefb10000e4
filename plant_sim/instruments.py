"""What a sensor shows, given the truth."""

import math
import zlib
from collections.abc import Sequence

import numpy as np

from connectors import Quality, Reading
from plant_sim.parts import Sensor, SensorFault


def random_stream(seed: int, purpose: str) -> np.random.Generator:
    """A stream of its own for each use, so that adding a sensor changes no other sensor's noise."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode())])


class Instrument:
    """A `sample` is taken, is shown after the sensor's delay, and is the `reading` until the next is."""

    def __init__(self, name: str, sensor: Sensor, faults: Sequence[SensorFault], seed: int) -> None:
        self._sensor = sensor
        self._faults = faults
        self._random = random_stream(seed, f"sensor {name}")
        self._shown = Reading(math.nan, Quality.BAD)  # until the first result arrives
        self._noise: float | None = None

    def sample(self, truth: float, time: float) -> Reading:
        sensor = self._sensor
        value = truth + sensor.bias + sensor.drift * time
        if sensor.noise:
            noise = self._random.standard_normal()
            if self._noise is not None and sensor.correlation_time:
                correlation = math.exp(-sensor.period / sensor.correlation_time)
                noise = correlation * self._noise + math.sqrt(1 - correlation**2) * noise
            self._noise = noise
            value += sensor.noise * noise
        if self._faults:
            value += sum(fault.size for fault in self._active("spike", time, sensor.period))
        return Reading(value, Quality.GOOD if math.isfinite(value) else Quality.BAD, time)

    def show(self, reading: Reading, time: float) -> None:
        if self._faults and self._shown.time is not None and self._active("stuck", time):
            reading = Reading(self._shown.value, self._shown.quality, reading.time)
        self._shown = reading

    def reading(self, time: float) -> Reading:
        shown = self._shown
        if not self._faults:
            return shown
        for kind, quality in (("bad-quality", Quality.BAD), ("uncertain-quality", Quality.UNCERTAIN)):
            if self._active(kind, time):
                return Reading(shown.value, quality, shown.time)
        return Reading(math.nan, shown.quality, shown.time) if self._active("nan", time) else shown

    def _active(self, kind: str, time: float, default_duration: float = math.inf) -> list[SensorFault]:
        faults = [fault for fault in self._faults if fault.kind == kind]
        return [each for each in faults if each.at <= time < each.at + (each.duration or default_duration)]
