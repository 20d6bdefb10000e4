"""Boundary condition iteration (Fikar 2.2.1): correct the first costates until the end conditions hold.

The states and costates run forward together, with the controls that make H least. A bound enters through a
rounded clip, which is sharpened step by step, so that bang-bang controls can be found too.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import casadi
import numpy as np

from rto.dynamic.direct.collocation import collocation
from rto.dynamic.indirect.adjoint import Sweeps
from rto.dynamic.indirect.control_iteration import Descent
from rto.dynamic.indirect.hamiltonian import Hamiltonian, concluded
from rto.dynamic.mesh import Mesh
from rto.dynamic.options import CollocationOptions, IterationOptions
from rto.dynamic.plan import Plan
from rto.dynamic.solution import Costates, OcpSolution
from rto.dynamic.trace import Trace
from rto.dynamic.verify.simulator import PlanSimulator
from rto.dynamic.verify.verifier import PlanVerifier
from rto.errors import SolveError
from rto.model.control_problem import Algebraic, Control, ControlProblem, Term, Variable, bounds
from rto.solve.deadline import Deadline
from rto.solve.flow import PROGRESS, Sampler
from rto.solve.newton import damped_newton
from rto.vectors import Vector, flat, symbols

_FIRST_SWEEPS, _ROUGH = 40, 1e-3
_FIRST_ROUNDING = 0.1  # of a control's size
_MOST_HALVINGS = 25
_DEFEATED = "A long horizon, a stiff model or a singular arc defeats this method. Use collocation."


@dataclass
class _Shot:
    """What stays the same from one shot to the next. The unknowns are shares of `scale`."""

    plan: Plan
    scale: Vector
    algebraics: Vector  # a guess of their first values
    rounding: float = _FIRST_ROUNDING


class BoundaryIteration:
    """It seeks the first costates, the integrals' weights, the invariants and the totals' multipliers."""

    def __init__(self, problem: ControlProblem, options: IterationOptions, *_: object) -> None:
        self._has_grid = problem.stages[0].shares is not None
        stages = [replace(stage, shares=None, interval_length=None) for stage in problem.stages]
        self.problem = replace(problem.with_profile("quadratic"), stages=stages)
        self._options = options
        self._hamiltonian = Hamiltonian(self.problem, "boundary-iteration")
        self._sweeps = Sweeps(self._hamiltonian, options.tolerance)
        self._bench = PlanVerifier(self.problem, options.tolerance)
        system, controls = _canonical_system(self._hamiltonian)
        self._simulator = PlanSimulator(system, self._bench.accuracy / 100)
        self._controls = Sampler(system, controls)
        scaled = self._hamiltonian.problem
        self._parts = np.cumsum([len(scaled.states), len(scaled.integrals), len(scaled.invariants)])

    def solve(self, parameters: Vector, start: Vector, deadline: Deadline) -> OcpSolution:
        shot, unknowns = self._first_shot(parameters, start, deadline)
        tolerance, most_iterations = self._options.tolerance, self._options.max_iterations
        is_bounded = np.isfinite(bounds(self.problem.controls)).any()
        rounding, cost, left, factor, iterations = None, np.inf, np.inf, 0.3, 0
        while left > tolerance / 2 and factor < 0.8:
            shot.rounding = _FIRST_ROUNDING if rounding is None else factor * rounding
            misses = partial(self._misses, shot, deadline)
            found, count = damped_newton(misses, unknowns, tolerance / 10, most_iterations)
            iterations += count
            if found is None and rounding is None:
                raise SolveError(f"No first costates were found that meet the end conditions. {_DEFEATED}")
            if found is None:
                factor = math.sqrt(factor)
                continue
            trace = self._shoot(shot, found, shot.plan.knots)
            earlier, cost = cost, self._ends(trace)[0][0]
            unknowns, rounding, guess = found, shot.rounding, shot.algebraics
            shot.algebraics = trace.algebraics[0, 0]
            # What the rounding costs goes with its square.
            size = self._sweeps.bench.sizes.of_cost(cost)
            left = abs(cost - earlier) / size * factor**2 / (1 - factor**2) if is_bounded else 0.0
        finding = self._concluded(
            replace(shot, rounding=rounding or 0.0, algebraics=guess), unknowns, deadline
        )
        if left > tolerance / 2:
            message = f"The controls could not be brought right up to their bounds. {_DEFEATED}"
            finding = replace(finding, status="not-converged", message=message)
        return replace(finding, iterations=iterations)

    def _first_guess(self, parameters: Vector, start: Vector, deadline: Deadline) -> tuple[Plan, Vector]:
        """Costates have no natural guess. They come from a rough plan, and the multipliers of its totals."""
        sweeps, problem = self._sweeps, self._hamiltonian.problem
        plan = sweeps.first_plan(parameters, start, deadline)
        if not problem.totals:
            descent = Descent(sweeps, _ROUGH)
            descent.run(plan, _FIRST_SWEEPS, deadline)
            return descent.forward.trace.plan, np.zeros(0)
        givens = parameters, start, deadline
        rough = collocation(replace(problem, paths=[]), CollocationOptions(tolerance=_ROUGH), *givens).solve(
            *givens
        )
        if rough.verdict is None or rough.multipliers is None:
            raise SolveError(rough.message)
        return rough.verdict.trace.plan, np.array([rough.multipliers[limit.name] for limit in problem.totals])

    def _first_shot(self, parameters: Vector, start: Vector, deadline: Deadline) -> tuple[_Shot, Vector]:
        sweeps, problem = self._sweeps, self._hamiltonian.problem
        plan, prices = self._first_guess(parameters, start, deadline)
        forward = sweeps.forward(plan)
        sweeps.bench.remeasure(forward.trace)
        backward, sizes = sweeps.backward(forward, prices), sweeps.bench.sizes
        weights = (np.append(1.0, prices) @ forward.slopes)[slice(*self._parts[:2])]
        unknowns = np.concatenate([backward.costates.values[0], weights, plan.invariants, prices])
        states, integrals, algebraics = np.split(sizes.integrated(problem), self._parts[:2])
        costates = np.maximum(sizes.cost / states, np.abs(backward.costates.values).max(axis=0))
        scale = np.concatenate(
            [costates, sizes.cost / integrals, sizes.invariants, sizes.cost / sizes.overall[1:]]
        )
        multipliers = sizes.cost / sizes.time / sizes.residuals
        aims = 1e3 * sizes.controls  # in a sharp switch they are known no better
        self._simulator.scale = np.concatenate(
            [
                states,
                costates,
                integrals,
                sizes.cost / sizes.invariants,
                algebraics,
                multipliers,
                aims,
            ]
        )
        controls = plan.coefficients[0, [place.start for place in problem.coefficient_slices]]
        guess = np.concatenate([forward.trace.algebraics[0, 0], backward.first_multipliers, controls])
        return _Shot(replace(plan, knots=plan.knots[[0, -1]]), scale, guess), unknowns / scale

    def _shoot(self, shot: _Shot, unknowns: Vector, knots: Vector) -> Trace:
        costates, weights, invariants, _ = np.split(unknowns * shot.scale, self._parts)
        sizes, count = self._sweeps.bench.sizes, len(knots) - 1
        stiffness = sizes.cost / sizes.time / sizes.controls**2
        givens = np.concatenate([invariants, weights, stiffness, shot.rounding * sizes.controls])
        start = np.append(shot.plan.start, costates)
        plan = Plan(
            np.zeros(count, np.intp), 1, knots, np.zeros((count, 0)), start, givens, shot.plan.parameters
        )
        return self._simulator.run(plan, Mesh.even(np.ones(count, np.intp)), shot.algebraics)

    def _ends(self, trace: Trace) -> tuple[Vector, Vector, Vector, Vector]:
        """The cost and the totals, their slopes, the last costates, and the integrals of H's slopes."""
        states, costates = np.split(trace.states[-1, -1], 2)
        integrals, slopes = np.split(trace.integrals.sum(axis=0), [self._parts[1] - self._parts[0]])
        ends = np.concatenate([states, integrals, trace.plan.invariants[: len(slopes)]])
        overall, jacobian = self._hamiltonian.at_the_end(ends, trace.plan.parameters)
        return flat(overall), jacobian.full(), costates, slopes

    def _misses(self, shot: _Shot, deadline: Deadline, unknowns: Vector) -> Vector | None:
        deadline.check()
        try:
            overall, jacobian, costates, slopes = self._ends(self._shoot(shot, unknowns, shot.plan.knots))
        except SolveError:
            return None
        problem, sizes = self._hamiltonian.problem, self._sweeps.bench.sizes
        _, weights, invariants, multipliers = np.split(unknowns * shot.scale, self._parts)
        wanted = np.append(1.0, multipliers) @ jacobian
        transversal = (np.append(costates, weights) - wanted[: self._parts[1]]) / shot.scale[: self._parts[1]]
        pull = (wanted[self._parts[1] :] + slopes) * sizes.invariants**2 / sizes.cost
        stationary = (invariants - np.clip(invariants - pull, *bounds(problem.invariants))) / sizes.invariants
        excess = overall[1:] / sizes.overall[1:]
        kept = np.where(
            [limit.is_equality for limit in problem.totals],
            excess,
            np.maximum(excess, -unknowns[self._parts[2] :]),
        )
        return np.concatenate([transversal, stationary, kept])

    def _concluded(self, shot: _Shot, unknowns: Vector, deadline: Deadline) -> OcpSolution:
        """The controls become quadratic pieces, which are halved until they follow them closely."""
        knots, sizes = np.linspace(0, shot.plan.knots[-1], 33), self._sweeps.bench.sizes
        profile, (lower, upper) = self.problem.controls[0].profile, bounds(self.problem.controls)
        for halvings in range(_MOST_HALVINGS + 1):
            trace = self._shoot(shot, unknowns, knots)
            values = np.moveaxis(trace.sampled(self._controls), 2, 1)
            coefficients = np.clip(profile.through(values[..., ::4]), lower[:, None], upper[:, None])
            misfit = (
                np.abs(coefficients @ np.array(profile.weights(PROGRESS)) - values).max(axis=2)
                / sizes.controls
            )
            is_rough = misfit.max(axis=1) * np.diff(knots) / knots[-1] > self._options.tolerance / 300
            if not is_rough.any() or halvings == _MOST_HALVINGS:
                break
            knots = np.sort(np.append(knots, (knots[:-1] + np.diff(knots) / 2)[is_rough]))
        _, _, invariants, multipliers = np.split(unknowns * shot.scale, self._parts)
        plan = replace(
            trace.plan,
            coefficients=coefficients.reshape(len(knots) - 1, -1),
            start=shot.plan.start,
            invariants=invariants,
        )
        costates = Costates(
            trace.times.ravel(), trace.states[..., self._parts[0] :].reshape(trace.times.size, -1)
        )
        finding = concluded(
            self._bench, self._hamiltonian, plan, self._ends(trace)[0][0], costates, multipliers, deadline
        )
        if self._has_grid:
            finding.warnings.append(
                "boundary-iteration finds a freely changing control, and ignores the intervals."
            )
        return finding


