"""A run, its events, and what its operator has asked for. Times are in seconds on the plant's clock."""

import json
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from pydantic import Field

from rto.records.cycle import Mode
from rto.vectors import Data
from rto.version import __version__

AUTO = "auto"  # as a method
RECEDING_HORIZON, BATCH_TO_BATCH = "receding-horizon", "batch-to-batch"
Severity = Literal["info", "warning", "error"]


class Event(NamedTuple):
    """Something that happened to the service, or an alarm that came or went."""

    time: float
    level: Severity
    kind: str
    message: str


class OperatorAction(NamedTuple):
    """A request to the service, and its answer."""

    time: float
    action: str
    name: str  # of the set point or the limit, if it concerns one
    value: str
    note: str
    origin: str
    accepted: bool
    message: str


class Orders(Data):
    """What the operator has laid over the application. It stands through reloads and restarts."""

    mode: Mode | None = None
    instead_of: Mode | None = None  # the file's own mode when that one was chosen
    is_paused: bool = False
    held: tuple[str, ...] = ()
    tightened: dict[str, float] = Field(default_factory=dict)  # by constraint, NAME.min or NAME.max


class Status(Data):
    """What the service is doing, for those who can see only its journal."""

    mode: Mode
    why: str = ""  # the mode is not the requested one
    held: tuple[str, ...] = ()
    activity: str = ""
    due: float | None = None  # the earliest time of the next decision
    link_fault: str | None = None
    advice: int | None = None  # the cycle whose advice is open, or has just been approved
    expires: float | None = None
    is_approved: bool = False
    obstacle: str = ""  # what in the plant would keep that advice from being written


@dataclass(frozen=True)
class Run:
    """A stretch under one application. A restart, a reload and an operator's order each begin another."""

    application: dict[str, Any]
    source: str
    method: str
    mode: Mode
    connector: str
    seed: int
    move_limit: int | None
    orders: Orders
    version: str = __version__  # of plant-rto

    def is_like(self, other: "Run") -> bool:
        """Whether one assembly serves both. The order of the tables counts, since it lays out vectors."""
        return (json.dumps(self.application), self.version) == (json.dumps(other.application), other.version)
