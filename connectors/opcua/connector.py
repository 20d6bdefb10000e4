"""The plant port over OPC UA, and the plant's time over that link."""

import math
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from asyncua import ua

from connectors.addresses import SIMULATOR_NAMESPACE, SIMULATOR_SPEED, SIMULATOR_TIME, Address
from connectors.opcua.access import Access
from connectors.opcua.conversions import WHOLE_RANGES, to_data_value, to_reading
from connectors.opcua.explain import refusal, status_name
from connectors.opcua.services import Services, attribute_of
from connectors.opcua.session import Session
from connectors.opcua.variables import Tags, find_tags, uses_of
from connectors.port import LONGEST_SLEEP, Clock, Connector, ConnectorError, Reading

_SHORTEST_SLEEP = 0.001


class LinkClock(Clock):
    """The wall's time, unless `ask` gives a served simulator's time and speed.

    While `ask` gives nothing, the clock runs on from the last time seen at the last speed seen. A simulator
    that then proves to be behind, because it was paused or restarted, is followed from where the clock
    stands: once it has seen a simulator, it never runs backwards.
    """

    def __init__(self, ask: Callable[[], tuple[float, float] | None]) -> None:
        self._ask = ask
        self._seen, self._speed, self._seen_at = time.time(), 1.0, time.monotonic()
        self._lead: float | None = None  # over the simulator's own time
        self._told = -math.inf

    def now(self) -> float:
        answer = self._ask()
        self._told = self._seen if answer is not None and self.follow(*answer) else self._estimate()
        return self._told

    def wait(self, until: float) -> None:
        left = (until - self._estimate()) / self._speed
        # A simulator may lag its speed, and must not then be asked without a pause.
        time.sleep(min(max(left, _SHORTEST_SLEEP), LONGEST_SLEEP))

    def follow(self, seen: float, speed: float) -> bool:
        """Take that time and speed, if they make sense."""
        sensible = math.isfinite(seen) and 0 < speed < math.inf
        if sensible:
            if self._lead is None:
                self._lead, self._told = 0.0, seen
            self._lead = max(self._lead, self._told - seen)
            self._seen = max(seen + self._lead, self._told)  # the sum may round down
            self._speed, self._seen_at = speed, time.monotonic()
        return sensible

    def _estimate(self) -> float:
        return self._seen + self._speed * (time.monotonic() - self._seen_at)


# A gateway answers these when the device behind it fell silent, perhaps after taking the value.
_OUTCOME_UNKNOWN = ("BadTimeout", "BadRequestTimeout", "BadCommunicationError")


@dataclass(frozen=True)
class _Link:
    session: Session
    tags: Tags
    clock_tags: list[ua.ReadValueId]


class OpcUaConnector(Connector):
    """One session at a time. After a ConnectorError, every call raises until it is opened again.

    `tags` maps names to addresses such as `nsu=urn:example:plant;s=FIC101.SP`. Only the names in `writable`
    can be written, at their address in `write_to` if they have one there. The other arguments are the keys
    of [connector]; the files and the variable that they name are read anew at each `open`. The clock is
    the wall's, unless the server is a served simulator. Raises ValueError for arguments that conflict.
    """

    def __init__(
        self,
        url: str,
        tags: Mapping[str, str],
        *,
        security: str,
        writable: Collection[str] = (),
        write_to: Mapping[str, str] | None = None,
        certificate: str | Path | None = None,
        private_key: str | Path | None = None,
        server_certificate: str | Path | None = None,
        trusted: str | Path | None = None,
        user: str | None = None,
        password_env: str | None = None,
        password_file: str | Path | None = None,
        timeout: float = 10.0,
    ) -> None:
        self._access = Access(
            url=url.strip(),
            security=security,
            certificate=_absolute(certificate),
            private_key=_absolute(private_key),
            server_certificate=_absolute(server_certificate),
            trusted=_absolute(trusted),
            user=user,
            password_env=password_env,
            password_file=_absolute(password_file),
            timeout=timeout,
        )
        self._uses = uses_of(tags, write_to or {}, writable)
        self._link: _Link | None = None
        self._whole_numbers: dict[str, tuple[int, int]] = {}
        self.clock = self._clock = LinkClock(self._simulator_time)

    def open(self) -> None:
        self.close()
        session = Session(self._access)

        async def prepare(services: Services) -> _Link:
            link = _Link(session, await find_tags(services, self._uses), _clock_tags(services))
            if link.clock_tags:
                self._clock.follow(*await _time_and_speed(services, link.clock_tags))
            return link

        self._link = session.open(prepare)
        kinds = {name: kind for name, (_, kind) in self._link.tags.targets.items()}
        self._whole_numbers = {
            name: WHOLE_RANGES[kind] for name, kind in kinds.items() if kind in WHOLE_RANGES
        }

    def close(self) -> None:
        link, self._link = self._link, None
        if link is not None:
            link.session.close()

    def read(self, names: Sequence[str]) -> dict[str, Reading]:
        link = self._open_link()
        items = [link.tags.sources[name] for name in names]
        values = link.session.run(lambda services: services.read(items))
        return dict(zip(names, map(to_reading, values), strict=True))

    def write(self, values: Mapping[str, float]) -> dict[str, str]:
        link = self._open_link()
        items: dict[str, ua.WriteValue] = {}
        refused: dict[str, str] = {}
        for name, value in values.items():
            if name not in link.tags.targets:
                refused[name] = "it is not open for writing"
                continue
            node, kind = link.tags.targets[name]
            try:
                data = to_data_value(value, kind)
            except ValueError as error:
                refused[name] = str(error)
            else:
                items[name] = ua.WriteValue(node, ua.UInt32(ua.AttributeIds.Value), Value=data)
        failure = "the outcome of a write is unknown: "
        return refused | link.session.run(lambda services: _write(services, items), failure)

    def whole_numbers(self) -> dict[str, tuple[int, int]]:
        """As found by the last `open` that succeeded."""
        return dict(self._whole_numbers)

    def _open_link(self) -> _Link:
        if self._link is None:
            raise ConnectorError(f"{self._access.url}: the connector is not open. Use it in a `with` block.")
        return self._link

    def _simulator_time(self) -> tuple[float, float] | None:
        link = self._link
        if link is None or not link.clock_tags:
            return None
        try:
            return link.session.run(lambda services: _time_and_speed(services, link.clock_tags))
        except ConnectorError:  # the session keeps the cause for the next read
            return None


async def _write(services: Services, items: Mapping[str, ua.WriteValue]) -> dict[str, str]:
    results = dict(zip(items, await services.write(list(items.values())), strict=True))
    for name, result in results.items():
        if result.is_uncertain() or status_name(result.value) in _OUTCOME_UNKNOWN:
            raise ConnectorError(
                f"the server cannot tell whether the device took {name} ({status_name(result.value)}). "
                "Check the server's own link to the device."
            )
    return {name: refusal(result.value) for name, result in results.items() if not result.is_good()}


def _clock_tags(services: Services) -> list[ua.ReadValueId]:
    if SIMULATOR_NAMESPACE not in services.namespaces.array:
        return []
    addresses = (Address(SIMULATOR_NAMESPACE, f"s={name}") for name in (SIMULATOR_TIME, SIMULATOR_SPEED))
    return [attribute_of(services.namespaces.node(address)) for address in addresses]


async def _time_and_speed(services: Services, tags: list[ua.ReadValueId]) -> tuple[float, float]:
    time, speed = map(to_reading, await services.read(tags))
    return time.value, speed.value


def _absolute(path: str | Path | None) -> Path | None:
    return None if path is None else Path(path).absolute()
