"""Values between OPC UA's types and plain floats."""

import math
import sys
from datetime import UTC, datetime
from typing import Any

from asyncua import ua

from connectors.opcua.explain import CODE_MASK
from connectors.port import Quality, Reading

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
        raise ValueError(
            f"the value does not fit the tag's type, {kind.name} ({least:.10g} to {greatest:.10g})"
        )
    plain = bool if kind == ua.VariantType.Boolean else int if kind in WHOLE_RANGES else float
    return ua.DataValue(ua.Variant(plain(number), kind), StatusCode=None)
