"""The simulated plant, as a connector in virtual time."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import simpy

from connectors import Clock, Connector, Reading
from connectors.handshake import BATCH
from plant_sim.control_system import ControlSystem
from plant_sim.instruments import Instrument, random_stream
from plant_sim.parts import (
    Actuator,
    Batches,
    Change,
    Drift,
    Dynamics,
    Event,
    Follow,
    Sensor,
    SensorFault,
    Takeover,
    Wander,
    WriteFault,
)
from plant_sim.process import Process, Steps

_WANDER_STEPS = 50  # to a correlation time


class Simulator(Connector):
    """`actuators` are the inputs that can be written, and `sensors` the outputs that can be read.

    The same seed and the same writes at the same times give the same readings, however often they are read.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        *,
        actuators: Mapping[str, Actuator],
        sensors: Mapping[str, Sensor],
        events: Iterable[Event] = (),
        seed: int = 0,
    ) -> None:
        events = list(events)
        faults = [event for event in events if isinstance(event, SensorFault)]
        write_faults = [event for event in events if isinstance(event, WriteFault)]
        moved = [event.name for event in events if isinstance(event, Change | Drift | Wander | Follow)]
        takeovers = [event for event in events if isinstance(event, Takeover)]
        taken = [name for each in takeovers for name in (*each.loops, *each.set)]
        _require([*actuators, *moved], dynamics.inputs, "inputs")
        _require([*taken, *(fault.name for fault in write_faults)], actuators, "actuators")
        _require(sensors, dynamics.outputs, "outputs")
        _require((fault.name for fault in faults), sensors, "sensors")
        self.actuators = dict(actuators)
        self.sensors = dict(sensors)
        self._environment = environment = simpy.Environment()
        self.clock = _VirtualClock(environment)
        self._process = process = Process(environment, dynamics)
        self._outputs = list(dynamics.outputs)
        self._control = ControlSystem(environment, process, self.actuators, dynamics.inputs, write_faults)
        self._instruments = {
            name: Instrument(name, sensor, [fault for fault in faults if fault.name == name], seed)
            for name, sensor in sensors.items()
        }
        self._batches = next((event for event in events if isinstance(event, Batches)), None)
        self._batch = Reading(0.0)
        for event in events:
            match event:
                case Change():
                    steps = process.steer(
                        event.name, event.value, Actuator(), after=event.at, over=event.over
                    )
                    environment.process(steps)
                case Drift():
                    process.set_drift(event.name, event.rate)
                case Wander():
                    environment.process(self._wander(event, seed))
                case Follow():
                    environment.process(self._follow(event))
                case Batches():
                    environment.process(self._make_batches(event, dynamics.start, seed))
                case Takeover():
                    environment.process(self._control.take_over(event))
        sampled_together = defaultdict(list)
        for name, sensor in sensors.items():
            sampled_together[sensor.period, sensor.delay].append(name)
        for (period, delay), names in sampled_together.items():
            environment.process(self._sample(names, period, delay))
        self.clock.wait(0.0)

    def read(self, names: Sequence[str]) -> dict[str, Reading]:
        """A set point reads as it was last accepted, not as far as its loop has come."""
        return {name: self._reading(name) for name in names}

    def write(self, values: Mapping[str, float]) -> dict[str, str]:
        return {name: why for name, value in values.items() if (why := self._control.write(name, value))}

    def truth(self) -> dict[str, float]:
        """Every output as it really is now. For judging an optimiser, never for feeding one."""
        return dict(zip(self._outputs, self._process.outputs().tolist(), strict=True))

    def _reading(self, name: str) -> Reading:
        if name in self._control.names:
            return self._control.read(name)
        return self._batch if name == BATCH else self._instruments[name].reading(self._environment.now)

    def _sample(self, names: list[str], period: float, delay: float) -> Steps:
        environment = self._environment
        instruments = [(self._instruments[name], self._outputs.index(name)) for name in names]
        for time in self._sampling_times(period):
            yield environment.timeout(max(time - environment.now, 0.0))
            if self._batches:  # a batch that starts at this very time comes first
                yield environment.timeout(0.0)
            truths = self._process.outputs().tolist()
            results = [(each, each.sample(truths[position], time)) for each, position in instruments]
            if delay:
                environment.process(self._show_later(results, delay))
            else:
                self._show(results)

    def _sampling_times(self, period: float) -> Iterator[float]:
        """Products, and not running sums, whose rounding would drift."""
        batches = self._batches
        if batches is None:
            yield from (count * period for count in itertools.count())
            return
        yield 0.0
        cycle = batches.length + batches.turnaround
        for number in itertools.count():
            counts = range(math.ceil(cycle / period - 1e-9))
            yield from (batches.turnaround + number * cycle + count * period for count in counts)

    def _make_batches(self, batches: Batches, start: Sequence[float], seed: int) -> Steps:
        environment, random = self._environment, random_stream(seed, "batches")
        scatter = np.array(batches.start_std if len(batches.start_std) else 0.0)
        for number in itertools.count():
            self._process.stop()
            self._batch = Reading(0.0)
            begins = batches.turnaround + number * (batches.length + batches.turnaround)
            yield environment.timeout(max(begins - environment.now, 0.0))
            self._process.run_from(start + scatter * random.standard_normal(len(start)))
            self._batch = Reading(number + 1.0)
            yield environment.timeout(batches.length)

    def _follow(self, follow: Follow) -> Steps:
        offset = 0.0
        for count in itertools.count():
            yield self._environment.timeout(max(count * follow.period - self._environment.now, 0.0))
            before, offset = offset, follow.offset(count * follow.period)
            self._process.shift(follow.name, offset - before)

    def _show_later(self, results: list[tuple[Instrument, Reading]], delay: float) -> Steps:
        yield self._environment.timeout(delay)
        self._show(results)

    def _show(self, results: list[tuple[Instrument, Reading]]) -> None:
        for instrument, reading in results:
            instrument.show(reading, self._environment.now)

    def _wander(self, wander: Wander, seed: int) -> Steps:
        random = random_stream(seed, f"wander {wander.name}")
        correlation, offset = math.exp(-1 / _WANDER_STEPS), 0.0
        while True:
            yield self._environment.timeout(wander.correlation_time / _WANDER_STEPS)
            kick = wander.std * math.sqrt(1 - correlation**2) * random.standard_normal()
            change = (correlation - 1) * offset + kick
            offset += change
            self._process.shift(wander.name, change)


class _VirtualClock(Clock):
    def __init__(self, environment: simpy.Environment) -> None:
        self._environment = environment

    def now(self) -> float:
        return float(self._environment.now)

    def wait(self, until: float) -> None:
        # SimPy's own run(until) leaves out the events that are due at that very time.
        environment = self._environment
        while environment.peek() <= until * (1 + 1e-14):
            environment.step()
        if environment.now < until:
            environment.run(until)


def _require(names: Iterable[str], known: Iterable[str], what: str) -> None:
    if unknown := sorted(set(names) - set(known)):
        raise ValueError(f"{', '.join(unknown)}: not among the plant's {what} ({', '.join(known)})")
