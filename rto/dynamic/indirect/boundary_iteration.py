"""Boundary condition iteration (Fikar 2.2.1): correct the initial costates until the end conditions hold.

The states and costates run forward together, with the controls that minimise H. A bound enters through a
smoothed clip, which is sharpened by continuation, so that bang-bang controls can be found too.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import casadi
import numpy as np

from rto.dynamic.direct.collocation import collocation
from rto.dynamic.direct.multistart import ROUGH
from rto.dynamic.indirect.adjoint import AdjointSystem
from rto.dynamic.indirect.control_iteration import ProjectedGradient
from rto.dynamic.indirect.hamiltonian import Hamiltonian
from rto.dynamic.mesh import Mesh
from rto.dynamic.options import CollocationOptions, IterationOptions
from rto.dynamic.plan import Plan
from rto.dynamic.solution import Costates, OcpSolution
from rto.dynamic.trace import Trace
from rto.dynamic.verify.simulator import PlanSimulator
from rto.errors import SolveError
from rto.model.control_problem import Algebraic, Control, ControlProblem, Term, Variable, bounds
from rto.solve.deadline import Deadline
from rto.solve.flow import PROGRESS, Sampler
from rto.solve.newton import damped_newton
from rto.vectors import Vector, flat, symbols

_FIRST_ITERATIONS = 40  # of control iteration, for a guess
_FIRST_WIDTH = 0.1  # of the smoothing, relative to a control's size
_MAX_HALVINGS = 25
_REMEDY = "A long horizon, a stiff model or a singular arc defeats this method. Use collocation."


@dataclass
class _Shot:
    """What stays the same from one shot to the next. The unknowns are divided by `scale`."""

    plan: Plan
    scale: Vector
    algebraics: Vector  # a guess of their initial values
    width: float = _FIRST_WIDTH


class BoundaryIteration:
    """It seeks the initial costates, the integrals' weights, the invariants and the totals' multipliers."""

    def __init__(self, problem: ControlProblem, options: IterationOptions, *_: object) -> None:
        self._has_grid = problem.stages[0].shares is not None
        stages = [replace(stage, shares=None, interval_length=None) for stage in problem.stages]
        self.problem = replace(problem.with_profile("quadratic"), stages=stages)
        self._options = options
        self._hamiltonian = Hamiltonian(self.problem, "boundary-iteration", options.tolerance)
        self._adjoint = AdjointSystem(self._hamiltonian, options.tolerance)
        system, controls = _canonical_system(self._hamiltonian)
        self._simulator = PlanSimulator(system, self._hamiltonian.verifier.accuracy / 100)
        self._controls = Sampler(system, controls)
        scaled = self._hamiltonian.problem
        self._splits = np.cumsum([len(scaled.states), len(scaled.integrals), len(scaled.invariants)])

    def solve(self, parameters: Vector, start: Vector, deadline: Deadline) -> OcpSolution:
        shot, unknowns = self._first_shot(parameters, start, deadline)
        tolerance, max_iterations = self._options.tolerance, self._options.max_iterations
        is_bounded = np.isfinite(bounds(self.problem.controls)).any()
        width, cost, loss, factor, iterations = None, np.inf, np.inf, 0.3, 0
        while loss > tolerance / 2 and factor < 0.8:
            shot.width = _FIRST_WIDTH if width is None else factor * width
            residuals = partial(self._residuals, shot, deadline)
            found, count = damped_newton(residuals, unknowns, tolerance / 10, max_iterations)
            iterations += count
            if found is None and width is None:
                raise SolveError(f"No initial costates were found that meet the end conditions. {_REMEDY}")
            if found is None:
                factor = math.sqrt(factor)
                continue
            trace = self._shoot(shot, found, shot.plan.knots)
            earlier, cost = cost, self._terminal(trace)[0][0]
            unknowns, width, guess = found, shot.width, shot.algebraics
            shot.algebraics = trace.algebraics[0, 0]
            # The loss from the smoothing goes with its square.
            size = self._adjoint.verifier.sizes.of_cost(cost)
            loss = abs(cost - earlier) / size * factor**2 / (1 - factor**2) if is_bounded else 0.0
        shot.width, shot.algebraics = width or 0.0, guess
        solution = self._solution(shot, unknowns, deadline)
        if loss > tolerance / 2:
            message = f"The controls could not be brought right up to their bounds. {_REMEDY}"
            solution = replace(solution, status="not-converged", message=message)
        return replace(solution, iterations=iterations)

    def _rough_plan(self, parameters: Vector, start: Vector, deadline: Deadline) -> tuple[Plan, Vector]:
        """Costates have no natural guess. They come from a rough plan, and the multipliers of its totals."""
        problem, plan = self._hamiltonian.problem, self._adjoint.first_plan(parameters, start, deadline)
        if not problem.totals:
            descent = ProjectedGradient(self._adjoint, ROUGH)
            descent.run(plan, _FIRST_ITERATIONS, deadline)
            return descent.forward.trace.plan, np.zeros(0)
        initial, options = (parameters, start, deadline), CollocationOptions(tolerance=ROUGH)
        rough = collocation(replace(problem, paths=[]), options, *initial).solve(*initial)
        if rough.verification is None or rough.multipliers is None:
            raise SolveError(rough.message)
        return rough.verification.trace.plan, np.array([rough.multipliers[t.name] for t in problem.totals])

    def _first_shot(self, parameters: Vector, start: Vector, deadline: Deadline) -> tuple[_Shot, Vector]:
        adjoint, problem = self._adjoint, self._hamiltonian.problem
        plan, multipliers = self._rough_plan(parameters, start, deadline)
        forward = adjoint.forward(plan)
        adjoint.verifier.update_sizes(forward.trace)
        backward, sizes = adjoint.backward(forward, multipliers), adjoint.verifier.sizes
        weights = (np.append(1.0, multipliers) @ forward.jacobian)[slice(*self._splits[:2])]
        unknowns = np.concatenate([backward.costates.values[0], weights, plan.invariants, multipliers])
        # From here on these names stand for sizes.
        states, integrals, algebraics = np.split(sizes.integrated(problem), self._splits[:2])
        costates = np.maximum(sizes.cost / states, np.abs(backward.costates.values).max(axis=0))
        of_multipliers = sizes.cost / sizes.overall[1:]
        scale = np.concatenate([costates, sizes.cost / integrals, sizes.invariants, of_multipliers])
        unclipped = 1e3 * sizes.controls  # in a sharp switch they are known no better
        differential = states, costates, integrals, sizes.cost / sizes.invariants
        algebraic = algebraics, sizes.cost / sizes.time / sizes.residuals, unclipped
        self._simulator.scale = np.concatenate([*differential, *algebraic])
        controls = plan.coefficients[0, [place.start for place in problem.coefficient_slices]]
        guess = np.concatenate([forward.trace.algebraics[0, 0], backward.initial_multipliers, controls])
        return _Shot(replace(plan, knots=plan.knots[[0, -1]]), scale, guess), unknowns / scale

    def _shoot(self, shot: _Shot, unknowns: Vector, knots: Vector) -> Trace:
        costates, weights, invariants, _ = np.split(unknowns * shot.scale, self._splits)
        sizes, count = self._adjoint.verifier.sizes, len(knots) - 1
        stiffness = sizes.cost / sizes.time / sizes.controls**2
        settings = np.concatenate([invariants, weights, stiffness, shot.width * sizes.controls])
        start = np.append(shot.plan.start, costates)
        visits, coefficients = np.zeros(count, np.intp), np.zeros((count, 0))
        plan = Plan(visits, 1, knots, coefficients, start, settings, shot.plan.parameters)
        return self._simulator.run(plan, Mesh.even(plan), shot.algebraics)

    def _terminal(self, trace: Trace) -> tuple[Vector, Vector, Vector, Vector]:
        """The cost and totals, their Jacobian, the final costates, and the integral of dH/d(invariants)."""
        states, costates = np.split(trace.states[-1, -1], 2)
        integrals, gradient = np.split(trace.integrals.sum(axis=0), [self._splits[1] - self._splits[0]])
        ends = np.concatenate([states, integrals, trace.plan.invariants[: len(gradient)]])
        overall, jacobian = self._hamiltonian.terminal(ends, trace.plan.parameters)
        return flat(overall), jacobian.full(), costates, gradient

    def _residuals(self, shot: _Shot, deadline: Deadline, unknowns: Vector) -> Vector | None:
        """Of transversality, of stationarity in the invariants, and of the totals' complementarity."""
        deadline.check()
        try:
            trace = self._shoot(shot, unknowns, shot.plan.knots)
        except SolveError:
            return None
        overall, jacobian, costates, gradient = self._terminal(trace)
        problem, sizes, count = self._hamiltonian.problem, self._adjoint.verifier.sizes, self._splits[1]
        _, weights, invariants, multipliers = np.split(unknowns * shot.scale, self._splits)
        wanted = np.append(1.0, multipliers) @ jacobian
        transversal = (np.append(costates, weights) - wanted[:count]) / shot.scale[:count]
        step = (wanted[count:] + gradient) * sizes.invariants**2 / sizes.cost
        stationary = (invariants - np.clip(invariants - step, *bounds(problem.invariants))) / sizes.invariants
        excess = overall[1:] / sizes.overall[1:]
        is_equality = [limit.is_equality for limit in problem.totals]
        complementary = np.where(is_equality, excess, np.maximum(excess, -unknowns[self._splits[2] :]))
        return np.concatenate([transversal, stationary, complementary])

    def _solution(self, shot: _Shot, unknowns: Vector, deadline: Deadline) -> OcpSolution:
        """The controls become quadratic pieces, which are halved until they follow them closely."""
        knots, sizes = np.linspace(0, shot.plan.knots[-1], 33), self._adjoint.verifier.sizes
        profile, (lower, upper) = self.problem.controls[0].profile, bounds(self.problem.controls)
        for halvings in range(_MAX_HALVINGS + 1):
            trace = self._shoot(shot, unknowns, knots)
            values = np.moveaxis(trace.sampled(self._controls), 2, 1)
            coefficients = np.clip(profile.through(values[..., ::4]), lower[:, None], upper[:, None])
            fitted = coefficients @ np.array(profile.weights(PROGRESS))
            misfit = np.abs(fitted - values).max(axis=2) / sizes.controls
            is_rough = misfit.max(axis=1) * np.diff(knots) / knots[-1] > self._options.tolerance / 300
            if not is_rough.any() or halvings == _MAX_HALVINGS:
                break
            knots = np.sort(np.append(knots, (knots[:-1] + np.diff(knots) / 2)[is_rough]))
        _, _, invariants, multipliers = np.split(unknowns * shot.scale, self._splits)
        coefficients, times = coefficients.reshape(len(knots) - 1, -1), trace.times.ravel()
        plan = replace(trace.plan, coefficients=coefficients, start=shot.plan.start, invariants=invariants)
        costates = Costates(times, trace.states[..., self._splits[0] :].reshape(len(times), -1))
        cost = self._terminal(trace)[0][0]
        solution = self._hamiltonian.verified(plan, cost, costates, multipliers, deadline)
        if self._has_grid:
            solution.warnings.append(
                "boundary-iteration finds a freely changing control, and ignores the intervals."
            )
        return solution


