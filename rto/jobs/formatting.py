"""Numbers as an engineer reads them, and as JSON can hold them."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any


def number(value: float | None, digits: int = 5) -> str:
    """To that many significant digits, or to all that it has before the point. None is empty."""
    if value is None:
        return ""
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e12 else f"{value + 0.0:.{digits}g}"


def quantity(value: float | None, unit: str, digits: int = 5) -> str:
    return f"{number(value, digits)} {unit}".strip()


def with_std(value: float | None, std: float | None) -> str:
    return number(value, 4) + (f" +/- {number(std, 2)}" if std and value is not None else "")


def count_of(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def strict_json(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if isinstance(value, Mapping):
        return {key: strict_json(item) for key, item in value.items()}
    return [strict_json(item) for item in value] if isinstance(value, list) else value
