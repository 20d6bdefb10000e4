"""Between OPC UA's types and ours: data values and floats, node ids and addresses."""

import math
import sys
from base64 import b64decode, b64encode
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any
from uuid import UUID

from asyncua import ua

from connectors.addresses import SIMULATOR_NAMESPACE, Address
from connectors.opcua.explain import CODE_MASK
from connectors.port import Quality, Reading
from connectors.text import printable

WHOLE_RANGES = {
    ua.VariantType.Boolean: (0, 1),
    ua.VariantType.SByte: (-(2**7), 2**7 - 1),
    ua.VariantType.Byte: (0, 2**8 - 1),
    ua.VariantType.Int16: (-(2**15), 2**15 - 1),
    ua.VariantType.UInt16: (0, 2**16 - 1),
    ua.VariantType.Int32: (-(2**31), 2**31 - 1),
    ua.VariantType.UInt32: (0, 2**32 - 1),
    ua.VariantType.Int64: (-(2**63), 2**63 - 1),
    ua.VariantType.UInt64: (0, 2**64 - 1),
}
_LARGEST_FLOAT = (2 - 2**-23) * 2**127
RANGES: dict[ua.VariantType, tuple[float, float]] = {
    **WHOLE_RANGES,
    ua.VariantType.Float: (-_LARGEST_FLOAT, _LARGEST_FLOAT),
    ua.VariantType.Double: (-sys.float_info.max, sys.float_info.max),
}
_IDENTIFIER_TYPES = {"i": int, "g": UUID, "b": bytes}
_QUALITY_BY_SEVERITY = (Quality.GOOD, Quality.UNCERTAIN, Quality.BAD, Quality.BAD)
# Servers say "no time" with the year 1601, the Unix epoch or the year 9999.
_END_OF_TIME = datetime(9999, 1, 1, tzinfo=UTC).timestamp()


def standard_node(number: int) -> ua.NodeId:
    return ua.NodeId(ua.Int32(number))


def content(data: ua.DataValue) -> Any:
    return None if data.Value is None else data.Value.Value


def quality_of(data: ua.DataValue) -> Quality:
    code = 0 if data.StatusCode is None else data.StatusCode.value
    if code & CODE_MASK == ua.StatusCodes.GoodLocalOverride:
        return Quality.FORCED
    return _QUALITY_BY_SEVERITY[code >> 30]


def to_reading(data: ua.DataValue) -> Reading:
    value, stamp = content(data), data.SourceTimestamp
    seconds = 0.0 if stamp is None else stamp.timestamp()
    time = seconds if 0 < seconds < _END_OF_TIME else None
    if isinstance(value, int | float):
        return Reading(float(value), quality_of(data), time)
    return Reading(math.nan, Quality.BAD, time)


def to_data_value(value: float, kind: ua.VariantType) -> ua.DataValue:
    """The value alone, as many servers refuse a status or a timestamp. Raises ValueError with the cause."""
    if not -math.inf < value < math.inf:
        raise ValueError("the value is not finite")
    number = round(value) if kind in WHOLE_RANGES else value
    least, greatest = RANGES[kind]
    if not least <= number <= greatest:
        span = f"{least:.10g} to {greatest:.10g}"
        raise ValueError(f"the value does not fit the tag's type, {kind.name} ({span})")
    plain = bool if kind == ua.VariantType.Boolean else int if kind in WHOLE_RANGES else float
    return ua.DataValue(ua.Variant(plain(number), kind), StatusCode=None)


class Namespaces:
    """A server numbers its namespaces anew at each start, so these node ids hold for one session."""

    def __init__(self, array: Sequence[object]) -> None:
        self.array = [str(uri or "") for uri in array]
        self._uris = [_escaped(uri) for uri in self.array]

    def node(self, address: Address) -> ua.NodeId:
        """Raises ValueError with the remedy."""
        namespace = address.namespace
        if namespace not in (self._uris if isinstance(namespace, str) else range(len(self._uris))):
            if namespace == SIMULATOR_NAMESPACE:  # the default, so the user may never have typed it
                raise ValueError(
                    "the server is not a served simulator. Give its own addresses, from `rto browse`, "
                    "under [connector.tags]."
                )
            known = ", ".join(printable(uri) for uri in self._uris)
            raise ValueError(f"the server has no such namespace. It has {known}.")
        index = self._uris.index(namespace) if isinstance(namespace, str) else namespace
        kind, _, text = address.identifier.partition("=")
        parsers: dict[str, Any] = {"i": int, "s": str, "g": UUID, "b": b64decode}
        return ua.NodeId(parsers[kind](text), ua.Int16(index))

    def address(self, node: ua.NodeId) -> str:
        value: object = node.Identifier
        kind = next((letter for letter, own in _IDENTIFIER_TYPES.items() if isinstance(value, own)), "s")
        identifier = f"{kind}={b64encode(value).decode() if isinstance(value, bytes) else value}"
        index = node.NamespaceIndex
        uri = self._uris[index] if index < len(self._uris) else ""
        return f"nsu={uri};{identifier}" if uri else f"ns={index};{identifier}"

    def local(self, target: ua.NodeId) -> ua.NodeId | None:
        """The node that a reference leads to, or None if it is not on this server."""
        index = target.NamespaceIndex
        if uri := getattr(target, "NamespaceUri", None):
            uri = _escaped(uri)
            if uri not in self._uris:
                return None
            index = ua.Int16(self._uris.index(uri))
        if getattr(target, "ServerIndex", 0) or target.Identifier is None:
            return None
        return ua.NodeId(target.Identifier, index)


def _escaped(uri: str) -> str:
    """A semicolon would end the URI in an address, so OPC UA Part 6 escapes it."""
    return uri.strip().replace(";", "%3B")
