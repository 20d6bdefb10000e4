"""Cut a model at its measurements, so that each measured variable depends on a few inputs of its own.

The cut model has two forms: open, to find each unit's error, and closed again with that error added.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi
import numpy as np

from rto.model.expressions import Absolute
from rto.model.graph import components, reachable
from rto.model.model import Model
from rto.vectors import Matrix, Vector, column, symbols


@dataclass(frozen=True)
class Interactions:
    """`reads` gives, for each defined variable, the measurements that its formula takes as they were read."""

    model: Model
    reads: dict[str, frozenset[str]]

    @classmethod
    def of(cls, model: Model) -> "Interactions":
        """Every measurement is read, except inside the balances of the unit that it belongs to.

        There a reading would take the place of an unknown, and leave nothing to fix the others.
        """
        formulas = model.definitions
        unit = {name: formula.owner.subsystem for name, formula in formulas.items()}
        within_unit = {
            name: [used for used in formula.expression.names if unit.get(used) == unit[name]]
            for name, formula in formulas.items()
        }
        reads = {}
        for component in components(within_unit):
            together = set(component) if any(name not in model.equations for name in component) else set()
            for name in component:
                measured = (used for used in formulas[name].expression.names if used in model.measurements)
                reads[name] = frozenset(used for used in measured if used != name and used not in together)
        return cls(model, reads)

    @classmethod
    def uncut(cls, model: Model) -> "Interactions":
        """No measurement is read, so each is predicted from the set points and disturbances alone."""
        return cls(model, dict.fromkeys(model.definitions, frozenset()))

    def inputs_of(self, measurement: str) -> set[str]:
        """The set points, disturbances and other measurements that the model predicts it from."""
        model, behind = self.model, reachable([measurement], self._computed_from)
        read = {used for name in behind for used in self.reads.get(name, ())}
        return (read | (behind & {*model.setpoints, *model.disturbances})) - {measurement}

    @cached_property
    def _computed_from(self) -> dict[str, set[str]]:
        return {n: set(f.expression.names) - self.reads[n] for n, f in self.model.definitions.items()}

    def evaluate(
        self, inputs: list[casadi.SX], measured: casadi.SX, absolute: Absolute | None = None
    ) -> tuple[dict[str, casadi.SX], casadi.SX, casadi.SX]:
        """Every variable, the residuals, and the predictions of the measurements.

        `inputs` are the model's four arguments.
        """
        model = self.model
        values = model.by_name(inputs)
        readings = {name: measured[index] for index, name in enumerate(model.measurements)}

        def value(name: str) -> casadi.SX:
            expression, reads = model.definitions[name].expression, self.reads[name]
            seen = {used: (readings if used in reads else values)[used] for used in expression.names}
            return expression.evaluate(seen, absolute)

        for name in model.explicit:
            values[name] = value(name)
        residuals = (values[n] - value(n) if n in model.equations else value(n) for n in model.unknowns)
        return values, column(residuals), column(values[name] for name in model.measurements)


class OpenModel(Model):
    """Its outputs are predicted from the measurements, which are appended to its parameters."""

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

    The measured variables are appended to the unknowns. The inputs are the set points, the measured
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
        self._linear_terms = [(row, slot) for row, used in enumerate(slots) for slot in range(len(used))]
        self._quadratic_terms = [(r, i, j) for r, i in self._linear_terms if i < curved for j in range(i + 1)]
        coefficients = [len(slots), len(self._linear_terms), len(self._quadratic_terms)]
        self._sizes = [len(plain.parameters), self.input_count, *coefficients, self.input_count]
        # The terms as indices into the gradients and the Hessians.
        self._linear = tuple(np.array(self._linear_terms, dtype=int).reshape(-1, 2).T)
        self._quadratic = tuple(np.array(self._quadratic_terms, dtype=int).reshape(-1, 3).T)
        self._compile(self.economics_symbols(), None)

    def packed(
        self, parameters: Vector, centre: Vector, values: Vector, gradients: Matrix, hessians: Matrix
    ) -> Vector:
        """The parameter vector, with prices of zero. `centre` has every input.

        `values` is (measurements,), `gradients` (measurements, slots) and `hessians` has the slots twice.
        """
        linear, quadratic = gradients[self._linear], hessians[self._quadratic]
        return np.concatenate([parameters, centre, values, linear, quadratic, 0 * centre])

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

    def _compile(self, all_inputs: list[casadi.SX], absolute: Absolute | None) -> None:
        plain = self._interactions.model
        *inputs, outputs = all_inputs
        setpoints, all_unknowns, all_parameters, conditions = inputs
        unknowns, measured = casadi.vertsplit(all_unknowns, [0, len(plain.unknowns), len(self.unknowns)])
        ends = np.cumsum([0, *self._sizes]).tolist()
        parameters, centre, offsets, gradients, hessians, prices = casadi.vertsplit(all_parameters, ends)
        arguments = [setpoints, unknowns, parameters, conditions]
        values, residuals, predicted = self._interactions.evaluate(arguments, measured, absolute)

        disturbances = casadi.vertsplit(conditions)[:-1]
        steps = casadi.vertsplit(column([setpoints, measured, *disturbances]) - centre)
        errors = casadi.vertsplit(offsets)
        for (row, i), coefficient in zip(self._linear_terms, casadi.vertsplit(gradients), strict=True):
            errors[row] += coefficient * steps[self._slots[row][i]]
        for (row, i, j), coefficient in zip(self._quadratic_terms, casadi.vertsplit(hessians), strict=True):
            slots = self._slots[row]
            errors[row] += coefficient * steps[slots[i]] * steps[slots[j]] / (1 + (i == j))

        economics = plain.cost_and_excesses(arguments, outputs, absolute)
        economics[0] += casadi.dot(prices, column(steps))
        self.variables = casadi.Function("variables", inputs, [column(values.values())])
        residuals = column([residuals, measured - predicted - column(errors)])
        self.residuals = casadi.Function("residuals", inputs, [residuals])
        self.outputs = casadi.Function("outputs", inputs, [column([measured])])
        self.economics = casadi.Function("economics", all_inputs, [economics])
