"""A model in motion, as the plain callables that a simulator needs."""

import casadi
import numpy as np

from rto.config.durations import format_duration
from rto.errors import InputError, SolveError, listed
from rto.model.model import Model
from rto.model.scaling import magnitudes
from rto.model.undefined import explain_undefined
from rto.solve.deadline import Deadline
from rto.solve.integrator import Integrator, at_rest
from rto.solve.roots import LOOP_GUESSES, RootFinder
from rto.vectors import Vector, column, flat


class PlantDynamics:
    """The inputs are the set points, parameters and disturbances. The state is the model's states.

    `observe` gives the variables in `outputs`, then the objective.
    Raises InputError if the model has no finite solution at its start values.
    """

    def __init__(self, model: Model, outputs: list[str], starts_at_rest: bool = False) -> None:
        self._model = model
        self._count = len(model.states)
        self._offsets = np.cumsum([len(model.setpoints), len(model.parameters)])
        values = np.concatenate([model.start_setpoints, model.start_parameters, model.start_conditions[:-1]])
        self.inputs = dict(
            zip([*model.setpoints, *model.parameters, *model.disturbances], values, strict=True)
        )
        self.start = model.start_unknowns()[: self._count]

        arguments = model.new_symbols()
        variables = model.variables(*arguments)
        objective = model.sense * model.economics(*arguments, model.outputs(*arguments))[0]
        position = {name: index for index, name in enumerate(model.variable_names)}
        observed = column([*(variables[position[name]] for name in outputs), objective])
        self._observed = casadi.Function("observed", arguments, [observed])
        self._depends_on_time = bool(
            casadi.depends_on(casadi.vertcat(observed, model.residuals(*arguments)), arguments[3][-1])
        )
        self._latest: tuple[bytes, Vector] | None = None
        self._unknowns = model.start_unknowns()
        self._find_start(values)
        if self._count:
            self._integrator = Integrator(model, magnitudes(self._unknowns))
        if starts_at_rest:
            self._unknowns = at_rest(model, self._arguments(0.0, self.start, values))
            self.start = self._unknowns[: self._count]

    def observe(self, time: float, state: Vector, inputs: Vector) -> Vector:
        # A static plant is sampled many times between two moves.
        key = np.concatenate([state, inputs, [time if self._depends_on_time else 0.0]]).tobytes()
        if self._latest is None or self._latest[0] != key:
            self._latest = key, flat(self._observed(*self._consistent(time, state, inputs)))
        return self._latest[1]

    def advance(
        self,
        time: float,
        state: Vector,
        duration: float,
        level: Vector,
        slope: Vector,
        decay: Vector,
        lag: Vector,
    ) -> Vector:
        arguments = self._consistent(time, state, level + decay)
        path = (np.append(terms, clock) for terms, clock in ((level, time), (slope, 1), (decay, 0), (lag, 1)))
        try:
            self._unknowns = self._integrator.advance(arguments[1], duration, *path)
        except SolveError:
            cause = (
                f"The states {listed(self._model.states)} run away, or leave the range of their equations."
            )
            raise self._breakdown(time, arguments, cause) from None
        return self._unknowns[: self._count]

    def _find_start(self, inputs: Vector) -> None:
        faults = []
        for loop_guess in LOOP_GUESSES:
            self._unknowns = self._model.start_unknowns(loop_guess)
            guess = self._arguments(0.0, self.start, inputs)
            self._roots = RootFinder(self._model, self._count, guess, magnitudes(self._unknowns))
            try:
                arguments = self._consistent(0.0, self.start, inputs)
            except SolveError as error:
                faults.append(str(error))
                continue
            values = casadi.vertcat(self._observed(*arguments), self._model.residuals(*arguments))
            if np.isfinite(flat(values)).all():
                return
            faults.append(str(explain_undefined(self._model, *arguments)))
        raise InputError(faults[0])

    def _arguments(self, time: float, state: Vector, inputs: Vector) -> list[Vector]:
        first, second = self._offsets
        unknowns = np.concatenate([state, self._unknowns[self._count :]])
        return [inputs[:first], unknowns, inputs[first:second], np.append(inputs[second:], time)]

    def _consistent(self, time: float, state: Vector, inputs: Vector) -> list[Vector]:
        """The model's arguments, with the algebraics and loops solved."""
        arguments = self._arguments(time, state, inputs)
        if len(self._unknowns) == self._count:
            return arguments
        found = self._roots.newton(*arguments)
        if found is None or not self._roots.within_bounds(found):
            found = self._roots.search(*arguments, deadline=Deadline())
        if found is None:
            cause = f"The equations for {listed(self._model.unknowns[self._count :])} have no solution."
            raise self._breakdown(time, arguments, cause)
        arguments[1] = self._unknowns = found
        return arguments

    def _breakdown(self, time: float, arguments: list[Vector], otherwise: str) -> SolveError:
        cause = explain_undefined(self._model, *arguments)
        where = f"{self._model.origins.main}: plant: the simulation broke down at {format_duration(time)}."
        return SolveError(f"{where} {cause or f'{otherwise} Check those equations and their start values.'}")
