"""Control vector iteration (Fikar 2.2.2): u <- u - step*dH/du, within the bounds (equation 2.2.1).

The step is Barzilai and Borwein's, with a non-monotone line search. An augmented Lagrangian keeps the totals.
"""

from collections import deque
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rto.dynamic.indirect.adjoint import AdjointSystem, BackwardSweep, ForwardSweep
from rto.dynamic.indirect.hamiltonian import Hamiltonian
from rto.dynamic.options import ControlIterationOptions
from rto.dynamic.plan import Plan
from rto.dynamic.scaling import OcpScaling
from rto.dynamic.solution import OcpSolution, unbounded
from rto.errors import SolveError
from rto.model.control_problem import ControlProblem, bounds
from rto.solve.deadline import Deadline
from rto.vectors import Vector

_MAX_INTERVALS = 700
_MEMORY = 8  # a step may be worse than the last, but not than all of so many
_FIRST_PENALTY = 10.0
_MAX_STEP = 1e8
_DIVERGED = 1e6  # times a set point's size


class ControlIteration:
    """It keeps the file's intervals and profiles. Without intervals, it refines linear pieces."""

    def __init__(self, problem: ControlProblem, options: ControlIterationOptions, *_: object) -> None:
        self._refines = problem.stages[0].shares is None
        self._is_reshaped = any(c.is_continuous or c.profile.kind != "bernstein" for c in problem.controls)
        self.problem = problem.with_profile("linear") if self._refines or self._is_reshaped else problem
        self._options = options
        self._hamiltonian = Hamiltonian(self.problem, "control-iteration", options.tolerance)
        self._adjoint = AdjointSystem(self._hamiltonian, options.tolerance)

    def solve(self, parameters: Vector, start: Vector, deadline: Deadline) -> OcpSolution:
        options, plan, cost = self._options, self._adjoint.first_plan(parameters, start, deadline), np.inf
        descent = ProjectedGradient(self._adjoint, options.tolerance, options.step)
        while True:
            has_converged = descent.run(plan, options.max_iterations, deadline)
            plan, coarser, cost = descent.forward.trace.plan, cost, descent.forward.overall[0]
            can_refine = has_converged and self._refines and 2 * len(plan.visits) <= _MAX_INTERVALS
            if not can_refine or abs(cost - coarser) <= options.tolerance * abs(cost):
                break
            plan = plan.split(self._adjoint.problem, 2)
        costates = descent.backward.costates
        solution = self._hamiltonian.verified(plan, cost, costates, descent.multipliers, deadline)
        if self._is_reshaped:
            solution.warnings.append(
                "control-iteration takes linear pieces, which may step, in place of this file's profiles."
            )
        if not has_converged:
            message = (
                f"The controls still moved after {descent.iterations} iterations, as they do on a singular "
                "arc. Raise optimizer.max_iterations, or use collocation."
            )
            solution = replace(solution, status="not-converged", message=message)
        return replace(solution, iterations=descent.iterations)


class _ControlSpace:
    """A plan's coefficients and invariants as one scaled point.

    `weights` is the part of the horizon over which each acts. It turns a gradient into a mean of dH/du.
    """

    def __init__(self, problem: ControlProblem, plan: Plan, sizes: OcpScaling) -> None:
        self._plan, repeats = plan, [control.profile.size for control in problem.controls]
        count, setpoints = len(problem.controls), [*problem.controls, *problem.invariants]
        of_controls = np.tile(np.repeat(np.arange(count), repeats), len(plan.visits))
        owners = np.append(of_controls, np.arange(count, len(setpoints)))  # the set point of each entry
        self.names = np.array([each.name for each in setpoints])[owners]
        self.scale: Vector = np.append(sizes.controls, sizes.invariants)[owners]
        self._bounds = [bound[owners] / self.scale for bound in bounds(setpoints)]
        weights = np.outer(np.diff(plan.knots) / plan.knots[-1], 1 / np.repeat(repeats, repeats))
        self.weights = np.append(weights, np.ones(len(plan.invariants)))
        self.step_units = sizes.cost / plan.knots[-1] / self.scale**2  # from the user's
        self.first: Vector = np.append(plan.coefficients, plan.invariants) / self.scale

    def plan_at(self, point: Vector) -> Plan:
        old = self._plan.coefficients
        coefficients, invariants = np.split(point * self.scale, [old.size])
        return replace(self._plan, coefficients=coefficients.reshape(old.shape), invariants=invariants)

    def projected(self, point: Vector, move: Vector) -> Vector:
        """As much of the move as the bounds allow."""
        return np.asarray(np.clip(point + move, *self._bounds) - point)

    def dot(self, first: Vector, second: Vector) -> float:
        return float(self.weights @ (first * second))


