"""Control vector iteration (Fikar 2.2.2): sweep forward and back, and correct the whole control."""

from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np

from rto.dynamic.indirect.adjoint import Backward, Forward, Sweeps
from rto.dynamic.indirect.hamiltonian import Hamiltonian, concluded
from rto.dynamic.options import ControlIterationOptions
from rto.dynamic.plan import Plan
from rto.dynamic.sizes import TrajectorySizes
from rto.dynamic.solution import OcpSolution, unbounded
from rto.dynamic.verify.verifier import PlanVerifier
from rto.errors import SolveError
from rto.model.control_problem import ControlProblem, bounds
from rto.solve.deadline import Deadline
from rto.vectors import Matrix, Vector

_MOST_INTERVALS = 700


class ControlIteration:
    """It keeps the file's intervals and profiles. Without intervals, it refines linear pieces."""

    def __init__(self, problem: ControlProblem, options: ControlIterationOptions, *_: object) -> None:
        self._refines = problem.stages[0].shares is None
        self._is_reshaped = any(c.is_continuous or c.profile.kind != "bernstein" for c in problem.controls)
        self.problem = problem.with_profile("linear") if self._refines or self._is_reshaped else problem
        self._options = options
        self._hamiltonian = Hamiltonian(self.problem, "control-iteration")
        self._sweeps = Sweeps(self._hamiltonian, options.tolerance)
        self._bench = PlanVerifier(self.problem, options.tolerance)

    def solve(self, parameters: Vector, start: Vector, deadline: Deadline) -> OcpSolution:
        options, sweeps = self._options, self._sweeps
        plan, cost = sweeps.first_plan(parameters, start, deadline), np.inf
        descent = Descent(sweeps, options.tolerance, options.step)
        while is_at_rest := descent.run(plan, options.max_iterations, deadline):
            plan, change = descent.forward.trace.plan, abs(descent.forward.overall[0] - cost)
            cost = descent.forward.overall[0]
            if (
                not self._refines
                or change <= options.tolerance * abs(cost)
                or 2 * len(plan.visits) > _MOST_INTERVALS
            ):
                break
            plan = plan.split(sweeps.problem, np.full(len(plan.visits), 2))
        last = (
            descent.forward.trace.plan,
            descent.forward.overall[0],
            descent.backward.costates,
            descent.multipliers,
        )
        finding = replace(
            concluded(self._bench, self._hamiltonian, *last, deadline), iterations=descent.iterations
        )
        if self._is_reshaped:
            finding.warnings.append(
                "control-iteration takes linear pieces, which may step, in place of this file's profiles."
            )
        if is_at_rest:
            return finding
        message = (
            f"The controls still moved after {descent.iterations} iterations, as they do on a singular arc. "
            "Raise optimizer.max_iterations, or use collocation."
        )
        return replace(finding, status="not-converged", message=message)


_MEMORY = 8  # a step may be worse than the last, but not than all of so many
_FIRST_PENALTY = 10.0
_LONGEST_STEP, _RUNAWAY = 1e8, 1e6


class _Space:
    """A plan's coefficients and invariants as one point, each a share of its size.

    `shares` is the part of the horizon over which each acts. It turns a gradient into a mean of dH/du.
    """

    def __init__(self, problem: ControlProblem, plan: Plan, sizes: TrajectorySizes) -> None:
        self._plan, self._repeats = plan, [control.profile.size for control in problem.controls]
        self.scale = self._packed(sizes.controls, sizes.invariants)
        self._names = self._packed(
            *(np.array([v.name for v in group], str) for group in (problem.controls, problem.invariants))
        )
        limits = zip(bounds(problem.controls), bounds(problem.invariants), strict=True)
        self._bounds = [self._packed(*each) / self.scale for each in limits]
        shares = np.outer(np.diff(plan.knots) / plan.knots[-1], 1 / np.repeat(self._repeats, self._repeats))
        self.shares = np.append(shares, np.ones(len(plan.invariants)))
        self.units = sizes.cost / plan.knots[-1] / self.scale**2  # of a step, from the user's
        self.first: Vector = np.append(plan.coefficients, plan.invariants) / self.scale

    def plan_at(self, point: Vector) -> Plan:
        coefficients, invariants = np.split(point * self.scale, [self._plan.coefficients.size])
        shaped: Matrix = coefficients.reshape(self._plan.coefficients.shape)
        return replace(self._plan, coefficients=shaped, invariants=invariants)

    def move(self, point: Vector, wanted: Vector) -> Vector:
        """As much of it as the bounds allow."""
        allowed: Vector = np.clip(point + wanted, *self._bounds) - point
        return allowed

    def names_beyond(self, point: Vector, size: float) -> list[str]:
        return list(dict.fromkeys(self._names[np.abs(point) > size].tolist()))

    def product(self, first: Vector, second: Vector) -> float:
        return float(self.shares @ (first * second))

    def _packed(self, of_controls: Any, of_invariants: Any) -> Any:
        return np.append(
            np.tile(np.repeat(of_controls, self._repeats), len(self._plan.visits)), of_invariants
        )


