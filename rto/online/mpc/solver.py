"""Solve an MPC problem by single shooting (Fikar 3.1), with SQP on the exact Hessian."""

from dataclasses import dataclass
from functools import cached_property

import casadi
import numpy as np

from rto.errors import SolveError
from rto.model.augmented_model import AugmentedModel
from rto.model.control_problem import Criteria, Term, stacked
from rto.online.mpc.problem import Band, MpcProblem
from rto.solve.deadline import Deadline
from rto.solve.motion import Motion
from rto.solve.native import Native
from rto.solve.soft_sqp import SqpSettings, soft_sqp
from rto.solve.tangents import POINTS, QUADRATURE, Tangent, interpolation
from rto.vectors import Indices, Matrix, Vector, column, finite_part, symbols

_LEAST_PENALTY = 30.0  # of a limit, in the solver's scaled units, where a multiplier is about one
_SOFT_PENALTY = 0.15
_PRIORITY_STEP, _PRIORITY_RANGE = 1e3, 1e6


class MpcSolver:
    """It remembers nothing from one plan to the next. `scale` is the magnitude of each state and algebraic.

    `watched` is evaluated at each point, and the slices `terms`, `paths` and `outputs` give its parts.
    """

    def __init__(
        self, augmented: AugmentedModel, criteria: Criteria, scale: Vector, has_free_lengths: bool = False
    ) -> None:
        self.augmented, self.criteria, self.has_free_lengths = augmented, criteria, has_free_lengths
        sampled = (_sampled(term, augmented) for term in criteria.terms)
        self.watched = column([*sampled, *(path.excess for path in criteria.paths), augmented.outputs])
        ends = np.cumsum([0, len(criteria.terms), len(criteria.paths), augmented.outputs.numel()]).tolist()
        self.terms, self.paths, self.outputs = map(slice, ends, ends[1:])
        timing = [augmented.time_index, augmented.length_index] if has_free_lengths else []
        varied = np.array([*augmented.places(augmented.setpoints), *timing], dtype=int)
        self.motion = Motion(augmented, self.watched, varied, scale)

        terms, weights = stacked(criteria.terms), symbols(1 + len(criteria.totals))
        rows = criteria.cost_and_totals
        jacobian = casadi.densify(casadi.jacobian(rows, terms).T)
        hessian = casadi.densify(casadi.hessian(casadi.dot(weights, rows), terms)[0])
        arguments = [terms, augmented.inputs]
        self.overall = Native(casadi.Function("overall", arguments, [rows, jacobian]))
        self.overall_hessian = Native(casadi.Function("hessian", [*arguments, weights], [hessian]))
        levels, ranks = np.unique([limit.priority for limit in criteria.limits], return_inverse=True)
        ratio = min(_PRIORITY_STEP, _PRIORITY_RANGE ** (1 / max(len(levels) - 1, 1)))
        self.penalties = _LEAST_PENALTY * ratio ** ranks.astype(float)

    def solve(self, problem: MpcProblem, deadline: Deadline, tolerance: float = 1e-5) -> "SolvedPlan":
        """Raises SolveError."""
        present = problem.inputs[self.augmented.setpoints]
        region = problem.region(present)
        first = region.nearest(problem.starting_from(problem.guess))
        layout = ShootingLayout(self, problem, first)
        try:
            trial = Rollout(layout, first)
        except SolveError:
            standing = np.broadcast_to(present, problem.guess.shape)
            trial = Rollout(layout, region.nearest(problem.starting_from(standing)))
        if not problem.size:
            return SolvedPlan(trial, np.zeros(len(trial.excesses)), np.abs(trial.excesses) + 1e-30)
        damping = problem.damping * (np.arange(problem.size) < problem.is_free.sum())
        settings = SqpSettings(layout.groups, layout.penalties, tolerance, problem.cost_scale, damping)
        return SolvedPlan(*soft_sqp(trial, region, settings, deadline))

    def simulate(self, problem: MpcProblem) -> "Rollout":
        """The problem's guess as it stands."""
        decisions = problem.starting_from(problem.guess)
        return Rollout(ShootingLayout(self, problem, decisions), decisions)


