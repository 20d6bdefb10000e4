"""Where the readings come from: the [connector] and [history] tables.

docs/opcua.md, docs/closed-loop.md and docs/history-files.md describe each key.
"""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, JsonValue, StrictBool, StrictInt, WithJsonSchema, model_validator

from connectors.registry import BUILT_IN, installed_kinds
from rto.config.tables import Number, Period, Table, mistake_in_table
from rto.errors import excerpt, listed, suggestion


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


# The usual messages quote a wrong value. These do not, because it may be a password in the wrong place.


def _text(value: object) -> object:
    if value is not None and not (isinstance(value, str) and value.strip() and value.isprintable()):
        raise mistake_in_table(
            "it is not a line of text. Write one in double quotes, with / between folders."
        )
    return value


def _variable_name(value: object) -> object:
    if value is not None and not (isinstance(value, str) and re.fullmatch(r"[A-Za-z_]\w*", value, re.ASCII)):
        raise mistake_in_table(
            'it is not the name of an environment variable. Give the name alone, such as "PLC_PASSWORD".'
        )
    return value


Text = Annotated[str | None, BeforeValidator(_text)]


class Tag(Table):
    """Where a variable is read. A set point may be written elsewhere, and may show its loop's mode."""

    shorthand = "read"
    read: str
    write: str | None = None
    remote: str | None = None
    remote_value: Number | None = None


class Handshake(Table):
    """The tags that the control system shares with the optimiser. `period` is wall time."""

    enable: str | None = None
    heartbeat: str | None = None
    plant_heartbeat: str | None = None
    period: Period = 5.0


class Connection(Table):
    """How to reach the plant. The files and the variable that it names are not looked at here."""

    kind: str = Field(default="simulator", examples=list(BUILT_IN))  # or one that another package adds
    options: dict[str, JsonValue] = Field(default_factory=dict)  # of such a kind
    files: Files = Field(default_factory=list)
    url: str | None = None
    security: Literal["none", "Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"] | None = None
    certificate: Text = None
    private_key: Text = None
    server_certificate: Text = None
    trusted: Text = None
    user: Text = None
    password_env: Annotated[str | None, BeforeValidator(_variable_name)] = None
    password_file: Text = None
    timeout: Period = 10.0
    tags: dict[str, Tag] | None = None
    handshake: Handshake | None = None

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        if "kind" not in self.model_fields_set:
            if self.files:
                raise mistake_in_table('it has files but no kind. Add kind = "history".')
            if self.url is not None:
                raise mistake_in_table('it has a url but no kind. Add kind = "opcua", or kind = "simulator".')
            if self.options:
                raise mistake_in_table("it has options but no kind. Add the kind that takes them.")
        if self.kind == "history" and not self.files:
            raise mistake_in_table('it has no files. Add one or more, as in files = ["march.csv"].')
        if self.kind == "opcua":
            self._check_opcua()
        return self

    def _check_opcua(self) -> None:
        if self.url is None:
            raise mistake_in_table('it has no url. Add one such as url = "opc.tcp://127.0.0.1:4840".')
        if self.security is None:
            raise mistake_in_table(
                'security must be said. Add a policy such as security = "Basic256Sha256", '
                'or security = "none" for an unencrypted link.'
            )
        if self.options:
            raise mistake_in_table("OPC UA takes no options. Give its keys under [connector] itself.")

    def kind_mistake(self) -> str | None:
        """It depends on what is installed, so it is asked of a user's file and not of a journal's."""
        if self.kind in BUILT_IN:
            return None
        if self.kind not in (kinds := [*BUILT_IN, *installed_kinds()]):
            remedy = f"Give {listed(kinds).replace(' and ', ' or ')}, or install the package that adds it."
            return f"there is no connector '{excerpt(self.kind)}'. {suggestion(self.kind, kinds, remedy)}"
        if unused := sorted(self.model_fields_set - {"kind", "options", "tags", "handshake", "timeout"}):
            return f"'{self.kind}' is not given {listed(unused)}. Put its own keys under [connector.options]."
        return None
