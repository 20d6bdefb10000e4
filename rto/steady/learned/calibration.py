"""Fit the physical parameters to all the remembered steady states."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rto.estimation.parameters import ParameterEstimator
from rto.learning.training_set import TrainingPoint
from rto.solve.deadline import Deadline
from rto.solve.fit import FitProblem, GaussNewton, remembering
from rto.solve.steady_model import Point, SteadyModel
from rto.solve.unit_predictor import UnitPredictor
from rto.vectors import Matrix, Vector

_MOST_STEPS = 4
_LEAST_FALL = 0.01  # of χ², that is worth a step
_PRIOR_SHARE = 0.25  # of a parameter's prior deviation, about its fit to the newest steady state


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
        fit_at = remembering(lambda values: fit if values is fit.estimates else self.at(values, visits))
        eigenvalues, axes = np.linalg.eigh(precision)
        whitening = np.sqrt(np.maximum(eigenvalues, 0.0))[..., None] * axes.swapaxes(1, 2)

        def residuals(values: Vector) -> Vector:
            return np.asarray(whitening @ (level[:, None] - fit_at(values).errors)[..., None]).ravel()

        def jacobian(values: Vector) -> Matrix:
            pairs = zip(fit_at(values).points, visits, strict=True)
            rows = [
                self._predictor.jacobians(point, visit.outputs)[0][:, self.positions]
                for point, visit in pairs
            ]
            return np.asarray(whitening @ np.stack(rows, 1)).reshape(-1, len(values))

        prior, newest = self._estimator.prior, visits[-1].point.parameters[self.positions]
        problem = FitProblem(residuals, jacobian, prior._replace(mean=newest, std=_PRIOR_SHARE * prior.std))
        solver = GaussNewton(
            _MOST_STEPS,
            (1, 0.3),
            lambda step, change: bool(step @ step + change @ change < _LEAST_FALL),
            deadline,
        )
        values = solver(problem, fit.estimates).values
        return fit_at(values), problem.chi_square(fit.estimates) - problem.chi_square(values)
