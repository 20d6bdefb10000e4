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

_SETTLING_TIME = 1e6  # horizons


def steady_state(problem: ControlProblem, parameters: Vector, start: Vector) -> Vector | None:
    """The states and then the algebraics, or None: the root near the states `start`, or where they settle."""
    at, count = problem.start_instant()._replace(parameters=parameters), len(start)
    rows = casadi.vertcat(problem.rates, problem.residuals)
    function = Native(problem.function(rows, casadi.jacobian(rows, casadi.vertcat(*problem.instant[:2]))))
    lower, upper = bounds([*problem.states, *problem.algebraics])

    def linearised(unknowns: Vector) -> tuple[Vector, Matrix]:
        residuals, jacobian = function(unknowns[:count], unknowns[count:], *at[2:])
        return residuals, function.matrix(1, jacobian).toarray()

    def root_near(guess: Vector) -> Vector | None:
        scale = magnitudes(guess)
        sizes = magnitudes(np.abs(linearised(guess)[1]) @ scale)
        root, _ = damped_newton(
            lambda point: linearised(point * scale)[0] / sizes,
            guess / scale,
            1e-11,
            30,
            lambda point: linearised(point * scale)[1] * scale / sizes[:, None],
        )
        if root is not None and ((lower <= (root + 1e-9) * scale) & ((root - 1e-9) * scale <= upper)).all():
            return root * scale
        return None

    guess = np.append(start, at.algebraics)
    root = root_near(guess)
    # Newton can jump to a root that the plant would never reach, such as a negative concentration.
    if root is None or (root * np.sign(guess) < -1e-9 * np.abs(guess)).any():
        with suppress(SolveError):
            settled = root_near(_settled(problem, parameters, start))
            return root if settled is None else settled
    return root


def _settled(problem: ControlProblem, parameters: Vector, start: Vector) -> Vector:
    at, interval = problem.start_instant(), np.zeros(1, np.intp)
    simulator = PlanSimulator(problem.substituted(problem.time, casadi.SX(0)), 1e-6)
    coefficients = np.repeat(at.controls, [control.profile.size for control in problem.controls])[None]
    horizon = problem.length.start if np.isfinite(problem.length.start) else 1e3
    knots = np.array([0, _SETTLING_TIME * horizon])
    plan = Plan(interval, len(problem.stages), knots, coefficients, start, at.invariants, parameters)
    mesh = Mesh(interval, np.zeros(1), problem.first_switches)
    first = simulator.initial_values(plan)
    last = simulator.flow.run(first, mesh.inputs(plan), plan.shared, magnitudes(first))[0, -1]
    return np.delete(last, slice(len(start), len(start) + len(problem.integrals)))
