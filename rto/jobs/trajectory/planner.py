"""Plan a trajectory, once or again and again."""

import math
import numbers
from collections.abc import Mapping, Sequence

import numpy as np

from rto.dynamic.requirements import require_index_one
from rto.dynamic.solution import DynamicMethod, OcpSolution
from rto.dynamic.steady_state import steady_state
from rto.dynamic.verify.simulator import ChatterError
from rto.dynamic.verify.verifier import SimulationOnly
from rto.errors import DeadlineError, InputError, SolveError, excerpt, suggestion
from rto.jobs.trajectory.result import ResultBuilder
from rto.model.application import ApplicationLike, Compiled, compiled
from rto.model.control_problem import Variable, starts
from rto.model.undefined import explain_undefined
from rto.records.results import Trajectory
from rto.runtime.catalogue import build_open_loop_method, choose_open_loop_method
from rto.solve.deadline import Deadline
from rto.solve.diagnosis import UnboundedError
from rto.solve.threads import one_thread
from rto.vectors import Vector

_DEADLINE = 600.0  # nothing waits for an open-loop plan, so it is longer than that of a decision


class Planner:
    """Optimises an application that has a [horizon]. It is built once, and each solve starts from the last.

    Raises InputError for a mistake in the application. Not for two threads at once.
    """

    def __init__(self, application: ApplicationLike, *, method: str | None = None) -> None:
        self._planning = Planning(compiled(application), method)

    def solve(
        self, *, parameters: Mapping[str, float] | None = None, states: Mapping[str, float] | None = None
    ) -> Trajectory:
        """With other values for parameters or disturbances, or for the states at the start.

        Whatever is not given has its value from the application.
        """
        return self._planning.solve(parameters, states)


class Planning:
    """What stands behind a Planner, for use inside the package."""

    def __init__(self, app: Compiled, method: str | None) -> None:
        self._application = app
        if app.problem is None:
            raise InputError(f"{app.origins.main}: there is no trajectory to plan. Add a [horizon] table.")
        self._problem, schedule = app.problem, app.file.schedule
        self._seconds = schedule.deadline if "deadline" in schedule.model_fields_set else _DEADLINE
        self._name, self._options = name, options = choose_open_loop_method(app, method)
        require_index_one(app.problem)
        with one_thread():
            self._start = _initial_states(app)
            initial = starts(app.problem.parameters), self._start, Deadline(self._seconds)
            self._method = build_open_loop_method(name, app.problem, options, *initial)
        self._result = ResultBuilder(app, self._method.problem, name, options.tolerance)

    def solve(self, parameters: Mapping[str, float] | None, states: Mapping[str, float] | None) -> Trajectory:
        """As `Planner.solve`. The values are in the file's units."""
        problem = self._problem
        values = _overridden(starts(problem.parameters), problem.parameters, parameters, "parameters")
        start = _overridden(self._start, problem.states, states, "states")
        return self._result(self._run(self._method, values, start), values)

    def at_the_start_values(self) -> Trajectory:
        """A simulation of the first guess. Raises InputError if the model has no value where it begins."""
        problem, values = self._problem, starts(self._problem.parameters)
        solution = OcpSolution("feasible")
        if math.isfinite(problem.length.start):
            solution = self._run(SimulationOnly(problem, self._options), values, self._start)
        if solution.verification is None and solution.message:
            if cause := self._undefined(values, self._start):
                raise InputError(cause)
            solution.warnings.append(f"At the start values: {solution.message}")
        result = ResultBuilder(self._application, problem, self._name, self._options.tolerance)
        return result(solution, values)

    def _run(self, method: DynamicMethod, parameters: Vector, start: Vector) -> OcpSolution:
        try:
            with one_thread(), np.errstate(all="ignore"):
                return method.solve(parameters, start, Deadline(self._seconds))
        except UnboundedError as error:
            return OcpSolution("unbounded", str(error))
        except (ChatterError, DeadlineError) as error:
            return OcpSolution("failed", str(error))
        except SolveError as error:
            return OcpSolution("failed", self._undefined(parameters, start) or str(error))

    def _undefined(self, parameters: Vector, start: Vector) -> str | None:
        """A message that names the expression which has no value at the start, if there is one."""
        model = self._application.model
        given = dict(zip((each.name for each in self._problem.parameters), parameters, strict=True))
        unknowns, conditions = model.start_unknowns(), model.start_conditions
        unknowns[: len(model.states)] = start[: len(model.states)]
        conditions[:-1] = [given.get(name, entry.value) for name, entry in model.disturbances.items()]
        values = model.start_parameters
        values[:] = [given.get(name, value) for name, value in zip(model.parameters, values, strict=True)]
        return explain_undefined(model, model.start_setpoints, unknowns, values, conditions)


def _initial_states(application: Compiled) -> Vector:
    assert application.problem is not None and application.file.horizon is not None
    problem = application.problem
    start = starts(problem.states)
    if not application.file.horizon.from_steady_state:
        return start
    found = steady_state(problem, starts(problem.parameters), start)
    if found is None:
        raise InputError(
            f"{problem.where('horizon', 'from_steady_state')}: the model has no steady state at the set "
            "points' start values. Change those, give the states start values nearer to one, "
            "or remove this key."
        )
    return found[: len(start)]


def _overridden(
    values: Vector, variables: Sequence[Variable], changes: Mapping[str, float] | None, what: str
) -> Vector:
    names, values = [variable.name for variable in variables], values.copy()
    for name, value in (changes or {}).items():
        if name not in names:
            remedy = suggestion(str(name), names, "Check the application.")
            raise InputError(f"{what}: '{excerpt(str(name))}' is not one of the {what}. {remedy}")
        if not isinstance(value, numbers.Real) or not math.isfinite(value):
            raise InputError(f"{what}: {name} = {excerpt(repr(value))} is not a finite number. Give one.")
        values[names.index(name)] = value
    return values
