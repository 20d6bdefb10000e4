"""Serve an application's simulated plant over OPC UA."""

import math
from collections.abc import Callable

import plant_sim
from connectors import ConnectorError
from connectors.addresses import simulator_tag
from rto.config.durations import duration_argument
from rto.errors import reported
from rto.jobs.listening import host_and_port, is_loopback
from rto.model.application import Compiled
from rto.model.loop_checks import require_runnable
from rto.runtime.simulated_plant import build_simulator, checked_seed
from rto.runtime.timekeeper import checked_speed


class ServedSimulator:
    """`speed` is plant seconds for each real one, and `watchdog` a duration in real time, such as 15s."""

    def __init__(
        self, application: Compiled, address: str, speed: float, seed: int, watchdog: str, auto_return: bool
    ) -> None:
        require_runnable(application)
        self._host, self._port = host_and_port(address, "opcua", "opc.tcp", 4840)
        self._speed = checked_speed(speed) or 1.0
        self._watchdog, self._auto_return = duration_argument("watchdog", watchdog) or math.inf, auto_return
        self._simulator = simulator = build_simulator(application, checked_seed(seed))
        self.name = application.name
        self.tags = {name: simulator_tag(name) for name in (*simulator.actuators, *simulator.sensors)}
        self.warnings = list(application.warnings)
        if not is_loopback(self._host):
            risk = "anyone who can reach it can read and write this plant"
            self.warnings.append(f"{self._host} is not loopback: {risk}.")

    def run(self, on_ready: Callable[[str], object], should_stop: Callable[[], bool]) -> None:
        with reported(ConnectorError):
            plant_sim.serve_opcua(
                self._simulator,
                host=self._host,
                port=self._port,
                speed=self._speed,
                watchdog=self._watchdog,
                auto_return=self._auto_return,
                on_ready=on_ready,
                should_stop=should_stop,
            )
