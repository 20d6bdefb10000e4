"""A plan's gradient by the adjoint method: the states forward, the costates backward (Fikar 3.3.7-19)."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rto.dynamic.indirect.hamiltonian import Hamiltonian
from rto.dynamic.mesh import Mesh
from rto.dynamic.plan import Plan
from rto.dynamic.solution import Costates
from rto.dynamic.trace import NODES, Trace, input_coefficients, known_inputs
from rto.dynamic.verify.verifier import PlanVerifier
from rto.model.control_problem import Term
from rto.solve.deadline import Deadline
from rto.solve.flow import Flow
from rto.vectors import Matrix, Vector, column, flat, symbols

_MIN_ELEMENTS = 64  # the backward sweep interpolates the stored states


class ForwardSweep(NamedTuple):
    trace: Trace
    overall: Vector  # the cost and the totals
    jacobian: Matrix  # theirs, with respect to the final states, the integrals and the invariants


class BackwardSweep(NamedTuple):
    coefficients: Matrix  # the gradient with respect to the plan's coefficients
    invariants: Vector  # and to its invariants
    costates: Costates
    initial_multipliers: Vector  # of the residuals


class AdjointSystem:
    """`verifier` is for the Hamiltonian's problem, whose time may be scaled."""

    def __init__(self, hamiltonian: Hamiltonian, tolerance: float) -> None:
        self._hamiltonian = hamiltonian
        self.problem = problem = hamiltonian.problem
        self.verifier = PlanVerifier(problem, tolerance / 100)
        instant, basis = problem.instant, symbols(problem.coefficient_count)
        by_control = zip(hamiltonian.gradient(instant.controls), problem.coefficient_slices, strict=True)
        integrands = [each * basis[i] for each, place in by_control for i in range(place.start, place.stop)]
        integrands += hamiltonian.gradient(instant.invariants)
        adjoint = replace(
            problem,
            states=hamiltonian.adjoint_states(),
            algebraics=hamiltonian.adjoint_algebraics(),
            controls=known_inputs(column([instant.states, instant.algebraics, instant.controls, basis])),
            invariants=hamiltonian.invariants(),
            terms=[Term(kind="integral", symbol=symbols(1), value=value) for value in integrands],
        )
        self._flow = Flow(adjoint, self.verifier.accuracy * 10)

    @property
    def _coefficient_sizes(self) -> Vector:
        return np.repeat(self.verifier.sizes.controls, [c.profile.size for c in self.problem.controls])

    def first_plan(self, parameters: Vector, start: Vector, deadline: Deadline) -> Plan:
        """The start values, or others if the gradient vanishes there: that may be a saddle or a maximum."""
        first, perturbed = self.verifier.estimate_sizes(Plan.first(self.problem, parameters, start), deadline)
        gradient = self.backward(self.forward(first.plan), np.zeros(len(self.problem.totals))).coefficients
        has_gradient = np.abs(gradient * self._coefficient_sizes).max() > 1e-12 * self.verifier.sizes.cost
        return first.plan if has_gradient else perturbed.plan

    def forward(self, plan: Plan) -> ForwardSweep:
        """Raises SolveError."""
        pieces = math.ceil(_MIN_ELEMENTS / len(plan.visits))
        trace = self.verifier.simulator.run(plan, Mesh.even(plan, pieces + pieces % 2 * (pieces > 1)))
        ends = np.concatenate([trace.states[-1, -1], trace.integrals.sum(axis=0), plan.invariants])
        overall, jacobian = self._hamiltonian.terminal(ends, plan.parameters)
        return ForwardSweep(trace, flat(overall), jacobian.full())

    def backward(self, forward: ForwardSweep, multipliers: Vector) -> BackwardSweep:
        """For the Lagrangian: the cost plus the totals times their multipliers."""
        problem, trace, sizes = self.problem, forward.trace, self.verifier.sizes
        plan, mesh, count = trace.plan, trace.mesh, len(problem.states)
        terminal = np.append(1.0, multipliers) @ forward.jacobian
        last, weights, direct = np.split(terminal, [count, count + len(problem.integrals)])
        fractions = mesh.fractions[:, :1] * (1 - NODES) + mesh.fractions[:, 1:] * NODES
        basis = np.stack([w for c in problem.controls for w in c.profile.weights(fractions)], axis=2)
        parts = basis * plan.coefficients[mesh.intervals, None]
        controls = np.add.reduceat(parts, [place.start for place in problem.coefficient_slices], axis=2)
        known = np.concatenate([trace.states[:, ::2], trace.algebraics[:, ::2], controls, basis], axis=2)
        # Each element is an interval of its own, crossed from its end to its start.
        backwards = np.tile([1.0, 0.0, 1.0], (len(mesh), 1))
        inputs = np.column_stack([input_coefficients(known), trace.times[:, [0, -1]], backwards])
        conjugates = sizes.states, self._coefficient_sizes, sizes.invariants, sizes.residuals * sizes.time
        scale = sizes.cost / np.concatenate(conjugates)
        shared = np.concatenate([plan.invariants, weights, plan.parameters])
        start = np.append(last, np.zeros(len(scale) - count))
        values = self._flow.run(start, inputs[::-1], shared, scale)[::-1, ::-1]
        integrated = len(scale) - len(problem.algebraics)
        costates, integrals, multipliers = np.split(values, [count, integrated], axis=2)
        by_element = integrals[:, -1] - integrals[:, 0]
        return BackwardSweep(
            np.add.reduceat(by_element[:, : problem.coefficient_count], mesh.opens_interval),
            direct + by_element[:, problem.coefficient_count :].sum(axis=0),
            Costates(trace.times.ravel(), costates.reshape(-1, count)),
            multipliers[0, 0],
        )
