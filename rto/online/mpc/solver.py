"""Solve a program on a live model, by single shooting (Fikar 3.1) with exact curvature."""

from dataclasses import dataclass
from functools import cached_property

import casadi
import numpy as np

from rto.errors import SolveError
from rto.model.augmented_model import AugmentedModel
from rto.model.goal import Goal
from rto.online.mpc.problem import MpcProblem
from rto.solve.deadline import Deadline
from rto.solve.motion import Motion
from rto.solve.native import Native
from rto.solve.soft_sqp import Terms, improve
from rto.solve.tangents import POINTS, QUADRATURE, Tangent, interpolation
from rto.vectors import Indices, Matrix, Vector, finite_part, symbols

_LEAST_PRICE = 30.0  # of a limit, in the solver's scaled units, where a multiplier is about one
_LENIENT_PRICE = 0.15
_PRIORITY_STEP, _PRIORITY_RANGE = 1e3, 1e6


class MpcSolver:
    """It remembers nothing from one plan to the next. `stretches` says whether lengths can be free."""

    def __init__(self, live: AugmentedModel, goal: Goal, scale: Vector, stretches: bool = False) -> None:
        self.live, self.goal, self.stretches = live, goal, stretches
        watched = casadi.vertcat(goal.term_values, goal.path_excesses, live.outputs)
        ends = np.cumsum([0, len(goal.reductions), len(goal.paths), live.outputs.numel()]).tolist()
        self.terms, self.paths, self.outputs = map(slice, ends, ends[1:])
        timing = [live.time_index, live.length_index] if stretches else []
        varied = np.array([*live.places(live.setpoints), *timing], dtype=int)
        self.motion = Motion(live, watched, varied, scale)
        self.watched = watched

        terms, weights = symbols(len(goal.reductions)), symbols(1 + len(goal.totals))
        rows = goal.overall(terms, live.inputs)
        slopes = casadi.densify(casadi.jacobian(rows, terms).T)
        curvature = casadi.densify(casadi.hessian(casadi.dot(weights, rows), terms)[0])
        self.overall = Native(casadi.Function("overall", [terms, live.inputs], [rows, slopes]))
        self.overall_curvature = Native(
            casadi.Function("curvature", [terms, live.inputs, weights], [curvature])
        )
        levels, ranks = np.unique([limit.priority for limit in goal.limits], return_inverse=True)
        ratio = min(_PRIORITY_STEP, _PRIORITY_RANGE ** (1 / max(len(levels) - 1, 1)))
        self.prices = _LEAST_PRICE * ratio ** ranks.astype(float)

    def solve(self, program: MpcProblem, deadline: Deadline, tolerance: float = 1e-5) -> "Planned":
        """Raises SolveError."""
        present = program.inputs[self.live.setpoints]
        region = program.region(present)
        first = region.nearest(program.starting_from(program.guess))
        setting = Setting(self, program, first)
        try:
            trial = Rollout(setting, first)
        except SolveError:
            standing = np.broadcast_to(present, program.guess.shape)
            trial = Rollout(setting, region.nearest(program.starting_from(standing)))
        if not program.size:
            return Planned(trial, np.zeros(len(trial.excesses)), np.abs(trial.excesses) + 1e-30)
        damping = program.damping * (np.arange(program.size) < program.is_free.sum())
        terms = Terms(setting.groups, setting.prices, tolerance, program.worth, damping)
        found = improve(trial, region, terms, deadline)
        assert isinstance(found.trial, Rollout)
        return Planned(found.trial, found.multipliers, found.sizes)

    def simulate(self, program: MpcProblem) -> "Rollout":
        """The program's guess as it stands."""
        decisions = program.starting_from(program.guess)
        return Rollout(Setting(self, program, decisions), decisions)


