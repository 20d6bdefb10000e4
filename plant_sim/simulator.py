"""The simulated plant, as a connector in virtual time."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import simpy

from connectors import Clock, Connector, Quality, Reading
from plant_sim.instruments import Instrument, random_stream
from plant_sim.parts import Actuator, Change, Drift, Dynamics, Event, Fault, Sensor, Wander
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
        faults = [event for event in events if isinstance(event, Fault)]
        _require(
            [*actuators, *(e.name for e in events if not isinstance(e, Fault))], dynamics.inputs, "inputs"
        )
        _require(sensors, dynamics.outputs, "outputs")
        _require((fault.name for fault in faults), sensors, "sensors")
        self.actuators = dict(actuators)
        self.sensors = dict(sensors)
        self._environment = environment = simpy.Environment()
        self.clock = _VirtualClock(environment)
        self._process = Process(environment, dynamics)
        self._outputs = list(dynamics.outputs)
        self._setpoints = {
            name: Reading(float(dynamics.inputs[name]), Quality.GOOD, 0.0) for name in actuators
        }
        self._instruments = {
            name: Instrument(name, sensor, [fault for fault in faults if fault.name == name], seed)
            for name, sensor in sensors.items()
        }
        for event in events:
            match event:
                case Change():
                    environment.process(
                        self._process.steer(event.name, event.value, after=event.at, over=event.over)
                    )
                case Drift():
                    self._process.set_drift(event.name, event.rate)
                case Wander():
                    environment.process(self._wander(event, seed))
        sampled_together = defaultdict(list)
        for name, sensor in sensors.items():
            sampled_together[sensor.period, sensor.delay].append(name)
        for (period, delay), names in sampled_together.items():
            environment.process(self._sample(names, period, delay))
        self.clock.wait(0.0)

    def read(self, names: Sequence[str]) -> dict[str, Reading]:
        """A set point reads as it was last accepted, not as far as its loop has come."""
        now = self._environment.now
        return {name: self._setpoints.get(name) or self._instruments[name].reading(now) for name in names}

    def write(self, values: Mapping[str, float]) -> dict[str, str]:
        refused = {}
        for name, value in values.items():
            if name not in self.actuators:
                refused[name] = "it is not a set point"
            elif not math.isfinite(value):
                refused[name] = "the value is not finite"
            else:
                loop = self.actuators[name]
                target = min(max(float(value), loop.min), loop.max)
                self._setpoints[name] = Reading(target, Quality.GOOD, self._environment.now)
                self._environment.process(
                    self._process.steer(
                        name, target, after=loop.dead_time, lag=loop.lag, rate_limit=loop.rate_limit
                    )
                )
        return refused

    def truth(self) -> dict[str, float]:
        """Every output as it really is now. For judging an optimiser, never for feeding one."""
        return dict(zip(self._outputs, self._process.outputs().tolist(), strict=True))

    def _sample(self, names: list[str], period: float, delay: float) -> Steps:
        environment = self._environment
        positions = [self._outputs.index(name) for name in names]
        instruments = [self._instruments[name] for name in names]
        for count in itertools.count():
            time = count * period  # not a running sum, whose rounding would drift
            yield environment.timeout(max(time - environment.now, 0.0))
            truths = self._process.outputs()[positions].tolist()
            results = [
                (each, each.sample(truth, time)) for each, truth in zip(instruments, truths, strict=True)
            ]
            environment.process(self._deliver(results, delay))

    def _deliver(self, results: list[tuple[Instrument, Reading]], delay: float) -> Steps:
        yield self._environment.timeout(delay)
        for instrument, reading in results:
            instrument.show(reading, self._environment.now)

    def _wander(self, wander: Wander, seed: int) -> Steps:
        random = random_stream(seed, f"wander {wander.name}")
        memory, offset = math.exp(-1 / _WANDER_STEPS), 0.0
        while True:
            yield self._environment.timeout(wander.correlation_time / _WANDER_STEPS)
            offset = memory * offset + wander.std * math.sqrt(1 - memory**2) * random.standard_normal()
            self._process.set_offset(wander.name, offset)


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