def _canonical_system(hamiltonian: Hamiltonian) -> tuple[ControlProblem, list[casadi.SX]]:
    """The states and costates as one problem without controls, and those controls.

    Each is the clip of an algebraic. Beyond a bound, that algebraic's excess balances dH/du.
    """
    problem, count = hamiltonian.problem, len(hamiltonian.problem.controls)
    raw, stiffness, width = (symbols(count).nonzeros() for _ in range(3))
    controls = [_smoothed_clip(raw[i], control, width[i]) for i, control in enumerate(problem.controls)]
    balances = [
        Algebraic(name="", symbol=raw[i], start=0.0, residual=slope / stiffness[i] + raw[i] - controls[i])
        for i, slope in enumerate(hamiltonian.gradient(problem.instant.controls))
    ]
    integrands = [term.value for term in problem.integrals] + hamiltonian.gradient(problem.instant.invariants)
    settings = [Variable(name="", symbol=each, start=0.0) for each in (*stiffness, *width)]
    system = replace(
        problem,
        states=[*problem.states, *hamiltonian.adjoint_states()],
        algebraics=[*problem.algebraics, *hamiltonian.adjoint_algebraics(), *balances],
        controls=[],
        invariants=[*hamiltonian.invariants(), *settings],
        terms=[Term(kind="integral", symbol=symbols(1), value=value) for value in integrands],
    )
    return system.substituted(problem.instant.controls, casadi.vertcat(*controls)), controls


def _smoothed_clip(raw: casadi.SX, control: Control, width: casadi.SX) -> casadi.SX:
    clipped = raw
    for sign, bound in ((1, control.lower), (-1, control.upper)):
        if math.isfinite(bound):
            beyond = sign * (bound - raw)
            clipped += sign * (beyond + casadi.sqrt(beyond**2 + width**2)) / 2
    return clipped