class Setting:
    """What stays as it is while the decisions change. Forecasts and back-offs are those of the first guess.

    A row is `sign * watched + shift` at one of the `places`, and then comes each side of each total.
    """

    def __init__(self, optimiser: MpcSolver, program: MpcProblem, first: Vector) -> None:
        self.optimiser, self.program = optimiser, program
        live, goal = optimiser.live, optimiser.goal
        starts, lengths = program.elements(first)
        self.inputs = np.tile(program.inputs, (len(starts), 1))
        self.inputs[:, live.disturbances] = program.disturbances(program.time + starts + lengths / 2)
        self._stages = program.stages[program.intervals]
        self.reduction = self._reduction(program.time + starts, lengths)

        times = program.point_times(first)
        self._width = optimiser.watched.numel()
        applies = self._where_paths_apply()
        elements, points, limits = np.nonzero(applies)
        backoff = np.zeros((times.size, len(goal.limits)))
        if program.backoff is not None:
            backoff = program.backoff(times.ravel())
        is_equality = np.array([limit.is_equality for limit in goal.limits], dtype=bool)
        spots = elements * len(POINTS) + points
        twice = np.flatnonzero(is_equality[limits])
        spots, limits = np.append(spots, spots[twice]), np.append(limits, limits[twice])
        self.places = spots * self._width + optimiser.paths.start + limits
        self.signs = np.append(np.ones(len(spots) - len(twice)), -np.ones(len(twice)))
        self.shifts = np.where(is_equality[limits], 0.0, backoff[spots, limits])
        self.prices, self.groups = optimiser.prices[limits], limits
        if program.leniency is not None:
            self.places, self.signs, self.groups = (np.tile(x, 2) for x in (self.places, self.signs, limits))
            self.shifts = np.append(self.shifts, self.shifts - program.leniency[limits])
            self.prices = np.append(np.full(len(limits), _LENIENT_PRICE), self.prices)
        if program.band is not None:
            self._add_band(times[:, -1])

        totals = np.arange(len(goal.paths), len(goal.limits))
        totals = np.append(totals, totals[is_equality[totals]])
        self.total_rows = 1 + totals - len(goal.paths)
        self.total_signs = np.where(np.arange(len(totals)) < len(goal.totals), 1.0, -1.0)
        self.total_shifts = np.where(is_equality[totals], 0.0, backoff[-1, totals])
        self.prices = np.append(self.prices, optimiser.prices[totals])
        self.groups = np.append(self.groups, totals)

    def _where_paths_apply(self) -> Matrix:
        program, paths = self.program, self.optimiser.goal.paths
        applies = np.ones((len(self._stages), len(POINTS), len(paths)), dtype=bool)
        for index, path in enumerate(paths):
            if path.is_sampled or path.limit.is_equality:  # one set point a piece can meet it only once
                applies[:, :, index] = False
                applies[program.sampled_elements, -1, index] = True
            if path.limit.name in self.optimiser.live.natural_bounds:
                applies[:, :, index] = False
            if path.stage is not None:
                applies[self._stages != path.stage, :, index] = False
        return applies

    def _add_band(self, times: Vector) -> None:
        band, outputs = self.program.band, self.optimiser.outputs
        assert band is not None
        ends = (len(POINTS) * np.arange(len(times)) + len(POINTS) - 1) * self._width
        names = np.tile(np.arange(len(band.centres)), len(times))
        places = np.repeat(ends, len(band.centres)) + outputs.start + names
        for sign in (1.0, -1.0):
            self.places = np.append(self.places, places)
            self.signs = np.append(self.signs, np.full(len(names), sign))
            self.shifts = np.append(self.shifts, (-sign * band.centres - band.widths)[names])
            self.prices = np.append(self.prices, np.repeat(band.prices(times), len(band.centres)))
            self.groups = np.append(self.groups, len(self.optimiser.goal.limits) + names)

    def _reduction(self, starts: Vector, lengths: Vector) -> Matrix:
        """The weight of each term's value at each point. What lies in the past has none."""
        reductions = self.optimiser.goal.reductions
        weights = np.zeros((len(starts), len(POINTS), len(reductions)))
        for index, (kind, time, stage) in enumerate(reductions):
            inside = np.flatnonzero(np.full(len(starts), stage is None) | (self._stages == stage))
            if kind == "integral":
                weights[inside, :, index] = QUADRATURE
            elif kind == "length" and len(inside):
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

    def __init__(self, setting: Setting, decisions: Vector) -> None:
        self.setting, self.decisions = setting, decisions
        optimiser, program, live = setting.optimiser, setting.program, setting.optimiser.live
        self.setpoints = program.setpoints(decisions)
        self.inputs = inputs = setting.inputs.copy()
        starts, inputs[:, live.length_index] = program.elements(decisions)
        inputs[:, live.time_index] = program.time + starts
        inputs[:, live.setpoints] = self.setpoints[program.intervals]
        self.points = optimiser.motion.run(program.unknowns, inputs)
        self.watched = optimiser.motion.watch(self.points, inputs)
        self.terms = np.sum(setting.reduction * self.watched[..., optimiser.terms], axis=(0, 1))
        if program.terms_so_far is not None:
            self.terms += program.terms_so_far
        self.overall, by_terms = optimiser.overall(self.terms, program.inputs)
        if not np.isfinite(self.overall).all():
            raise SolveError("The objective or a limit has no value at the end of the plan.")
        self.by_terms = finite_part(by_terms).reshape(len(self.overall), -1)
        charge, self._charge_slopes = program.charges(self.setpoints, program.inputs[live.setpoints])
        self.cost = program.cost_weight * float(self.overall[0]) + charge
        along = setting.signs * self.watched.ravel()[setting.places] + setting.shifts
        totals = setting.total_signs * self.overall[setting.total_rows] + setting.total_shifts
        self.excesses = np.append(along, totals)
        self._curvatures: dict[bytes, Matrix] = {}

    def moved(self, decisions: Vector) -> "Rollout":
        return Rollout(self.setting, decisions)

    def slopes(self) -> tuple[Vector, Matrix]:
        return self._slopes

    def curvature(self, multipliers: Vector) -> Matrix:
        if (key := multipliers.tobytes()) not in self._curvatures:
            self._curvatures[key] = self._curvature(multipliers)
        return self._curvatures[key]

    @cached_property
    def _tangent(self) -> Tangent:
        return self.setting.optimiser.motion.tangent(self.points, self.inputs)

    @cached_property
    def _variables(self) -> Matrix:
        """The slopes of the unknowns and the varied inputs."""
        optimiser, program = self.setting.optimiser, self.setting.program
        inputs = program.setpoint_slopes[program.intervals]
        if optimiser.stretches:
            inputs = np.concatenate([inputs, program.element_slopes], axis=1)
        return self._tangent.along(np.zeros((optimiser.live.state_count, program.size)), inputs)

    @cached_property
    def _watched_slopes(self) -> Matrix:
        return self._tangent.watched @ self._variables

    @cached_property
    def _term_slopes(self) -> Matrix:
        terms = self._watched_slopes[:, :, self.setting.optimiser.terms]
        slopes: Matrix = np.sum(self.setting.reduction[..., None] * terms, axis=(0, 1))
        return slopes

    @cached_property
    def _slopes(self) -> tuple[Vector, Matrix]:
        setting, program = self.setting, self.setting.program
        overall = self.by_terms @ self._term_slopes
        gradient = program.cost_weight * overall[0] + np.tensordot(
            self._charge_slopes, program.setpoint_slopes
        )
        along = setting.signs[:, None] * self._watched_slopes.reshape(-1, program.size)[setting.places]
        slopes = np.vstack([along, setting.total_signs[:, None] * overall[setting.total_rows]])
        if not (np.isfinite(gradient).all() and np.isfinite(slopes).all()):
            raise SolveError("The model's slopes overflow along the plan. Shorten the horizon.")
        return gradient, slopes

    def _curvature(self, multipliers: Vector) -> Matrix:
        setting, program, optimiser = self.setting, self.setting.program, self.setting.optimiser
        along, totals = np.split(multipliers, [len(setting.places)])
        of_overall = _summed(setting.total_rows, setting.total_signs * totals, len(self.overall))
        of_overall[0] = program.cost_weight
        weights = _summed(setting.places, setting.signs * along, self.watched.size).reshape(
            self.watched.shape
        )
        weights[..., optimiser.terms] += setting.reduction * (of_overall @ self.by_terms)
        local = optimiser.motion.curvature(self.points, self.inputs, self._tangent.costates(weights), weights)
        variables, terms = self._variables, self._term_slopes
        curvature = variables.reshape(-1, program.size).T @ (local @ variables).reshape(-1, program.size)
        (by_terms,) = optimiser.overall_curvature(self.terms, program.inputs, of_overall)
        outer = terms.T @ finite_part(by_terms).reshape(len(terms), len(terms)) @ terms
        return (curvature + curvature.T) / 2 + outer + program.charge_curvature


