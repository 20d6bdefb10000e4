"""The [history] table. docs/history-files.md describes each key."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, StrictBool, StrictInt, WithJsonSchema

from rto.config.tables import Number, Period, Table


def _one_or_several(value: object) -> object:
    return [value] if isinstance(value, str) else value


Files = Annotated[list[str], BeforeValidator(_one_or_several), WithJsonSchema({"type": ["string", "array"]})]


class HistorySettings(Table):
    """How to read historian files. Whatever is left out is detected."""

    warm_start: Files = Field(default_factory=list)
    max_gap: Period | None = None
    exclude: list[list[Any]] = Field(default_factory=list)
    held: dict[str, StrictBool] = Field(default_factory=dict)
    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    sheet: Annotated[Any, WithJsonSchema({"type": ["string", "integer"]})] = None
    header_row: StrictInt | None = None
    layout: Literal["wide", "long", "paired"] | None = None
    time_column: str | None = None
    time_unit: Literal["s", "min", "h", "d", "epoch-s", "epoch-ms", "excel"] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    timezone: str | None = None
    quality: Literal["opc", "wincc", "wonderware", "ip21", "ignition", "ignore"] | None = None
    missing: list[Number] = Field(default_factory=list)
    states: dict[str, Number] = Field(default_factory=dict)
    columns: dict[str, str] = Field(default_factory=dict)
