"""What the jobs on a history return. Each field has the same name in the command's --json output."""

from dataclasses import dataclass

from rto.records.results import RunResult


@dataclass(frozen=True, kw_only=True)
class Fitted:
    """`low` and `high` bound its 95% interval. `status` is determined, undetermined or at-bound."""

    value: float
    std: float
    low: float
    high: float
    status: str


@dataclass(frozen=True, kw_only=True)
class Correlation:
    name: str
    other: str
    value: float


@dataclass(frozen=True, kw_only=True)
class Period:
    """A steady period, or a span of a dynamic fit with the `states` that were fitted at its start."""

    start: float
    end: float
    states: dict[str, Fitted]


@dataclass(frozen=True, kw_only=True)
class Agreement:
    """Of one measurement with the model, as root mean squares without the outliers."""

    readings: int
    outliers: int
    error: float | None
    held_out_error: float | None


@dataclass(frozen=True, kw_only=True)
class Outlier:
    time: float
    name: str
    value: float
    predicted: float


@dataclass(frozen=True, kw_only=True)
class EstimateResult:
    """`status` is ok, or unsettled if the search ran out of steps."""

    status: str
    fit: str
    parameters: dict[str, Fitted]
    correlations: list[Correlation]
    periods: list[Period]
    measurements: dict[str, Agreement]
    outliers: list[Outlier]
    rows_used: int
    rows_dropped: int
    assumed: list[str]
    dropped: list[str]
    warnings: list[str]


@dataclass(frozen=True, kw_only=True)
class Advice:
    """A move that was not made. Its gain is a prediction."""

    time: float
    present: dict[str, float]
    setpoints: dict[str, float]
    reason: str
    predicted_gain: float | None
    predicted_gain_std: float | None


@dataclass(frozen=True, kw_only=True)
class BacktestResult(RunResult):
    """`predicted_gain` is the mean over the `steady_states`, with zero where no move was advised."""

    advised: list[Advice]
    steady_states: int
    predicted_gain: float | None
    predicted_gain_std: float | None
    assumed: list[str]
    dropped: list[str]
