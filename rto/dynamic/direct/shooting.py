"""Shooting: an integrator with error control carries the states across each element (Fikar 3).

Multiple shooting makes the states between the elements variables of the NLP. Single shooting, which is
control vector parameterisation, leaves the NLP nothing but the decisions, and simulates the rest.
"""

from functools import partial
from typing import Any

import casadi
import numpy as np

from rto.dynamic.direct.kernels import Kernels
from rto.dynamic.direct.method import DirectMethod
from rto.dynamic.direct.path_constraints import with_path_form
from rto.dynamic.direct.transcriber import Discretisation
from rto.dynamic.direct.transcription import NlpTrajectory, Transcription
from rto.dynamic.mesh import Mesh
from rto.dynamic.options import DirectOptions, SingleShootingOptions
from rto.dynamic.plan import Plan
from rto.dynamic.solution import Costates
from rto.model.control_problem import ControlProblem
from rto.solve.condensed import Condensed, VariablePartition
from rto.solve.flow import stepper
from rto.solve.native import Native
from rto.solve.nlp import NlpResult, NlpSolver
from rto.solve.separable import Kernel
from rto.vectors import Indices, Matrix, Vector

_DIFFERENCE = 1e-4  # of a variable's size, each way


def multiple_shooting(problem: ControlProblem, options: DirectOptions, *givens: Any) -> DirectMethod:
    kind = Discretisation(
        ShootingKernels, MultipleShooting, min(400, 2000 // problem.width), is_shooting=True
    )
    return DirectMethod(kind, problem.rewritten(partial(with_path_form, options=options)), options, *givens)


def single_shooting(problem: ControlProblem, options: SingleShootingOptions, *givens: Any) -> DirectMethod:
    most_elements = min(400 if options.gradient == "sensitivity" else 60, 2000 // problem.width)
    kind = Discretisation(ShootingKernels, SingleShooting, most_elements, is_shooting=True)
    return DirectMethod(kind, problem.rewritten(partial(with_path_form, options=options)), options, *givens)


class ShootingKernels(Kernels):
    """`step` takes an element's first states to its last ones and its share of the accounts."""

    def __init__(self, problem: ControlProblem, options: DirectOptions) -> None:
        super().__init__(problem)
        element, instant = self.element, problem.instant
        states, integrals, algebraics = len(problem.states), len(problem.integrals), len(problem.algebraics)
        arranged = casadi.Function(
            "arranged",
            [self.chosen, self.fixed, instant.parameters],
            [casadi.vertcat(element.inputs, element.shared)],
        )
        sizes = states, self.chosen.numel(), self.fixed.numel(), states + integrals + algebraics, algebraics
        first, chosen, fixed, scale, guess = (casadi.MX.sym("s", size) for size in sizes)
        parameters = casadi.MX.sym("p", len(problem.parameters))
        last = (
            stepper(problem, min(1e-4 * options.tolerance, 1e-9))(
                x0=casadi.vertcat(first / scale[:states], casadi.MX.zeros(integrals)),
                z0=guess,
                p=casadi.vertcat(arranged(chosen, fixed, parameters), scale),
            )["xf"]
            * scale[: states + integrals]
        )
        outputs = casadi.vertcat(last[:states], self.accounts(last[states:, 0], parameters))
        self.step = Kernel(
            casadi.vertcat(first, chosen), casadi.vertcat(fixed, scale, guess), parameters, outputs
        )


class MultipleShooting(Transcription):
    kernels: ShootingKernels

    def _add_dynamics(self) -> None:
        skeleton = self.skeleton
        chosen, fixed = skeleton.chosen(skeleton.elements, self.mesh.modes(self.draft.plan))
        scale = np.tile(self.sizes.integrated(self.problem), (len(self.mesh), 1))
        guess = skeleton.guessed_at("algebraics", skeleton.elements, 0.0) / self.sizes.algebraics
        self._rows = skeleton.equations(skeleton.ends, self.sizes.states)
        skeleton.program.add(self._rows, skeleton.ends, -1.0)
        rows = np.column_stack([self._rows, np.tile(skeleton.accounts, (len(self.mesh), 1))])
        slots = np.column_stack([skeleton.starts, chosen])
        self._steps_call = skeleton.program.call(
            self.kernels.step, slots, np.column_stack([fixed, scale, guess]), rows
        )

    def costates(self, outcome: NlpResult, answer: NlpTrajectory) -> Costates:
        """At an element's end they are its multipliers, and at its start those carried back across it."""
        call, count = self.skeleton.program.calls[self._steps_call], len(self.problem.states)
        weights = self.scaled.multipliers(outcome.iterate)[call.rows]
        inputs = self.scaled.slots(outcome.iterate.variables)[call.slots]
        _, slopes = call.kernel.jacobian.map(len(inputs))(inputs.T, call.fixed.T, answer.plan.parameters)
        slopes = slopes.full().reshape(weights.shape[1], len(inputs), -1)[:, :, :count]
        values = np.stack([np.einsum("eo,oes->es", weights, slopes), weights[:, :count]], axis=1)
        return Costates(
            answer.mesh.times(answer.plan, np.array([0.0, 1.0])).ravel(), values.reshape(-1, count)
        )

    def _integrals(self, slots: Vector, plan: Plan, mesh: Mesh) -> Matrix:
        return np.full((len(mesh), len(self.problem.integrals)), np.nan)


class SingleShooting(MultipleShooting):
    """The same program, with every state after the start computed from those before it."""

    options: SingleShootingOptions

    def _nlp(self) -> NlpSolver:
        jumps, ends = self.skeleton.jumps, self.skeleton.ends
        links = [(element, 0, (call, 0, slots, rows)) for element, call, slots, rows in jumps]
        links += [(e, 1, (self._steps_call, e, ends[e], self._rows[e])) for e in range(len(self.mesh))]
        calls, copies, slots, rows = zip(
            *(link for *_, link in sorted(links, key=lambda link: link[:2])), strict=True
        )
        partition = self.partition(slots, rows)
        inputs = [casadi.MX.sym("x", len(partition.kept)), self.separable.givens]
        variables, values = self._chained(
            inputs[0], partition, list(zip(calls, copies, strict=True)), np.array(slots)
        )
        simulated = Native(casadi.Function("simulated", inputs, [variables]))
        seen = casadi.vertcat(values[partition.others.tolist()], variables[partition.bounded.tolist(), 0])
        slopes = _slopes(casadi.Function("seen", inputs, [seen]), self.options.gradient)
        return Condensed(
            self.separable,
            partition,
            self._settings,
            lambda *given: simulated(*given)[0],
            slopes,
        )

    def _chained(
        self, kept: casadi.MX, partition: VariablePartition, links: list[tuple[int, int]], slots: Indices
    ) -> tuple[casadi.MX, casadi.MX]:
        """All the variables, and the cost and the rows. Each link, a call and a copy, fills `slots`."""
        separable, count = self.separable, len(self.problem.states)
        variables = casadi.MX.zeros(separable.variables.numel())
        variables[partition.kept.tolist()] = kept
        rest = {
            call: casadi.horzsplit(separable.copies[call].inputs(variables)[count:, :])
            for call in dict(links)
        }
        outputs: dict[int, list[casadi.MX]] = {call: [] for call in rest}
        states = variables[self.scaled.positions(self.decisions.start).tolist()] * self.sizes.states
        reached = []
        for call, copy in links:
            copies = separable.copies[call]
            outputs[call].append(
                copies.kernel.value(
                    casadi.vertcat(states, rest[call][copy]), copies.fixed[:, copy], separable.givens
                )
            )
            states = outputs[call][-1][:count]
            reached.append(states / self.sizes.states)
        variables[self.scaled.positions(slots).ravel().tolist()] = casadi.vertcat(*reached)
        every = [
            casadi.horzcat(*outputs[call])
            if call in outputs
            else copies.each(copies.kernel.value, variables)[0]
            for call, copies in enumerate(separable.copies)
        ]
        return variables, separable.summed(variables, every)


def _slopes(function: casadi.Function, way: str) -> casadi.Function | None:
    """By adjoints (3.3.7-24) or central differences (3.4.1). Condensing has the sensitivities (3.4.2-8)."""
    if way == "sensitivity":
        return None
    inputs = variables, givens = function.mx_in()
    (values,) = function.call(inputs, True)
    if way == "adjoint":
        slopes = casadi.jacobian(values, variables, {"allow_forward": False})
    else:
        count = variables.numel()
        steps = _DIFFERENCE * casadi.DM.eye(count)
        moved = function.map(2 * count)(
            casadi.repmat(variables, 1, 2 * count) + casadi.horzcat(steps, -steps), givens
        )
        slopes = (moved[:, :count] - moved[:, count:]) / (2 * _DIFFERENCE)
    return casadi.Function("first_order", inputs, [values, slopes])
