"""Fit the model's parameters and the GPs on its residuals in turn, to all the training points."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from rto.errors import SolveError
from rto.estimation.parameters import ParameterEstimator
from rto.learning.fit import GpFit, GpFitter, LearnedState
from rto.learning.training_set import TrainingPoint, TrainingSet
from rto.learning.tuning import TUNING
from rto.solve.deadline import Deadline
from rto.solve.fit import FitProblem, GaussNewton, remembering
from rto.solve.steady_model import Point, SteadyModel
from rto.solve.unit_predictor import UnitPredictor
from rto.vectors import Matrix, Vector


class _Calibration(NamedTuple):
    estimates: Vector
    states: list[Point]  # the units' steady state at each training point
    residuals: Matrix  # (measurements, points)


class Learner:
    def __init__(self, steady: SteadyModel) -> None:
        self._predictor, estimator = UnitPredictor(steady), ParameterEstimator(steady)
        self._positions, self._prior = estimator.positions, estimator.prior
        self._fitter = GpFitter(steady, self._predictor)
        self.interactions, self.capacity = self._predictor.interactions, self._fitter.capacity

    def learn(self, state: LearnedState, feedback: float, deadline: Deadline) -> GpFit:
        """Brings `state` up to date with its newest training point. Raises SolveError."""
        fit = self._start(state.history, state.estimates)
        gp = self._fitter.fit(state, fit.states[-1], fit.residuals, feedback, deadline)
        fit, fall = self._improved(fit, state.history.points, gp, deadline)
        if fall:  # of χ². A large one may have left other hyperparameters the likeliest
            gp = gp.with_residuals(fit.states[-1].parameters, fit.residuals, fall > 2 * len(fit.estimates))
        state.estimates = fit.estimates
        return gp.matching_newest()

    def _start(self, history: TrainingSet, estimates: Vector | None) -> _Calibration:
        """The last estimates, or else the newest point's own, without the points that those cannot fit."""
        if estimates is not None:
            with suppress(SolveError):
                return self._at(estimates, history.points)
        estimates, kept = history.points[-1].point.parameters[self._positions], []
        for each in history.points[:-1]:
            with suppress(SolveError):
                self._at(estimates, [each])
                kept.append(each)
        history.points = [*kept, history.points[-1]]
        return self._at(estimates, history.points)

    def _at(self, estimates: Vector, points: list[TrainingPoint]) -> _Calibration:
        """Each point keeps its own constants, since a price may have been another then. Raises SolveError."""
        states, residuals = [], []
        for each in points:
            parameters = each.point.parameters.copy()
            parameters[self._positions] = estimates
            state, predicted = self._predictor.predict(each.point.but(parameters=parameters), each.outputs)
            states.append(state)
            residuals.append(each.outputs - predicted)
        return _Calibration(estimates, states, np.array(residuals).T)

    def _improved(
        self, fit: _Calibration, points: list[TrainingPoint], gp: GpFit, deadline: Deadline
    ) -> tuple[_Calibration, float]:
        """Generalised least squares, which leaves the GPs least to explain. Also gives the fall of χ²."""
        if not self._positions:
            return fit, 0.0
        fit_at = remembering(lambda values: fit if values is fit.estimates else self._at(values, points))
        eigenvalues, axes = np.linalg.eigh(gp.posterior.precision / gp.scale[:, None, None] ** 2)
        whitening = np.sqrt(np.maximum(eigenvalues, 0.0))[..., None] * axes.swapaxes(1, 2)

        def residuals(values: Vector) -> Vector:
            return np.ravel(whitening @ (gp.level[:, None] - fit_at(values).residuals)[..., None])

        def jacobian(values: Vector) -> Matrix:
            pairs = zip(fit_at(values).states, points, strict=True)
            rows = [self._predictor.jacobians(at, each.outputs)[0][:, self._positions] for at, each in pairs]
            return np.asarray(whitening @ np.stack(rows, 1)).reshape(-1, len(values))

        def is_negligible(step: Vector, change: Vector) -> bool:
            return bool(step @ step + change @ change < TUNING.min_calibration_fall)

        newest = points[-1].point.parameters[self._positions]
        prior = self._prior._replace(mean=newest, std=TUNING.calibration_prior_share * self._prior.std)
        problem = FitProblem(residuals, jacobian, prior)
        solver = GaussNewton(TUNING.max_calibration_steps, TUNING.step_lengths, is_negligible, deadline)
        values = solver(problem, fit.estimates).values
        return fit_at(values), problem.chi_square(fit.estimates) - problem.chi_square(values)
