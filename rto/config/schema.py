"""The tables of the application file. docs/application-file.md describes each key."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, StrictBool, WithJsonSchema, model_validator

from rto.config.connection import Connection, HistorySettings
from rto.config.horizon import BatchesTable, Estimator, Horizon, StageTable, SwitchTable, Transitions
from rto.config.tables import (
    Bound,
    Duration,
    Entry,
    FormulaText,
    Label,
    NonNegative,
    Number,
    Period,
    Positive,
    Speed,
    Table,
    Time,
    mistake_in_table,
)
from rto.records.cycle import Mode

FORMAT_VERSION = 1

ProfileName = Literal["constant", "linear", "quadratic", "cubic", "blended", "collocated", "invariant"]


class Bounded(Entry):
    min: Bound = -math.inf
    max: Bound = math.inf

    @model_validator(mode="after")
    def _check_bounds(self) -> Self:
        if self.min > self.max or self.min == math.inf or self.max == -math.inf:
            raise mistake_in_table(f"min ({self.min:g}) is above max ({self.max:g}). Swap or correct them.")
        for key in ("start", "value"):
            value = getattr(self, key, None)
            if value is not None and not self.min <= value <= self.max:
                side, bound = ("below min", self.min) if value < self.min else ("above max", self.max)
                raise mistake_in_table(f"{key} ({value:g}) is {side} ({bound:g}). Correct one of them.")
        return self


class Setpoint(Bounded):
    """A value that the optimiser chooses and writes."""

    shorthand = "start"
    start: Number
    max_move: Positive | None = None
    min_move: NonNegative = 0.0
    resolution: NonNegative = 0.0
    profile: ProfileName | None = None
    continuous: StrictBool = False
    max_rate: Speed | None = None
    law: FormulaText | None = None

    @property
    def is_control(self) -> bool:
        """Whether the optimiser chooses it as a function of time."""
        return self.law is None and self.profile != "invariant"

    @property
    def least_move(self) -> float:
        if not self.resolution:
            return self.min_move
        return self.resolution * max(math.ceil(min(self.min_move / self.resolution, 1e15) - 1e-9), 1)

    @model_validator(mode="after")
    def _check_steps(self) -> Self:
        least = self.least_move
        if self.max_move and least > self.max_move * (1 + 1e-12):
            raise mistake_in_table(
                f"its least move ({least:g}) is above max_move ({self.max_move:g}), so it could never move. "
                "Correct min_move, resolution or max_move."
            )
        return self


class Parameter(Bounded):
    """A constant, or a value fitted to the measurements."""

    shorthand = "value"
    value: Number
    estimate: StrictBool = False
    prior_std: Positive | None = None


class Sensed(Bounded):
    """Something read from an instrument. Readings outside min and max are not used."""

    accept: list[Literal["uncertain", "forced"]] | None = None
    frozen_after: Duration | None = None
    max_age: Period | None = None
    steady_within: Positive | None = None


def _forecast(value: object) -> object:
    def is_number(item: object) -> bool:
        return isinstance(item, int | float) and not isinstance(item, bool) and abs(item) < 1e300

    def is_step(step: object) -> bool:
        is_pair = isinstance(step, list | tuple) and len(step) == 2
        return is_pair and (isinstance(step[0], str) or is_number(step[0])) and is_number(step[1])  # type: ignore[index]

    if isinstance(value, str) or (isinstance(value, list) and value and all(map(is_step, value))):
        return value
    raise ValueError(
        'is not a forecast. Give an expression in t, or times and values such as [["0h", 16], ["6h", 20]].'
    )


Steps = list[tuple[float | str, float]]


class Disturbance(Sensed):
    """An input that is read, not chosen."""

    shorthand = "value"
    value: Number
    forecast: Annotated[
        str | Steps | None, BeforeValidator(_forecast), WithJsonSchema({"type": ["string", "array"]})
    ] = None
    repeat: Time | None = None

    @model_validator(mode="after")
    def _check_repeat(self) -> Self:
        if self.repeat is not None and not isinstance(self.forecast, list):
            raise mistake_in_table("only a forecast of times and values can repeat. Add one, or remove it.")
        return self


class Equation(Entry):
    """A variable given by an expression. `start` is the first guess, if it is part of a loop."""

    shorthand = "expression"
    expression: FormulaText
    start: Number | None = None


class StateTable(Bounded):
    """A variable given by its change per second."""

    start: Number
    rate: FormulaText
    free_start: StrictBool = False


class AlgebraicTable(Bounded):
    """A variable that makes its residual zero."""

    start: Number
    residual: FormulaText


class Measurement(Sensed):
    """A variable that the plant reports."""

    noise: NonNegative = 0.0
    accuracy: NonNegative = 0.0
    period: Period | None = None
    delay: Duration = 0.0


class Constraint(Entry):
    """A limit that the plant must keep. When not all can be kept, the higher priority wins."""

    shorthand = "expression"
    expression: FormulaText
    priority: Number = 0.0
    tightened_by: NonNegative = 0.0
    during: str | None = None
    sampled: StrictBool = False


class Balance(Entry):
    """An equality that the plant obeys exactly, against which the measurements are checked."""

    shorthand = "expression"
    expression: FormulaText


class Objective(Entry):
    """What to make as small, or as large, as the limits allow."""

    minimize: FormulaText | None = None
    maximize: FormulaText | None = None

    @model_validator(mode="after")
    def _check_sense(self) -> Self:
        if (self.minimize is None) == (self.maximize is None):
            raise mistake_in_table("it needs exactly one of 'minimize' and 'maximize'. Give one.")
        return self


class UnitTables(Table):
    """The model tables of the whole plant or of one subsystem."""

    setpoints: dict[str, Setpoint] = Field(default_factory=dict)
    parameters: dict[str, Parameter] = Field(default_factory=dict)
    disturbances: dict[str, Disturbance] = Field(default_factory=dict)
    equations: dict[str, Equation] = Field(default_factory=dict)
    states: dict[str, StateTable] = Field(default_factory=dict)
    algebraics: dict[str, AlgebraicTable] = Field(default_factory=dict)
    measurements: dict[str, Measurement] = Field(default_factory=dict)
    constraints: dict[str, Constraint] = Field(default_factory=dict)
    balances: dict[str, Balance] = Field(default_factory=dict)
    objective: Objective | None = None


class Optimizer(Table):
    """The method and the mode. Further keys belong to the method."""

    model_config = ConfigDict(extra="allow")
    method: str = "auto"
    mode: Mode | None = None


class Schedule(Table):
    """When to read, wait, estimate and optimise, on the plant's clock."""

    sample: Period = 10.0
    settle: Duration | None = None
    window: Duration | None = None
    estimate: Duration | None = None
    optimize: Duration = 0.0
    plan: Period | None = None
    readback: Duration | None = None
    timeout: Period | None = None
    deadline: Period = 60.0
    expiry: Period | None = None


