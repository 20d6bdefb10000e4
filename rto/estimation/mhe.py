"""States, parameters and offsets from a plant in motion: the moving-horizon estimator (MHE).

It is a bounded least squares over a window, with a Kalman filter's arrival cost, solved by
Gauss-Newton steps on multiple shooting.
"""

import math
from dataclasses import dataclass

import numpy as np

from rto.errors import SolveError
from rto.estimation.measurement_window import MeasurementWindow
from rto.estimation.mhe_tuning import MheTuning
from rto.estimation.response import ModelResponse
from rto.estimation.smoother import NodeJacobian, Smoother
from rto.model.augmented_model import AugmentedModel
from rto.model.scaling import magnitudes
from rto.solve.deadline import Deadline
from rto.solve.motion import Motion
from rto.vectors import Data, Matrix, Packed, Vector

_STEP_TOLERANCE, _LONGEST_STEP = 0.02, 1.0  # of each variable's scale
_MOST_STEPS, _ROBUST_STEPS = 20, 3
_ELEMENTS = 8  # for a window and a period
_NEWEST_ERROR = 0.15  # its weight in their running mean
_TO_REST = 0.25 * 2.0 ** np.arange(7)  # in spans
_FAILURE = (
    "The states could not be estimated from the readings. Check the model, and give each "
    "measurement its noise and each estimated parameter a min and a max."
)


class MheState(Data):
    """A node is the estimated vector and then the algebraics. There is one at each knot so far."""

    window: MeasurementWindow
    arrival: Packed
    covariance: Packed
    nodes: Packed
    prediction_errors: Packed  # the mean square by which each limit was not as predicted


@dataclass(frozen=True)
class StateEstimate:
    """The plant now, in the file's units. The watched rows are the measurements, then each limit's excess."""

    unknowns: Vector  # the states, then the algebraics
    inputs: Vector  # of the augmented model, with the estimated parameters and errors
    estimates: Vector  # the states, then the estimated parameters and errors: the rows of `covariance`
    covariance: Matrix
    watched: Vector
    watched_std: Vector
    limit_std: Vector  # how wrong each limit may be by the next estimate

    @property
    def std(self) -> Vector:
        return np.sqrt(np.maximum(np.diag(self.covariance), 0.0))


