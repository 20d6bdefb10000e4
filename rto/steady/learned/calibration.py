"""Fit the physical parameters to all the remembered steady states."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rto.errors import SolveError
from rto.estimation.parameters import ParameterEstimator
from rto.learning.training_set import TrainingPoint
from rto.solve.deadline import Deadline
from rto.solve.steady_model import Point, SteadyModel
from rto.solve.unit_predictor import UnitPredictor
from rto.vectors import Matrix, Vector

_MOST_STEPS = 4
_LEEWAY = 0.25  # of a parameter's prior deviation, about its fit to the newest steady state


@dataclass(frozen=True)
class CalibrationFit:
    estimates: Vector
    points: list[Point]  # the units' steady state at each visit
    errors: Matrix  # by measurement and visit


class Calibration:
    def __init__(self, steady: SteadyModel, predictor: UnitPredictor) -> None:
        self._predictor = predictor
        self._estimator = ParameterEstimator(steady)
        self.positions = self._estimator.positions

    def at(self, estimates: Vector, visits: Sequence[TrainingPoint]) -> CalibrationFit:
        """Each visit keeps its own constants, since a price may have been another then. Raises SolveError."""
        points, errors = [], []
        for visit in visits:
            parameters = visit.point.parameters.copy()
            parameters[self.positions] = estimates
            point, predicted = self._predictor.predict(visit.point.but(parameters=parameters), visit.outputs)
            points.append(point)
            errors.append(visit.outputs - predicted)
        return CalibrationFit(estimates, points, np.array(errors).T)

    def improved(
        self,
        fit: CalibrationFit,
        visits: Sequence[TrainingPoint],
        level: Vector,
        precision: Matrix,
        deadline: Deadline,
    ) -> tuple[CalibrationFit, float]:
        """Generalised least squares, which leaves the errors easiest to explain. Also gives the fall of χ².

        `precision` is that of each measurement's errors about its `level`.
        """
        if not self.positions:
            return fit, 0.0
        lower, upper, prior_std = self._estimator.leeway
        centre, spread = visits[-1].point.parameters[self.positions], _LEEWAY * prior_std

        def misfit(fit: CalibrationFit) -> float:
            errors, shift = fit.errors - level[:, None], (fit.estimates - centre) / spread
            return float(np.einsum("mi,mij,mj", errors, precision, errors) + shift @ shift)

        first = misfit(fit)
        for _ in range(_MOST_STEPS):
            deadline.check()
            pairs = zip(fit.points, visits, strict=True)
            slopes = np.stack(
                [self._predictor.jacobians(p, v.outputs)[0][:, self.positions] for p, v in pairs], 1
            )
            weighted = (precision @ slopes).reshape(-1, len(spread)) * spread
            normal = weighted.T @ slopes.reshape(weighted.shape) * spread + np.eye(len(spread))
            pull = weighted.T @ (fit.errors - level[:, None]).ravel() + (centre - fit.estimates) / spread
            free = np.where(pull < 0, fit.estimates > lower, fit.estimates < upper)
            step = np.zeros(len(spread))
            step[free] = np.linalg.lstsq(normal[np.ix_(free, free)], pull[free], rcond=1e-15)[0]
            if step @ pull < 0.01:
                break
            for share in (1, 0.3):
                try:
                    trial = self.at(np.clip(fit.estimates + share * step * spread, lower, upper), visits)
                except SolveError:
                    continue
                if misfit(trial) < misfit(fit):
                    fit = trial
                    break
            else:
                break
        return fit, first - misfit(fit)
