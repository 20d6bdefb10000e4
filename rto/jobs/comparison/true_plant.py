"""The simulated plant's steady states and optimum, from its own equations. No method ever sees these."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rto.errors import SolveError
from rto.model.application import Compiled
from rto.model.expressions import TIME
from rto.model.plant import Varying, plant_of
from rto.runtime.simulated_plant import varying_inputs
from rto.solve.deadline import Deadline
from rto.solve.formulation import Correction, SolveRequest
from rto.solve.setpoint_problem import SetpointProblem
from rto.solve.steady_model import Point, SteadyModel
from rto.vectors import Vector, named

Values = Mapping[str, float]

_SPREAD_STARTS = 12
_ROUNDING = 1e-6  # of a limit's scale


class PlantEvaluation(NamedTuple):
    setpoints: dict[str, float]
    objective: float
    excess: float  # over the limit that is broken most, in its own units; zero inside them all
    feasible: bool


class TruePlant:
    """`inputs` has values for the `varying` parameters, disturbances and time. The rest keep their start.

    Raises InputError if the plant has no steady state at its start.
    """

    def __init__(self, application: Compiled) -> None:
        plant = plant_of(application)
        self._model = model = plant.model
        self._steady = steady = SteadyModel(model)
        self._seconds = application.file.schedule.deadline
        # The optimiser's bounds hold as well as the plant's.
        allowed = [application.model.setpoints[name] for name in model.setpoints]
        self._space = steady.space.within(
            np.maximum(steady.space.lower, [entry.min for entry in allowed]),
            np.minimum(steady.space.upper, [entry.max for entry in allowed]),
        )
        uses_clock = any(TIME in formula.expression.names for formula in model.formulas)
        self.varying = [*varying_inputs(plant), *([TIME] if uses_clock else [])]
        self.sense = model.sense
        self.objective_scale = steady.scales.cost
        self.start_setpoints = named(model.setpoints, model.start_setpoints)

    @property
    def is_random(self) -> bool:
        model = self._model
        inputs = [*model.parameters.values(), *model.disturbances.values()]
        drifts = any(isinstance(entry, Varying) and entry.std for entry in inputs)
        return drifts or any(entry.noise for entry in model.measurements.values())

    def at(self, setpoints: Values, inputs: Values) -> PlantEvaluation:
        """Raises SolveError if the plant has no steady state there."""
        return self._evaluate(self._start_with(inputs).but(setpoints=self._vector(setpoints)))

    def optimum(self, inputs: Values, hints: Sequence[Values] = ()) -> PlantEvaluation:
        """The best that is found from the `hints` and from starts all over the ranges.

        It is the least violation if the limits cannot be met. Raises SolveError if no start leads anywhere.
        """
        base, errors = self._start_with(inputs), []
        found = [self.at(hint, inputs) for hint in hints]
        for start in (*self._starts(), *map(self._vector, hints)):
            try:
                # Settled afresh, because the solver may have found a root that the plant never would.
                found.append(self._evaluate(base.but(setpoints=self._solve_from(base.but(setpoints=start)))))
            except SolveError as error:
                errors.append(error)
        if len(found) == len(hints):
            raise SolveError(f"The plant's own optimum, by which runs are scored, was not found. {errors[0]}")
        return min(found, key=lambda each: (0 if each.feasible else each.excess, self.sense * each.objective))

    def _solve_from(self, guess: Point) -> Vector:
        start, space = self._steady.settle(guess), self._space
        request = SolveRequest(start, space.lower, space.upper, Correction(anchor=start.setpoints))
        return self._problem.solve(request, Deadline(self._seconds)).point.setpoints

    def _evaluate(self, guess: Point) -> PlantEvaluation:
        steady = self._steady
        point = steady.settle(guess)
        economics = steady.economics(point, steady.outputs(point))
        excesses = steady.violations(economics[1:])
        return PlantEvaluation(
            named(self._space.names, point.setpoints),
            self.sense * float(economics[0]),
            float(excesses.max(initial=0.0)) + 0.0,
            bool((excesses <= _ROUNDING * steady.scales.limits).all()),
        )

    def _starts(self) -> Iterator[Vector]:
        """Near the file's start, which may itself be a saddle, and then a Latin hypercube."""
        space, start = self._space, self._steady.start.setpoints
        random = np.random.RandomState(0)  # a frozen stream
        yield space.clip(start + random.uniform(-0.02, 0.02, len(start)) * space.scale)
        lower, upper = space.clip(start - space.scale), space.clip(start + space.scale)
        for strata in np.transpose([random.permutation(_SPREAD_STARTS) for _ in start]):
            yield lower + (strata + random.uniform(size=len(start))) / _SPREAD_STARTS * (upper - lower)

    def _start_with(self, inputs: Values) -> Point:
        def revised(names: Iterable[str], values: Vector) -> Vector:
            return np.array([inputs.get(name, value) for name, value in named(names, values).items()])

        model, start = self._model, self._steady.start
        return start.but(
            parameters=revised(model.parameters, start.parameters),
            conditions=revised([*model.disturbances, TIME], start.conditions),
        )

    def _vector(self, setpoints: Values) -> Vector:
        return np.array([setpoints[name] for name in self._space.names])

    @cached_property
    def _problem(self) -> SetpointProblem:
        return SetpointProblem(self._steady)