@dataclass
class MovingHorizonEstimator:
    """The MHE. It remembers nothing outside its MheState."""

    augmented: AugmentedModel
    response: ModelResponse
    tuning: MheTuning
    horizon: float  # seconds that it looks back
    period: float  # seconds between estimates
    sample: float  # seconds between readings

    def __post_init__(self) -> None:
        augmented = self.augmented
        self._varied = np.append(augmented.estimated_places, augmented.places(augmented.errors))
        self._motion = Motion(augmented, augmented.watched, self._varied, self.response.scales.unknowns)
        self._outputs, self._size = augmented.outputs.numel(), len(self.tuning.scale)
        self._longest = self.sample * math.ceil((self.horizon + self.period) / _ELEMENTS / self.sample)
        disturbances = magnitudes(augmented.model.start_conditions[:-1])
        self.thresholds = np.append(
            1e-3 * augmented.space.scale, 0.02 * disturbances
        )  # changes of the inputs

    def start(self, time: float, unknowns: Vector, inputs: Vector, std: Vector | None = None) -> MheState:
        """For a first sample at that time, which gets a short element of its own."""
        count, augmented = self.augmented.state_count, self.augmented
        estimates = np.append(unknowns[:count], inputs[self._varied])
        return MheState(
            window=MeasurementWindow.starting(time - 1e-4 * self.sample, len(self.thresholds), self._outputs),
            arrival=estimates,
            covariance=np.diag((self.tuning.start_std if std is None else std) ** 2),
            nodes=np.append(estimates, unknowns[count:])[None],
            prediction_errors=np.zeros(augmented.economics.numel() - 1),
        )

    def last(self, state: MheState, inputs: Vector) -> tuple[Vector, Vector]:
        """The unknowns and the inputs as the latest estimate left them."""
        unknowns, inputs = self._unknowns(state.nodes)[-1], inputs.copy()
        inputs[self._varied] = state.nodes[-1, self.augmented.state_count : self._size]
        return unknowns, inputs

    def update(self, state: MheState, inputs: Vector, deadline: Deadline) -> tuple[MheState, StateEstimate]:
        """With the samples that its window has gathered. `inputs` holds the constants. Raises SolveError."""
        try:
            return self._update(state, inputs, deadline)
        except (np.linalg.LinAlgError, ValueError, RuntimeError):
            raise SolveError(_FAILURE) from None

    def with_gains(self, state: MheState, errors: Vector, setpoints: Vector) -> MheState:
        """With those errors in the set points' gains, offset so that nothing changes at `setpoints`."""
        count, size = len(self.augmented.with_gain_error), self._size
        gains, shifts = slice(size - count, size), slice(size - 2 * count, size - count)
        if not count:
            return state
        rows = np.vstack([np.pad(state.arrival, (0, state.nodes.shape[1] - size)), state.nodes])
        change = np.clip(errors, self.tuning.lower[gains], self.tuning.upper[gains]) - rows[:, gains]
        rows[:, gains] += change
        rows[:, shifts] -= change * (setpoints - self.augmented.model.start_setpoints)
        return state.model_copy(update={"arrival": rows[0, :size], "nodes": rows[1:]})

    def at_rest(self, estimate: StateEstimate, inputs: Vector) -> Vector:
        """The watched rows once the plant has settled under those inputs. Raises SolveError."""
        return np.asarray(self._motion.watch(*self._to_rest(estimate, inputs))[-1, -1])

    def at_rest_with_std(self, estimate: StateEstimate, inputs: Vector) -> tuple[Vector, Vector]:
        points, rows = self._to_rest(estimate, inputs)
        jacobian = self._motion.tangent(points, rows).by_constants()[-1, -1]
        return self._motion.watch(points, rows)[-1, -1], _propagated_std(jacobian, estimate.covariance)

    def _to_rest(self, estimate: StateEstimate, inputs: Vector) -> tuple[Matrix, Matrix]:
        rows = np.tile(inputs, (len(_TO_REST), 1))
        rows[:, self.augmented.length_index] = _TO_REST * self.response.span
        return self._motion.run(estimate.unknowns, rows), rows

    def _update(self, state: MheState, given: Vector, deadline: Deadline) -> tuple[MheState, StateEstimate]:
        tuning, size, limits = self.tuning, self._size, slice(self._outputs, None)
        window = state.window.closed(self._longest, self.thresholds)
        inputs = window.model_inputs(self.augmented, given)
        nodes, step, smoother, predicted, now = self._gauss_newton(state, window, inputs, deadline)
        oldest = max(int(np.searchsorted(window.knots, window.knots[-1] - self.horizon * (1 - 1e-9))) - 1, 0)
        shift, arrival_covariance = smoother.filtered(oldest)
        arrival = np.clip(nodes[oldest, :size] + shift, tuning.lower, tuning.upper)
        nodes[:, :size] += step
        errors = state.prediction_errors
        if len(state.nodes) > 1:  # the first guess is no prediction
            errors = errors + _NEWEST_ERROR * ((now - predicted)[limits] ** 2 - errors)
        later = MheState(
            window=window.since(oldest),
            arrival=arrival,
            covariance=arrival_covariance,
            nodes=nodes[oldest:],
            prediction_errors=errors,
        )
        unknowns, inputs = self.last(later, inputs[-1])
        _, covariance = smoother.filtered(len(nodes) - 1)
        std = _propagated_std(self._motion.jacobian_at(unknowns, inputs), covariance)
        if not np.isfinite([*now, *std]).all():
            raise SolveError(_FAILURE)
        limit_std = np.sqrt(std[limits] ** 2 + errors)
        return later, StateEstimate(unknowns, inputs, nodes[-1, :size], covariance, now, std, limit_std)

    def _gauss_newton(
        self, state: MheState, window: MeasurementWindow, inputs: Matrix, deadline: Deadline
    ) -> tuple[Matrix, Matrix, Smoother, Vector, Vector]:
        """The nodes, their last step and its smoother, and the watched rows as predicted and as estimated."""
        tuning, size, count = self.tuning, self._size, self.augmented.state_count
        means, elements, known = window.means(), len(inputs), len(state.nodes)
        nodes = state.nodes[np.minimum(np.arange(elements + 1), known - 1)]
        is_given = (np.arange(elements) < known).astype(float)
        lengths = np.append(np.diff(window.knots), 0.0).clip(max=10 * self.response.span)
        usual_noise = noise = lengths[:, None] * tuning.process_noise
        transitions = np.tile(np.eye(size), (elements, 1, 1))
        predicted, share, last_step = None, 1.0, np.zeros(size)
        for iteration in range(_MOST_STEPS):
            deadline.check()
            inputs[:, self._varied] = nodes[:-1, count:size]
            points = self._motion.run(self._unknowns(nodes[:-1]), inputs, is_given)
            watched = self._motion.watch(points, inputs)
            if predicted is None:  # the new nodes follow the model from the last estimate
                predicted, nodes[known:, :count] = watched[-1, -1], points[known - 1 :, -1, :count]
                is_given[:] = 1.0
            nodes[1:, size:] = points[:, -1, count:]
            transitions[:, :count], jacobian = self._motion.tangent(points, inputs).steps()
            here = nodes[:, :size]
            defects = np.hstack([points[:, -1, :count], nodes[:-1, count:size]]) - here[1:]
            is_robust = iteration < _ROBUST_STEPS  # after that the weights stand, or the steps could cycle
            noise = usual_noise if is_robust else noise
            smoother = Smoother(state.arrival - here[0], state.covariance, transitions, defects, noise)
            readings = NodeJacobian(means.elements, means.of(jacobian)), means.values - means.of(watched)
            if is_robust:
                declared = tuning.variances(means.names, means.counts)
                noise, variances = smoother.read_robustly(*readings, declared, tuning.widens)
            else:
                smoother.read(*readings, variances)
            step = smoother.path(tuning.lower - here, tuning.upper - here, tuning.scale)
            # Large residuals make full steps overshoot.
            share /= 2 if np.sum(step * last_step / tuning.scale**2) < 0 and not is_robust else 1
            last_step = step = share * step
            length = np.abs(step / tuning.scale).max()
            if not np.isfinite(length):
                break
            if length <= _STEP_TOLERANCE * (1 + iteration):
                return nodes, step, smoother, predicted, watched[-1, -1] + jacobian[-1, -1] @ step[-2]
            nodes[:, :size] += step * min(1.0, _LONGEST_STEP * 2**iteration / length)
        raise SolveError(_FAILURE)

    def _unknowns(self, nodes: Matrix) -> Matrix:
        return np.hstack([nodes[:, : self.augmented.state_count], nodes[:, self._size :]])


def _propagated_std(jacobian: Matrix, covariance: Matrix) -> Vector:
    return np.asarray(np.sqrt(np.maximum(np.sum(jacobian @ covariance * jacobian, axis=1), 0.0)))
