"""Shooting: an integrator with error control carries the states across each element (Fikar 3).

Multiple shooting makes the states between the elements variables of the NLP. Single shooting, which is
control vector parameterisation, leaves the NLP nothing but the decisions, and simulates the rest.
"""

from functools import partial
from typing import Any

import casadi
import numpy as np

from rto.dynamic.direct.functions import NlpFunctions
from rto.dynamic.direct.layout import StateMap
from rto.dynamic.direct.method import DirectMethod
from rto.dynamic.direct.path_constraints import with_path_form
from rto.dynamic.direct.refinement import Transcriber
from rto.dynamic.direct.transcription import NlpTrajectory, Transcription
from rto.dynamic.mesh import EDGES, Mesh
from rto.dynamic.options import DirectOptions, SingleShootingOptions
from rto.dynamic.plan import Plan
from rto.dynamic.solution import Costates
from rto.model.control_problem import ControlProblem
from rto.solve.condensed import Condensed, VariablePartition
from rto.solve.flow import stepper
from rto.solve.native import Native
from rto.solve.nlp import NlpSolver
from rto.solve.separable import ElementFunction
from rto.vectors import Matrix, Vector, column

_DIFFERENCE = 1e-4  # of a variable's size, each way


def multiple_shooting(problem: ControlProblem, options: DirectOptions, *initial: Any) -> DirectMethod:
    """`initial` is the parameters, the initial state and a deadline."""
    return DirectMethod(_transcriber(MultipleShooting, 400, problem, options), *initial)


def single_shooting(problem: ControlProblem, options: SingleShootingOptions, *initial: Any) -> DirectMethod:
    max_elements = 400 if options.gradient == "sensitivity" else 60
    return DirectMethod(_transcriber(SingleShooting, max_elements, problem, options), *initial)


