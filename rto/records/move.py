"""A change of the set points, and what became of it. Times are in seconds on the plant's clock."""

from typing import Literal, NamedTuple

Outcome = Literal[
    "pending", "sent", "unknown", "confirmed", "differs", "ignored", "refused", "cancelled", "lost"
]
NEVER_ARRIVED: tuple[Outcome, ...] = ("refused", "cancelled", "lost")
ObjectionCode = Literal[
    # From the guard.
    "failed-solve", "not-finite", "held", "bounds", "max-move", "min-move", "mode", "move-limit",
    # From the check just before the write, which can also give `held` and `mode`.
    "bad-reading", "jump", "setpoint-changed", "expired", "link-down", "stopped", "order-waiting",
    # In a journal of release 0.1.0, which kept the message alone.
    "unrecorded",
]  # fmt: skip


class Objection(NamedTuple):
    """Why a move is not written: a code for programs, and a clause for people."""

    code: ObjectionCode
    message: str


class Write(NamedTuple):
    """One set point's write: `pending` until the plant has answered, then `sent` until it is read back."""

    time: float
    value: float
    readback: float | None = None
    outcome: Outcome = "pending"
    detail: str = ""


class WrittenMove(NamedTuple):
    """The writes of one cycle."""

    cycle: int
    previous: dict[str, float]
    writes: dict[str, Write]
