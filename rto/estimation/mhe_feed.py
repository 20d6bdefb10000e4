"""What the MHE is fed: each validated result once, dated to when it was true."""

import math

import numpy as np
from pydantic import Field

from rto.estimation.validation import MeasurementValidator, Readings
from rto.model.model import Model
from rto.vectors import Data, Vector

TimedMeasurement = tuple[float, int, float]  # when it was true, its measurement's number, and its value


class FeedState(Data):
    last_usable: dict[str, float] = Field(default_factory=dict)  # when each tag was last usable
    results: dict[str, tuple[float, float | None]] = Field(default_factory=dict)  # a slow one's last, stamped
    arrivals: dict[str, float] = Field(default_factory=dict)  # and when it came
    disturbances: list[float] = Field(default_factory=list)
    started: float | None = None


class MheFeed:
    """A tag may be missing for `patience` seconds, beyond its period and delay. `sample` is in seconds."""

    def __init__(self, model: Model, validator: MeasurementValidator, sample: float, patience: float) -> None:
        self._model, self._validator, self._sample, self._patience = model, validator, sample, patience
        self._waits = {n: (entry.period or 0.0) + entry.delay for n, entry in model.measurements.items()}
        self.state = FeedState(disturbances=model.start_conditions[:-1].tolist())

    def shift_clock(self, step: float) -> None:
        self.state.last_usable = {name: time + step for name, time in self.state.last_usable.items()}
        self.state.arrivals = {name: time + step for name, time in self.state.arrivals.items()}

    def new_results(self, time: float, readings: Readings) -> list[TimedMeasurement]:
        """Of the sample that the validator has just screened, without the meters that it distrusts."""
        state, values, distrusted, fresh = self.state, self._validator.values, self._validator.distrusted, []
        if state.started is None or time < state.started:
            state.started = time
        state.last_usable |= {name: time for name, value in values.items() if not math.isnan(value)}
        for index, name in enumerate(self._model.disturbances):
            if not math.isnan(values[name]):
                state.disturbances[index] = values[name]
        for index, (name, entry) in enumerate(self._model.measurements.items()):
            if math.isnan(values[name]):
                continue
            is_slow = (entry.period or 0) > self._sample
            received = self._received_at(name, values[name], readings[name].time, time) if is_slow else time
            if received is not None and name not in distrusted:
                fresh.append((received - entry.delay, index, values[name]))
        return fresh

    def _received_at(self, name: str, value: float, stamp: float | None, time: float) -> float | None:
        """When a slow measurement's result came, if it is new."""
        state, period = self.state, self._model.measurements[name].period or 0.0
        last, state.results[name] = state.results.get(name), (value, stamp)
        if last is None and time == state.started:  # its age is not known
            state.arrivals[name] = time
            return None
        if last is not None and value == last[0]:
            # Some gateways stamp each poll, so a new stamp alone counts only when a result is due.
            is_due = time - state.arrivals.get(name, -math.inf) >= period - self._sample / 2
            if stamp == last[1] or not is_due:
                return None
        state.arrivals[name] = stamp if stamp is not None and time - self._sample < stamp <= time else time
        return state.arrivals[name]

    @property
    def disturbances(self) -> Vector:
        """As they were last usable."""
        return np.array(self.state.disturbances)

    @property
    def faults(self) -> dict[str, str]:
        """A slow analyser has nothing to show until its first result."""
        faults, last_usable = self._validator.faults, self.state.last_usable
        return {name: why for name, why in faults.items() if name in last_usable or not self._waits.get(name)}

    def timed_out(self, time: float) -> dict[str, str]:
        """The tags that a plan can no longer do without, and what is wrong with each."""
        state = self.state

        def is_overdue(name: str) -> bool:
            wait = self._waits.get(name, 0.0)
            last = state.last_usable.get(name, state.started if wait else None)
            return last is None or time > last + wait + self._patience

        return {name: tag.fault for name, tag in self._validator.state.items() if is_overdue(name)}
