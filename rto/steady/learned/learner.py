"""Fit the model's parameters and the GPs on its residuals in turn."""

from contextlib import suppress

from rto.errors import SolveError
from rto.learning.fit import GpFit, GpFitter, LearnedState
from rto.solve.deadline import Deadline
from rto.solve.steady_model import SteadyModel
from rto.solve.unit_predictor import UnitPredictor
from rto.steady.learned.calibration import Calibration, CalibrationFit


class Learner:
    def __init__(self, steady: SteadyModel) -> None:
        predictor = UnitPredictor(steady)
        self._calibration, self._fitter = Calibration(steady, predictor), GpFitter(steady, predictor)
        self.interactions, self.capacity = predictor.interactions, self._fitter.capacity

    def learn(self, state: LearnedState, feedback: float, deadline: Deadline) -> GpFit:
        """Brings `state` up to date with its newest training point. Raises SolveError."""
        fit = self._starting_fit(state)
        gp = self._fitter.fit(state, fit.points[-1], fit.errors, feedback, deadline)
        precision = gp.posterior.precision / gp.scale[:, None, None] ** 2
        fit, fall = self._calibration.improved(fit, state.history.points, gp.level, precision, deadline)
        if fall:  # of χ². A large one may have left other hyperparameters the likeliest
            gp = gp.with_residuals(fit.points[-1].parameters, fit.errors, fall > 2 * len(fit.estimates))
        state.estimates = fit.estimates
        return gp.matching_newest()

    def _starting_fit(self, state: LearnedState) -> CalibrationFit:
        """The last estimates, or else the newest point's own, without the points that those cannot fit."""
        history, calibration = state.history, self._calibration
        if state.estimates is not None:
            with suppress(SolveError):
                return calibration.at(state.estimates, history.points)
        estimates, kept = history.points[-1].point.parameters[calibration.positions], []
        for each in history.points[:-1]:
            with suppress(SolveError):
                calibration.at(estimates, [each])
                kept.append(each)
        history.points = [*kept, history.points[-1]]
        return calibration.at(estimates, history.points)
