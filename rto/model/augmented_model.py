"""A model in motion, with offsets and other errors for an estimator to fit. Its times are seconds."""

from collections.abc import Callable
from dataclasses import replace

import casadi
import numpy as np

from rto.model.control_problem import Criteria, Term, TrajectoryLimit
from rto.model.dynamic_model import DynamicModel
from rto.model.model import Model
from rto.model.scaling import SetpointSpace
from rto.vectors import Indices, Matrix, Vector, column, symbols

# From the rates and outputs, the share of an added error that each takes, the states and the set points:
# those rows with errors, and the errors' weights.
Mismatch = Callable[[casadi.SX, casadi.SX, casadi.SX, casadi.SX], tuple[casadi.SX, casadi.SX]]


class AugmentedModel:
    """Each measurement has an offset. That of a state is added to its rate, and any other to its value.

    Each set point acts on the rates with an offset and an error in its gain, unless `mismatch` is given.
    `inputs` is one vector, which ends with the time and the length of an element. The slices tell its parts.
    `values` holds every variable, worked out from the measured ones with their offsets.
    `cushions` has a width for each min and then each max that the model keeps by itself, and otherwise zero.
    An added error fades within it, so that it takes no concentration below zero.
    """

    def __init__(
        self, model: Model, cushions: Matrix | None = None, mismatch: Mismatch | None = None
    ) -> None:
        self.model, self.state_count, self.space = model, len(model.states), SetpointSpace.of(model.setpoints)
        arguments = setpoints, self.unknowns, parameters, conditions = model.new_symbols()
        self.is_rate_offset = np.array([name in model.states for name in model.measurements], dtype=bool)
        self.natural_bounds: set[str] = set()
        self.with_gain_error = list(model.setpoints) if model.measurements and mismatch is None else []
        shares, weights, self.length = self._shares(cushions), symbols(0), symbols(1)
        offsets, shifts, gains = map(symbols, (len(model.measurements), *[len(self.with_gain_error)] * 2))

        self.residuals, self.outputs = model.residuals(*arguments), model.outputs(*arguments)
        if self.with_gain_error:
            effect = shifts + gains * (setpoints - model.start_setpoints)
            self.residuals += shares * casadi.jtimes(self.residuals, setpoints, effect)
        if mismatch is not None:
            weights = self._add(mismatch, shares, setpoints)
        for index, name in enumerate(model.measurements):
            if name in model.states:
                row = model.unknowns.index(name)
                self.residuals[row] += shares[row] * offsets[index]
            else:
                self.outputs[index] += offsets[index]
        self.values = model.as_measured(arguments, self.outputs, None)
        self.economics = model.economics(*arguments, self.outputs)
        self.watched = casadi.vertcat(self.outputs, self.economics[1:, 0])  # with the limits' excesses

        parts = [setpoints, parameters, column([offsets, shifts, gains]), weights, conditions[:-1, 0]]
        self.inputs = column([*parts, conditions[-1], self.length])
        ends = np.cumsum([0, *(part.numel() for part in parts)]).tolist()
        slices = map(slice, ends, ends[1:])
        self.setpoints, self.parameters, self.errors, self.weights, self.disturbances = slices
        self.time_index, self.length_index = ends[-1], ends[-1] + 1
        self.estimated = [n for n, entry in model.parameters.items() if entry.estimate and model.measurements]

    def criteria(self, dynamic: DynamicModel | None) -> Criteria:
        """Those of the file's horizon in this model's symbols. Without one, the steady cost is integrated.

        The paths are the model's limits, in their order.
        """
        if dynamic is None:
            term = Term(kind="integral", symbol=symbols(1), value=self.economics[0])
            criteria = Criteria(terms=[term], cost=term.symbol, sense=self.model.sense, totals=[], paths=[])
        else:
            criteria = dynamic.criteria_in(self.values)
        given = {path.name: path for path in dynamic.problem.paths if not path.is_bound} if dynamic else {}
        paths = [
            replace(given[limit.name], excess=excess)
            if limit.name in given
            else TrajectoryLimit(**vars(limit), excess=excess)
            for limit, excess in zip(self.model.limits, casadi.vertsplit(self.economics)[1:], strict=True)
        ]
        return replace(criteria, paths=paths)

    def places(self, part: slice) -> Indices:
        return np.arange(part.start, part.stop)

    @property
    def estimated_places(self) -> Indices:
        names = list(self.model.parameters)
        return np.array([self.parameters.start + names.index(name) for name in self.estimated], dtype=int)

    @property
    def error_names(self) -> list[str]:
        offsets = (f"{name}.offset" for name in (*self.model.measurements, *self.with_gain_error))
        return [*offsets, *(f"{name}.gain" for name in self.with_gain_error)]

    @property
    def start_inputs(self) -> Vector:
        model, inputs = self.model, np.zeros(self.inputs.numel())
        inputs[self.setpoints], inputs[self.parameters] = model.start_setpoints, model.start_parameters
        inputs[self.disturbances] = model.start_conditions[:-1]
        return inputs

    def _shares(self, cushions: Matrix | None) -> casadi.SX:
        model, shares = self.model, casadi.SX.ones(self.unknowns.numel())
        if cushions is not None:
            for side, index in np.argwhere(cushions).tolist():
                name, key = model.unknowns[index], ("min", "max")[side]
                gap = (self.unknowns[index] - getattr(model.states[name], key)) ** 2
                shares[index] *= gap / (gap + cushions[side, index] ** 2)
                self.natural_bounds.add(f"{name}.{key}")
        return shares

    def _add(self, mismatch: Mismatch, shares: casadi.SX, setpoints: casadi.SX) -> casadi.SX:
        count, computed = self.state_count, np.flatnonzero(~self.is_rate_offset).tolist()
        rows = column([self.residuals[:count], *(self.outputs[index] for index in computed)])
        shares = column([shares[:count], *(casadi.SX(1) for _ in computed)])
        rows, weights = mismatch(rows, shares, self.unknowns[:count], setpoints)
        self.residuals[:count] = rows[:count]
        for row, index in enumerate(computed, count):
            self.outputs[index] = rows[row]
        return weights
