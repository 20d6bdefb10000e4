"""The steady state of a control problem, with its set points at their start values."""

from contextlib import suppress

import casadi
import numpy as np

from rto.dynamic.mesh import Mesh
from rto.dynamic.plan import Plan
from rto.dynamic.verify.simulator import PlanSimulator
from rto.errors import SolveError
from rto.model.control_problem import ControlProblem, bounds
from rto.model.scaling import magnitudes
from rto.solve.native import Native
from rto.solve.newton import damped_newton
from rto.vectors import Matrix, Vector

_FOR_EVER = 1e6  # horizons


def at_rest(problem: ControlProblem, parameters: Vector, start: Vector) -> Vector | None:
    """The states and then the algebraics, or None. It is the one near `start`, or else where that settles."""
    at, instant, count = problem.start_instant(), problem.instant, len(start)
    rows = casadi.vertcat(problem.rates, problem.residuals)
    function = Native(problem.function(rows, casadi.jacobian(rows, casadi.vertcat(*instant[:2]))))
    lower, upper = bounds([*problem.states, *problem.algebraics])

    def evaluated(unknowns: Vector) -> tuple[Vector, Matrix]:
        values, slopes = function(unknowns[:count], unknowns[count:], *at._replace(parameters=parameters)[2:])
        return values, function.matrix(1, slopes).toarray()

    def root_near(guess: Vector) -> Vector | None:
        scale = magnitudes(guess)
        sizes = magnitudes(np.abs(evaluated(guess)[1]) @ scale)
        found, _ = damped_newton(
            lambda point: evaluated(point * scale)[0] / sizes,
            guess / scale,
            1e-11,
            30,
            lambda point: evaluated(point * scale)[1] * scale / sizes[:, None],
        )
        is_allowed = (
            found is not None
            and ((lower <= (found + 1e-9) * scale) & ((found - 1e-9) * scale <= upper)).all()
        )
        return found * scale if found is not None and is_allowed else None

    guess = np.append(start, at.algebraics)
    found = root_near(guess)
    # Newton can jump to a root that the plant would never reach, such as a negative concentration.
    if found is None or (found * np.sign(guess) < -1e-9 * np.abs(guess)).any():
        with suppress(SolveError):
            settled = root_near(_settled(problem, parameters, start))
            return found if settled is None else settled
    return found


def _settled(problem: ControlProblem, parameters: Vector, start: Vector) -> Vector:
    at = problem.start_instant()
    simulator = PlanSimulator(problem.substituted(problem.time, casadi.SX(0)), 1e-6)
    coefficients = np.repeat(at.controls, [control.profile.size for control in problem.controls])[None]
    length = _FOR_EVER * (problem.length.start if np.isfinite(problem.length.start) else 1e3)
    plan = Plan(
        np.zeros(1, np.intp),
        len(problem.stages),
        np.array([0, length]),
        coefficients,
        start,
        at.invariants,
        parameters,
    )
    mesh = Mesh(np.zeros(1, np.intp), np.zeros(1), at.modes[len(problem.stages) :])
    first = simulator.first_values(plan)
    scale = magnitudes(first)
    last = simulator.flow.run(first, mesh.inputs(plan), plan.shared, scale)[0, -1]
    return np.delete(last, slice(len(start), len(start) + len(problem.integrals)))
