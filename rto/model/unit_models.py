"""The cut model in two forms: open, to find each unit's error, and closed again with that error added."""

from collections.abc import Sequence
from functools import cached_property

import casadi
import numpy as np
from numpy.typing import NDArray

from rto.model.expressions import Absolute
from rto.model.interactions import Interactions
from rto.model.model import Model
from rto.vectors import Matrix, Vector, column, symbols


class OpenModel(Model):
    """Its outputs are predicted from the measurements, which follow the plain model's parameters."""

    def __init__(self, interactions: Interactions) -> None:
        plain = interactions.model
        vars(self).update(vars(plain))
        inputs = setpoints, unknowns, parameters, conditions = self.new_symbols()
        own, measured = casadi.vertsplit(parameters, [0, len(plain.parameters), parameters.numel()])
        values, residuals, outputs = interactions.evaluate([setpoints, unknowns, own, conditions], measured)
        self.variables = casadi.Function("variables", inputs, [column(values.values())])
        self.residuals = casadi.Function("residuals", inputs, [residuals])
        self.outputs = casadi.Function("outputs", inputs, [outputs])

    def new_symbols(self) -> list[casadi.SX]:
        setpoints, unknowns, parameters, conditions = super().new_symbols()
        return [setpoints, unknowns, symbols(parameters.numel() + len(self.measurements)), conditions]


class CorrectedModel(Model):
    """Each measured variable is its unit's prediction plus a quadratic in a few inputs.

    The measured variables follow the plain model's unknowns. The inputs are the set points, the measured
    variables and the disturbances, in one vector, into which `slots` point for each measurement.
    The plain model's parameters are followed by these, in the order of `packed`:
    the inputs that the quadratics are centred on, their coefficients, and a price on each input.
    """

    def __init__(self, interactions: Interactions, slots: Sequence[Sequence[int]], curved: int) -> None:
        """Only the first `curved` slots of a measurement get second derivatives."""
        plain = interactions.model
        vars(self).update(vars(plain))
        vars(self).pop("unknown_bounds", None)
        self._interactions, self._slots = interactions, slots
        self.unknowns = [*plain.unknowns, *plain.measurements]
        self.input_count = len(plain.setpoints) + len(plain.measurements) + len(plain.disturbances)
        self._slopes = [(row, slot) for row, used in enumerate(slots) for slot in range(len(used))]
        self._bends = [(row, i, j) for row, i in self._slopes if i < curved for j in range(i + 1)]
        self._sizes = [
            len(plain.parameters),
            self.input_count,
            len(slots),
            len(self._slopes),
            len(self._bends),
            self.input_count,
        ]
        self._compile(self.economics_symbols(), None)

    def packed(
        self, parameters: Vector, centre: Vector, values: Vector, slopes: Matrix, bends: Matrix
    ) -> Vector:
        """With no prices. `slopes` and `bends` have a row for each measurement, and are indexed by slot."""
        at_slopes, at_bends = self._places
        return np.concatenate([parameters, centre, values, slopes[at_slopes], bends[at_bends], 0 * centre])

    def uncorrected(self, parameters: Vector) -> Vector:
        return np.append(parameters, np.zeros(sum(self._sizes[1:])))

    def new_symbols(self) -> list[casadi.SX]:
        setpoints, unknowns, _, conditions = super().new_symbols()
        return [setpoints, unknowns, symbols(sum(self._sizes)), conditions]

    @cached_property
    def unknown_bounds(self) -> tuple[Vector, Vector]:
        lower, upper = self._interactions.model.unknown_bounds
        free = np.full(len(self.measurements), np.inf)
        return np.append(lower, -free), np.append(upper, free)

    @cached_property
    def _places(self) -> tuple[tuple[NDArray[np.intp], ...], ...]:
        return (
            tuple(np.array(self._slopes, dtype=int).reshape(-1, 2).T),
            tuple(np.array(self._bends, dtype=int).reshape(-1, 3).T),
        )

    def _compile(self, all_inputs: list[casadi.SX], absolute: Absolute | None) -> None:
        plain = self._interactions.model
        *inputs, outputs = all_inputs
        setpoints, all_unknowns, all_parameters, conditions = inputs
        unknowns, measured = casadi.vertsplit(all_unknowns, [0, len(plain.unknowns), len(self.unknowns)])
        parameters, centre, offsets, slopes, bends, prices = casadi.vertsplit(
            all_parameters, np.cumsum([0, *self._sizes]).tolist()
        )
        arguments = [setpoints, unknowns, parameters, conditions]
        values, residuals, predicted = self._interactions.evaluate(arguments, measured, absolute)

        disturbances = casadi.vertsplit(conditions)[:-1]
        steps = casadi.vertsplit(column([setpoints, measured, *disturbances]) - centre)
        errors = casadi.vertsplit(offsets)
        for (row, i), slope in zip(self._slopes, casadi.vertsplit(slopes), strict=True):
            errors[row] += slope * steps[self._slots[row][i]]
        for (row, i, j), bend in zip(self._bends, casadi.vertsplit(bends), strict=True):
            errors[row] += bend * steps[self._slots[row][i]] * steps[self._slots[row][j]] / (1 + (i == j))

        economics = plain.judged(arguments, outputs, absolute)
        economics[0] += casadi.dot(prices, column(steps))
        self.variables = casadi.Function("variables", inputs, [column(values.values())])
        self.residuals = casadi.Function(
            "residuals", inputs, [column([residuals, measured - predicted - column(errors)])]
        )
        self.outputs = casadi.Function("outputs", inputs, [column([measured])])
        self.economics = casadi.Function("economics", all_inputs, [economics])
