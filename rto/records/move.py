"""A change of the set points, and what became of it."""

from typing import Literal, NamedTuple

Outcome = Literal[
    "pending", "sent", "unknown", "confirmed", "differs", "ignored", "refused", "cancelled", "lost"
]
NEVER_ARRIVED: tuple[Outcome, ...] = ("refused", "cancelled", "lost")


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
