"""What is known of each measured or estimated quantity."""

from typing import Literal, NamedTuple

# By the balances. A `suspect` is one of several that they cannot tell apart.
MeterStatus = Literal["ok", "unchecked", "gross-error", "suspect"]


class Level(NamedTuple):
    """A tag's steady value, that value's standard deviation, and how many readings made it."""

    value: float
    std: float
    samples: int


Levels = dict[str, Level]  # a steady state, by tag


class Adjustment(NamedTuple):
    """`score` is the adjustment over its own standard deviation. An `unchecked` meter has no redundancy."""

    value: float
    std: float
    score: float
    status: MeterStatus


class Estimate(NamedTuple):
    """Of a parameter, in its own unit."""

    value: float
    std: float
    status: Literal["determined", "undetermined", "at-bound"]


class Tracked(NamedTuple):
    """A state or a measured variable, as the moving-horizon estimator has it."""

    value: float
    std: float


class PastState(NamedTuple):
    """A steady state from before the run, with the set points among its levels."""

    time: float
    levels: Levels
