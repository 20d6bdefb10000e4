"""The dynamic model against a plant in motion, by single shooting through each span."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from rto.errors import InputError, SolveError
from rto.estimation.offline.regression import FitReadings, HistoryProblem, last_of, meters_of, parameters_of
from rto.estimation.offline.spans import Span
from rto.model.augmented_model import AugmentedModel
from rto.model.model import Model
from rto.model.scaling import magnitudes
from rto.model.undefined import explain_undefined
from rto.solve.fit import Prior
from rto.solve.integrator import at_rest
from rto.solve.motion import Motion
from rto.solve.tangents import POINTS
from rto.vectors import Matrix, Vector

_ACCURACY = 1e-9
_MOST_ELEMENTS, _MOST_WORK = 3000, 20_000_000  # of all spans, and the same times the unknowns' square
_LEAST_ELEMENTS = 60  # of one


class DynamicProblem(HistoryProblem):
    """The unknowns are the estimated parameters, and then the `free` states at the start of each span.

    A free state is drawn faintly to its first guess, unless it has `free_start`. With `from_rest` that guess,
    and the start of every other state, is the steady state under the span's first inputs.
    With `own_clocks`, the model's time counts from the start of each span.
    """

    def __init__(
        self, model: Model, spans: Sequence[Span], free: list[str], from_rest: bool, own_clocks: bool
    ) -> None:
        self._model, self.spans, self.free = model, spans, free
        self._augmented = augmented = AugmentedModel(model)
        self._free = [model.unknowns.index(name) for name in free]
        most = min(_MOST_ELEMENTS, _MOST_WORK // (10 * len(model.unknowns) ** 2))
        total = sum(len(span.times) for span in spans)
        records = [
            span.record(max(most * len(span.times) // total, _LEAST_ELEMENTS), len(model.measurements))
            for span in spans
        ]
        self._means = [record.means() for record in records]
        self._inputs = [record.model_inputs(augmented, augmented.start_inputs) for record in records]
        times = []
        for span, record, means, inputs in zip(spans, records, self._means, self._inputs, strict=True):
            inputs[:, augmented.time_index] = record.knots[:-1].clip(0) + (0 if own_clocks else span.times[0])
            # The weights that interpolate a value interpolate time too.
            within = np.diff(record.knots)[means.elements] * (means.weights @ POINTS)
            times.append(span.times[0] + (record.knots[means.elements] + within))
        self._starts = np.array([self._first_guess(inputs[0], from_rest) for inputs in self._inputs])
        self._span_numbers = np.repeat(np.arange(len(spans)), [len(means.values) for means in self._means])
        _, names, _, values, counts = map(np.concatenate, zip(*self._means, strict=True))
        self.readings = FitReadings(np.concatenate(times), names, values, np.zeros(len(values)), counts)
        self.meters = meters_of(model, self.readings)
        self.is_late = np.concatenate([last_of(means.elements) for means in self._means])
        self._last: tuple[Vector, list[tuple[Matrix, Matrix]]] = np.full(1, np.nan), []
        self._set_up_the_unknowns()

    def predict(self, values: Vector) -> Vector:
        runs = zip(self._means, self._run(values), strict=True)
        return np.concatenate([means.of(self._motion.watch(*run)) for means, run in runs])

    def jacobian(self, values: Vector) -> Matrix:
        count, fitted, free = self._augmented.state_count, len(self._augmented.estimated), len(self._free)
        jacobian = np.zeros((len(self._span_numbers), len(values)))
        for number, (means, run) in enumerate(zip(self._means, self._run(values), strict=True)):
            own, rows = means.of(self._motion.tangent(*run).by_constants()), self._span_numbers == number
            jacobian[rows, :fitted] = own[:, count:]
            jacobian[rows, fitted + number * free : fitted + (number + 1) * free] = own[:, self._free]
        return jacobian

    def _run(self, values: Vector) -> list[tuple[Matrix, Matrix]]:
        """For each span, the unknowns at its points and its inputs."""
        if not np.array_equal(values, self._last[0]):
            parameters, firsts = np.split(values, [len(self._augmented.estimated)])
            starts, runs = self._starts.copy(), []
            starts[:, self._free] = firsts.reshape(len(starts), -1)
            for start, inputs in zip(starts, (each.copy() for each in self._inputs), strict=True):
                inputs[:, self._augmented.estimated_places] = parameters
                runs.append((self._motion.run(start, inputs), inputs))
            self._last = values.copy(), runs
        return self._last[1]

    def _arguments(self, inputs: Vector, guess: Vector) -> list[Vector]:
        augmented = self._augmented
        conditions = inputs[augmented.disturbances.start : augmented.length_index]
        return [inputs[augmented.setpoints], guess, inputs[augmented.parameters], conditions]

    def _first_guess(self, inputs: Vector, from_rest: bool) -> Vector:
        guess = self._model.start_unknowns()
        with suppress(InputError, SolveError):
            return at_rest(self._model, self._arguments(inputs, guess)) if from_rest else guess
        return guess

    def _set_up_the_unknowns(self) -> None:
        model, augmented, readings = self._model, self._augmented, self.readings
        sizes, is_free = np.abs(self._starts).max(axis=0), np.isin(model.unknowns, self.free)
        for column, name in enumerate(model.measurements):
            if name in model.states and (readings.names == column).any():
                index = model.unknowns.index(name)
                sizes[index] = max(sizes[index], np.median(np.abs(readings.values[readings.names == column])))
                for number, start in enumerate(self._starts if is_free[index] else ()):
                    first = readings.values[(readings.names == column) & (self._span_numbers == number)][:3]
                    start[index] = np.median(first) if len(first) else start[index]
        lower, upper = model.unknown_bounds
        self._starts = np.clip(self._starts, lower, upper)
        fitted = augmented.estimated_places
        self._motion = Motion(augmented, augmented.outputs, fitted, magnitudes(sizes), _ACCURACY)
        start = np.append(augmented.start_inputs[fitted], self._starts[:, self._free])
        try:
            runs = self._run(start)
            self.predict(start)
        except SolveError as error:
            cause = explain_undefined(model, *self._arguments(self._inputs[0][0], self._starts[0]))
            raise SolveError(cause or f"{error} Check the units of the file's inputs too.") from None
        reached = np.max([np.abs(points).max(axis=(0, 1)) for points, _ in runs], axis=0)
        sizes = magnitudes(np.maximum(sizes, reached))[self._free]
        jacobian = self.jacobian(start)[:, : len(fitted)] / self.meters.scale[readings.names, None]
        prior_std = np.where([model.states[name].free_start for name in self.free], np.inf, sizes)
        of_states = np.tile([prior_std, lower[self._free], upper[self._free], sizes], len(self.spans))
        self.unknowns = Prior(start, *np.hstack([parameters_of(model, jacobian)[1:], of_states]))