@dataclass(frozen=True)
class Planned:
    """`multipliers` and `sizes` are by row."""

    rollout: Rollout
    multipliers: Vector
    sizes: Vector

    @property
    def knots(self) -> Vector:
        """Counted from now."""
        program = self.rollout.setting.program
        return np.append(0.0, np.cumsum(program.interval_lengths(self.rollout.decisions)))

    @property
    def correction(self) -> Vector:
        """Of the first piece against the guess, in scales."""
        program = self.rollout.setting.program
        return np.asarray((self.rollout.setpoints[0] - program.guess[0]) / program.scale)

    def by_limit(self) -> tuple[Vector, Vector, Vector]:
        """For each limit: its worst excess without the back-off, its size, and its multipliers' sum."""
        setting = self.rollout.setting
        count = max(len(setting.optimiser.goal.limits), setting.groups.max(initial=-1) + 1)
        worst, sizes = np.full(count, -np.inf), np.zeros(count)
        shifts = np.append(setting.shifts, setting.total_shifts)
        np.maximum.at(worst, setting.groups, self.rollout.excesses - shifts)
        sizes[setting.groups] = self.sizes
        named = slice(len(setting.optimiser.goal.limits))
        return worst[named], sizes[named], _summed(setting.groups, self.multipliers, count)[named]


def _summed(places: Indices, values: Vector, size: int) -> Vector:
    return np.bincount(places, values, size).astype(float)
