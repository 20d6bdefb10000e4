"""A supervisor's whole state, as the journal stores it."""

from typing import Any, NamedTuple


class Checkpoint(NamedTuple):
    """The supervisor's whole state after a sample, under a run's application."""

    run: int
    sample: int
    state: dict[str, Any]
