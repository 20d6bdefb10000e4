"""What stands between a written set point and its loop: modes, the operator, and faults."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence

import simpy

from connectors import Quality, Reading
from connectors.handshake import ENABLE, HEARTBEAT, PLANT_HEARTBEAT, remote_flag
from plant_sim.parts import Actuator, Takeover, WriteFault
from plant_sim.process import Process, Steps

_COUNTER_WRAPS_AT = 32_749  # a prime, so that no usual sampling period sees the counter stand still


class ControlSystem:
    """A loop takes the optimiser's set point only while closed loop is enabled and the loop is in remote."""

    def __init__(
        self,
        environment: simpy.Environment,
        process: Process,
        loops: Mapping[str, Actuator],
        starts: Mapping[str, float],
        faults: Sequence[WriteFault],
    ) -> None:
        self._environment = environment
        self._process = process
        self._loops = loops
        self._faults = faults
        self._setpoints = {name: Reading(float(starts[name]), Quality.GOOD, 0.0) for name in loops}
        self.switches = dict.fromkeys([ENABLE, *map(remote_flag, loops)], True)
        self._takeovers: Counter[str] = Counter()  # how many hold each switch off
        self.heartbeat = 0.0
        self.names = {*loops, *self.switches, HEARTBEAT, PLANT_HEARTBEAT}

    def read(self, name: str) -> Reading:
        if name == PLANT_HEARTBEAT:
            return Reading(float(round(1000 * self._environment.now) % _COUNTER_WRAPS_AT))
        return self._setpoints.get(name) or Reading(float(self.switches.get(name, self.heartbeat)))

    def write(self, name: str, value: float) -> str | None:
        """Take a value from the optimiser, or say why not."""
        if name not in self._loops and name != HEARTBEAT:
            return "it is not a set point"
        if not math.isfinite(value):
            return "the value is not finite"
        if name == HEARTBEAT:
            self.heartbeat = value
            return None
        if not (self.switches[ENABLE] and self.switches[remote_flag(name)]):
            return "the loop is under local control"
        now = self._environment.now
        for fault in self._faults:
            if fault.name == name and fault.at <= now < fault.at + (fault.duration or math.inf):
                if fault.kind != "clamp":
                    return "the control system refuses it" if fault.kind == "refuse" else None
                value = min(max(value, fault.min), fault.max)
        self.enter(name, value)
        return None

    def enter(self, name: str, value: float) -> None:
        """Give a loop its set point, as the operator can in any mode."""
        loop = self._loops[name]
        target = min(max(float(value), loop.min), loop.max)
        self._setpoints[name] = Reading(target, Quality.GOOD, self._environment.now)
        self._environment.process(self._process.steer(name, target, loop, after=loop.dead_time))

    def take_over(self, takeover: Takeover) -> Steps:
        switches = [remote_flag(name) for name in takeover.loops] or [ENABLE]
        yield self._environment.timeout(takeover.at)
        self._takeovers.update(switches)
        self.switches |= dict.fromkeys(switches, False)
        for name, value in takeover.set.items():
            self.enter(name, value)
        if takeover.duration is not None:
            yield self._environment.timeout(takeover.duration)
            self._takeovers.subtract(switches)
            self.switches |= {name: True for name in switches if not self._takeovers[name]}


class Watchdog:
    """Withdraws the enable when the heartbeat stands still. The first beat arms it.

    It keeps the wall's time, since that is what a solve takes, however fast the plant is simulated.
    """

    def __init__(self, system: ControlSystem, timeout: float, auto_return: bool) -> None:
        self._system = system
        self._timeout = timeout
        self._auto_return = auto_return
        self._beat = system.heartbeat
        self._expires = math.inf
        self._has_shed = False

    def check(self, now: float) -> None:
        system = self._system
        if system.heartbeat != self._beat:
            self._beat, self._expires = system.heartbeat, now + self._timeout
            if self._has_shed and self._auto_return:
                system.switches[ENABLE] = True
            self._has_shed = False
        elif now >= self._expires and system.switches[ENABLE]:
            system.switches[ENABLE], self._has_shed = False, True
