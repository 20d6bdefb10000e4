"""From the remembered steady states to the parameters, and to what is known of the error that they leave."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from pydantic import Field

from rto.errors import SolveError, listed
from rto.learning.change_detection import Suspicions
from rto.learning.layout import MOST_SUSPECTS, OWN, GpLayout, Layouts, input_names
from rto.learning.posterior import Evidence, GpData, Posterior
from rto.learning.training_set import TrainingSet
from rto.model.scaling import magnitudes
from rto.solve.deadline import Deadline
from rto.solve.steady_model import SteadyModel
from rto.solve.unit_predictor import UnitPredictor
from rto.steady.learned.calibration import Calibration, CalibrationFit
from rto.vectors import Data, Matrix, Vector

LEAST_NOISE = 1e-6  # of an error's scale
_LEAST_VISITS, _MOST_VISITS = 30, 120
_HIDDEN_CREEP = 0.05  # the drift that may go unseen in each steady state, as a share of its noise
_EXCUSED = 3.0  # standard deviations


class Knowledge(Data):
    history: TrainingSet = Field(default_factory=TrainingSet)
    estimates: Vector | None = None
    adopted: dict[str, list[str]] = Field(default_factory=dict)
    is_wide: bool = False  # whether the model's structure has been given up


@dataclass(frozen=True)
class GpFit:
    """The posterior takes `scaled` inputs, and its errors are `(error - level) / scale`."""

    parameters: Vector
    layout: GpLayout
    posterior: Posterior
    centre: Vector
    weights: Matrix
    level: Vector
    scale: Vector
    blur: Vector  # the standard deviation of what one more steady state would show by chance
    settled_blur: Vector  # and a stay like the present one
    wander: Vector  # and of what the plant shifts by until the next, measured disturbances included
    has_changed: bool
    news: str  # sentences on what was found out

    def scaled(self, inputs: Vector) -> Matrix:
        return (inputs - self.centre)[self.layout.index] * self.weights


class Learner:
    def __init__(self, steady: SteadyModel) -> None:
        self._steady = steady
        self._predictor = UnitPredictor(steady)
        self._calibration = Calibration(steady, self._predictor)
        self.interactions = self._predictor.interactions
        gains = self._predictor.setpoint_slopes(steady.start, steady.outputs(steady.start))
        self._layouts = Layouts(self.interactions, np.abs(gains) * steady.space.scale)
        widest = self._layouts.adopting({}).kinds[..., OWN].sum(1).max()
        self.can_widen = len(steady.space.names) <= MOST_SUSPECTS
        self.capacity = int(np.clip(3 * widest, _LEAST_VISITS, _MOST_VISITS))

    def learn(self, knowledge: Knowledge, feedback: float, deadline: Deadline) -> GpFit:
        """Brings `knowledge` up to date with its newest visit. Raises SolveError.

        `feedback`, up to 1, is how far the errors may depend on other measurements.
        """
        steady, history = self._steady, knowledge.history
        fit = self._starting_fit(knowledge)
        inputs = np.array([visit.inputs for visit in history.visits])
        declared = [steady.space.scale, steady.scales.outputs, magnitudes(steady.start.conditions[:-1])]
        # A measured input that has moved much for a small move would move more for a full swing.
        count, seen = len(steady.space.names), np.ptp(inputs, axis=0)
        extent = float(np.clip(np.max(seen[:count] / steady.space.scale), 0.05, 1))
        seen[count : count + len(fit.errors)] /= extent
        input_scales = np.maximum(np.concatenate(declared), seen)
        steps, level = inputs - inputs[-1], fit.errors[:, -1]
        scale, noise = self._scale_and_noise(history, fit, input_scales, extent)
        blur = _blur(history, noise, scale, 1)
        creep = np.maximum(_HIDDEN_CREEP * blur, history.creep(steady.space) / scale)
        input_scales[count : count + len(fit.errors)] /= feedback

        def sample_for(layout: GpLayout) -> GpData:
            return GpData(
                steps[:, layout.index].swapaxes(0, 1) * layout.weights(input_scales)[:, None],
                layout.kinds,
                (fit.errors - level[:, None]) / scale[:, None],
                noise,
                np.array([visit.staleness for visit in history.visits]).T / scale[:, None] ** 2,
                history.ages,
                creep,
            )

        layout = self._layouts.adopting(knowledge.adopted, knowledge.is_wide)
        suspicions = Suspicions(sample_for(layout), layout, steps / input_scales)
        if news := self._adopt(knowledge, suspicions.couplings()):
            layout = self._layouts.adopting(knowledge.adopted, knowledge.is_wide)
            suspicions = Suspicions(sample_for(layout), layout, steps / input_scales)
        if change := suspicions.change():
            history.outdate(change.first_new, (change.sizes * scale) ** 2)
            names = np.array(list(steady.model.measurements))[change.noticed].tolist()
            news += (
                f"The plant has changed, as seen in {listed(names)}, so older steady states count for less. "
            )
        deadline.check()
        sample = sample_for(layout)
        posterior = Posterior(sample, (Evidence.of(sample) if change else suspicions.evidence).likely())

        precision = posterior.precision / scale[:, None, None] ** 2
        fit, fall = self._calibration.improved(fit, history.visits, level, precision, deadline)
        if fall:
            sample = replace(sample, errors=(fit.errors - level[:, None]) / scale[:, None])
            is_much = fall > 2 * len(fit.estimates)
            posterior = Posterior(sample, Evidence.of(sample).likely() if is_much else posterior.hypotheses)
        knowledge.estimates, weights = fit.estimates, layout.weights(input_scales)
        parameters = fit.points[-1].parameters
        # ISOPE's condition on values: at the operating point the errors are matched, to within their noise.
        missed = sample.errors[:, -1] - posterior.expansion(sample.inputs[:, -1], 0)[0]
        excused = _EXCUSED * np.sqrt(np.maximum(noise[:, -1] - LEAST_NOISE**2, 0))
        level = level + scale * (missed - np.clip(missed, -excused, excused))
        stay = np.clip(history.visits[-1].count / 8, 1, 4)
        blurs = blur, _blur(history, noise, scale, stay), np.sqrt(history.wander + history.sway) / scale
        return GpFit(
            parameters, layout, posterior, inputs[-1], weights, level, scale, *blurs, bool(change), news
        )

    def _starting_fit(self, knowledge: Knowledge) -> CalibrationFit:
        """The last estimates, or else the newest visit's own, without the visits that those cannot fit."""
        history, calibration = knowledge.history, self._calibration
        if knowledge.estimates is not None:
            with suppress(SolveError):
                return calibration.at(knowledge.estimates, history.visits)
        estimates, kept = history.visits[-1].point.parameters[calibration.positions], []
        for visit in history.visits[:-1]:
            with suppress(SolveError):
                calibration.at(estimates, [visit])
                kept.append(visit)
        history.visits = [*kept, history.visits[-1]]
        return calibration.at(estimates, history.visits)

    def _scale_and_noise(
        self, history: TrainingSet, fit: CalibrationFit, input_scales: Vector, extent: float
    ) -> tuple[Vector, Matrix]:
        """An error is likely in proportion to how far the fitted unit's inputs can move its output."""
        point, outputs, usual = fit.points[-1], history.visits[-1].outputs, self._steady.scales.outputs
        by_measured = self._predictor.slopes(point, outputs)[1]
        gains = np.hstack([self._predictor.setpoint_slopes(point, outputs), by_measured])
        swings = np.linalg.norm(gains * input_scales[: gains.shape[1]], axis=1)
        seen = np.ptp(fit.errors, axis=1) / extent
        scale = np.maximum(np.clip(swings, usual, 30 * usual), seen)
        variances = np.array([visit.variance for visit in history.visits]).T
        # The noise of a measured input passes through the unit's gain into its error.
        return scale, (variances + by_measured**2 @ variances) / scale[:, None] ** 2 + LEAST_NOISE**2

    def _adopt(self, knowledge: Knowledge, couplings: dict[int, int]) -> str:
        model = self._steady.model
        outputs, inputs = list(model.measurements), input_names(model)
        for row, column in couplings.items():
            knowledge.adopted.setdefault(outputs[row], []).append(inputs[column])
        found = listed(f"{inputs[column]} on {outputs[row]}" for row, column in couplings.items())
        return f"The data show an effect of {found} that the model lacks. " if couplings else ""


def _blur(history: TrainingSet, noise: Matrix, scale: Vector, count: float) -> Vector:
    """Of the mean of that many steady states. Averaging lessens the noise, but not the wander."""
    singles = np.median((noise - LEAST_NOISE**2) * [visit.count for visit in history.visits], axis=1)
    blur: Vector = np.sqrt(singles / count + history.wander / scale**2 + LEAST_NOISE**2)
    return blur