def _transcriber(
    kind: type[Transcription], max_elements: int, problem: ControlProblem, options: DirectOptions
) -> Transcriber:
    rewritten = problem.rewritten(partial(with_path_form, options=options))
    return Transcriber(kind, min(max_elements, 2000 // problem.width), rewritten, options)


class ShootingFunctions(NlpFunctions):
    """`step` takes an element's initial states to its final ones, and to its part of the integral rows."""

    def __init__(self, problem: ControlProblem, options: DirectOptions) -> None:
        super().__init__(problem)
        states, integrals, algebraics = len(problem.states), len(problem.integrals), len(problem.algebraics)
        inputs = [self.chosen, self.fixed, problem.instant.parameters]
        arranged = casadi.Function("arranged", inputs, [column([self.element.inputs, self.element.shared])])
        sizes = states, self.chosen.numel(), self.fixed.numel(), states + integrals + algebraics, algebraics
        first, chosen, fixed, scale, guess = (casadi.MX.sym("s", size) for size in sizes)
        parameters = casadi.MX.sym("p", len(problem.parameters))
        scaled = stepper(problem, min(1e-4 * options.tolerance, 1e-9))(
            x0=casadi.vertcat(first / scale[:states], casadi.MX.zeros(integrals)),
            z0=guess,
            p=casadi.vertcat(arranged(chosen, fixed, parameters), scale),
        )
        last = scaled["xf"] * scale[: states + integrals]
        outputs = casadi.vertcat(last[:states], self.integral_rows(last[states:, 0], parameters))
        varied = casadi.vertcat(first, chosen)
        self.step = ElementFunction(varied, casadi.vertcat(fixed, scale, guess), parameters, outputs)


class MultipleShooting(Transcription):
    functions_class = ShootingFunctions
    functions: ShootingFunctions
    uses_rosenbrock = True

    def _add_dynamics(self) -> None:
        layout = self.layout
        chosen, fixed = layout.element_inputs(layout.elements, self.mesh.modes(self.guess.plan))
        scale = np.tile(self.sizes.integrated(self.problem), (len(self.mesh), 1))
        self._algebraics = layout.guessed_at("algebraics", layout.elements, 0.0)
        fixed = np.column_stack([fixed, scale, self._algebraics / self.sizes.algebraics])
        self._rows = layout.equations(layout.ends, self.sizes.states)
        layout.builder.add(self._rows, layout.ends, -1.0)
        rows = np.column_stack([self._rows, np.tile(layout.integral_rows, (len(self.mesh), 1))])
        slots = np.column_stack([layout.starts, chosen])
        self._steps_call = layout.builder.call(self.functions.step, slots, fixed, rows)

    def costates(self, trajectory: NlpTrajectory) -> Costates:
        """At an element's end they are its multipliers, and at its start those carried back across it."""
        call = self.layout.builder.calls[self._steps_call]
        count, plan = len(self.problem.states), trajectory.plan
        weights = self.scaled.multipliers(trajectory.iterate)[call.rows]
        inputs = self.scaled.slots(trajectory.iterate.variables)[call.slots]
        _, jacobians = call.function.jacobian.map(len(inputs))(inputs.T, call.fixed.T, plan.parameters)
        jacobians = jacobians.full().reshape(weights.shape[1], len(inputs), -1)[:, :, :count]
        values = np.stack([np.einsum("eo,oes->es", weights, jacobians), weights[:, :count]], axis=1)
        return Costates(trajectory.mesh.times(plan, EDGES).ravel(), values.reshape(-1, count))

    def _element_values(self, slots: Vector, plan: Plan, mesh: Mesh) -> tuple[Matrix, Matrix]:
        return np.full((len(mesh), len(self.problem.integrals)), np.nan), self._algebraics


class SingleShooting(MultipleShooting):
    """The same NLP, with every state after the start computed from those before it."""

    options: SingleShootingOptions

    def _build_solver(self) -> NlpSolver:
        ends = enumerate(self.layout.ends)
        steps = [StateMap(e, self._steps_call, e, slots, self._rows[e]) for e, slots in ends]
        # The sort is stable, so an element's jumps stay before its step.
        chain = sorted([*self.layout.jumps, *steps], key=lambda link: link.element)
        partition = self._partition([link.slots for link in chain], [link.rows for link in chain])
        inputs = [casadi.MX.sym("x", len(partition.kept)), self.separable.givens]
        variables, values = self._simulated(inputs[0], partition, chain)
        simulated = Native(casadi.Function("simulated", inputs, [variables]))
        reduced = casadi.vertcat(values[partition.others.tolist()], variables[partition.bounded.tolist(), 0])
        first_order = _first_order(casadi.Function("reduced", inputs, [reduced]), self.options.gradient)
        return Condensed(partition, self._settings, lambda *x: simulated(*x)[0], first_order)

    def _simulated(
        self, kept: casadi.MX, partition: VariablePartition, chain: list[StateMap]
    ) -> tuple[casadi.MX, casadi.MX]:
        """From the decisions to all the variables, and to the cost and the rows."""
        blocks, parameters, count = self.separable.blocks, self.separable.givens, len(self.problem.states)
        variables = casadi.MX.zeros(self.separable.variables.numel())
        variables[partition.kept.tolist()] = kept
        outputs: dict[int, list[casadi.MX]] = {link.call: [] for link in chain}
        chosen = {call: casadi.horzsplit(blocks[call].inputs(variables)[count:, :]) for call in outputs}
        states = variables[self.scaled.positions(self.decisions.start).tolist()] * self.sizes.states
        reached = []
        for _, call, copy, *_ in chain:
            block, varied = blocks[call], casadi.vertcat(states, chosen[call][copy])
            outputs[call].append(block.function.value(varied, block.fixed[:, copy], parameters))
            states = outputs[call][-1][:count]
            reached.append(states / self.sizes.states)
        slots = np.concatenate([link.slots for link in chain])
        variables[self.scaled.positions(slots).tolist()] = casadi.vertcat(*reached)
        every = [
            casadi.horzcat(*outputs[call]) if call in outputs else block.values(variables, parameters)
            for call, block in enumerate(blocks)
        ]
        return variables, self.separable.summed(variables, every)


def _first_order(function: casadi.Function, gradient: str) -> casadi.Function | None:
    """By adjoints (3.3.7-24) or central differences (3.4.1). Condensing has the sensitivities (3.4.2-8)."""
    if gradient == "sensitivity":
        return None
    inputs = variables, parameters = function.mx_in()
    (values,) = function.call(inputs, True)
    if gradient == "adjoint":
        jacobian = casadi.jacobian(values, variables, {"allow_forward": False})
    else:
        count = variables.numel()
        steps = _DIFFERENCE * casadi.DM.eye(count)
        points = casadi.repmat(variables, 1, 2 * count) + casadi.horzcat(steps, -steps)
        moved = function.map(2 * count)(points, parameters)
        jacobian = (moved[:, :count] - moved[:, count:]) / (2 * _DIFFERENCE)
    return casadi.Function("first_order", inputs, [values, jacobian])
