"""Screen a moving plant's readings, and date those that are new."""

import math
from collections.abc import Mapping

import numpy as np
from pydantic import Field

from connectors import Reading
from rto.estimation.validation import Habits, Screen, faults_of
from rto.model.model import Model
from rto.vectors import Data, Vector


class IntakeState(Data):
    habits: dict[str, Habits] = Field(default_factory=dict)
    heard: dict[str, float] = Field(default_factory=dict)  # when each tag was last usable
    results: dict[str, tuple[float, float | None]] = Field(default_factory=dict)  # a slow one's last, stamped
    arrivals: dict[str, float] = Field(default_factory=dict)  # and when it came
    disturbances: list[float] = Field(default_factory=list)
    started: float | None = None


class MeasurementValidator:
    """`scales` are the measurements'. A tag may be missing for `patience`, beyond its period and delay."""

    def __init__(self, model: Model, scales: Vector, sample: float, patience: float) -> None:
        self._model, self._sample = model, sample
        self._waits = {n: (entry.period or 0.0) + entry.delay for n, entry in model.measurements.items()}
        self._patience = patience
        self._screens = {
            name: Screen(entry, scale, math.ceil((entry.period or sample) / sample - 1e-9), is_moving=True)
            for (name, entry), scale in zip(model.measurements.items(), scales.tolist(), strict=True)
        } | {name: Screen(entry, abs(entry.value) or 1.0, 1) for name, entry in model.disturbances.items()}
        self.restore(IntakeState(disturbances=model.start_conditions[:-1].tolist()))

    def restore(self, state: IntakeState) -> None:
        self.state = state
        for name, screen in self._screens.items():
            screen.habits = state.habits.setdefault(name, Habits())

    def shift_clock(self, step: float) -> None:
        self.state.heard = {name: time + step for name, time in self.state.heard.items()}
        self.state.arrivals = {name: time + step for name, time in self.state.arrivals.items()}
        for screen in self._screens.values():
            screen.shift_clock(step)

    def add(self, time: float, readings: Mapping[str, Reading]) -> list[tuple[float, int, float]]:
        """The new results: when each was true, its measurement's number, and its value."""
        state, fresh = self.state, []
        if state.started is None or time < state.started:
            state.started = time
        values = {name: screen.value(readings[name], time) for name, screen in self._screens.items()}
        state.heard |= {name: time for name, value in values.items() if not math.isnan(value)}
        for index, name in enumerate(self._model.disturbances):
            if not math.isnan(values[name]):
                state.disturbances[index] = values[name]
        for index, (name, entry) in enumerate(self._model.measurements.items()):
            if math.isnan(values[name]):
                continue
            is_slow = (entry.period or 0) > self._sample
            arrival = self._arrival(name, values[name], readings[name].time, time) if is_slow else time
            if arrival is not None:
                fresh.append((arrival - entry.delay, index, values[name]))
        return fresh

    def _arrival(self, name: str, value: float, stamp: float | None, time: float) -> float | None:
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
        return {
            n: why
            for n, why in faults_of(self._screens).items()
            if n in self.state.heard or not self._waits.get(n)
        }

    def silent(self, time: float) -> dict[str, str]:
        """The tags that a plan can no longer do without, and what is wrong with each."""
        state = self.state

        def is_overdue(name: str) -> bool:
            wait = self._waits.get(name, 0.0)
            last = state.heard.get(name, state.started if wait else None)
            return last is None or time > last + wait + self._patience

        return {name: screen.habits.objection for name, screen in self._screens.items() if is_overdue(name)}
