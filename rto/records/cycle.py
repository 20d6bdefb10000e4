"""One decision, with all that it was made from."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from rto.records.measurement import Adjustment, Estimate, Level, Tracked
from rto.records.move import Objection

# `move` and `probe` are written. `advise` and `refuse` are proposals that the guard kept back.
# A `target` is reached by the moves that follow it. `batch` is the report on one that has ended.
Action = Literal["move", "probe", "advise", "refuse", "hold", "estimate", "wait", "target", "batch"]
CycleStatus = Literal["searching", "converged", "infeasible", "failed", "late", "unsteady", "bad-data", "off"]
Mode = Literal["closed-loop", "advisory", "off"]
NOT_WRITTEN = " Not written: "


class LimitStatus(NamedTuple):
    """The margin is below zero when the limit is broken. None stands for not known."""

    kind: Literal["constraint", "bound"]
    margin: float | None
    status: Literal["inactive", "active", "violated", "unknown"]
    multiplier: float | None


class Piece(NamedTuple):
    """Of a plan: a set point's value from `start` to `end`, or a measured variable's at `end`."""

    name: str
    start: float
    end: float
    value: float


class BatchMark(NamedTuple):
    number: int
    start: float
    is_trial: bool


class StreamPrice(NamedTuple):
    """What the buyer pays the seller for each unit of the stream, in the objective's units."""

    name: str
    seller: str
    buyer: str
    price: float


class Coordination(NamedTuple):
    """How the units came to agree. In a round, each unit answers one set of prices."""

    rounds: int
    imbalance: float  # the largest that is left, as a share of its stream's scale
    prices: tuple[StreamPrice, ...]


@dataclass(frozen=True)
class Cycle:
    """Times are in seconds on the plant's clock. Each value has the unit that the application gives it."""

    time: float
    action: Action
    status: CycleStatus
    reason: str
    mode: Mode  # the one in force
    checksum: int = 0  # of the readings since the cycle before
    setpoints: dict[str, float] = field(default_factory=dict)
    held: tuple[str, ...] = ()
    proposal: dict[str, float] = field(default_factory=dict)
    measurements: dict[str, Level] = field(default_factory=dict)
    reconciled: dict[str, Adjustment] = field(default_factory=dict)
    estimates: dict[str, Estimate] = field(default_factory=dict)
    correlations: dict[tuple[str, str], float] = field(default_factory=dict)
    constraints: dict[str, LimitStatus] = field(default_factory=dict)
    objective: float | None = None
    predicted_gain: float | None = None
    gain_std: float | None = None
    coordination: Coordination | None = None
    states: dict[str, Tracked] = field(default_factory=dict)
    plan: tuple[Piece, ...] = ()
    batch: BatchMark | None = None
    modelled: dict[str, float] = field(default_factory=dict)  # the measurements, before the model was fitted
    earning: float | None = None  # by how much the objective is better than at the first set points
    approves: int | None = None  # the cycle whose advice the operator asked to have written
    objection: Objection | None = None  # to writing the proposal

    @property
    def writes(self) -> bool:
        return self.action in ("move", "probe")

    @property
    def full_reason(self) -> str:
        """With the objection, as the operator reads it and the journal stores it."""
        return f"{self.reason}{NOT_WRITTEN}{self.objection.message}." if self.objection else self.reason

    def validated(self, name: str) -> float:
        """The measurement's value that was used: the balances' where they have one."""
        return (self.reconciled.get(name) or self.measurements[name]).value
