"""The loop of the direct methods: solve on a mesh, simulate the plan, and refine until the two agree."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from rto.dynamic.direct.accuracy import AccuracyCheck
from rto.dynamic.direct.layout import InitialGuess
from rto.dynamic.direct.transcription import Transcription
from rto.dynamic.limits import held_values
from rto.dynamic.mesh import Crossing, Mesh, marks_of
from rto.dynamic.options import DirectOptions
from rto.dynamic.plan import Plan, is_refinable
from rto.dynamic.solution import OcpSolution
from rto.dynamic.trace import Trace
from rto.dynamic.verify.verifier import PlanVerifier
from rto.errors import DeadlineError
from rto.model.control_problem import ControlProblem
from rto.solve.deadline import Deadline
from rto.solve.nlp import Iterate, NlpResult, SolveStatus
from rto.vectors import Indices, Vector, finite_part

_FIRST_ELEMENTS = 20
_HELD_STAGE_ELEMENTS = 4  # such a stage is one interval, however much happens in it
_MAX_SOLVES = 60
_MAX_RESCALINGS = 3
_MAX_STALLS = 4  # refinements in a row that do not halve the error
_FLAT = 1e-5  # of a control's size
_ON_A_KNOT = 1e-5  # of an interval
_MAX_FOURTH_DIFFERENCE = 0.03  # of a state's size


class Transcriber:
    """Builds one problem's NLP on each mesh, scaled by the verifier's latest sizes."""

    def __init__(
        self, kind: type[Transcription], max_elements: int, problem: ControlProblem, options: DirectOptions
    ) -> None:
        self.kind, self.max_elements, self.problem, self.options = kind, max_elements, problem, options
        self.verifier = PlanVerifier(problem, options.tolerance, kind.uses_rosenbrock)
        self.keeps_modes = False
        self._functions = kind.functions_class(problem, options)

    def first(self, trace: Trace, is_near: bool = False, finer: int = 1) -> Transcription:
        """On a first mesh for the plan of that simulation."""
        crossings = [crossing for _, crossing in trace.mesh.crossings]
        return self.build(trace.plan, self._first_mesh(trace, finer), trace, crossings, is_near)

    def build(
        self, plan: Plan, base: Mesh, trace: Trace, crossings: Sequence[Crossing], is_near: bool = True
    ) -> Transcription:
        mesh = base.cut_at(self.problem, trace.mesh.first_switches, crossings)
        terms = finite_part(self.verifier.estimator.terms(trace))
        guess = InitialGuess(plan, base, mesh, self.verifier.sizes, trace, terms, is_near, self.keeps_modes)
        return self.kind(self._functions, self.options, guess)

    def _first_mesh(self, trace: Trace, finer: int) -> Mesh:
        problem, plan = self.problem, trace.plan
        if self.options.elements is not None:
            return Mesh.even(plan, self.options.elements)
        least = np.array([_HELD_STAGE_ELEMENTS if problem.is_held(s) else 1 for s in range(plan.stage_count)])
        shares = np.ceil(_FIRST_ELEMENTS * np.diff(plan.knots) / plan.knots[-1] - 0.1)
        pieces = finer * np.maximum(shares, least[plan.stages]).astype(np.intp)
        if any(control.profile.kind == "blended" for control in problem.controls):
            pieces += pieces % 2  # a blend ends in the middle
        mesh = Mesh.even(plan, pieces)
        # A cubic must be able to follow the guess on each element. On a coarser mesh the optimum is false.
        for _ in range(2):
            states = trace.interpolate(trace.states, mesh.times(plan, np.linspace(1e-7, 1 - 1e-7, 5)))
            differences = (np.abs(np.diff(states, 4, axis=1)) / self.verifier.sizes.states).max(axis=(1, 2))
            pieces = np.clip(np.ceil(np.sqrt(differences / _MAX_FOURTH_DIFFERENCE)), 1, 3).astype(np.intp)
            mesh = mesh.split(pieces) if 2 * pieces.sum() <= self.max_elements else mesh
        return mesh


class MeshRefinement:
    """One run of the loop, for the parameters and the initial state of the plan `given`."""

    def __init__(self, transcriber: Transcriber, given: Plan, deadline: Deadline) -> None:
        self._transcriber, self._given, self._deadline = transcriber, given, deadline
        self._problem, self._options = transcriber.problem, transcriber.options
        self._verifier = transcriber.verifier
        self.solved: tuple[Transcription, Iterate] | None = None  # the plan's NLP, and its optimum
        self.failure: tuple[Transcription, NlpResult] | None = None
        self.lowest_predicted = np.inf  # the cost of any of its NLPs
        self._best: AccuracyCheck | None = None
        self._tried: set[Hashable] = set()  # sequences of crossings
        self._warnings: list[str] = []
        self._coarser_cost: float | None = None
        self._least_error = np.inf
        self._iterations = self._rescalings = self._stalls = 0

    def run(self, first: Transcription, warm: Iterate | None) -> OcpSolution | None:
        """None if no NLP gives a plan. Raises DeadlineError only then. A warm start keeps its intervals."""
        is_open = any(is_refinable(self._problem, stage) for stage in range(len(self._problem.stages)))
        self._refines_intervals = warm is None and is_open and self._problem.cost is not None
        nlp: Transcription | None = first
        try:
            for _ in range(_MAX_SOLVES):
                if nlp is not None:
                    nlp, warm = self._step(nlp, warm), None
        except DeadlineError:
            if self._best is None:
                raise
            self._warnings.append("The deadline ended the refinement. Raise schedule.deadline for more.")
        if self._best is None:
            return None
        solution = self._best.infeasible_start or self._best.solution(self._remedy(self._best))
        return replace(solution, iterations=self._iterations, warnings=[*solution.warnings, *self._warnings])

    def _step(self, nlp: Transcription, warm: Iterate | None) -> Transcription | None:
        """Solve and check one NLP, and return the next."""
        result = nlp.solve(self._given.parameters, self._given.start, self._deadline, warm)
        self._iterations += result.iterations
        self._tried.add(self._sequence(nlp.mesh, [crossing for _, crossing in nlp.mesh.crossings]))
        if result.status is not SolveStatus.OPTIMAL:
            self.failure = nlp, result
            if self._best and not self._best.is_accurate and result.status is SolveStatus.INFEASIBLE:
                self._best = self.solved = None  # it kept the limits only by its error
            if self._best and self._refines_intervals:
                self._warnings.append("The solver failed on a finer mesh, so more intervals might gain more.")
            return None if self._best else self._after_failure(nlp, result)
        predicted = nlp.trajectory(result, self._given.parameters)
        check = AccuracyCheck(self._verifier, nlp, predicted, self._deadline, warm is not None)
        self.lowest_predicted = min(self.lowest_predicted, predicted.cost)
        if self._best is None or check.is_accurate or not self._best.is_accurate:
            self._best, self.solved = check, (nlp, result.iterate)
        return None if check.infeasible_start else self._after_success(nlp, check)

    def _after_failure(self, nlp: Transcription, result: NlpResult) -> Transcription | None:
        """The solver may have failed because its crossings are not where they belong."""
        if not (nlp.decisions.moving or self._problem.switches):
            return None
        plan, mesh, *_ = nlp.trajectory(result, self._given.parameters)
        if (trace := self._verifier.try_simulate(plan, nlp.guess.base, self._deadline)) is None:
            return None
        crossings = _next_crossings(self._problem, mesh, trace.mesh, may_hop=True)
        if self._sequence(trace.mesh, crossings) in self._tried:
            return None
        return self._transcriber.build(plan, nlp.guess.base, trace, crossings, is_near=False)

    def _after_success(self, nlp: Transcription, check: AccuracyCheck) -> Transcription | None:
        """First the crossings must be right, then the scaling, and then the mesh."""
        problem, build, trace = self._problem, self._transcriber.build, check.guess
        plan, mesh, *_ = check.predicted
        crossings: list[Crossing] = []
        for may_hop in (True, False) if problem.switches or problem.marks else ():
            crossings = _next_crossings(problem, mesh, (check.simulated or check.predicted).mesh, may_hop)
            if self._sequence(trace.mesh, crossings) not in self._tried:
                return build(plan, nlp.guess.base, trace, crossings)
        if not nlp.sizes.is_like(self._verifier.sizes) and self._rescalings < _MAX_RESCALINGS:
            self._rescalings += 1
            return build(plan, nlp.guess.base, trace, crossings)
        base = self._split_elements(nlp.guess.base, check)
        if (pieces := self._split_intervals(check)) is not None:
            plan, elements = plan.split(problem, pieces), self._options.elements
            base = base.across(pieces) if elements is None else Mesh.even(plan, elements)
            crossings = [c.across(pieces) for c in crossings if c.mark is None] + marks_of(problem, plan)
            self._tried.clear()
            self._least_error, self._stalls = np.inf, 0
        return None if base is nlp.guess.base else build(plan, base, trace, crossings)

    def _split_elements(self, base: Mesh, check: AccuracyCheck) -> Mesh:
        if check.is_accurate or self._options.elements is not None:
            return base
        self._stalls = 0 if check.error < self._least_error / 2 else self._stalls + 1
        self._least_error = min(self._least_error, check.error)
        pieces, most = check.pieces(), max(2 * self._transcriber.max_elements, 4 * (base.intervals[-1] + 1))
        is_worthwhile = len(base) < pieces.sum() <= most and self._stalls <= _MAX_STALLS
        return base.split(pieces) if is_worthwhile else base

    def _split_intervals(self, check: AccuracyCheck) -> Indices | None:
        """The pieces of each interval, until the objective has converged."""
        if not self._refines_intervals:
            return None
        options, cost = self._options, check.predicted.cost
        change = np.inf if self._coarser_cost is None else abs(cost - self._coarser_cost)
        pieces = _pieces_for_controls(self._problem, check.predicted.plan, self._verifier.sizes.controls)
        has_converged = change <= options.tolerance * check.cost_size or pieces.sum() == len(pieces)
        if not has_converged and pieces.sum() * (options.elements or 1) <= self._transcriber.max_elements:
            self._coarser_cost = cost
            return pieces
        self._refines_intervals = False
        if not has_converged:
            gain = f" The last step changed the objective by {change:.2g}." if change < np.inf else ""
            self._warnings.append(
                f"The refinement stopped at {len(pieces)} intervals, which is its limit.{gain} "
                "For more, give horizon.intervals, or give a set point the linear profile."
            )
        return None

    def _sequence(self, mesh: Mesh, crossings: list[Crossing]) -> Hashable:
        """What an NLP assumes about its crossings."""
        return tuple(mesh.first_switches), tuple(
            c._replace(fraction=0.0 if c.moves(self._problem) else round(c.fraction, 8)) for c in crossings
        )

    def _remedy(self, check: AccuracyCheck) -> str:
        form = self._options.path_constraints
        if check.is_accurate and form == "points":
            return "A collocated profile keeps its bounds only at the points. Use another profile."
        if check.is_accurate:
            return f'path_constraints = "{form}" allows that, and "points" does not.'
        if self._options.elements is not None:
            return "Raise optimizer.elements, or remove it to have the mesh refined."
        return "A finer mesh did not help. Raise optimizer.tolerance, or round off the model's corners."


def _pieces_for_controls(problem: ControlProblem, plan: Plan, sizes: Vector) -> Indices:
    """For each interval. A control that is flat needs no more, and one that changes fast needs many."""
    change = np.zeros(len(plan.visits))
    is_inside = np.diff(plan.visits) == 0
    for control, place, size in zip(problem.controls, problem.coefficient_slices, sizes, strict=True):
        values = plan.coefficients[:, place] / size
        steps = np.abs(values[1:, 0] - values[:-1, -1]) * is_inside
        around = np.ptp(values, axis=1) + np.append(0, steps) + np.append(steps, 0)
        change = np.maximum(change, around * np.isnan(held_values(control, plan)))
    # What is lost on an interval goes with its length times the square of the change across it.
    roots = (np.diff(plan.knots) * change**2) ** (1 / 3)
    is_changing = (change > _FLAT) & [is_refinable(problem, stage) for stage in plan.stages]
    if not is_changing.any():
        return np.ones(len(change), np.intp)
    shares = 2 * roots / (roots[is_changing].mean() or 1.0)
    return np.where(is_changing, np.clip(np.ceil(shares - 0.1), 1, 4), 1).astype(np.intp)


def _next_crossings(problem: ControlProblem, assumed: Mesh, simulated: Mesh, may_hop: bool) -> list[Crossing]:
    """Those of the simulation. One that the NLP has pushed against a knot hops over it, or else stays."""
    pinned = {
        (crossing.switch, crossing.mark, round(crossing.interval + crossing.fraction)): crossing
        for _, crossing in assumed.crossings
        if crossing.moves(problem) and abs(crossing.fraction - 0.5) > 0.5 - _ON_A_KNOT
    }
    crossings = []
    for _, crossing in simulated.crossings:
        place = crossing.interval + crossing.fraction
        earlier = pinned.get((crossing.switch, crossing.mark, round(place)))
        if earlier and abs(place - round(place)) < 100 * _ON_A_KNOT:
            crossing, beyond = earlier, earlier.interval + (1 if earlier.fraction > 0.5 else -1)
            if may_hop and 0 <= beyond <= assumed.intervals[-1]:
                crossing = earlier._replace(interval=beyond, fraction=1 - round(earlier.fraction))
        crossings.append(crossing)
    return crossings
