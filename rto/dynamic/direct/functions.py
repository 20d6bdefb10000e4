"""The element functions of which a direct method's NLP is made. They serve every mesh of one problem."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import casadi
import numpy as np
from numpy.typing import NDArray

from rto.dynamic.scaling import OcpScaling
from rto.model.control_problem import ControlProblem, Variable, bounds, depends, stacked, starts
from rto.solve.flow import element_of
from rto.solve.native import Native
from rto.solve.separable import ElementFunction
from rto.vectors import Matrix, Vector, column, symbols

_TRIALS = 200  # of a natural bound


class Pointwise(NamedTuple):
    expressions: casadi.SX  # kept alive, since their addresses are its key
    function: ElementFunction
    needs_algebraics: bool


class PathGroup(NamedTuple):
    """Path limits that hold at the same places. A continuous one needs only one side of a knot."""

    indices: list[int]
    stage: int | None
    at_knots: bool
    is_continuous: bool


class NlpFunctions:
    """An integral that only adds to the cost goes straight into it. Other terms are `lifted` to variables.

    Of an element's inputs, `chosen` are those that the solver varies, and `fixed` the rest.
    """

    def __init__(self, problem: ControlProblem) -> None:
        self.problem, self.element = problem, element_of(problem)
        element, instant = self.element, problem.instant
        self.weight = symbols(1)  # of a point in its element's quadrature
        self.knots_vary = not problem.has_fixed_times
        self.fractions_vary = bool(problem.switches or (problem.marks and self.knots_vary))
        times = [(element.knots, self.knots_vary), (element.fractions, self.fractions_vary)]
        free_times = [each for each, varies in times if varies]
        self.chosen = column([element.coefficients, instant.invariants, *free_times])
        self.fixed = column([*(s for s, varies in times if not varies), instant.modes])
        self._cache: dict[tuple[int, ...], Pointwise] = {}
        self._natural: NDArray[np.bool_] | None = None

        self._cost = casadi.SX(0) if problem.cost is None else problem.cost
        self._totals = column(limit.excess for limit in problem.totals)
        varied = stacked(problem.terms), instant.invariants
        self._direct = [
            term
            for term in problem.integrals
            if not depends(self._totals, term.symbol)
            and not depends(casadi.gradient(self._cost, term.symbol), *varied)
        ]
        self.lifted = [i for i, term in enumerate(problem.terms) if term not in self._direct]

    def natural_bounds(self, sizes: OcpScaling) -> NDArray[np.bool_]:
        if self._natural is None:
            self._natural = _natural_bounds(self.problem, sizes)
        return self._natural

    def pointwise(self, *expressions: casadi.SX) -> Pointwise:
        """Its inputs are the states, the algebraics if it needs them, and what is chosen."""
        rows, instant, element = column(expressions), self.problem.instant, self.element
        key = tuple(row.element_hash() for row in rows.nonzeros())
        if key not in self._cache:
            needs_algebraics = depends(rows, instant.algebraics)
            varied = column([instant.states, *[instant.algebraics] * needs_algebraics, self.chosen])
            fixed = casadi.vertcat(element.progress, self.weight, self.fixed)
            function = ElementFunction(varied, fixed, instant.parameters, element.rewritten([rows]))
            self._cache[key] = Pointwise(rows, function, needs_algebraics)
        return self._cache[key]

    @cached_property
    def integral_rows(self) -> casadi.Function:
        """From the integrals and the parameters to what they add to the cost, and the lifted ones."""
        problem = self.problem
        added = sum((casadi.gradient(self._cost, t.symbol) * t.symbol for t in self._direct), casadi.SX(0))
        rows = column([added, *(term.symbol for term in problem.integrals if term not in self._direct)])
        return casadi.Function("integrals", [stacked(problem.integrals), problem.instant.parameters], [rows])

    @cached_property
    def overall(self) -> ElementFunction:
        """From the lifted terms and the invariants to the rest of the cost, and the totals."""
        problem, direct = self.problem, stacked(self._direct)
        rows = casadi.substitute(column([self._cost, self._totals]), direct, casadi.SX.zeros(direct.shape))
        varied = casadi.vertcat(stacked(problem.terms[i] for i in self.lifted), problem.instant.invariants)
        return ElementFunction(varied, symbols(0), problem.instant.parameters, casadi.densify(rows))

    @cached_property
    def path_groups(self) -> Sequence[PathGroup]:
        groups: dict[tuple[int | None, bool, bool], list[int]] = {}
        problem, instant = self.problem, self.problem.instant
        for index, limit in enumerate(problem.paths):
            excess, stage = limit.excess, limit.stage
            if stage is not None:
                excess = casadi.substitute(excess, problem.stages[stage].symbol, 1)
            is_continuous = not depends(excess, instant.algebraics, instant.controls, instant.modes)
            if limit.imposed != "never":
                groups.setdefault((stage, limit.imposed == "knots", is_continuous), []).append(index)
        return [PathGroup(indices, *key) for key, indices in groups.items()]


def _natural_bounds(problem: ControlProblem, sizes: OcpScaling) -> NDArray[np.bool_]:
    """For the min and then the max of each state: whether the rate there never points outward.

    The model keeps such a bound by itself, as a concentration stays above zero. A polynomial dips just below
    it where the state decays, and to forbid that would distort the plan.
    The rate is tried only at random points, so the simulation still checks such a bound.
    """
    instant, limits = problem.instant, np.array(bounds(problem.states))
    is_candidate = np.isfinite(limits)
    outward = []
    for side, index in np.argwhere(is_candidate).tolist():
        state = problem.states[index]
        never_jumps = all(casadi.is_equal(jump[index], state.symbol) for jump in problem.jumps)
        if depends(state.rate, instant.algebraics) or not never_jumps:
            is_candidate[side, index] = False
        else:
            outward.append((2 * side - 1) * casadi.substitute(state.rate, state.symbol, limits[side, index]))
    if not outward:
        return is_candidate
    random = np.random.default_rng(0)

    def anywhere(group: Sequence[Variable], size: Vector) -> Matrix:
        """Often on a bound."""
        return np.clip(starts(group) + size * random.uniform(-2, 2, (_TRIALS, len(size))), *bounds(group))

    kinds = "states", "algebraics", "controls", "invariants"
    stages = np.eye(len(problem.stages))[random.integers(len(problem.stages), size=_TRIALS)]
    (rates,) = Native(problem.function(column(outward)).map(_TRIALS))(
        *(anywhere(getattr(problem, kind), getattr(sizes, kind)) for kind in kinds),
        np.tile(starts(problem.parameters), (_TRIALS, 1)),
        np.column_stack([stages, random.integers(2, size=(_TRIALS, len(problem.switches)))]),
        random.uniform(0, sizes.time, _TRIALS),
    )
    rates = rates.reshape(_TRIALS, -1)
    is_candidate[is_candidate] = ~(rates > 0).any(axis=0) & (rates <= 0).any(axis=0)
    return is_candidate
