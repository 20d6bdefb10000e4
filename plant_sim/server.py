"""Serve a simulator over OPC UA, paced by the wall clock."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial
from typing import Any

from asyncua import Node, Server, ua

from connectors import ConnectorError, Quality, Reading
from connectors.addresses import SIMULATOR_NAMESPACE, SIMULATOR_SPEED, SIMULATOR_TIME
from plant_sim.simulator import Simulator

_STATUS_CODES = {
    Quality.GOOD: ua.StatusCodes.Good,
    Quality.UNCERTAIN: ua.StatusCodes.Uncertain,
    Quality.BAD: ua.StatusCodes.BadSensorFailure,
}
_SHORTEST_TICK, _LONGEST_TICK = 0.001, 0.1

logging.getLogger("asyncua").addHandler(logging.NullHandler())


def serve_opcua(
    simulator: Simulator,
    *,
    host: str = "127.0.0.1",
    port: int = 4840,
    speed: float = 1.0,
    on_ready: Callable[[str], object] = lambda url: None,
    should_stop: Callable[[], bool] = lambda: False,
) -> None:
    """Serve, without security, until `should_stop()` is true.

    Plant time runs `speed` times faster than the wall's. Port 0 takes a free port; `on_ready`
    is given the url once clients can connect. Raises ConnectorError if the port cannot be had.
    """
    if not 0 < speed < math.inf:
        raise ValueError("speed must be above zero")
    asyncio.run(_Served(simulator, speed).run(host, port, on_ready, should_stop))


class _Served:
    def __init__(self, simulator: Simulator, speed: float) -> None:
        self._simulator = simulator
        self._speed = speed
        self._server = Server()
        self._nodes: dict[str, ua.NodeId] = {}
        self._published: dict[str, Reading] = {}

    async def run(
        self, host: str, port: int, on_ready: Callable[[str], object], should_stop: Callable[[], bool]
    ) -> None:
        server = self._server
        base = f"opc.tcp://[{host}]" if ":" in host else f"opc.tcp://{host}"
        await server.init()
        server.set_endpoint(f"{base}:{port}")
        server.set_server_name("plant-rto simulator")
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        server.set_identity_tokens([ua.AnonymousIdentityToken])
        server.allow_remote_admin(False)
        await self._add_nodes()
        await self._publish()
        try:
            await server.start()
        except OSError as error:
            raise ConnectorError(
                f"{base}:{port}: cannot listen there ({error.strerror}). Choose a free port on this machine."
            ) from error
        try:
            assert server.bserver is not None
            on_ready(f"{base}:{server.bserver.port}")
            await self._keep_time(should_stop)
        finally:
            await server.stop()

    async def _add_nodes(self) -> None:
        server, simulator = self._server, self._simulator
        namespace = await server.register_namespace(SIMULATOR_NAMESPACE)
        folders = {
            "Setpoints": list(simulator.actuators),
            "Measurements": list(simulator.sensors),
            "Clock": [SIMULATOR_TIME, SIMULATOR_SPEED],
        }

        def identity(identifier: str, name: str) -> tuple[ua.NodeId, ua.QualifiedName]:
            return ua.NodeId.from_string(f"ns={namespace};s={identifier}"), ua.QualifiedName(name, namespace)

        for title, names in folders.items():
            folder: Node = await server.nodes.objects.add_folder(*identity(f"Simulator.{title}", title))
            for name in names:
                node = await folder.add_variable(*identity(name, name), 0.0, ua.VariantType.Double)
                self._nodes[name] = node.nodeid
                if name in simulator.actuators:
                    await node.set_writable()
                    server.set_attribute_value_callback(node.nodeid, partial(self._read_setpoint, name))
                    server.set_attribute_value_setter(node.nodeid, partial(self._write_setpoint, name))

    def _read_setpoint(self, name: str, _node: ua.NodeId, _attribute: ua.AttributeIds) -> ua.DataValue:
        return _data_value(self._simulator.read([name])[name])

    def _write_setpoint(self, name: str, _node: Any, _attribute: ua.AttributeIds, data: ua.DataValue) -> None:
        value = data.Value.Value if data.Value else None
        if not isinstance(value, float) or self._simulator.write({name: value}):
            raise ua.UaStatusCodeError(ua.StatusCodes.BadOutOfRange)  # type: ignore[no-untyped-call]

    async def _keep_time(self, should_stop: Callable[[], bool]) -> None:
        clock = self._simulator.clock
        finest = min((sensor.period for sensor in self._simulator.sensors.values()), default=math.inf)
        tick = min(max(finest / self._speed / 2, _SHORTEST_TICK), _LONGEST_TICK)
        last = time.monotonic()
        while not should_stop():
            await asyncio.sleep(tick)
            now = time.monotonic()
            # When the machine cannot keep up, plant time slips rather than starve the clients.
            clock.wait(clock.now() + min((now - last) * self._speed, 2 * finest))
            last = now
            await self._publish()

    async def _publish(self) -> None:
        simulator = self._simulator
        readings = simulator.read(list(simulator.sensors))
        readings |= {
            SIMULATOR_SPEED: Reading(float(self._speed)),
            SIMULATOR_TIME: Reading(simulator.clock.now()),
        }
        for name, reading in readings.items():
            if reading != self._published.get(name):
                await self._server.write_attribute_value(self._nodes[name], _data_value(reading))
        self._published = readings


def _data_value(reading: Reading) -> ua.DataValue:
    stamp: Any = None if reading.time is None else datetime.fromtimestamp(reading.time, UTC)
    status = ua.StatusCode(ua.UInt32(_STATUS_CODES[reading.quality]))
    return ua.DataValue(ua.Variant(reading.value, ua.VariantType.Double), status, SourceTimestamp=stamp)
