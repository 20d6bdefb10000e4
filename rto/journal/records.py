"""What the journal holds, as plain records."""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from connectors import Reading
from rto.estimation.signals import Level
from rto.model.schema import Mode

# `move` and `probe` are written. `advise` and `refuse` are proposals that the guard kept back.
Action = Literal["move", "probe", "advise", "refuse", "hold", "estimate", "wait"]
CycleStatus = Literal["searching", "converged", "infeasible", "failed", "late", "unsteady", "bad-data"]


class LimitStatus(NamedTuple):
    """The margin is below zero when the limit is broken. None stands for not known."""

    kind: Literal["constraint", "bound"]
    margin: float | None
    status: Literal["inactive", "active", "violated", "unknown"]
    multiplier: float | None


@dataclass(frozen=True)
class Sample:
    number: int
    time: float
    readings: dict[str, Reading]


@dataclass(frozen=True)
class Cycle:
    """One decision, with all that it was made from."""

    time: float
    action: Action
    status: CycleStatus
    reason: str
    checksum: int = 0  # of the readings since the cycle before
    setpoints: dict[str, float] = field(default_factory=dict)
    proposal: dict[str, float] = field(default_factory=dict)
    measurements: dict[str, Level] = field(default_factory=dict)
    estimates: dict[str, float] = field(default_factory=dict)
    constraints: dict[str, LimitStatus] = field(default_factory=dict)
    objective: float | None = None
    predicted_gain: float | None = None

    @property
    def writes(self) -> bool:
        return self.action in ("move", "probe")


class Write(NamedTuple):
    """One set point's write. It is `pending` from just before it is sent until it has been read back."""

    time: float
    value: float
    readback: float | None = None
    outcome: Literal["pending", "confirmed", "differs", "refused", "unknown"] = "pending"
    detail: str = ""


@dataclass(frozen=True)
class Run:
    """One start of the service. Resuming a journal adds another."""

    application: dict[str, Any]
    source: str
    method: str
    mode: Mode
    connector: str
    seed: int
    move_limit: int | None
