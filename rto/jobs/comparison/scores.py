"""From true objectives and excesses to the figures by which methods are compared."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from statistics import median

from rto.jobs.comparison.results import LEVELS, Arrival, MethodScore, RunScore, Spread, TrueState
from rto.jobs.comparison.trial import ERROR, OperatingPoint, Trial
from rto.runtime.ending import FAILURES

_LEAST_SCALE = 0.005  # of the way from the start to the optimum


def least_gap_scale(start: float, optimum: float, objective_scale: float) -> float:
    """A share of an optimum near zero means nothing, so gaps are shares of at least this much."""
    distance = abs(start - optimum)
    return _LEAST_SCALE * (distance if distance > 1e-6 * objective_scale else objective_scale)


def has_failed(run: RunScore) -> bool:
    return run.status in (*FAILURES, ERROR)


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
        path, status, message = [self._step(point) for point in trial.path], trial.status, trial.message
        arrivals = {name: self._arrival(path, level) for name, level in LEVELS.items()}
        if trial.end is None:
            return RunScore(
                method=method, seed=seed, status=status, message=message, changes_to=arrivals, path=[]
            )
        changes, end = path[1:], self._step(trial.end)
        charged = changes[: self.horizon]
        shortfalls = [self._shortfall(step.objective, step.optimum) for step in charged]
        held = (self.horizon - len(charged)) * self._shortfall(end.objective, end.optimum)
        return RunScore(
            method=method,
            seed=seed,
            status=status,
            message=message,
            changes_to=arrivals,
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
            failed=sum(map(has_failed, runs)),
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
