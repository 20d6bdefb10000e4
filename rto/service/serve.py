"""Serve an application's simulated plant over OPC UA."""

import ipaddress
import math
import re
from collections.abc import Callable

import plant_sim
from connectors import ConnectorError
from connectors.addresses import simulator_tag
from rto.errors import InputError, RtoError, excerpt
from rto.model.application import Compiled
from rto.model.durations import parse_duration
from rto.model.loop_checks import require_runnable
from rto.service.plants import build_simulator, checked_seed

_HOST_AND_PORT = re.compile(
    r"(?:opc\.tcp://)?(?:(?:\[(?P<ipv6>[0-9a-fA-F:]+)\]|(?P<host>[\w.-]*)):)?(?P<port>[0-9]{1,5})/?"
)


class Serving:
    def __init__(
        self, application: Compiled, address: str, speed: float, seed: int, watchdog: str, auto_return: bool
    ) -> None:
        require_runnable(application)
        match = _HOST_AND_PORT.fullmatch(address.strip())
        if not match or int(match["port"]) > 65535:
            raise InputError(
                f"--opcua: '{excerpt(address)}' is not HOST:PORT. Write one such as 127.0.0.1:4840."
            )
        if not 0 < speed < math.inf:
            raise InputError(f"--speed: {speed:g} is not a speed. Give a number above zero; 1 is real time.")
        try:
            self._watchdog, self._auto_return = parse_duration(watchdog) or math.inf, auto_return
        except ValueError as error:
            raise InputError(f'--watchdog: "{excerpt(watchdog)}" {error}') from None
        self._host, self._port, self._speed = (
            match["ipv6"] or match["host"] or "127.0.0.1",
            int(match["port"]),
            speed,
        )
        self._simulator = build_simulator(application, checked_seed(seed))
        self.name = application.name
        self.tags = {
            name: simulator_tag(name) for name in (*self._simulator.actuators, *self._simulator.sensors)
        }
        self.warnings = list(application.warnings)
        if not _is_loopback(self._host):
            self.warnings.append(
                f"{self._host} is not loopback: anyone who can reach it can read and write this plant."
            )

    def run(self, on_ready: Callable[[str], object], should_stop: Callable[[], bool]) -> None:
        try:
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
        except ConnectorError as error:
            raise RtoError(str(error)) from error


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
