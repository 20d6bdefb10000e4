"""The [connector] table. docs/opcua.md and docs/closed-loop.md describe each key."""

from typing import Literal, Self

from pydantic import model_validator

from rto.model.tables import Number, Period, Table, mistake_in_table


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
    """How to reach the plant."""

    kind: Literal["simulator", "opcua"] = "simulator"
    url: str | None = None
    security: Literal["none"] | None = None
    timeout: Period = 10.0
    tags: dict[str, Tag] | None = None
    handshake: Handshake | None = None

    @model_validator(mode="before")
    @classmethod
    def _refuse_security_policies(cls, value: object) -> object:
        if isinstance(value, dict) and value.get("security") not in (None, "none"):
            raise mistake_in_table(
                'this release cannot encrypt the link, so security can only be "none". '
                "Use it only on a network that you trust."
            )
        return value

    @model_validator(mode="after")
    def _check_opcua(self) -> Self:
        if self.kind == "simulator":
            if self.url is not None and "kind" not in self.model_fields_set:
                raise mistake_in_table('it has a url but no kind. Add kind = "opcua", or kind = "simulator".')
        elif self.url is None:
            raise mistake_in_table('it has no url. Add one such as url = "opc.tcp://127.0.0.1:4840".')
        elif self.security is None:
            raise mistake_in_table('security must be said. Add security = "none" for an unencrypted link.')
        return self
