"""States, parameters and offsets from a plant in motion: the moving-horizon estimator (MHE).

It is a bounded least squares over a window, with a Kalman filter's arrival cost, solved by
Gauss-Newton steps on multiple shooting.
"""

import math
from dataclasses import dataclass

import casadi
import numpy as np

from rto.errors import SolveError
from rto.estimation.measurement_window import MeasurementWindow
from rto.estimation.mhe_tuning import MheTuning
from rto.estimation.response import ModelResponse
from rto.estimation.smoother import NodeJacobian, Smoother
from rto.model.augmented_model import AugmentedModel
from rto.model.scaling import SetpointSpace, magnitudes
from rto.solve.deadline import Deadline
from rto.solve.motion import Motion
from rto.vectors import Data, Matrix, Packed, Vector

_SETTLED, _LONGEST_STEP = 0.02, 1.0  # of each variable's scale
_MOST_STEPS, _ROBUST_STEPS = 20, 3
_ELEMENTS = 8  # for a window and a period
_NEWEST_ERROR = 0.15  # its weight in their running mean
_TO_REST = 0.25 * 2.0 ** np.arange(7)  # in spans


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


class MovingHorizonEstimator:
    """The MHE. It remembers nothing outside its MheState.

    `window` is how far back it looks, `period` the time between estimates, and `sample` that between
    readings. All are in seconds.
    """

    def __init__(
        self,
        augmented: AugmentedModel,
        response: ModelResponse,
        tuning: MheTuning,
        window: float,
        period: float,
        sample: float,
    ) -> None:
        self.augmented, self.tuning, self._response, self._window, self._sample = (
            augmented,
            tuning,
            response,
            window,
            sample,
        )
        self._varied = np.append(augmented.estimated_places, augmented.places(augmented.errors))
        watched = casadi.vertcat(augmented.outputs, augmented.economics[1:, 0])
        self._motion = Motion(augmented, watched, self._varied, response.scales.unknowns)
        self._outputs, self._size = augmented.outputs.numel(), len(tuning.scale)
        self._longest = sample * math.ceil((window + period) / _ELEMENTS / sample)
        model = augmented.model
        self.notable = np.append(
            1e-3 * SetpointSpace.of(model.setpoints).scale, 0.02 * magnitudes(model.start_conditions[:-1])
        )

    def start(self, time: float, unknowns: Vector, inputs: Vector, std: Vector | None = None) -> MheState:
        """For a first sample at that time, which gets a short element of its own."""
        count, augmented = self.augmented.state_count, self.augmented
        estimates = np.append(unknowns[:count], inputs[self._varied])
        return MheState(
            window=MeasurementWindow.starting(time - 1e-4 * self._sample, len(self.notable), self._outputs),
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
            raise self._failure() from None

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
        watched: Vector = self._motion.watch(*self._to_rest(estimate, inputs))[-1, -1]
        return watched

    def at_rest_with_std(self, estimate: StateEstimate, inputs: Vector) -> tuple[Vector, Vector]:
        way = self._to_rest(estimate, inputs)
        jacobian = self._motion.tangent(*way).by_constants()[-1, -1]
        return self._motion.watch(*way)[-1, -1], _deviations(jacobian, estimate.covariance)

    def _to_rest(self, estimate: StateEstimate, inputs: Vector) -> tuple[Matrix, Matrix]:
        rows = np.tile(inputs, (len(_TO_REST), 1))
        rows[:, self.augmented.length_index] = _TO_REST * self._response.span
        return self._motion.run(estimate.unknowns, rows), rows

    def _update(
        self, state: MheState, constants: Vector, deadline: Deadline
    ) -> tuple[MheState, StateEstimate]:
        augmented, tuning, size, count = self.augmented, self.tuning, self._size, self.augmented.state_count
        window = state.window.closed(self._longest, self.notable)
        seen, inputs, known = window.seen(), window.model_inputs(augmented, constants), len(state.nodes)
        elements = len(inputs)
        nodes = state.nodes[np.minimum(np.arange(elements + 1), known - 1)]
        is_given = (np.arange(elements) < known).astype(float)
        usual = noises = (
            np.append(np.diff(window.knots), 0.0)[:, None].clip(max=10 * self._response.span)
            * tuning.diffusion
        )
        steps = np.tile(np.eye(size), (elements, 1, 1))
        predicted, share, before = None, 1.0, np.zeros(size)
        for attempt in range(_MOST_STEPS):
            deadline.check()
            inputs[:, self._varied] = nodes[:-1, count:size]
            points = self._motion.run(self._unknowns(nodes[:-1]), inputs, is_given)
            watched = self._motion.watch(points, inputs)
            if predicted is None:  # the new nodes follow the model from the last estimate
                predicted, nodes[known:, :count] = watched[-1, -1], points[known - 1 :, -1, :count]
                is_given[:] = 1.0
            nodes[1:, size:] = points[:, -1, count:]
            steps[:, :count], jacobian = self._motion.tangent(points, inputs).steps()
            ends = np.hstack([points[:, -1, :count], nodes[:-1, count:size]])
            here = nodes[:, :size]
            is_robust = attempt < _ROBUST_STEPS  # after that the weights stand, or the steps could go round
            noises = usual if is_robust else noises
            smoother = Smoother(state.arrival - here[0], state.covariance, steps, ends - here[1:], noises)
            readings = NodeJacobian(seen.elements, seen.of(jacobian)), seen.values - seen.of(watched)
            if is_robust:
                given = tuning.variances(seen.names, seen.counts)
                noises, variances = smoother.read_robustly(*readings, given, tuning.widens)
            else:
                smoother.read(*readings, variances)
            change = smoother.path(tuning.lower - here, tuning.upper - here, tuning.scale)
            # A large misfit makes full steps overshoot.
            share /= 2 if np.sum(change * before / tuning.scale**2) < 0 and not is_robust else 1
            before = change = share * change
            length = np.abs(change / tuning.scale).max()
            if not np.isfinite(length):
                break
            if length <= _SETTLED * (1 + attempt):
                return self._concluded(
                    state, window, inputs[-1], nodes, change, smoother, predicted, watched, jacobian
                )
            nodes[:, :size] += change * min(1.0, _LONGEST_STEP * 2**attempt / length)
        raise self._failure()

    def _concluded(
        self,
        state: MheState,
        window: MeasurementWindow,
        inputs: Vector,
        nodes: Matrix,
        change: Matrix,
        smoother: Smoother,
        predicted: Vector,
        watched: Matrix,
        jacobian: Matrix,
    ) -> tuple[MheState, StateEstimate]:
        tuning, size, limits = self.tuning, self._size, slice(self._outputs, None)
        oldest = max(int(np.searchsorted(window.knots, window.knots[-1] - self._window * (1 - 1e-9))) - 1, 0)
        shift, arrival_covariance = smoother.filtered(oldest)
        arrival = np.clip(nodes[oldest, :size] + shift, tuning.lower, tuning.upper)
        nodes[:, :size] += change
        now = watched[-1, -1] + jacobian[-1, -1] @ change[-2]
        covariance = smoother.filtered(len(nodes) - 1)[1]
        unknowns, inputs = self._unknowns(nodes)[-1], inputs.copy()
        inputs[self._varied] = nodes[-1, self.augmented.state_count : size]
        std = _deviations(self._motion.jacobian_at(unknowns, inputs), covariance)
        prediction_errors = state.prediction_errors
        if len(state.nodes) > 1:  # the first guess is no prediction
            prediction_errors = prediction_errors + _NEWEST_ERROR * (
                (now - predicted)[limits] ** 2 - prediction_errors
            )
        if not np.isfinite([*now, *std]).all():
            raise self._failure()
        estimate = StateEstimate(
            unknowns,
            inputs,
            nodes[-1, :size],
            covariance,
            now,
            std,
            np.sqrt(std[limits] ** 2 + prediction_errors),
        )
        later = MheState(
            window=window.since(oldest),
            arrival=arrival,
            covariance=arrival_covariance,
            nodes=nodes[oldest:],
            prediction_errors=prediction_errors,
        )
        return later, estimate

    def _unknowns(self, nodes: Matrix) -> Matrix:
        return np.hstack([nodes[:, : self.augmented.state_count], nodes[:, self._size :]])

    @staticmethod
    def _failure() -> SolveError:
        return SolveError(
            "The states could not be estimated from the readings. Check the model, and give each "
            "measurement its noise and each estimated parameter a min and a max."
        )


def _deviations(jacobian: Matrix, covariance: Matrix) -> Vector:
    return np.asarray(np.sqrt(np.maximum(np.sum(jacobian @ covariance * jacobian, axis=1), 0.0)))