def _canonical_system(hamiltonian: Hamiltonian) -> tuple[ControlProblem, list[casadi.SX]]:
    """The states and costates as one problem without controls, and those controls.

    Each is the clip of an algebraic `aim`. H's slope is balanced by the pull of the aim beyond the bound.
    """
    problem, count = hamiltonian.problem, len(hamiltonian.problem.controls)
    aims, stiffness, rounding = symbols(count), symbols(count), symbols(count)
    controls = [_rounded_clip(aims[i], control, rounding[i]) for i, control in enumerate(problem.controls)]

    balances = [
        Algebraic(name="", symbol=aims[i], start=0.0, residual=slope / stiffness[i] + aims[i] - controls[i])
        for i, slope in enumerate(hamiltonian.slope(problem.instant.controls))
    ]
    integrands = [*(term.value for term in problem.integrals), *hamiltonian.slope(problem.instant.invariants)]
    settings = [
        Variable(name="", symbol=each, start=0.0)
        for each in casadi.vertsplit(casadi.vertcat(stiffness, rounding))
    ]
    system = replace(
        problem,
        states=[*problem.states, *hamiltonian.adjoint_states()],
        algebraics=[*problem.algebraics, *hamiltonian.adjoint_algebraics(), *balances],
        controls=[],
        invariants=[*hamiltonian.invariants(), *settings],
        terms=[Term(kind="integral", symbol=symbols(1), value=value) for value in integrands],
    )
    return system.substituted(problem.instant.controls, casadi.vertcat(*controls)), controls


def _rounded_clip(aim: casadi.SX, control: Control, rounding: casadi.SX) -> casadi.SX:
    clipped = aim
    for sign, bound in ((1, control.lower), (-1, control.upper)):
        if math.isfinite(bound):
            beyond = sign * (bound - aim)
            clipped += sign * (beyond + casadi.sqrt(beyond**2 + rounding**2)) / 2
    return clipped
