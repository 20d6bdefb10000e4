"""What the jobs return. Each field has the same name in the command's --json output."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class ConstraintStatus:
    """`status` is inactive, active, violated or unknown. The margin is below zero beyond the limit.

    `multiplier` is the objective gained for each unit by which the limit is eased.
    """

    margin: float | None
    status: str
    multiplier: float | None


@dataclass(frozen=True, kw_only=True)
class Move:
    """One change written to the plant. `setpoints` holds all of them, changed or not."""

    time: float
    setpoints: dict[str, float]
    reason: str
    probe: bool


@dataclass(frozen=True, kw_only=True)
class Alarm:
    """A condition that someone should look into."""

    kind: str
    message: str


@dataclass(frozen=True, kw_only=True)
class RunResult:
    """The objective and the constraints are those measured at the last steady state."""

    status: str
    message: str
    method: str
    mode: str
    actual_mode: str
    objective: float | None
    setpoints: dict[str, float]
    start_objective: float | None
    start_setpoints: dict[str, float]
    true_objective: float | None
    setpoint_changes: int
    constraints: dict[str, ConstraintStatus]
    bounds: dict[str, ConstraintStatus]
    parameters: dict[str, float]
    parameter_std: dict[str, float]
    advice: dict[str, float] | None
    moves: list[Move]
    alarms: list[Alarm]
    elapsed: float
    journal: str | None
    warnings: list[str]


@dataclass(frozen=True, kw_only=True)
class Solution:
    """`status` is optimal, infeasible, unbounded or failed, and `message` then says what to try."""

    status: str
    message: str
    objective: float | None
    setpoints: dict[str, float]
    parameters: dict[str, float]
    variables: dict[str, float]
    constraints: dict[str, ConstraintStatus]
    bounds: dict[str, ConstraintStatus]
    conflict: list[str]
    warnings: list[str]


@dataclass(frozen=True, kw_only=True)
class Difference:
    cycle: int | None
    time: float
    field: str
    recorded: float | str | None
    replayed: float | str | None


@dataclass(frozen=True, kw_only=True)
class ReplayResult:
    """`decisions` counts the cycles that were recomputed, up to and including the first that differs."""

    identical: bool
    decisions: int
    first_difference: Difference | None
    warnings: list[str]


@dataclass(frozen=True, kw_only=True)
class CheckResult:
    status: str
    name: str
    method: str
    mode: str
    connector: str
    objective: float
    setpoints: dict[str, float]
    constraints: dict[str, ConstraintStatus]
    schedule: dict[str, float]
    warnings: list[str]
