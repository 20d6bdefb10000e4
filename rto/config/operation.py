"""The tables that put a dynamic model in the loop. docs/dynamic-loop.md describes each key."""

from typing import Annotated, Literal

from pydantic import Field, StrictBool

from rto.config.connection import Text
from rto.config.horizon import Count
from rto.config.tables import Fraction, NonNegative, Period, Positive, Table

MOST_LIVE_INTERVALS = 200


class Estimator(Table):
    """The moving-horizon estimator. `start_std` and `wander` are by name."""

    window: Period | None = None
    start_std: dict[str, NonNegative] = Field(default_factory=dict)
    wander: dict[str, NonNegative] = Field(default_factory=dict)
    backoff: NonNegative = 2.0
    steady_state: Literal["measured", "predicted"] = "measured"


class Transitions(Table):
    """How the plant is taken from one steady target to the next."""

    minimize: Literal["loss", "time"] = "loss"
    length: Period | None = None
    intervals: Annotated[Count, Field(le=MOST_LIVE_INTERVALS)] = 8
    within: Fraction = 0.02


class BatchesTable(Table):
    """The horizon is one batch, which the plant makes again and again."""

    tag: Text = None
    replan: StrictBool = True
    exploration: NonNegative = 1.0
    tolerance: Positive = 1e-3
