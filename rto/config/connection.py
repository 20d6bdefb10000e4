"""The [connector] table. docs/opcua.md and docs/closed-loop.md describe each key."""

import re
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from rto.config.history import Files
from rto.config.tables import Number, Period, Table, mistake_in_table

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

    kind: Literal["simulator", "opcua", "history"] = "simulator"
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
        if self.kind == "history":
            if not self.files:
                raise mistake_in_table('it has no files. Add one or more, as in files = ["march.csv"].')
        elif self.kind == "simulator":
            if self.files and "kind" not in self.model_fields_set:
                raise mistake_in_table('it has files but no kind. Add kind = "history".')
            if self.url is not None and "kind" not in self.model_fields_set:
                raise mistake_in_table('it has a url but no kind. Add kind = "opcua", or kind = "simulator".')
        elif self.url is None:
            raise mistake_in_table('it has no url. Add one such as url = "opc.tcp://127.0.0.1:4840".')
        elif self.security is None:
            raise mistake_in_table(
                'security must be said. Add a policy such as security = "Basic256Sha256", '
                'or security = "none" for an unencrypted link.'
            )
        return self
