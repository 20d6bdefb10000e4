"""The initial guesses of a direct method, which are tried in turn until one leads to a plan."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rto.dynamic.direct.path_constraints import with_points_for_integrals
from rto.dynamic.direct.refinement import MeshRefinement, Transcriber
from rto.dynamic.direct.transcription import Transcription
from rto.dynamic.plan import Plan
from rto.dynamic.solution import OcpSolution, unbounded
from rto.dynamic.trace import Trace
from rto.model.control_problem import ControlProblem, TimeSpan
from rto.solve.deadline import Deadline
from rto.solve.nlp import Iterate, NlpResult, SolveStatus
from rto.vectors import Vector

ROUGH = 1e-3  # the tolerance of a solve that only gives a guess
_DIVERGED = 1e6  # times a variable's size


class Multistart:
    """For one initial state and one set of parameters.

    `trace` simulates the start values. `perturbed` holds a simulation of others, if there is any set point.
    """

    def __init__(
        self, transcriber: Transcriber, parameters: Vector, start: Vector, deadline: Deadline
    ) -> None:
        self.transcriber, self.problem, self.verifier = transcriber, transcriber.problem, transcriber.verifier
        self.deadline = deadline  # of the present solve
        transcriber.keeps_modes = False
        self.given = Plan.first(self.problem, parameters, start)
        self.trace, *self.perturbed = self.verifier.estimate_sizes(self.given, deadline)
        self.first = transcriber.first(self.trace)
        self.solved: tuple[Transcription, Iterate] | None = None  # that gave the latest plan
        self.failures: list[tuple[Transcription, NlpResult]] = []
        self.lowest_predicted = np.inf  # the cost of any NLP

    def refine(
        self, nlp: Transcription, warm: Iterate | None = None, given: Plan | None = None
    ) -> OcpSolution | None:
        """One run of the refinement. From a `warm` start it follows the optimum to another `given`."""
        refinement = MeshRefinement(self.transcriber, given or self.given, self.deadline)
        solution = refinement.run(nlp, warm)
        if solution is None and refinement.failure:
            self.failures.append(refinement.failure)
        self.lowest_predicted = min(self.lowest_predicted, refinement.lowest_predicted)
        self.solved = refinement.solved or self.solved
        return solution

    def run(self, max_guesses: int | None = None) -> OcpSolution | None:
        """The first plan that any guess leads to. Raises UnboundedError."""
        for nlp in itertools.islice(self._guesses(), max_guesses):
            if solution := self.refine(nlp):
                return solution
            if names := _diverged(*self.failures[-1], self.given.parameters):
                raise unbounded(names)
        return None

    def nlp_from(self, trace: Trace, is_near: bool = False, finer: int = 1) -> Transcription:
        self.verifier.update_sizes(trace)
        return self.transcriber.first(trace, is_near, finer)

    def for_variant(self, problem: ControlProblem, tolerance: float) -> "Multistart":
        """For another form of the problem, with the same initial state and parameters."""
        own = self.transcriber
        options = own.options.model_copy(update={"tolerance": tolerance})
        transcriber = Transcriber(own.kind, own.max_elements, problem, options)
        return Multistart(transcriber, self.given.parameters, self.given.start, self.deadline)

    def _guesses(self) -> Iterator[Transcription]:
        """Each is built only when the one before has failed."""
        transcriber = self.transcriber
        yield from self._from_optimum_of(_easier(self.problem))
        yield self.first
        for stretch in (1, 4):
            yield from self._from_optimum_of(_with_fixed_lengths(self.problem, stretch))
        constant = self.verifier.constant_trace(self.given)
        self.verifier.update_sizes(constant, afresh=True)
        yield transcriber.first(constant)
        has_room = 3 * len(self.first.guess.base) <= transcriber.max_elements
        if has_room and transcriber.options.elements is None:
            yield self.nlp_from(self.perturbed[-1] if self.perturbed else self.trace, finer=3)

    def _from_optimum_of(self, variant: ControlProblem | None) -> Iterator[Transcription]:
        rough = self.for_variant(variant, ROUGH).run() if variant else None
        if rough and rough.verification:
            yield self.nlp_from(rough.verification.trace, is_near=True)


def _diverged(nlp: Transcription, result: NlpResult, parameters: Vector) -> list[str]:
    """What a solver that failed has driven far beyond its size, to the objective's gain."""
    problem, sizes, (plan, _, cost, *_) = nlp.problem, nlp.sizes, nlp.trajectory(result, parameters)
    if result.status is SolveStatus.INFEASIBLE or not cost < -1e3 * sizes.cost:
        return []
    reached = [np.abs(plan.coefficients[:, place]).max() for place in problem.coefficient_slices]
    reached += [*np.abs(plan.invariants), *np.abs(plan.start), plan.knots[-1]]
    names = [each.name for each in (*problem.controls, *problem.invariants, *problem.states)]
    usual = np.concatenate([sizes.controls, sizes.invariants, sizes.states, sizes.time])
    return list(itertools.compress([*names, "horizon.length"], reached > _DIVERGED * usual))


def _easier(problem: ControlProblem) -> ControlProblem | None:
    """A problem whose optimum is a good guess, where a solver would stray or stall without one.

    Free intervals make many local optima, and an integral of violations has no gradient inside the limit.
    """
    if problem.has_free_intervals:
        return replace(problem, stages=[replace(stage, interval_length=None) for stage in problem.stages])
    return with_points_for_integrals(problem)


def _with_fixed_lengths(problem: ControlProblem, stretch: float) -> ControlProblem | None:
    """A solver that shortens the horizon before it has met the limits may find no way back."""
    if all(stage.length.is_fixed for stage in problem.stages):
        return None
    lengths = [min(stretch * stage.length.start, stage.length.upper) for stage in problem.stages]
    stages = [
        replace(stage, length=TimeSpan(length, length, length), interval_length=None)
        for stage, length in zip(problem.stages, lengths, strict=True)
    ]
    return replace(problem, stages=stages, length=TimeSpan(*[problem.cycles * sum(lengths)] * 3))
