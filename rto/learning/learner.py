"""Fit the model's parameters and the GPs on its residuals in turn, to all the training points."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from pydantic import Field

from rto.errors import SolveError, listed
from rto.estimation.parameters import ParameterEstimator
from rto.learning.change_detection import ChangeDetector
from rto.learning.layout import OWN, GpLayout, LayoutBuilder, input_names
from rto.learning.posterior import Evidence, GpData, Posterior
from rto.learning.training_set import TrainingPoint, TrainingSet
from rto.learning.tuning import TUNING
from rto.model.scaling import magnitudes
from rto.solve.deadline import Deadline
from rto.solve.fit import FitProblem, GaussNewton, active_set_step, remembering
from rto.solve.steady_model import Point, SteadyModel
from rto.solve.unit_predictor import UnitPredictor
from rto.vectors import Data, Matrix, Vector


class LearnedState(Data):
    """All that is kept from one fit to the next."""

    history: TrainingSet = Field(default_factory=TrainingSet)
    estimates: Vector | None = None  # of the model's parameters
    adopted: dict[str, list[str]] = Field(default_factory=dict)  # by measurement, inputs that the data added
    is_wide: bool = False  # whether the model's structure has been given up


@dataclass(frozen=True)
class GpFit:
    """The posterior takes `scaled` inputs, and gives `(residual - level) / scale`. So are the stds scaled."""

    parameters: Vector  # of the model whose residuals these are
    layout: GpLayout
    posterior: Posterior
    centre: Vector  # the newest point's set points, measurements and disturbances
    weights: Matrix  # (measurements, slots): factors on the inputs
    level: Vector  # (measurements,), as are those below
    scale: Vector
    noise_std: Vector  # of one more steady state
    averaged_std: Vector  # of the mean of a stay as long as the present one
    wander_std: Vector  # of what the plant shifts by until the next, measured disturbances included
    has_changed: bool
    findings: str  # sentences for the operator, each followed by a space

    def scaled(self, inputs: Vector) -> Matrix:
        return (inputs - self.centre)[self.layout.index] * self.weights

    def with_residuals(self, parameters: Vector, residuals: Matrix, resample: bool) -> "GpFit":
        """After a new fit of the parameters. The hyperparameters are kept unless `resample`."""
        data = replace(self.posterior.data, residuals=(residuals - self.level[:, None]) / self.scale[:, None])
        samples = Evidence.of(data).resampled() if resample else self.posterior.samples
        return replace(self, parameters=parameters, posterior=Posterior(data, samples))

    def matching_newest(self) -> "GpFit":
        """ISOPE's condition on values: shifted to match the newest point, to within its noise."""
        data = self.posterior.data
        misfit = data.residuals[:, -1] - self.posterior.expansion(data.inputs[:, -1], 0)[0]
        noise = TUNING.match_stds * np.sqrt(np.maximum(data.noise[:, -1] - TUNING.min_noise**2, 0))
        return replace(self, level=self.level + self.scale * (misfit - np.clip(misfit, -noise, noise)))


class _Calibration(NamedTuple):
    estimates: Vector
    states: list[Point]  # the units' steady state at each training point
    residuals: Matrix  # (measurements, points)


class Learner:
    def __init__(self, steady: SteadyModel) -> None:
        self._predictor, estimator = UnitPredictor(steady), ParameterEstimator(steady)
        self._positions, self._prior = estimator.positions, estimator.prior
        self._fitter = _GpFitter(steady, self._predictor)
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
        solver = GaussNewton(
            active_set_step, TUNING.max_calibration_steps, TUNING.step_lengths, is_negligible, deadline
        )
        values = solver(problem, fit.estimates).values
        return fit_at(values), problem.chi_square(fit.estimates) - problem.chi_square(values)


