"""The figures by which methods are compared. A record's fields have the same names in the --json output."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from statistics import median

from rto.jobs.comparison.trial import ERROR, OperatingPoint, Trial
from rto.runtime.ending import FAILURES

LEVELS = {"5%": 0.05, "1%": 0.01, "0.1%": 0.001}
_LEAST_SCALE = 0.005  # of the way from the start to the optimum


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

    @property
    def has_failed(self) -> bool:
        return self.status in (*FAILURES, ERROR)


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


def least_gap_scale(start: float, optimum: float, objective_scale: float) -> float:
    """A share of an optimum near zero means nothing, so gaps are shares of at least this much."""
    distance = abs(start - optimum)
    return _LEAST_SCALE * (distance if distance > 1e-6 * objective_scale else objective_scale)


@dataclass(frozen=True)
class Scorer:
    """`sense` times the objective is to be minimised. `horizon` is the count of changes that a loss sums."""

    sense: float
    optimum: float
    least_scale: float
    tolerance: float
    horizon: int

    def gap_scale(self, optimum: float) -> float:
        return max(abs(optimum), self.least_scale)

    def score_run(self, method: str, seed: int, trial: Trial) -> RunScore:
        path = [self._step(point) for point in trial.path]
        arrivals = {name: self._arrival(path, level) for name, level in LEVELS.items()}
        unscored = RunScore(
            method=method, seed=seed, status=trial.status, message=trial.message, changes_to=arrivals, path=[]
        )
        if trial.end is None:
            return unscored
        changes, end = path[1:], self._step(trial.end)
        charged = changes[: self.horizon]
        shortfalls = [self._shortfall(step.objective, step.optimum) for step in charged]
        held = (self.horizon - len(charged)) * self._shortfall(end.objective, end.optimum)
        return replace(
            unscored,
            setpoint_changes=len(changes),
            final_gap=end.gap,
            final_excess=end.excess,
            loss=sum(shortfalls) + held,
            changes_over_limit=sum(step.excess > self.tolerance for step in changes),
            worst_excess=max((step.excess for step in changes), default=0.0),
            path=path,
        )

    def score_method(self, method: str, runs: Sequence[RunScore]) -> MethodScore:
        changes = sum(run.setpoint_changes or 0 for run in runs)
        return MethodScore(
            method=method,
            runs=len(runs),
            failed=sum(run.has_failed for run in runs),
            changes_to={name: _arrivals([run.changes_to[name] for run in runs]) for name in LEVELS},
            setpoint_changes=_spread(run.setpoint_changes for run in runs),
            final_gap=_spread(run.final_gap for run in runs),
            loss=_spread(run.loss for run in runs),
            share_over_limit=sum(run.changes_over_limit or 0 for run in runs) / max(changes, 1),
            worst_excess=max(run.worst_excess or 0.0 for run in runs),
            ended_over_limit=sum((run.final_excess or 0.0) > self.tolerance for run in runs),
        )

    def _step(self, point: OperatingPoint) -> TrueState:
        truth, optimum = point.truth, self.optimum if point.optimum is None else point.optimum
        return TrueState(
            time=point.time,
            setpoints=truth.setpoints,
            probe=point.probe,
            objective=truth.objective,
            optimum=optimum,
            gap=self._shortfall(truth.objective, optimum) / self.gap_scale(optimum),
            excess=truth.excess,
        )

    def _shortfall(self, objective: float, optimum: float) -> float:
        """Only a broken limit can beat the optimum, and that earns no credit."""
        return max(0.0, self.sense * (objective - optimum))

    def _arrival(self, path: Sequence[TrueState], level: float) -> int | None:
        arrived = (k for k, step in enumerate(path) if step.gap <= level and step.excess <= self.tolerance)
        return next(arrived, None)


def _spread(values: Iterable[float | None]) -> Spread:
    known = [value for value in values if value is not None]
    return Spread(median=median(known) if known else None, worst=max(known, default=None))


def _arrivals(counts: Sequence[int | None]) -> Arrival:
    ranked = [math.inf if count is None else count for count in counts]
    middle, worst = (None if value == math.inf else value for value in (median(ranked), max(ranked)))
    return Arrival(median=middle, worst=worst, reached=sum(count is not None for count in counts))
