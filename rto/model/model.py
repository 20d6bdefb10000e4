"""The model tables, compiled once to CasADi functions."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi
import numpy as np
from numpy.typing import NDArray

from rto.config import schema
from rto.config.declarations import Declaration
from rto.config.tables import Origins
from rto.model.expressions import TIME, Absolute
from rto.model.formulas import DEFINING_TABLES, Formula, parse_formulas
from rto.model.graph import evaluation_order, reachable
from rto.vectors import Vector, column, flat, symbols

Values = dict[str, casadi.SX]  # by name


@dataclass(frozen=True)
class Limit:
    """One row of the limits: its excess must be at most zero, or exactly zero."""

    name: str
    is_equality: bool = False
    is_bound: bool = False  # the min or max of a state or algebraic, not a named constraint
    priority: float = 0.0


class Model:
    """What a set of model tables says, in symbols. It solves nothing.

    Its functions take four vectors: the set points; the unknowns (states, then algebraics, then equations
    that are part of a loop); the parameters; and the conditions (the disturbances, then the time).
    `residuals` has a row for each unknown, `outputs` for each measurement, and `variables` for each of
    `variable_names`. `economics` also takes the measurements, and gives the cost and each of the `limits`.
    The time and the rates are in seconds; `time_unit` is the seconds in the tables' own unit.
    """

    def __init__(self, declarations: Sequence[Declaration], origins: Origins, time_unit: float = 1.0) -> None:
        self.time_unit = time_unit
        self.declarations = list(declarations)
        self.origins = origins
        self.formulas = parse_formulas(declarations, origins)
        self.setpoints: dict[str, schema.Setpoint] = self._entries("setpoints")
        self.parameters: dict[str, schema.Parameter] = self._entries("parameters")
        self.disturbances: dict[str, schema.Disturbance] = self._entries("disturbances")
        self.equations: dict[str, schema.Equation] = self._entries("equations")
        self.states: dict[str, schema.StateTable] = self._entries("states")
        self.algebraics: dict[str, schema.AlgebraicTable] = self._entries("algebraics")
        self.measurements: dict[str, schema.Measurement] = self._entries("measurements")

        self.definitions = {f.owner.name: f for f in self.formulas if f.owner.table in DEFINING_TABLES}
        uses = {name: self.definitions[name].expression.names for name in self.equations}
        self.explicit, self.looped = evaluation_order(uses)
        self.unknowns = [*self.states, *self.algebraics, *self.looped]
        self.objectives = [f for f in self.formulas if f.owner.table == "objective"]
        self.constraints = [f for f in self.formulas if f.owner.table == "constraints"]
        self.balances = [f for f in self.formulas if f.owner.table == "balances"]
        # The objective is this times the cost, which is always minimised.
        self.sense = sense_of(self.objectives[0]) if self.objectives else 1.0
        self.has_corners = any(formula.expression.has_corners for formula in self.formulas)
        self.is_timeless = not any(TIME in formula.expression.names for formula in self.formulas)
        self.limits = [
            Limit(f.owner.name, f.is_equality, priority=vars(f.owner.entry)["priority"])
            for f in self.constraints
        ]
        for name, sign, _ in self._bounds:
            self.limits.append(Limit(f"{name}.{'min' if sign < 0 else 'max'}", is_bound=True))
        self._compile(self.economics_symbols(), None)

    def rounded(self, at: list[Vector], widths: list[Vector]) -> "Model":
        """A copy whose abs, min and max are smooth.

        Each corner is as wide as the change that `widths` make in its argument near the point `at`.
        Both lists hold the five arguments of `economics`.
        """
        inputs = self.economics_symbols()

        def absolute(argument: casadi.SX) -> casadi.SX:
            gradient = casadi.Function("corner", inputs, [casadi.gradient(argument, casadi.vertcat(*inputs))])
            width = np.nan_to_num(np.abs(flat(gradient(*at))), posinf=0) @ np.concatenate(widths)
            return casadi.sqrt(argument**2 + width**2) if width else casadi.fabs(argument)

        other = copy.copy(self)
        other._compile(inputs, absolute)
        return other

    def _entries(self, table: str) -> dict[str, Any]:
        return {d.name: d.entry for d in self.declarations if d.table == table}

    @property
    def _input_names(self) -> list[list[str]]:
        return [[*self.setpoints], self.unknowns, [*self.parameters], [*self.disturbances, TIME]]

    def economics_symbols(self) -> list[casadi.SX]:
        return [*self.new_symbols(), symbols(len(self.measurements))]

    def limit_names(self, chosen: NDArray[np.bool_]) -> list[str]:
        """`chosen` has an entry for each of the `limits`. One with two sides is named once."""
        return list(dict.fromkeys(self.limits[row].name for row in np.flatnonzero(chosen)))

    def by_name(self, inputs: list[casadi.SX]) -> Values:
        groups = zip(self._input_names, inputs, strict=True)
        values = {name: vector[i] for names, vector in groups for i, name in enumerate(names)}
        return values | {TIME: values[TIME] / self.time_unit}

    def cost_and_excesses(
        self, inputs: list[casadi.SX], measured: casadi.SX, absolute: Absolute | None
    ) -> casadi.SX:
        """The cost and the limits' excesses.

        They take the measured variables as an argument, so that one function evaluates
        the model's prediction, a corrected prediction and the plant's own readings.
        """
        values = self.as_measured(inputs, measured, absolute)
        costs = (sense_of(f) * f.expression.evaluate(values, absolute) for f in self.objectives)
        excesses = (f.expression.evaluate(values, absolute) for f in self.constraints)
        beyond_bounds = (sign * (values[name] - bound) for name, sign, bound in self._bounds)
        return column([sum(costs, casadi.SX(0)), *excesses, *beyond_bounds])

    def as_measured(self, inputs: list[casadi.SX], measured: casadi.SX, absolute: Absolute | None) -> Values:
        """Every variable, with the equations worked out from these measured ones."""
        given = self.by_name(inputs) | {name: measured[i] for i, name in enumerate(self.measurements)}
        return self._with_equations(given, absolute)

    @property
    def _bounds(self) -> list[tuple[str, int, float]]:
        """Of the states and algebraics: the name, -1 for a min or 1 for a max, and the value."""
        return [
            (name, sign, bound)
            for name, entry in (*self.states.items(), *self.algebraics.items())
            for sign, bound in ((-1, entry.min), (1, entry.max))
            if math.isfinite(bound)
        ]

    def _with_equations(self, values: Values, absolute: Absolute | None) -> Values:
        for name in self.explicit:
            if name not in values:
                values[name] = self.definitions[name].expression.evaluate(values, absolute)
        return values

    def _compile(self, all_inputs: list[casadi.SX], absolute: Absolute | None) -> None:
        *inputs, measured = all_inputs
        values = self._with_equations(self.by_name(inputs), absolute)
        self.variable_names = list(values)
        self.variables = casadi.Function("variables", inputs, [column(values.values())])
        self.outputs = casadi.Function("outputs", inputs, [column(values[n] for n in self.measurements)])
        # A state's residual is its rate, so all are zero at a steady state.
        residuals = {n: self.definitions[n].expression.evaluate(values, absolute) for n in self.unknowns}
        residuals |= {name: residuals[name] / self.time_unit for name in self.states}
        residuals |= {name: values[name] - residuals[name] for name in self.looped}
        self.residuals = casadi.Function("residuals", inputs, [column(residuals.values())])
        economics = self.cost_and_excesses(inputs, measured, absolute)
        self.economics = casadi.Function("economics", all_inputs, [economics])

    def new_symbols(self) -> list[casadi.SX]:
        """Fresh symbols for the set points, unknowns, parameters and conditions."""
        return [symbols(len(names)) for names in self._input_names]

    def upstream(self, names: Sequence[str], stop_at: Sequence[str] = ()) -> set[str]:
        """These names and all that they depend on, not looking behind those in `stop_at`."""
        stops = set(stop_at)
        uses = {name: f.expression.names for name, f in self.definitions.items() if name not in stops}
        return reachable(names, uses)

    @cached_property
    def economic_names(self) -> list[str]:
        """The names that the objective and the constraints use directly."""
        return [name for f in (*self.objectives, *self.constraints) for name in f.expression.names]

    @cached_property
    def units(self) -> dict[str, str]:
        """Each variable's unit; a measurement's unit stands in for a missing one."""
        units: dict[str, str] = {}
        for each in self.declarations:
            if each.is_variable or each.table == "measurements":
                units[each.name] = units.get(each.name) or each.entry.unit
        return units

    @property
    def objective_unit(self) -> str:
        """The objective's own unit, or that of the variable which it names."""
        if not self.objectives:
            return ""
        first = self.objectives[0]
        return first.owner.entry.unit or self.units.get(first.expression.text.strip(), "")

    @property
    def start_setpoints(self) -> Vector:
        return np.array([entry.start for entry in self.setpoints.values()])

    @property
    def start_parameters(self) -> Vector:
        return np.array([entry.value for entry in self.parameters.values()])

    @property
    def start_conditions(self) -> Vector:
        return np.array([*(entry.value for entry in self.disturbances.values()), 0.0])

    def start_unknowns(self, loop_guess: float = 1.0) -> Vector:
        """The `start` values, with `loop_guess` for equations in a loop that give none."""
        starts = [entry.start for entry in self.states.values()] + [e.start for e in self.algebraics.values()]
        guesses = [self.equations[name].start for name in self.looped]
        return np.array(starts + [loop_guess if guess is None else guess for guess in guesses])

    @cached_property
    def unknown_bounds(self) -> tuple[Vector, Vector]:
        """The lower and the upper ones. An equation in a loop has none."""
        entries, free = [*self.states.values(), *self.algebraics.values()], np.full(len(self.looped), np.inf)
        return np.append([e.min for e in entries], -free), np.append([e.max for e in entries], free)


def sense_of(objective: Formula) -> float:
    """The factor that makes a cost of it."""
    return -1.0 if objective.key[-1] == "maximize" else 1.0