class ShootingLayout:
    """What stays as it is while the decisions change. Forecasts and back-offs are those of the first guess.

    A row is `sign * watched + shift` at one of the `places`, and then comes each side of each total.
    """

    def __init__(self, solver: MpcSolver, problem: MpcProblem, first: Vector) -> None:
        self.solver, self.problem = solver, problem
        augmented, criteria = solver.augmented, solver.criteria
        starts, lengths = problem.elements(first)
        self.inputs = np.tile(problem.inputs, (len(starts), 1))
        self.inputs[:, augmented.disturbances] = problem.disturbances(problem.time + starts + lengths / 2)
        self._stages = problem.stages[problem.intervals]
        self.term_weights = self._term_weights(problem.time + starts, lengths)

        times = starts[:, None] + lengths[:, None] * POINTS
        self._width = solver.watched.numel()
        elements, points, limits = np.nonzero(self._where_paths_apply())
        backoff = np.zeros((times.size, len(criteria.limits)))
        if problem.backoff is not None:
            backoff = problem.backoff(times.ravel())
        is_equality = np.array([limit.is_equality for limit in criteria.limits], dtype=bool)
        positions = elements * len(POINTS) + points
        twice = np.flatnonzero(is_equality[limits])
        positions, limits = np.append(positions, positions[twice]), np.append(limits, limits[twice])
        self.places = positions * self._width + solver.paths.start + limits
        self.signs = np.append(np.ones(len(positions) - len(twice)), -np.ones(len(twice)))
        self.shifts = np.where(is_equality[limits], 0.0, backoff[positions, limits])
        self.penalties, self.groups = solver.penalties[limits], limits
        if problem.soft_margin is not None:
            self.places, self.signs, self.groups = (np.tile(x, 2) for x in (self.places, self.signs, limits))
            self.shifts = np.append(self.shifts, self.shifts - problem.soft_margin[limits])
            self.penalties = np.append(np.full(len(limits), _SOFT_PENALTY), self.penalties)
        if problem.band is not None:
            self._add_band(problem.band, times[:, -1])

        totals = np.arange(len(criteria.paths), len(criteria.limits))
        totals = np.append(totals, totals[is_equality[totals]])
        self.total_rows = 1 + totals - len(criteria.paths)
        self.total_signs = np.where(np.arange(len(totals)) < len(criteria.totals), 1.0, -1.0)
        self.total_shifts = np.where(is_equality[totals], 0.0, backoff[-1, totals])
        self.penalties = np.append(self.penalties, solver.penalties[totals])
        self.groups = np.append(self.groups, totals)

    def term_jacobian(self, rows: Matrix) -> Matrix:
        """From the Jacobian of the watched rows by element and point."""
        return np.asarray(np.sum(self.term_weights[..., None] * rows[:, :, self.solver.terms], axis=(0, 1)))

    def _where_paths_apply(self) -> Matrix:
        problem, paths = self.problem, self.solver.criteria.paths
        applies = np.ones((len(self._stages), len(POINTS), len(paths)), dtype=bool)
        ends = np.cumsum(problem.splits) - 1
        sampled = ends if problem.sampled_at is None else ends[problem.sampled_at]
        for index, path in enumerate(paths):
            if path.is_sampled or path.is_equality:  # one set point a piece can meet it only once
                applies[:, :, index] = False
                applies[sampled, -1, index] = True
            if path.name in self.solver.augmented.natural_bounds:
                applies[:, :, index] = False
            if path.stage is not None:
                applies[self._stages != path.stage, :, index] = False
        return applies

    def _add_band(self, band: Band, times: Vector) -> None:
        ends = (len(POINTS) * np.arange(len(times)) + len(POINTS) - 1) * self._width
        names = np.tile(np.arange(len(band.centres)), len(times))
        places = np.repeat(ends, len(band.centres)) + self.solver.outputs.start + names
        for sign in (1.0, -1.0):
            self.places = np.append(self.places, places)
            self.signs = np.append(self.signs, np.full(len(names), sign))
            self.shifts = np.append(self.shifts, (-sign * band.centres - band.widths)[names])
            self.penalties = np.append(self.penalties, np.repeat(band.penalties(times), len(band.centres)))
            self.groups = np.append(self.groups, len(self.solver.criteria.limits) + names)

    def _term_weights(self, starts: Vector, lengths: Vector) -> Matrix:
        """The weight of each term's value at each point. What lies in the past has none."""
        terms = self.solver.criteria.terms
        weights = np.zeros((len(starts), len(POINTS), len(terms)))
        for index, term in enumerate(terms):
            kind, stage = term.kind, term.stage
            time = None if term.time is None else term.time * self.solver.augmented.model.time_unit
            inside = np.flatnonzero(np.full(len(starts), stage is None) | (self._stages == stage))
            if kind == "integral":
                weights[inside, :, index] = QUADRATURE
            elif term.is_duration and len(inside):
                weights[: inside[-1] + 1, :, index] = QUADRATURE
            elif kind == "final" and len(inside):
                weights[inside[-1], -1, index] = 1.0
            elif time is not None and starts[0] <= time <= (starts[-1] + lengths[-1]) * (1 + 1e-9):
                element = int(np.searchsorted(starts, time * (1 - 1e-9), side="right").clip(1)) - 1
                fraction = np.array([(time - starts[element]) / lengths[element]])
                weights[element, :, index] = interpolation(fraction)[0]
        return weights


