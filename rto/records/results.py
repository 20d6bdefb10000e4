"""What the jobs return. Each field has the same name in the command's --json output."""

from dataclasses import dataclass, field
from typing import Any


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
class Price:
    """What one more unit of the stream `name` is worth to its buyer, in the objective's units."""

    name: str
    seller: str
    buyer: str
    price: float


@dataclass(frozen=True, kw_only=True)
class Alarm:
    """A condition that someone should look into."""

    kind: str
    message: str


@dataclass(frozen=True, kw_only=True)
class Batch:
    """As the model that was fitted to it tells it. One that ended early has no objective."""

    number: int
    start: float
    objective: float | None
    constraints: dict[str, ConstraintStatus]
    probe: bool


@dataclass(frozen=True, kw_only=True)
class RunResult:
    """The objective and the constraints are those of the last steady state, batch or receding plan."""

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
    states: dict[str, float]
    batches: list[Batch]
    prices: list[Price]
    coordination_rounds: int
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
    setpoints: dict[str, Any]  # a number each, or in a Trajectory a list over time
    parameters: dict[str, float]
    variables: dict[str, Any]
    constraints: dict[str, ConstraintStatus]
    bounds: dict[str, ConstraintStatus]
    conflict: list[str]
    prices: list[Price] = field(default_factory=list)
    warnings: list[str]


@dataclass(frozen=True, kw_only=True)
class Visit:
    """One pass through a stage."""

    name: str
    start: float
    end: float


@dataclass(frozen=True, kw_only=True)
class Changeover:
    """Of a switch, or of an if_else on the state."""

    time: float
    name: str
    on: bool


@dataclass(frozen=True, kw_only=True)
class Trajectory(Solution):
    """A plan as an adaptive integrator carries it out. Only `predicted_objective` is the method's own word.

    The lists run over `time`, which holds a moment twice where something steps.
    """

    method: str
    predicted_objective: float | None
    worst_violation: float | None
    worst_limit: str | None
    worst_time: float | None
    time: list[float]
    states: dict[str, list[float]]
    costates: dict[str, list[float]]
    knots: list[float]
    stages: list[Visit]
    switches: list[Changeover]
    elements: int
    iterations: int
    feedback: dict[str, Any] | None
    progress: list[dict[str, float]]


@dataclass(frozen=True, kw_only=True)
class Difference:
    cycle: int | None
    time: float
    field: str
    recorded: float | str | None
    replayed: float | str | None


@dataclass(frozen=True, kw_only=True)
class Decision:
    """`setpoints` are those that it proposes, if any."""

    action: str
    setpoints: dict[str, float]
    predicted_gain: float | None
    reason: str


@dataclass(frozen=True, kw_only=True)
class DecisionPair:
    """Two decisions from the same readings. One is None if its side decided nothing then."""

    cycle: int | None
    time: float
    recorded: Decision | None
    replayed: Decision | None


@dataclass(frozen=True, kw_only=True)
class ReplayResult:
    """`decisions` counts the cycles that were compared. `differences` has those whose moves differ."""

    identical: bool
    decisions: int
    first_difference: Difference | None
    differences: list[DecisionPair]
    tolerance: float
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