class Descent:
    """`forward` and `backward` are the sweeps of its latest plan."""

    forward: Forward
    backward: Backward

    def __init__(self, sweeps: Sweeps, tolerance: float, fixed_step: float | None = None) -> None:
        self._sweeps, self._tolerance, self._fixed_step = sweeps, tolerance, fixed_step
        self._is_equality = np.array([limit.is_equality for limit in sweeps.problem.totals], dtype=bool)
        self.multipliers = np.zeros(len(self._is_equality))
        self._penalty = _FIRST_PENALTY
        self.iterations = 0

    def run(self, plan: Plan, most_iterations: int, deadline: Deadline) -> bool:
        """Whether it came to rest."""
        bench = self._sweeps.bench
        level = 0.02 * self._tolerance**0.5  # the loss goes with the slope's square
        self.forward, gap = self._sweeps.forward(plan), 1.0 if len(self.multipliers) else 0.0
        if not self.iterations:  # to give up the totals must cost more than all that there is to gain
            broken = (
                np.sum(self._shifted(self.forward) ** 2 * bench.sizes.overall[1:] ** 2) / bench.sizes.cost**2
            )
            self._penalty = float(np.clip(3 * self._penalty**2 / (broken or 1.0), _FIRST_PENALTY, 1e3))
        while True:
            sizes, wanted = bench.sizes.overall, 0.1 * gap if gap else level
            left = self._descend(wanted, most_iterations, deadline)
            shifted, earlier = self._shifted(self.forward), gap
            gap = (
                np.max(np.abs(shifted - self.multipliers) * sizes[1:], initial=0.0) / sizes[0] / self._penalty
            )
            self.multipliers = shifted
            if not len(shifted):
                bench.remeasure(self.forward.trace)
            if gap <= self._tolerance / 2 and wanted <= level and bench.sizes.cost > 0.1 * sizes[0]:
                return bool(left <= (level if self.iterations >= most_iterations else 50 * level))
            self._penalty *= 3 if gap > earlier / 3 > 0 else 1
            self.iterations += 1
            if self.iterations >= most_iterations:
                return False

    def _descend(self, wanted: float, most_iterations: int, deadline: Deadline) -> float:
        """Until the slope is that small, or the gain is below the integrator's error. Returns the slope."""
        space = _Space(self._sweeps.problem, self.forward.trace.plan, self._sweeps.bench.sizes)
        point, gradient = space.first, self._gradient(space)
        merits, step = deque([self._merit(self.forward)], _MEMORY), 0.1 / (np.abs(gradient).max() or 1.0)
        while True:
            left = space.product(*[space.move(point, -gradient)] * 2) ** 0.5
            if left <= wanted or self.iterations >= most_iterations:
                return float(left)
            deadline.check()
            self.iterations += 1
            move = space.move(
                point, -(step if self._fixed_step is None else self._fixed_step * space.units) * gradient
            )
            for _ in range(20):
                ceiling = np.inf if self._fixed_step else max(merits) + 1e-4 * space.product(gradient, move)
                if self._is_taken(space.plan_at(point + move), ceiling):
                    break
                move /= 3
            else:
                return float(left)
            point, earlier, gradient = point + move, gradient, self._gradient(space)
            if np.abs(point).max() > _RUNAWAY:
                raise unbounded(space.names_beyond(point, _RUNAWAY))
            merits.append(self._merit(self.forward))
            curvature = space.product(move, gradient - earlier)
            step = min(space.product(move, move) / curvature if curvature > 0 else 10 * step, _LONGEST_STEP)

    def _is_taken(self, plan: Plan, ceiling: float) -> bool:
        try:
            trial = self._sweeps.forward(plan)
        except SolveError:
            return False
        if is_taken := self._merit(trial) <= ceiling:
            self.forward = trial
        return is_taken

    def _gradient(self, space: _Space) -> Vector:
        self.backward = self._sweeps.backward(self.forward, self._shifted(self.forward))
        slopes = np.append(self.backward.coefficients, self.backward.invariants)
        gradient: Vector = slopes * space.scale / self._sweeps.bench.sizes.cost / space.shares
        return gradient

    def _shifted(self, forward: Forward) -> Vector:
        """The multipliers that the augmented Lagrangian has in effect."""
        sizes = self._sweeps.bench.sizes.overall
        shifted: Vector = self.multipliers + self._penalty * sizes[0] * forward.overall[1:] / sizes[1:] ** 2
        return np.where(self._is_equality, shifted, np.maximum(shifted, 0))

    def _merit(self, forward: Forward) -> float:
        sizes = self._sweeps.bench.sizes.overall
        penalties = (self._shifted(forward) * sizes[1:] / sizes[0]) ** 2 / (2 * self._penalty)
        return float(forward.overall[0] / sizes[0] + penalties.sum())