class _GpFitter:
    """Fits the GPs to the residuals that the model leaves. `capacity` is how many training points to keep."""

    def __init__(self, steady: SteadyModel, predictor: UnitPredictor) -> None:
        self._steady, self._predictor = steady, predictor
        gains = predictor.setpoint_jacobian(steady.start, steady.outputs(steady.start))
        self._layouts = LayoutBuilder(predictor.interactions, np.abs(gains) * steady.space.scale)
        widest = self._layouts.build({}).kinds[..., OWN].sum(1).max()
        self.capacity = int(np.clip(TUNING.points_per_input * widest, TUNING.min_points, TUNING.max_points))

    def fit(
        self, state: LearnedState, newest: Point, residuals: Matrix, feedback: float, deadline: Deadline
    ) -> GpFit:
        """Notes in `state` any input that it adopts, and any change of the plant.

        `residuals` (measurements, points) are the readings less the units' predictions, in the plant's units.
        `newest` is the units' steady state at the last point. `feedback`, up to 1, is how far a residual may
        depend on other measurements.
        """
        steady, history = self._steady, state.history
        inputs = np.array([each.inputs for each in history.points])
        measured = slice(len(steady.space.names), len(steady.space.names) + len(residuals))
        declared = [steady.space.scale, steady.scales.outputs, magnitudes(steady.start.conditions[:-1])]
        # A measured input that has moved much for a small move would move more for a full swing.
        ranges = np.ptp(inputs, axis=0)
        extent = float(np.clip(np.max(ranges[: measured.start] / steady.space.scale), 0.05, 1))
        ranges[measured] /= extent
        input_scales = np.maximum(np.concatenate(declared), ranges)
        steps, level = inputs - inputs[-1], residuals[:, -1]
        least_scale = np.ptp(residuals, axis=1) / extent
        scale, noise = self._scale_and_noise(history, newest, input_scales, least_scale)
        noise_std = _std_of_mean(history, noise, scale, 1)
        drift_rate = np.maximum(TUNING.unseen_drift * noise_std, history.drift_rate(steady.space) / scale)
        input_scales[measured] /= feedback

        def data_for(layout: GpLayout) -> GpData:
            return GpData(
                steps[:, layout.index].swapaxes(0, 1) * layout.weights(input_scales)[:, None],
                layout.kinds,
                (residuals - level[:, None]) / scale[:, None],
                noise,
                np.array([each.staleness for each in history.points]).T / scale[:, None] ** 2,
                history.ages,
                drift_rate,
            )

        layout = self._layouts.build(state.adopted, state.is_wide)
        detector = ChangeDetector(data_for(layout), layout, steps / input_scales)
        if findings := self._adopt(state, detector.missing_inputs()):
            layout = self._layouts.build(state.adopted, state.is_wide)
            detector = ChangeDetector(data_for(layout), layout, steps / input_scales)
        if change := detector.change():
            history.outdate(change.first_new, (change.sizes * scale) ** 2)
            names = listed(np.array(list(steady.model.measurements))[change.noticed].tolist())
            findings += f"The plant has changed, as seen in {names}, so older steady states count for less. "
        deadline.check()
        data = data_for(layout)
        return GpFit(
            newest.parameters,
            layout,
            Posterior(data, (Evidence.of(data) if change else detector.evidence).resampled()),
            inputs[-1],
            layout.weights(input_scales),
            level,
            scale,
            noise_std,
            averaged_std=_std_of_mean(history, noise, scale, np.clip(history.points[-1].count / 8, 1, 4)),
            wander_std=np.sqrt(history.wander_variance + history.disturbance_variance) / scale,
            has_changed=bool(change),
            findings=findings,
        )

    def _scale_and_noise(
        self, history: TrainingSet, newest: Point, input_scales: Vector, least_scale: Vector
    ) -> tuple[Vector, Matrix]:
        """A residual is likely in proportion to how far the fitted unit's inputs can move its output."""
        outputs, usual = history.points[-1].outputs, self._steady.scales.outputs
        by_measured = self._predictor.jacobians(newest, outputs)[1]
        gains = np.hstack([self._predictor.setpoint_jacobian(newest, outputs), by_measured])
        swings = np.linalg.norm(gains * input_scales[: gains.shape[1]], axis=1)
        scale = np.maximum(np.clip(swings, usual, 30 * usual), least_scale)
        variances = np.array([each.variance for each in history.points]).T
        # The noise of a measured input passes through the unit's gain into its residual.
        return scale, (variances + by_measured**2 @ variances) / scale[:, None] ** 2 + TUNING.min_noise**2

    def _adopt(self, state: LearnedState, missing: dict[int, int]) -> str:
        outputs, inputs = list(self._steady.model.measurements), input_names(self._steady.model)
        for row, column in missing.items():
            state.adopted.setdefault(outputs[row], []).append(inputs[column])
        found = listed(f"{inputs[column]} on {outputs[row]}" for row, column in missing.items())
        return f"The data show an effect of {found} that the model lacks. " if missing else ""


def _std_of_mean(history: TrainingSet, noise: Matrix, scale: Vector, count: float) -> Vector:
    """Of that many steady states. Averaging lessens the noise, but not the wander."""
    single = np.median((noise - TUNING.min_noise**2) * [each.count for each in history.points], axis=1)
    return np.asarray(np.sqrt(single / count + history.wander_variance / scale**2 + TUNING.min_noise**2))