class Rollout:
    """One choice of the decisions, simulated. Raises SolveError."""

    def __init__(self, layout: ShootingLayout, decisions: Vector) -> None:
        solver, problem, augmented = layout.solver, layout.problem, layout.solver.augmented
        self.layout, self.solver, self.problem, self.decisions = layout, solver, problem, decisions
        self.setpoints = problem.setpoints(decisions)
        self.inputs = inputs = layout.inputs.copy()
        starts, inputs[:, augmented.length_index] = problem.elements(decisions)
        inputs[:, augmented.time_index] = problem.time + starts
        inputs[:, augmented.setpoints] = self.setpoints[problem.intervals]
        self.points = solver.motion.run(problem.unknowns, inputs)
        self.watched = solver.motion.watch(self.points, inputs)
        self.terms = np.sum(layout.term_weights * self.watched[..., solver.terms], axis=(0, 1))
        if problem.terms_so_far is not None:
            self.terms += problem.terms_so_far
        self.overall, by_terms = solver.overall(self.terms, problem.inputs)
        if not np.isfinite(self.overall).all():
            raise SolveError("The objective or a limit has no value at the end of the plan.")
        self.by_terms = finite_part(by_terms).reshape(len(self.overall), -1)
        present = problem.inputs[augmented.setpoints]
        regularisation, self._regularisation_gradient = problem.regularisation(self.setpoints, present)
        self.cost = problem.cost_weight * float(self.overall[0]) + regularisation
        path_rows = layout.signs * self.watched.ravel()[layout.places] + layout.shifts
        totals = layout.total_signs * self.overall[layout.total_rows] + layout.total_shifts
        self.excesses = np.append(path_rows, totals)
        self._hessians: dict[bytes, Matrix] = {}

    def moved(self, decisions: Vector) -> "Rollout":
        return Rollout(self.layout, decisions)

    def first_derivatives(self) -> tuple[Vector, Matrix]:
        return self._first_derivatives

    def hessian(self, multipliers: Vector) -> Matrix:
        if (key := multipliers.tobytes()) not in self._hessians:
            self._hessians[key] = self._hessian(multipliers)
        return self._hessians[key]

    @cached_property
    def _tangent(self) -> Tangent:
        return self.solver.motion.tangent(self.points, self.inputs)

    @cached_property
    def _variables(self) -> Matrix:
        """The Jacobian of the unknowns and the varied inputs, by the decisions."""
        solver, problem = self.solver, self.problem
        inputs = problem.setpoint_jacobian[problem.intervals]
        if solver.has_free_lengths:
            inputs = np.concatenate([inputs, problem.element_jacobian], axis=1)
        return self._tangent.along(np.zeros((solver.augmented.state_count, problem.size)), inputs)

    @cached_property
    def _watched_jacobian(self) -> Matrix:
        return self._tangent.watched @ self._variables

    @cached_property
    def _term_jacobian(self) -> Matrix:
        return self.layout.term_jacobian(self._watched_jacobian)

    @cached_property
    def _first_derivatives(self) -> tuple[Vector, Matrix]:
        layout, problem, overall = self.layout, self.problem, self.by_terms @ self._term_jacobian
        regularisation = np.tensordot(self._regularisation_gradient, problem.setpoint_jacobian)
        gradient = problem.cost_weight * overall[0] + regularisation
        path_rows = layout.signs[:, None] * self._watched_jacobian.reshape(-1, problem.size)[layout.places]
        jacobian = np.vstack([path_rows, layout.total_signs[:, None] * overall[layout.total_rows]])
        if not (np.isfinite(gradient).all() and np.isfinite(jacobian).all()):
            raise SolveError("The model's derivatives overflow along the plan. Shorten the horizon.")
        return gradient, jacobian

    def _hessian(self, multipliers: Vector) -> Matrix:
        layout, problem, solver = self.layout, self.problem, self.solver
        paths, totals = np.split(multipliers, [len(layout.places)])
        overall_weights = _summed(layout.total_rows, layout.total_signs * totals, len(self.overall))
        overall_weights[0] = problem.cost_weight
        weights = _summed(layout.places, layout.signs * paths, self.watched.size).reshape(self.watched.shape)
        weights[..., solver.terms] += layout.term_weights * (overall_weights @ self.by_terms)
        local = solver.motion.curvature(self.points, self.inputs, self._tangent.costates(weights), weights)
        variables, terms = self._variables, self._term_jacobian
        hessian = variables.reshape(-1, problem.size).T @ (local @ variables).reshape(-1, problem.size)
        (by_terms,) = solver.overall_hessian(self.terms, problem.inputs, overall_weights)
        outer = terms.T @ finite_part(by_terms).reshape(len(terms), len(terms)) @ terms
        return (hessian + hessian.T) / 2 + outer + problem.regularisation_hessian