class ProjectedGradient:
    """`forward` and `backward` are the sweeps of its latest plan."""

    forward: ForwardSweep
    backward: BackwardSweep

    def __init__(self, adjoint: AdjointSystem, tolerance: float, fixed_step: float | None = None) -> None:
        self._adjoint, self._verifier = adjoint, adjoint.verifier
        self._tolerance, self._fixed_step = tolerance, fixed_step
        self._is_equality = np.array([limit.is_equality for limit in adjoint.problem.totals], dtype=bool)
        self.multipliers = np.zeros(len(self._is_equality))
        self._penalty = _FIRST_PENALTY
        self.iterations = 0

    def run(self, plan: Plan, max_iterations: int, deadline: Deadline) -> bool:
        """The outer loop, which updates the multipliers and the penalty. Returns whether it converged."""
        verifier = self._verifier
        final_norm = 0.02 * self._tolerance**0.5  # the loss goes with the gradient's square
        self.forward, violation = self._adjoint.forward(plan), 1.0 if len(self.multipliers) else 0.0
        if not self.iterations:  # to give up the totals must cost more than all that there is to gain
            sizes = verifier.sizes.overall
            squares = np.sum(self._shifted(self.forward) ** 2 * sizes[1:] ** 2) / verifier.sizes.cost**2
            self._penalty = float(np.clip(3 * self._penalty**2 / (squares or 1.0), _FIRST_PENALTY, 1e3))
        while True:
            sizes, wanted = verifier.sizes.overall, 0.1 * violation if violation else final_norm
            norm = self._descend(wanted, max_iterations, deadline)
            shifted, earlier = self._shifted(self.forward), violation
            change = np.max(np.abs(shifted - self.multipliers) * sizes[1:], initial=0.0)
            self.multipliers, violation = shifted, change / sizes[0] / self._penalty
            if not len(shifted):
                verifier.update_sizes(self.forward.trace)
            is_well_scaled = verifier.sizes.cost > 0.1 * sizes[0]
            if violation <= self._tolerance / 2 and wanted <= final_norm and is_well_scaled:
                return bool(norm <= (final_norm if self.iterations >= max_iterations else 50 * final_norm))
            self._penalty *= 3 if violation > earlier / 3 > 0 else 1
            self.iterations += 1
            if self.iterations >= max_iterations:
                return False

    def _descend(self, wanted: float, max_iterations: int, deadline: Deadline) -> float:
        """Until the projected gradient's norm is that small, or the line search fails. Returns the norm."""
        space = _ControlSpace(self._adjoint.problem, self.forward.trace.plan, self._verifier.sizes)
        point, gradient = space.first, self._gradient(space)
        merits, step = deque([self._merit(self.forward)], _MEMORY), 0.1 / (np.abs(gradient).max() or 1.0)
        while True:
            norm = float(space.dot(*[space.projected(point, -gradient)] * 2) ** 0.5)
            if norm <= wanted or self.iterations >= max_iterations:
                return norm
            deadline.check()
            self.iterations += 1
            length = step if self._fixed_step is None else self._fixed_step * space.step_units
            move = space.projected(point, -length * gradient)
            for _ in range(20):
                ceiling = np.inf if self._fixed_step else max(merits) + 1e-4 * space.dot(gradient, move)
                with suppress(SolveError):
                    if self._merit(trial := self._adjoint.forward(space.plan_at(point + move))) <= ceiling:
                        break
                move /= 3
            else:
                return norm
            self.forward = trial
            point, earlier, gradient = point + move, gradient, self._gradient(space)
            if np.abs(point).max() > _DIVERGED:
                raise unbounded(list(dict.fromkeys(space.names[np.abs(point) > _DIVERGED].tolist())))
            merits.append(self._merit(self.forward))
            curvature = space.dot(move, gradient - earlier)
            step = min(space.dot(move, move) / curvature if curvature > 0 else 10 * step, _MAX_STEP)

    def _gradient(self, space: _ControlSpace) -> Vector:
        self.backward = self._adjoint.backward(self.forward, self._shifted(self.forward))
        gradient = np.append(self.backward.coefficients, self.backward.invariants)
        return np.asarray(gradient * space.scale / self._verifier.sizes.cost / space.weights)

    def _shifted(self, forward: ForwardSweep) -> Vector:
        """The multipliers that the augmented Lagrangian has in effect."""
        sizes = self._verifier.sizes.overall
        shifted: Vector = self.multipliers + self._penalty * sizes[0] * forward.overall[1:] / sizes[1:] ** 2
        return np.where(self._is_equality, shifted, np.maximum(shifted, 0))

    def _merit(self, forward: ForwardSweep) -> float:
        sizes = self._verifier.sizes.overall
        penalties = (self._shifted(forward) * sizes[1:] / sizes[0]) ** 2 / (2 * self._penalty)
        return float(forward.overall[0] / sizes[0] + penalties.sum())