class Journal(Table):
    """What the record keeps."""

    keep_samples: Period | None = None


def _known_format(value: object) -> object:
    if type(value) is not int:
        raise ValueError(f"is not a whole number. Write format = {FORMAT_VERSION}, without quotes.")
    if value != FORMAT_VERSION:
        raise ValueError(
            f"is not a format that this release reads. It reads {FORMAT_VERSION}; upgrade plant-rto."
        )
    return value


class ApplicationFile(UnitTables):
    """A plant-rto application."""

    format: Annotated[int, BeforeValidator(_known_format)] = FORMAT_VERSION
    name: Label = ""
    description: Label = ""
    include: list[str] = Field(default_factory=list)
    subsystems: dict[str, UnitTables] = Field(default_factory=dict)
    horizon: Horizon | None = None
    stages: dict[str, StageTable] = Field(default_factory=dict)
    switches: dict[str, SwitchTable] = Field(default_factory=dict)
    transitions: Transitions | None = None
    batches: BatchesTable | None = None
    estimator: Estimator | None = None
    optimizer: Optimizer = Field(default_factory=Optimizer)
    schedule: Schedule = Field(default_factory=Schedule)
    connector: Connection = Field(default_factory=Connection)
    journal: Journal = Field(default_factory=Journal)
    history: HistorySettings = Field(default_factory=HistorySettings)
    fitted: dict[str, Number] = Field(default_factory=dict)
    # Checked only when the simulator is built: see rto.model.plant.
    plant: dict[str, Any] = Field(default_factory=dict)