@dataclass(frozen=True)
class SolvedPlan:
    """`multipliers` and `sizes` are by row."""

    rollout: Rollout
    multipliers: Vector
    sizes: Vector

    def by_limit(self) -> tuple[Vector, Vector, Vector]:
        """For each limit: its worst excess without the back-off, its size, and its multipliers' sum."""
        layout, limits = self.rollout.layout, len(self.rollout.solver.criteria.limits)
        count = max(limits, layout.groups.max(initial=-1) + 1)  # a band's groups follow those of the limits
        worst, sizes = np.full(count, -np.inf), np.zeros(count)
        shifts = np.append(layout.shifts, layout.total_shifts)
        np.maximum.at(worst, layout.groups, self.rollout.excesses - shifts)
        sizes[layout.groups] = self.sizes
        return worst[:limits], sizes[:limits], _summed(layout.groups, self.multipliers, count)[:limits]


def _sampled(term: Term, augmented: AugmentedModel) -> casadi.SX:
    """What a term takes from each point. One that adds up takes its integrand times the element's length."""
    if term.kind == "integral" or term.is_duration:
        return (1 if term.is_duration else term.value) * augmented.length / augmented.model.time_unit
    return term.value


def _summed(places: Indices, values: Vector, size: int) -> Vector:
    return np.bincount(places, values, size).astype(float)
