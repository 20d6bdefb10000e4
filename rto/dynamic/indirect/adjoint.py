"""The gradient of a plan: the states forward, and then the costates backward (Fikar 3.3.7-19)."""

import math
from dataclasses import dataclass, replace

import casadi
import numpy as np

from rto.dynamic.indirect.hamiltonian import Hamiltonian
from rto.dynamic.mesh import Mesh
from rto.dynamic.plan import Plan
from rto.dynamic.solution import Costates
from rto.dynamic.trace import NODES, Trace, coefficients_of, signals
from rto.dynamic.verify.verifier import PlanVerifier
from rto.model.control_problem import Term
from rto.solve.deadline import Deadline
from rto.solve.flow import Flow
from rto.vectors import Matrix, Vector, flat, symbols

_LEAST_ELEMENTS = 64  # the backward sweep interpolates the stored states


@dataclass(frozen=True, eq=False)
class Forward:
    """`overall` is the cost and the totals, and `slopes` theirs by last state, integral and invariant."""

    trace: Trace
    overall: Vector
    slopes: Matrix


@dataclass(frozen=True, eq=False)
class Backward:
    """`coefficients` holds the integral of H's slope times each one's weight in its profile."""

    coefficients: Matrix
    invariants: Vector
    costates: Costates
    first_multipliers: Vector


class Sweeps:
    def __init__(self, hamiltonian: Hamiltonian, tolerance: float) -> None:
        self._hamiltonian = hamiltonian
        self.problem = problem = hamiltonian.problem
        self.bench = PlanVerifier(problem, tolerance / 100)
        instant, shapes = problem.instant, symbols(problem.coefficient_count)
        slopes = zip(hamiltonian.slope(instant.controls), problem.coefficient_slices, strict=True)
        integrands = [slope * shapes[i] for slope, place in slopes for i in range(place.start, place.stop)]
        integrands += hamiltonian.slope(instant.invariants)
        adjoint = replace(
            problem,
            states=hamiltonian.adjoint_states(),
            algebraics=hamiltonian.adjoint_algebraics(),
            controls=signals(casadi.vertcat(instant.states, instant.algebraics, instant.controls, shapes)),
            invariants=hamiltonian.invariants(),
            terms=[Term(kind="integral", symbol=symbols(1), value=value) for value in integrands],
        )
        self._backward = Flow(adjoint, self.bench.accuracy * 10)

    @property
    def coefficient_sizes(self) -> Vector:
        return np.repeat(
            self.bench.sizes.controls, [control.profile.size for control in self.problem.controls]
        )

    def first_plan(self, parameters: Vector, start: Vector, deadline: Deadline) -> Plan:
        """The start values, or others if H has no slope there: that may be a saddle or a maximum."""
        first, nudged = (
            trace.plan for trace in self.bench.survey(self.bench.first_plan(parameters, start), deadline)
        )
        slopes = self.backward(self.forward(first), np.zeros(len(self.problem.totals))).coefficients
        return (
            first if np.abs(slopes * self.coefficient_sizes).max() > 1e-12 * self.bench.sizes.cost else nudged
        )

    def forward(self, plan: Plan) -> Forward:
        """Raises SolveError."""
        count = len(plan.visits)
        pieces = math.ceil(_LEAST_ELEMENTS / count)
        trace = self.bench.simulator.run(plan, Mesh.even(np.full(count, pieces + pieces % 2 * (pieces > 1))))
        ends = np.concatenate([trace.states[-1, -1], trace.integrals.sum(axis=0), plan.invariants])
        overall, slopes = self._hamiltonian.at_the_end(ends, plan.parameters)
        return Forward(trace, flat(overall), slopes.full())

    def backward(self, forward: Forward, multipliers: Vector) -> Backward:
        """For the cost plus the totals times their multipliers."""
        problem, trace, sizes = self.problem, forward.trace, self.bench.sizes
        plan, mesh, count = trace.plan, trace.mesh, len(problem.states)
        last, weights, direct = np.split(
            np.append(1.0, multipliers) @ forward.slopes, [count, count + len(problem.integrals)]
        )
        fractions = mesh.fractions[:, :1] * (1 - NODES) + mesh.fractions[:, 1:] * NODES
        shapes = np.stack(
            [w for control in problem.controls for w in control.profile.weights(fractions)], axis=2
        )
        parts = shapes * plan.coefficients[mesh.intervals, None]
        controls = np.add.reduceat(parts, [place.start for place in problem.coefficient_slices], axis=2)
        known = np.concatenate([trace.states[:, ::2], trace.algebraics[:, ::2], controls, shapes], axis=2)
        # Each element is an interval of its own, crossed from its end to its start.
        inputs = np.column_stack(
            [coefficients_of(known), trace.times[:, [0, -1]], np.tile([1.0, 0.0, 1.0], (len(mesh), 1))]
        )
        scale = sizes.cost / np.concatenate(
            [sizes.states, self.coefficient_sizes, sizes.invariants, sizes.residuals * sizes.time]
        )
        shared = np.concatenate([plan.invariants, weights, plan.parameters])
        values = self._backward.run(
            np.append(last, np.zeros(len(scale) - count)), inputs[::-1], shared, scale
        )[::-1, ::-1]
        costates, integrals, multipliers = np.split(
            values, [count, len(scale) - len(problem.algebraics)], axis=2
        )
        shares = integrals[:, -1] - integrals[:, 0]
        return Backward(
            np.add.reduceat(shares[:, : problem.coefficient_count], mesh.opens_interval),
            direct + shares[:, problem.coefficient_count :].sum(axis=0),
            Costates(trace.times.ravel(), costates.reshape(-1, count)),
            multipliers[0, 0],
        )
