"""Serve a simulator over OPC UA, paced by the wall clock."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial
from typing import Any

from asyncua import Server, ua
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.address_space import AttributeService
from asyncua.server.user_managers import UserManager

from connectors import ConnectorError, Quality, Reading
from connectors.addresses import SIMULATOR_NAMESPACE, SIMULATOR_SPEED, SIMULATOR_TIME
from connectors.handshake import BATCH, HEARTBEAT, PLANT_HEARTBEAT
from plant_sim.control_system import Watchdog
from plant_sim.simulator import Simulator

_STATUS_CODES = {
    Quality.GOOD: ua.StatusCodes.Good,
    Quality.FORCED: ua.StatusCodes.GoodLocalOverride,
    Quality.UNCERTAIN: ua.StatusCodes.Uncertain,
    Quality.BAD: ua.StatusCodes.BadSensorFailure,
}
_SHORTEST_TICK, _LONGEST_TICK = 0.001, 0.1
_NODES_IN_A_FOLDER = 100  # asyncua takes quadratic time to fill one
# Far below asyncua's own limits, which let a few clients use up the memory.
_MOST_CONNECTIONS, _MOST_SUBSCRIPTIONS, _MOST_CHUNKS = 200, 50, 64
_PYTHON_TYPES = {ua.VariantType.Double: float, ua.VariantType.Int32: int, ua.VariantType.Boolean: bool}

logging.getLogger("asyncua").addHandler(logging.NullHandler())


def serve_opcua(
    simulator: Simulator,
    *,
    host: str = "127.0.0.1",
    port: int = 4840,
    speed: float = 1.0,
    watchdog: float = 15.0,
    auto_return: bool = False,
    on_ready: Callable[[str], object] = lambda url: None,
    should_stop: Callable[[], bool] = lambda: False,
) -> None:
    """Serve, without security, until `should_stop()` is true.

    Plant time runs `speed` times faster than the wall's. A heartbeat that stops for `watchdog` real
    seconds withdraws the enable, which comes back with the heartbeat only if `auto_return` is true.
    Port 0 takes a free port; `on_ready` is given the url once clients can connect.
    Raises ConnectorError if the port cannot be had.
    """
    if not (0 < speed < math.inf and watchdog > 0):
        raise ValueError("speed and watchdog must be above zero")
    served = SimulatorServer(simulator, speed, Watchdog(simulator._control, watchdog, auto_return))
    asyncio.run(served.run(host, port, on_ready, should_stop))


class _AnonymousOnly(UserManager):
    """asyncua's own manager lets `admin` write anything, with any password."""

    def get_user(
        self, iserver: Any, username: str | None = None, password: str | None = None, certificate: Any = None
    ) -> User | None:
        return None if username else User(role=UserRole.User)


class _ItemByItem(AttributeService):
    """asyncua lets one node's refusal fail the whole request, which leaves every outcome in it unknown."""

    async def write(self, params: ua.WriteParameters, *args: Any, **kwargs: Any) -> list[ua.StatusCode]:
        results: list[ua.StatusCode] = []
        for item in params.NodesToWrite:
            try:
                results += await super().write(ua.WriteParameters(NodesToWrite=[item]), *args, **kwargs)
            except ua.UaStatusCodeError as refusal:
                results.append(ua.StatusCode(refusal.code))
        return results


