"""One optimisation of the model as it stands."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from rto.errors import SolveError
from rto.jobs.trajectory.files import TrajectoryFiles
from rto.model.application import ApplicationLike, Compiled, compiled
from rto.records.results import Price, Solution
from rto.runtime.assembly import SteadyAssembly, of_kind
from rto.runtime.catalogue import METHODS
from rto.solve.deadline import Deadline
from rto.solve.diagnosis import UnboundedError, describe_conflict
from rto.solve.formulation import Correction, SolveRequest
from rto.solve.setpoint_problem import Optimum, SetpointProblem
from rto.steady.coordination.schemes import CoordinationScheme
from rto.supervisor.limits import limit_statuses
from rto.vectors import flat, named


def optimize(
    application: ApplicationLike,
    *,
    method: str | None = None,
    plot: str | Path | None = None,
    csv: str | Path | None = None,
) -> Solution:
    """The model's best steady state, or with [horizon] its best Trajectory. No plant is involved.

    Either is a local optimum, sought from the start values. `plot` and `csv` are files for a trajectory.
    """
    app, files = compiled(application), TrajectoryFiles(plot, csv)
    if app.problem is None:
        files.refuse(app)
        return _best_steady_state(app, method)
    from rto.jobs.trajectory.planner import Planning  # slow to import

    trajectory = Planning(app, method).solve(None, None)
    files.write(trajectory, app)
    return trajectory


def _best_steady_state(app: Compiled, method: str | None) -> Solution:
    assembly = SteadyAssembly(app, method)
    steady, start, model = assembly.steady, assembly.steady.start, app.model
    problem, deadline = SetpointProblem(steady), Deadline(app.file.schedule.deadline)
    request = SolveRequest(start, steady.space.lower, steady.space.upper, Correction(anchor=start.setpoints))
    parameters = named(model.parameters, start.parameters)
    try:
        optimum, prices = _solve(assembly.method_name, problem, request, deadline)
        conflict = [] if optimum.feasible else problem.conflict(request, optimum, deadline)
        point = steady.settle(optimum.point)
        outputs = steady.outputs(point)
        multipliers = problem.named_multipliers(request, optimum) if optimum.feasible else None
        limits = limit_statuses(steady, point, outputs, 0 * outputs, multipliers)
    except SolveError as error:
        return Solution(
            status="unbounded" if isinstance(error, UnboundedError) else "failed",
            message=str(error),
            objective=None,
            setpoints={},
            parameters=parameters,
            variables={},
            constraints={},
            bounds={},
            conflict=[],
            warnings=app.warnings,
        )
    values = named(model.variable_names, flat(model.variables(*point.arguments)))
    return Solution(
        status="optimal" if optimum.feasible else "infeasible",
        message="" if optimum.feasible else f"{app.origins.main}: {describe_conflict(conflict)}",
        objective=model.sense * float(steady.economics(point, outputs)[0]),
        setpoints=named(model.setpoints, point.setpoints),
        parameters=parameters,
        variables={name: values[name] for name in (*model.states, *model.algebraics, *model.equations)},
        constraints=of_kind("constraint", limits),
        bounds=of_kind("bound", limits),
        conflict=conflict,
        prices=prices,
        warnings=app.warnings,
    )


def _solve(
    method: str, problem: SetpointProblem, request: SolveRequest, deadline: Deadline
) -> tuple[Optimum, list[Price]]:
    if not isinstance(recipe := METHODS[method].build, CoordinationScheme):
        return _escape_saddle(problem, request, problem.solve(request, deadline), deadline), []
    from rto.steady.coordination.method import coordinated_optimum  # slow to import

    optimum, report = coordinated_optimum(recipe, problem.steady, request, deadline)
    return optimum, [Price(**each._asdict()) for each in (report.prices if report else ())]


def _escape_saddle(
    problem: SetpointProblem, request: SolveRequest, found: Optimum, deadline: Deadline
) -> Optimum:
    """A solver that starts on a saddle or a maximum stays there, so solve again from a little way off."""
    steady, space = problem.steady, problem.steady.space
    nudge = 0.02 * np.sin(1 + np.arange(len(space.names))) * space.scale
    try:
        near = steady.settle(found.point.but(setpoints=space.clip(found.point.setpoints + nudge)))
        again = problem.solve(replace(request, point=near), deadline)
    except UnboundedError:
        raise
    except SolveError:
        return found
    better = not found.feasible or again.cost < found.cost - 1e-8 * steady.scales.cost
    return again if again.feasible and better else found
