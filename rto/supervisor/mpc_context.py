"""Between a supervisor and its MHE and MPC: forecasts, rate limits, and what is recorded of both."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from rto.estimation.mhe import MovingHorizonEstimator, StateEstimate
from rto.estimation.response import ModelResponse
from rto.model.augmented_model import AugmentedModel
from rto.model.control_problem import Criteria
from rto.model.forecast import Forecast
from rto.model.scaling import SetpointSpace
from rto.online.mpc.interface import MpcSolution
from rto.records.cycle import Cycle, LimitStatus, Piece
from rto.records.measurement import Estimate, Tracked
from rto.supervisor.limits import Margin, statuses_of
from rto.supervisor.timing import MpcTiming
from rto.vectors import Matrix, Vector


@dataclass(frozen=True)
class MpcContext:
    """The parts that a supervisor of plans is built from. It has no state.

    `first_unknowns` guesses the plant's from the augmented model's inputs, and may solve for them.
    """

    augmented: AugmentedModel
    space: SetpointSpace
    criteria: Criteria
    response: ModelResponse
    estimator: MovingHorizonEstimator
    timing: MpcTiming
    forecasts: Mapping[str, Forecast]
    first_unknowns: Callable[[Vector], Vector]
    backoff: float  # in standard deviations
    max_rate: Vector  # of each set point, in its unit per second

    def expected(self, now: float, readings: Vector, origin: float) -> Callable[[Vector], Matrix]:
        """The disturbances, by times since `origin`. What a forecast misses now, it goes on missing."""
        names = list(self.augmented.model.disturbances)

        def by_time(times: Vector) -> Matrix:
            values = np.tile(readings, (len(times), 1))
            for name, forecast in self.forecasts.items():
                foreseen = forecast(np.append(now, origin + times))
                values[:, names.index(name)] += foreseen[1:] - foreseen[0]
            return values

        return by_time

    def within_rates(self, space: SetpointSpace, since_write: float, is_due: bool = False) -> SetpointSpace:
        """With the most that a write may move now. A piece that `is_due` may be a sample early."""
        waited = min(since_write, self.timing.span)
        waited = waited + self.timing.sample if is_due else min(waited, self.timing.plan)
        most = self.max_rate * max(waited, 1e-300)
        return replace(space, max_move=np.minimum(space.max_move, most))

    def most_moves(self, lengths: Vector) -> Matrix:
        """The largest move after each interval: from (k,) lengths in seconds to (k, set points)."""
        return np.minimum(self.space.max_move, np.maximum(lengths, 1e-300)[:, None] * self.max_rate)

    def with_estimate(self, cycle: Cycle, estimate: StateEstimate, solution: MpcSolution | None) -> Cycle:
        """With the estimated states and parameters, and how each limit stands."""
        augmented, model, tuning = self.augmented, self.augmented.model, self.estimator.tuning
        values, std = estimate.estimates.tolist(), estimate.std.tolist()
        watched = map(Tracked, estimate.watched.tolist(), estimate.watched_std.tolist())
        states = dict(zip(model.measurements, watched, strict=False))
        states |= {name: Tracked(values[i], std[i]) for i, name in enumerate(model.states)}
        estimates = {}
        for i, name in enumerate(augmented.estimated, augmented.state_count):
            is_stuck = min(values[i] - tuning.lower[i], tuning.upper[i] - values[i]) < 1e-6 * tuning.scale[i]
            is_vague = std[i] > tuning.start_std[i] / 2
            estimates[name] = Estimate(
                values[i], std[i], "at-bound" if is_stuck else "undetermined" if is_vague else "determined"
            )
        limits = self._limits(estimate, solution)
        return replace(cycle, states=states, estimates=estimates, constraints=limits)

    def _limits(self, estimate: StateEstimate, solution: MpcSolution | None) -> dict[str, LimitStatus]:
        """One that holds at all times stands as it is now, and any other as it is planned."""
        augmented, model, scales = self.augmented, self.augmented.model, self.response.scales
        outputs = len(model.measurements)
        excesses, std = estimate.watched[outputs:], estimate.watched_std[outputs:]
        margins = []
        for i, path in enumerate(self.criteria.paths):
            if not path.is_sampled and path.stage is None and path.name not in augmented.natural_bounds:
                excess = abs(excesses[i]) if model.limits[i].is_equality else excesses[i]
                margins.append(Margin(model.limits[i], -excess, std[i], scales.limits[i]))
        setpoints = estimate.inputs[augmented.setpoints]
        if solution is None:
            return statuses_of(margins, self.space, setpoints, None)
        multipliers = {name: limit.multiplier for name, limit in solution.limits.items()}
        judged = {margin.limit.name for margin in margins}
        planned = {name: status for name, status in self.as_planned(solution).items() if name not in judged}
        return statuses_of(margins, self.space, setpoints, multipliers) | planned

    def pieces(self, solution: MpcSolution, time: float) -> tuple[Piece, ...]:
        """For the journal, as if the plan began at that time."""
        trajectory, model = solution.trajectory, self.augmented.model
        knots = (time + trajectory.knots - trajectory.knots[0]).tolist()
        rows = np.hstack([trajectory.setpoints, solution.outputs]).tolist()
        return tuple(
            Piece(name, start, end, value)
            for start, end, row in zip(knots, knots[1:], rows, strict=False)
            for name, value in zip([*model.setpoints, *model.measurements], row, strict=True)
        )

    def as_planned(self, solution: MpcSolution) -> dict[str, LimitStatus]:
        bounds = {limit.name for limit in self.criteria.limits if limit.is_bound}
        return {
            name: LimitStatus(
                "bound" if name in bounds else "constraint",
                limit.margin + 0.0,
                "violated" if limit.is_broken else "active" if limit.is_binding else "inactive",
                limit.multiplier,
            )
            for name, limit in solution.limits.items()
            if name not in bounds or limit.is_broken or limit.multiplier
        }
