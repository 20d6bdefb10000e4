"""An OPC UA client. No asyncua type leaves this module."""

import asyncio
import logging
import math
import threading
import time
from collections.abc import Collection, Coroutine, Mapping, Sequence
from typing import Any, TypeVar

from asyncua import Client, ua

from connectors.addresses import SIMULATOR_NAMESPACE, SIMULATOR_SPEED, SIMULATOR_TIME, Address, check_url
from connectors.port import LONGEST_SLEEP, Clock, Connector, ConnectorError, Quality, Reading, WallClock

Result = TypeVar("Result")

_TIMEOUT = 10.0
_LARGEST_BY_TYPE = {ua.VariantType.Float: 3.4e38, ua.VariantType.Double: 1.7e308}
_QUALITY_BY_SEVERITY = (Quality.GOOD, Quality.UNCERTAIN, Quality.BAD, Quality.BAD)

# Failures reach the caller as ConnectorError. Without this, Python would print asyncua's tracebacks too.
logging.getLogger("asyncua").addHandler(logging.NullHandler())


class OpcUaConnector(Connector):
    """An anonymous, unencrypted session.

    `tags` maps names to addresses such as `nsu=urn:example:plant;s=FIC101.SP`. Only the names in
    `writable` can be written. The clock is the wall's, unless the server is a served simulator.
    `security` must be "none", so that an open link is never an accident.
    """

    def __init__(
        self, url: str, tags: Mapping[str, str], *, security: str, writable: Collection[str] = ()
    ) -> None:
        if security != "none":
            raise ValueError('this release cannot encrypt the link, so security can only be "none".')
        check_url(url)
        self.clock = WallClock()
        self._url = url.strip()
        self._tags = dict(tags)
        self._addresses = {name: Address.parse(text) for name, text in tags.items()}
        self._writable = list(writable)
        self._nodes: dict[str, ua.NodeId] = {}
        self._types: dict[str, ua.VariantType] = {}
        self._loop: asyncio.AbstractEventLoop | None = None

    def open(self) -> None:
        # The session lives on its own thread, so that a long solve cannot starve it.
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="opcua", daemon=True)
        self._thread.start()
        self._client = Client(self._url, timeout=_TIMEOUT, watchdog_intervall=_TIMEOUT)
        self._client.session_timeout = 60_000
        try:
            self._call(self._client.connect(), "cannot connect")
            namespaces = self._call(self._client.get_namespace_array())
            self._resolve(namespaces)
            if SIMULATOR_NAMESPACE in namespaces:
                self.clock = _SimulatorClock(self, namespaces.index(SIMULATOR_NAMESPACE))
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        if self._loop is None:
            return
        loop, self._loop = self._loop, None
        asyncio.run_coroutine_threadsafe(self._disconnect(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        self._thread.join()
        loop.close()

    def read(self, names: Sequence[str]) -> dict[str, Reading]:
        values = self._attributes([self._nodes[name] for name in names], ua.AttributeIds.Value)
        return {name: _reading(value) for name, value in zip(names, values, strict=True)}

    def write(self, values: Mapping[str, float]) -> dict[str, str]:
        refused = {}
        for name, value in values.items():
            if name not in self._types:
                refused[name] = "it is not open for writing"
            elif not abs(value) <= _LARGEST_BY_TYPE[self._types[name]]:
                refused[name] = "the value is not finite, or too large for the tag"
        names = [name for name in values if name not in refused]
        if names:
            # The value alone, in the tag's own type: many servers refuse a status or a timestamp.
            data = [
                ua.DataValue(ua.Variant(float(values[n]), self._types[n]), StatusCode=None) for n in names
            ]
            nodes = [self._nodes[name] for name in names]
            results = self._call(self._client.uaclient.write_attributes(nodes, data, ua.AttributeIds.Value))
            refused |= {
                name: code.name for name, code in zip(names, results, strict=True) if not code.is_good()
            }
        return refused

    def _resolve(self, namespaces: list[str]) -> None:
        """Find every tag, and report all that are unusable at once."""
        faults, self._nodes = {}, {}
        for name, address in self._addresses.items():
            namespace = address.namespace
            if isinstance(namespace, str) and namespace not in namespaces:
                faults[name] = f"the server has no such namespace. It has {', '.join(namespaces)}."
                continue
            index = namespaces.index(namespace) if isinstance(namespace, str) else namespace
            try:
                self._nodes[name] = ua.NodeId.from_string(f"ns={index};{address.identifier}")
            except ua.UaError:
                faults[name] = "the identifier is malformed. Copy it from the server's own listing."
        ids = ua.AttributeIds
        columns = [
            self._attributes(list(self._nodes.values()), a)
            for a in (ids.Value, ids.DataType, ids.UserAccessLevel)
        ]
        for name, value, data_type, access in zip(self._nodes, *columns, strict=True):
            if fault := self._inspect(name, _content(value), _content(data_type), _content(access)):
                faults[name] = fault
        if faults:
            lines = (
                f"{self._url}: tag {name} ({self._tags[name]}): {fault}" for name, fault in faults.items()
            )
            raise ConnectorError("\n".join(lines))

    def _inspect(
        self, name: str, value: object, data_type: ua.NodeId | None, access: int | None
    ) -> str | None:
        if data_type is None:
            return "the server has no such variable. Check the identifier, letter for letter."
        if not isinstance(value, int | float | None):
            return "it does not hold a single number. Choose a numeric, scalar tag."
        if name in self._writable:
            matching = [kind for kind in _LARGEST_BY_TYPE if data_type == ua.NodeId(ua.Int32(kind.value))]
            if not matching:
                return "a set point must be a Float or a Double. Choose a tag of one of those types."
            if not (access or 0) & (1 << ua.AccessLevel.CurrentWrite):
                return "it is read-only. Allow writes to it on the server, or run in advisory mode."
            self._types[name] = matching[0]
        return None

    def _attributes(self, nodes: list[ua.NodeId], attribute: ua.AttributeIds) -> list[ua.DataValue]:
        return self._call(self._client.uaclient.read_attributes(nodes, attribute)) if nodes else []

    def _call(self, request: Coroutine[Any, Any, Result], failure: str = "the link failed") -> Result:
        if self._loop is None:
            request.close()
            raise ConnectorError(f"{self._url}: the connector is not open. Use it in a `with` block.")
        try:
            return asyncio.run_coroutine_threadsafe(
                asyncio.wait_for(request, 3 * _TIMEOUT), self._loop
            ).result()
        except Exception as error:  # asyncua raises bare Exception and AssertionError too
            cause = (
                "no answer in time" if isinstance(error, TimeoutError) else str(error) or type(error).__name__
            )
            cause = "nothing is listening there" if isinstance(error, ConnectionRefusedError) else cause
            raise ConnectorError(
                f"{self._url}: {failure} ({cause}). Check that the server is running at this url "
                "and accepts anonymous clients without security."
            ) from error

    async def _disconnect(self) -> None:
        await asyncio.gather(asyncio.wait_for(self._client.disconnect(), _TIMEOUT), return_exceptions=True)
        leftovers = asyncio.all_tasks() - {asyncio.current_task()}
        for task in leftovers:
            task.cancel()
        await asyncio.gather(*leftovers, return_exceptions=True)


class _SimulatorClock(Clock):
    """The time that a served simulator publishes."""

    def __init__(self, connector: OpcUaConnector, namespace: int) -> None:
        self._connector = connector
        self._nodes = [
            ua.NodeId.from_string(f"ns={namespace};s={tag}") for tag in (SIMULATOR_TIME, SIMULATOR_SPEED)
        ]
        self.now()

    def now(self) -> float:
        values = self._connector._attributes(self._nodes, ua.AttributeIds.Value)
        self._last_seen, self._speed = (_reading(value).value for value in values)
        return self._last_seen

    def wait(self, until: float) -> None:
        time.sleep(min(max((until - self._last_seen) / self._speed, 0.001), LONGEST_SLEEP))


def _content(data: ua.DataValue) -> Any:
    return None if data.Value is None else data.Value.Value


def _reading(data: ua.DataValue) -> Reading:
    value = _content(data)
    quality = _QUALITY_BY_SEVERITY[data.StatusCode.value >> 30] if data.StatusCode else Quality.GOOD
    stamp = data.SourceTimestamp.timestamp() if data.SourceTimestamp else None
    if not isinstance(value, int | float):
        return Reading(math.nan, Quality.BAD, stamp)
    return Reading(float(value), quality, stamp)
