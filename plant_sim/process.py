"""The continuous side of the plant: its state and inputs, brought up to date at each event."""

import math
from collections.abc import Generator

import numpy as np
import simpy

from plant_sim.parts import Actuator, Dynamics, InputPath, Vector

Steps = Generator[simpy.Event, None, None]


class Process:
    """It is integrated only when something looks at it or changes an input."""

    def __init__(self, environment: simpy.Environment, dynamics: Dynamics) -> None:
        self._environment = environment
        self._dynamics = dynamics
        self._index = {name: index for index, name in enumerate(dynamics.inputs)}
        self._time, self._origin, self._is_stopped = 0.0, 0.0, False
        self._state = np.array(dynamics.start, dtype=float)
        level = np.array(list(dynamics.inputs.values()), dtype=float)
        self._path = InputPath(level, np.zeros_like(level), np.zeros_like(level), np.ones_like(level))
        self._drift = np.zeros_like(level)
        self._offset = np.zeros_like(level)
        self._commands = dict.fromkeys(self._index, 0)

    def outputs(self) -> Vector:
        self._advance_to_now()
        inputs = self._path.level + self._path.decay
        return np.asarray(self._dynamics.observe(self._time - self._origin, self._state, inputs), dtype=float)

    def set_drift(self, name: str, rate: float) -> None:
        self._advance_to_now()
        index = self._index[name]
        self._drift[index] += rate
        self._path.slope[index] += rate

    def shift(self, name: str, change: float) -> None:
        """Add to an input, whatever else steers it."""
        self._advance_to_now()
        index = self._index[name]
        self._path.level[index] += change
        self._offset[index] += change

    def run_from(self, state: Vector) -> None:
        self._advance_to_now()
        self._state, self._is_stopped, self._origin = state, False, self._time

    def stop(self) -> None:
        """The state and the process's own clock stand still."""
        self._advance_to_now()
        self._is_stopped = True

    def steer(self, name: str, target: float, loop: Actuator, *, after: float, over: float = 0.0) -> Steps:
        """Take an input to `target`: a ramp while the rate limit binds (or for `over`), then a lag."""
        yield self._environment.timeout(after)
        self._advance_to_now()
        index, path, lag = self._index[name], self._path, loop.lag
        self._commands[name] = command = self._commands[name] + 1
        present = path.level[index] + path.decay[index]
        gap = target + self._offset[index] - present
        ramp_time = over or abs(gap) / loop.rate_limit - lag
        if ramp_time > 0:
            ramp = gap / over if over else math.copysign(loop.rate_limit, gap)
            path.level[index], path.decay[index], path.slope[index] = present, 0.0, self._drift[index] + ramp
            yield self._environment.timeout(ramp_time)
            if self._commands[name] != command:  # a later command took over
                return
            self._advance_to_now()
            present = path.level[index]
        path.level[index], path.slope[index] = target + self._offset[index], self._drift[index]
        path.decay[index], path.lag[index] = (present - path.level[index], lag) if lag else (0.0, 1.0)

    def _advance_to_now(self) -> None:
        duration = self._environment.now - self._time
        if duration > 0:
            if self._is_stopped:
                self._origin += duration
            elif len(self._state):
                advance = self._dynamics.advance or self._integrate
                self._state = advance(self._time - self._origin, self._state, duration, self._path)
            self._path.level += self._path.slope * duration
            self._path.decay *= np.exp(-duration / self._path.lag)
            self._time = self._environment.now

    def _integrate(self, time: float, state: Vector, duration: float, path: InputPath) -> Vector:
        from scipy.integrate import solve_ivp

        rates = self._dynamics.rates
        assert rates is not None
        solution = solve_ivp(
            lambda elapsed, x: rates(time + elapsed, x, path.at(elapsed)),
            (0.0, duration),
            state,
            method="LSODA",
            rtol=1e-10,
            atol=1e-12,
        )
        if not solution.success:
            raise ArithmeticError(f"the plant could not be integrated at t = {time:g} s: {solution.message}")
        return np.asarray(solution.y[:, -1])
