"""Between a supervisor and its MHE and MPC: what a plan starts from, and what is recorded of both."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from rto.estimation.mhe import MovingHorizonEstimator, StateEstimate
from rto.estimation.response import ModelResponse
from rto.model.augmented_model import AugmentedModel
from rto.model.control_problem import Criteria
from rto.model.forecast import Forecast
from rto.model.scaling import SetpointSpace
from rto.online.mpc.interface import MpcInput, MpcSolution
from rto.records.cycle import Cycle, LimitStatus, Piece
from rto.records.measurement import Estimate, Tracked
from rto.supervisor.limits import statuses_of
from rto.supervisor.timing import MpcTiming
from rto.vectors import Matrix, Vector

_ROUNDED_BY_SAMPLING = 1.0  # samples by which a piece may be written early


@dataclass(frozen=True)
class MpcContext:
    """The parts that a supervisor of plans is built from. It has no state.

    `first_unknowns` guesses the plant's from the augmented model's inputs, and may solve for them.
    """

    augmented: AugmentedModel
    criteria: Criteria
    response: ModelResponse
    estimator: MovingHorizonEstimator
    timing: MpcTiming
    forecasts: Mapping[str, Forecast]
    first_unknowns: Callable[[Vector], Vector]
    backoff: float
    max_rate: Vector

    def expected(self, now: float, readings: Vector, origin: float = 0.0) -> Callable[[Vector], Matrix]:
        """The disturbances, by times since `origin`. What a forecast misses now, it goes on missing."""
        names = list(self.augmented.model.disturbances)

        def by_time(times: Vector) -> Matrix:
            values = np.tile(readings, (len(times), 1))
            for name, forecast in self.forecasts.items():
                foreseen = forecast(np.append(now, origin + times))
                values[:, names.index(name)] += foreseen[1:] - foreseen[0]
            return values

        return by_time

    def within_rates(self, room: SetpointSpace, since_write: float, *, is_due: bool = False) -> SetpointSpace:
        """With the most that a write may move now. A piece that `is_due` may be a sample early."""
        waited = min(since_write, self.timing.span) + _ROUNDED_BY_SAMPLING * is_due * self.timing.sample
        most = self.max_rate * max(waited if is_due else min(waited, self.timing.plan), 1e-300)
        return replace(room, max_move=np.minimum(room.max_move, most))

    def mpc_input(
        self,
        time: float,
        unknowns: Vector,
        inputs: Vector,
        limit_std: Vector,
        disturbances: Callable[[Vector], Matrix],
        room: SetpointSpace,
    ) -> MpcInput:
        max_move = SetpointSpace.of(self.augmented.model.setpoints).max_move
        backoff = np.append(self.backoff * limit_std, np.zeros(len(self.criteria.totals)))
        return MpcInput(
            time,
            unknowns,
            inputs,
            inputs[self.augmented.setpoints],
            disturbances,
            backoff,
            room,
            lambda lengths: np.minimum(max_move, np.maximum(lengths, 1e-300)[:, None] * self.max_rate),
        )

    def with_estimate(
        self, cycle: Cycle, estimate: StateEstimate, space: SetpointSpace, solution: MpcSolution | None
    ) -> Cycle:
        """A limit that holds at all times stands as it is now, and any other as it is planned."""
        augmented, model, tuning = self.augmented, self.augmented.model, self.estimator.tuning
        values, std, outputs = estimate.estimates.tolist(), estimate.std.tolist(), len(model.measurements)
        tracked = zip(
            model.measurements, estimate.watched.tolist(), estimate.watched_std.tolist(), strict=False
        )
        states = {name: Tracked(value, each) for name, value, each in tracked}
        states |= {name: Tracked(values[i], std[i]) for i, name in enumerate(model.states)}
        estimates = {}
        for index, name in enumerate(augmented.estimated, augmented.state_count):
            room = min(values[index] - tuning.lower[index], tuning.upper[index] - values[index])
            is_stuck, is_undetermined = (
                room < 1e-6 * tuning.scale[index],
                std[index] > tuning.start_std[index] / 2,
            )
            estimates[name] = Estimate(
                values[index],
                std[index],
                "at-bound" if is_stuck else "undetermined" if is_undetermined else "determined",
            )
        now = [
            i
            for i, path in enumerate(self.criteria.paths)
            if not path.is_sampled and path.stage is None and path.name not in augmented.natural_bounds
        ]
        limits, excesses = [model.limits[i] for i in now], estimate.watched[outputs:][now]
        margins = -np.where([limit.is_equality for limit in limits], np.abs(excesses), excesses)
        multipliers = (
            {name: limit.multiplier for name, limit in solution.limits.items()} if solution else None
        )
        constraints = statuses_of(
            limits,
            margins,
            estimate.watched_std[outputs:][now],
            self.response.scales.limits[now],
            space,
            estimate.inputs[augmented.setpoints],
            multipliers,
        )
        planned = self.as_planned(solution) if solution else {}
        planned = {
            name: status for name, status in planned.items() if name not in {each.name for each in limits}
        }
        return replace(cycle, states=states, estimates=estimates, constraints=constraints | planned)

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
