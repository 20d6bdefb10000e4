"""The tables of a dynamic application: its horizon, and the MHE and MPC that put it in the loop.

docs/trajectories.md and docs/dynamic-loop.md describe each key.
"""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, StrictBool, WithJsonSchema, model_validator

from rto.config.connection import Text
from rto.config.durations import parse_duration
from rto.config.tables import (
    Entry,
    FormulaText,
    Fraction,
    NonNegative,
    Number,
    Period,
    Positive,
    Table,
    Time,
    mistake_in_table,
)

MOST_INTERVALS = 20_000
MOST_LIVE_INTERVALS = 200  # of a plan in the loop


def _grid(value: object) -> object:
    """The relative lengths of the intervals."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if type(value) is int and 0 < value <= MOST_INTERVALS:
        return (1.0,) * value
    is_list = isinstance(value, list) and 0 < len(value) <= MOST_INTERVALS
    if is_list and all(type(each) in (int, float) and 1e-100 < each < 1e100 for each in value):  # type: ignore[attr-defined]
        return value
    raise ValueError(
        f"is not a grid. Give a count from 1 to {MOST_INTERVALS:,}, or relative lengths such as [3, 2, 1]."
    )


def _periodic(value: object) -> object:
    if isinstance(value, bool) or (isinstance(value, list) and all(isinstance(each, str) for each in value)):
        return value
    raise ValueError('is neither true, false nor a list of states such as ["x", "y"]. Write one of those.')


Grid = Annotated[tuple[float, ...], BeforeValidator(_grid), WithJsonSchema({"type": ["integer", "array"]})]
Count = Annotated[int, Field(gt=0, strict=True)]


class Range(Table):
    min: Time | None = None
    max: Time | None = None


class Length(Range):
    """A fixed time, or one that the optimiser chooses."""

    shorthand = "exactly"
    exactly: Time | None = None
    start: Time | None = None

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        if self.exactly is not None and len(self.model_fields_set) > 1:
            raise mistake_in_table("a length is either fixed or free. Remove 'exactly', or the other keys.")
        return self


class Divided(Table):
    """A stretch of time, and the intervals on which the set points are chosen."""

    length: Length | None = None
    intervals: Grid | None = None
    interval_length: Range | None = None


class Horizon(Divided):
    """The time over which a trajectory is planned."""

    time_unit: Literal["s", "min", "h", "d"] = "s"
    cycles: Count = 1
    periodic: Annotated[bool | list[str], BeforeValidator(_periodic)] = False
    from_steady_state: StrictBool = False

    @property
    def unit_seconds(self) -> float:
        return parse_duration(f"1{self.time_unit}")


class StageTable(Divided, Entry):
    """A part of the horizon with rates of its own. In an expression, its name is 1 during it and else 0."""

    hold: dict[str, Number] = Field(default_factory=dict)
    rates: dict[str, FormulaText] = Field(default_factory=dict)
    jumps: dict[str, FormulaText] = Field(default_factory=dict)


class SwitchTable(Entry):
    """A mode that the state turns on and off. In an expression, its name is 1 while it is on and else 0."""

    on: FormulaText
    off: FormulaText | None = None
    start: StrictBool = False
    min_time: Time | None = None
    max_time: Time | None = None
    jumps_on: dict[str, FormulaText] = Field(default_factory=dict)
    jumps_off: dict[str, FormulaText] = Field(default_factory=dict)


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
