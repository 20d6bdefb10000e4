"""What a comparison returns. Each field has the same name in the command's --json output."""

from dataclasses import dataclass

LEVELS = {"5%": 0.05, "1%": 0.01, "0.1%": 0.001}


@dataclass(frozen=True, kw_only=True)
class TrueState:
    """The plant's true steady state at some set points, beside the best that it could do at that time."""

    time: float
    setpoints: dict[str, float]
    probe: bool
    objective: float
    optimum: float
    gap: float
    excess: float


@dataclass(frozen=True, kw_only=True)
class RunScore:
    """`path[k]` is the plant after k changes. A run that was lost has no path, and None for its scores."""

    method: str
    seed: int
    status: str
    message: str
    changes_to: dict[str, int | None]
    setpoint_changes: int | None = None
    final_gap: float | None = None
    final_excess: float | None = None
    loss: float | None = None
    changes_over_limit: int | None = None
    worst_excess: float | None = None
    path: list[TrueState]


@dataclass(frozen=True, kw_only=True)
class Spread:
    median: float | None
    worst: float | None


@dataclass(frozen=True, kw_only=True)
class Arrival(Spread):
    """A run that never got there counts as the slowest, and None stands for never."""

    reached: int


@dataclass(frozen=True, kw_only=True)
class MethodScore:
    method: str
    runs: int
    failed: int
    changes_to: dict[str, Arrival]
    setpoint_changes: Spread
    final_gap: Spread
    loss: Spread
    share_over_limit: float
    worst_excess: float
    ended_over_limit: int


@dataclass(frozen=True, kw_only=True)
class CompareResult:
    """`status` is ok, stopped, or failed when every run did. The optimum is the plant's at its start."""

    status: str
    name: str
    optimum: float
    optimal_setpoints: dict[str, float]
    gap_scale: float
    limit_tolerance: float
    horizon: int
    methods: list[MethodScore]
    runs: list[RunScore]
    warnings: list[str]
