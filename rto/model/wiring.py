"""Which signals pass between the optimiser and the plant, and at which addresses."""

from collections.abc import Iterator
from typing import NamedTuple

from connectors.addresses import simulator_tag
from connectors.handshake import BATCH, ENABLE, HEARTBEAT, PLANT_HEARTBEAT, remote_flag
from connectors.registry import Capabilities, capabilities_of
from rto.config.connection import Connection, Handshake
from rto.config.horizon import BatchesTable
from rto.config.tables import Key, Mistake
from rto.errors import listed, suggestion
from rto.model.model import Model


class Wire(NamedTuple):
    address: str
    key: Key  # where the file gives it


class Wiring:
    """Without [connector.tags] the addresses are a served simulator's, and a handshake has all its signals.

    `sources` holds all that is read, and `targets` all that closed loop writes.
    `remote_values` holds the set points whose loops show a mode, each with the value that means remote;
    None stands for any but zero.
    """

    def __init__(
        self, settings: Connection, connector: Capabilities, model: Model, batches: BatchesTable | None
    ) -> None:
        self._model, self._has_addresses = model, connector.has_addresses
        self.setpoints = list(model.setpoints)
        self._tags = (settings.tags if connector.has_tags else None) or {}
        self._variables = [*model.setpoints, *model.measurements, *model.disturbances]
        self.sources = {name: _wire(name, None, "tags", name) for name in self._variables}
        self.sources |= {name: _wire(name, tag.read, "tags", name) for name, tag in self._tags.items()}
        self.targets = {name: self.sources[name] for name in model.setpoints}
        self.remote_values: dict[str, float | None] = {}
        handshake = None if connector.is_recorded else settings.handshake
        # A file for the simulator keeps its whole handshake on a connector that is passed in its place.
        complete = handshake is not None and not (self._tags and capabilities_of(settings.kind).has_tags)
        for name in model.setpoints:
            tag = self._tags.get(name)
            if tag and tag.write:
                self.targets[name] = _wire(name, tag.write, "tags", name, "write")
            if complete or (tag and tag.remote):
                flag = remote_flag(name)
                self.sources[flag] = _wire(flag, tag.remote if tag else None, "tags", name, "remote")
                self.remote_values[name] = tag.remote_value if tag else None
        handshake = handshake or Handshake()
        self.beat_period = handshake.period
        for name in (ENABLE, PLANT_HEARTBEAT, HEARTBEAT):
            wires = self.targets if name == HEARTBEAT else self.sources
            key = name.removeprefix("handshake.")
            if complete or getattr(handshake, key):
                wires[name] = _wire(name, getattr(handshake, key), "handshake", key)
        self._lacks_batch_tag = bool(batches and self._tags and not batches.tag and self._has_addresses)
        if batches:
            self.sources[BATCH] = Wire(batches.tag or simulator_tag(BATCH), ("batches", "tag"))
        self.reads = list(self.sources)

    def mistakes(self) -> list[str]:
        return [f"{self._model.origins.locate(key)}: {cause}" for key, cause in self._mistakes()]

    def _mistakes(self) -> Iterator[Mistake]:
        tags, known, key = self._tags, set(self._variables), ("connector", "tags")
        for name in (name for name in tags if name not in known):
            remedy = suggestion(name, known, "Remove it.")
            yield (*key, name), f"this is not a set point, a measurement or a disturbance. {remedy}"
        if tags and self._has_addresses and (missing := [n for n in self._variables if n not in tags]):
            remedy = "Give one for every set point, measurement and disturbance."
            yield key, f"there is no tag for {listed(missing)}. {remedy}"
        if self._lacks_batch_tag:
            yield ("batches",), "nothing tells when a batch runs. Add its `tag`."
        for name, tag in tags.items():
            if name not in self._model.setpoints and (tag.write or tag.remote):
                yield (*key, name), "only a set point takes 'write' and 'remote'. Remove them."
            if tag.remote_value is not None and not tag.remote:
                yield (*key, name), "remote_value needs the tag that shows it. Add 'remote'."
        if self._has_addresses:
            yield from self._shared_targets()

    def _shared_targets(self) -> Iterator[Mistake]:
        """A write must not land on another set point, nor forge a signal of the handshake."""
        protected = [(n, wire) for n, wire in self.sources.items() if n in self.targets or "." in n]
        users: dict[str, dict[str, None]] = {}
        for name, wire in (*self.targets.items(), *protected):
            users.setdefault(wire.address.strip(), {})[name] = None
        for name, wire in self.targets.items():
            if twins := [other for other in users[wire.address.strip()] if other != name]:
                yield wire.key, f"{listed(twins)} has the same tag. Give each its own."


def _wire(name: str, address: str | None, *key: str) -> Wire:
    return Wire(simulator_tag(name) if address is None else address, ("connector", *key))