class SimulatorServer:
    """A variable for each of the simulator's tags. `_keep_time` alone makes plant time pass."""

    def __init__(self, simulator: Simulator, speed: float, watchdog: Watchdog) -> None:
        self._simulator = simulator
        self._control = simulator._control
        self._speed = speed
        self._watchdog = watchdog
        self._server = server = Server(user_manager=_AnonymousOnly())
        server.iserver.attribute_service = _ItemByItem(server.iserver.aspace)
        server.iserver.max_connections = _MOST_CONNECTIONS
        server.iserver.max_subscriptions = _MOST_SUBSCRIPTIONS
        server.limits.max_chunk_count = _MOST_CHUNKS
        server.limits.max_message_size = _MOST_CHUNKS * server.limits.max_recv_buffer
        self._entries = {f"{name}.local": name for name in simulator.actuators}  # the operator's own
        self._types = dict.fromkeys(self._control.switches, ua.VariantType.Boolean)
        self._types |= dict.fromkeys([HEARTBEAT, PLANT_HEARTBEAT], ua.VariantType.Int32)
        self._batch_signal = [BATCH] if simulator._batches else []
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
        server, simulator, objects = self._server, self._simulator, self._server.nodes.objects
        namespace = await server.register_namespace(SIMULATOR_NAMESPACE)
        writable = {*simulator.actuators, *self._control.switches, *self._entries, HEARTBEAT}
        folders = {
            "Setpoints": list(simulator.actuators),
            "Measurements": list(simulator.sensors),
            "Operator": [*self._control.switches, *self._entries],
            "Watchdog": [HEARTBEAT, PLANT_HEARTBEAT],
            "Batch": self._batch_signal,
            "Clock": [SIMULATOR_TIME, SIMULATOR_SPEED],
        }

        def identity(identifier: str, name: str) -> tuple[ua.NodeId, ua.QualifiedName]:
            return ua.NodeId.from_string(f"ns={namespace};s={identifier}"), ua.QualifiedName(name, namespace)

        for title, names in folders.items():
            for position, name in enumerate(names):
                if position % _NODES_IN_A_FOLDER == 0:
                    label = f"{title}{position // _NODES_IN_A_FOLDER + 1 if position else ''}"
                    folder = await objects.add_folder(*identity(f"Simulator.{label}", label))
                kind = self._type(name)
                node = await folder.add_variable(*identity(name, name), _PYTHON_TYPES[kind](0), kind)
                self._nodes[name] = node.nodeid
                if name in writable:
                    await node.set_writable()
                    server.set_attribute_value_callback(node.nodeid, partial(self._read, name))
                    server.set_attribute_value_setter(node.nodeid, partial(self._write, name))

    def _type(self, name: str) -> ua.VariantType:
        return self._types.get(name, ua.VariantType.Double)

    def _read(self, name: str, _node: ua.NodeId, _attribute: ua.AttributeIds) -> ua.DataValue:
        return self._data_value(name, self._control.read(self._entries.get(name, name)))

    def _write(self, name: str, _node: Any, _attribute: ua.AttributeIds, data: ua.DataValue) -> None:
        value, refusal = data.Value.Value if data.Value else None, None
        if not isinstance(value, int | float) or type(value) is not _PYTHON_TYPES[self._type(name)]:
            refusal = ua.StatusCodes.BadTypeMismatch
        elif not math.isfinite(value):
            refusal = ua.StatusCodes.BadOutOfRange
        elif name in self._control.switches:
            self._control.switches[name] = bool(value)
        elif name in self._entries:
            self._control.enter(self._entries[name], value)
        elif self._control.write(name, value):
            refusal = ua.StatusCodes.BadInvalidState
        if refusal is not None:
            raise ua.UaStatusCodeError(refusal)  # type: ignore[no-untyped-call]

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
            self._watchdog.check(now)
            await self._publish()

    async def _publish(self) -> None:
        simulator = self._simulator
        readings = simulator.read([*simulator.sensors, *self._batch_signal, PLANT_HEARTBEAT])
        readings[SIMULATOR_SPEED] = Reading(float(self._speed))
        readings[SIMULATOR_TIME] = Reading(simulator.clock.now())
        for name, reading in readings.items():
            if reading != self._published.get(name):
                await self._server.write_attribute_value(self._nodes[name], self._data_value(name, reading))
        self._published = readings

    def _data_value(self, name: str, reading: Reading) -> ua.DataValue:
        kind = self._type(name)
        stamp: Any = None if reading.time is None else datetime.fromtimestamp(reading.time, UTC)
        status = ua.StatusCode(ua.UInt32(_STATUS_CODES[reading.quality]))
        value = ua.Variant(_PYTHON_TYPES[kind](reading.value), kind)
        return ua.DataValue(value, status, SourceTimestamp=stamp)
