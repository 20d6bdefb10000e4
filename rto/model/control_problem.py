"""An optimal control problem (OCP) in symbols. Every dynamic method and the MPC start from this."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import casadi
import numpy as np

from rto.config.tables import Origins
from rto.model.model import Limit
from rto.model.profiles import Profile
from rto.vectors import Vector, column

_USUAL_INTERVALS = 20


@dataclass(frozen=True, eq=False, kw_only=True)
class Variable:
    name: str
    symbol: casadi.SX
    start: float
    lower: float = -math.inf
    upper: float = math.inf


@dataclass(frozen=True, eq=False, kw_only=True)
class State(Variable):
    rate: casadi.SX
    is_free: bool = False  # at the start
    is_periodic: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Algebraic(Variable):
    residual: casadi.SX


@dataclass(frozen=True, eq=False, kw_only=True)
class Control(Variable):
    """A set point that changes over the horizon. Its rate and move limits count from `start`."""

    profile: Profile
    is_continuous: bool = False
    max_rate: float = math.inf
    max_move: float = math.inf
    held: Mapping[int, float] = field(default_factory=dict)  # by stage

    @property
    def has_rate_limits(self) -> bool:
        return min(self.max_rate, self.max_move) < math.inf


@dataclass(frozen=True, eq=False, kw_only=True)
class Term:
    """One number taken from the trajectory of `value`. An integral over one stage is zero in the others."""

    kind: str
    symbol: casadi.SX
    value: casadi.SX
    time: float | None = None
    stage: int | None = None
    is_duration: bool = False  # it is final(t)


@dataclass(frozen=True, eq=False, kw_only=True)
class TrajectoryLimit(Limit):
    """A limit with its excess in symbols.

    `imposed` says where a solver sees a path limit. It is checked at all times whatever that is,
    unless it is sampled, when it holds only at the ends of the intervals.
    """

    excess: casadi.SX
    is_sampled: bool = False
    stage: int | None = None
    imposed: Literal["points", "knots", "never"] = "points"

    __eq__, __hash__ = object.__eq__, object.__hash__  # the two sides of a range have one name


class TimeSpan(NamedTuple):
    start: float
    lower: float
    upper: float

    @property
    def is_fixed(self) -> bool:
        return self.lower == self.upper


@dataclass(frozen=True, eq=False, kw_only=True)
class Stage:
    name: str  # empty when the horizon has no stages
    symbol: casadi.SX
    length: TimeSpan
    shares: tuple[float, ...] | None  # the intervals' relative lengths, if the user gave them
    interval_length: TimeSpan | None  # if those are free
    jump: casadi.SX | None  # the states just after it begins


@dataclass(frozen=True, eq=False, kw_only=True)
class Switch:
    """It changes over when `guard` falls below zero. The guard and the jump depend on how it stands."""

    name: str
    symbol: casadi.SX
    guard: casadi.SX
    start: bool
    jump: casadi.SX | None = None


class Instant(NamedTuple):
    """All that a time-varying expression depends on, as symbols or as values."""

    states: Any
    algebraics: Any
    controls: Any
    invariants: Any
    parameters: Any
    modes: Any  # 1 or 0 for each stage, and then for each switch
    time: Any

    @property
    def varied(self) -> tuple[Any, ...]:
        """The parts that a plan decides."""
        return self[:4]

    def beside(self, distance: float) -> "Instant":
        """Of values: a point nearby, at which nothing is zero by chance."""
        moved = [
            v + distance * (np.abs(v) + (v == 0)) * (1.2 + np.sin(1 + np.arange(len(v)))) for v in self.varied
        ]
        return Instant._make([*moved, self.parameters, self.modes, self.time + distance])


@dataclass(frozen=True, eq=False, kw_only=True)
class Criteria:
    """What a trajectory is judged by, in open loop and by the MPC alike. Times are in the file's unit.

    The cost and the `totals` depend on the terms, the invariants and the parameters alone.
    The `paths` hold along the trajectory.
    """

    terms: Sequence[Term]
    cost: casadi.SX | None
    sense: float  # the objective is this times the cost
    totals: Sequence[TrajectoryLimit]
    paths: Sequence[TrajectoryLimit]

    @property
    def limits(self) -> list[TrajectoryLimit]:
        return [*self.paths, *self.totals]

    @property
    def cost_and_totals(self) -> casadi.SX:
        return column([0 if self.cost is None else self.cost, *(limit.excess for limit in self.totals)])


@dataclass(frozen=True, eq=False, kw_only=True)
class ControlProblem(Criteria):
    """The criteria, with the dynamics and what may be chosen."""

    origins: Origins
    time: casadi.SX
    states: Sequence[State]
    algebraics: Sequence[Algebraic]
    controls: Sequence[Control]
    invariants: Sequence[Variable]  # set points that keep one value throughout
    parameters: Sequence[Variable]  # with the disturbances
    stages: Sequence[Stage]
    switches: Sequence[Switch]
    cycles: int
    length: TimeSpan
    outputs: Mapping[str, casadi.SX]  # the file's time-varying names, but for the states
    summaries: Mapping[str, casadi.SX]  # and the equations that hold terms
    # If it has an abs, min or max: the same problem with each rounded off, over that share of its range.
    rounded: "Callable[[float], ControlProblem] | None" = None

    @cached_property
    def instant(self) -> Instant:
        groups = self.states, self.algebraics, self.controls, self.invariants, self.parameters
        return Instant._make([*map(stacked, groups), stacked([*self.stages, *self.switches]), self.time])

    @cached_property
    def rates(self) -> casadi.SX:
        return column(state.rate for state in self.states)

    @cached_property
    def residuals(self) -> casadi.SX:
        return column(algebraic.residual for algebraic in self.algebraics)

    @cached_property
    def integrals(self) -> list[Term]:
        return [term for term in self.terms if term.kind == "integral"]

    @cached_property
    def overall(self) -> casadi.Function:
        """From the terms, invariants and parameters to the cost, the totals' excesses and the summaries."""
        inputs = [stacked(self.terms), self.instant.invariants, self.instant.parameters]
        return casadi.Function("overall", inputs, [self.cost_and_totals, column(self.summaries.values())])

    @cached_property
    def jumps(self) -> list[casadi.SX]:
        jumps = [stage.jump for stage in self.stages] + [switch.jump for switch in self.switches]
        return [jump for jump in jumps if jump is not None]

    @cached_property
    def marks(self) -> list[float]:
        """The times after the start that at() asks for."""
        return sorted({term.time for term in self.terms if term.time})

    @property
    def has_stages(self) -> bool:
        return bool(self.stages[0].name)

    @property
    def has_free_intervals(self) -> bool:
        return any(stage.interval_length for stage in self.stages)

    @property
    def first_switches(self) -> Vector:
        return np.array([float(switch.start) for switch in self.switches])

    @cached_property
    def has_fixed_times(self) -> bool:
        return all(stage.length.is_fixed and stage.interval_length is None for stage in self.stages)

    @cached_property
    def coefficient_slices(self) -> list[slice]:
        """Where each control stands among the coefficients of an interval."""
        ends = np.cumsum([0, *(control.profile.size for control in self.controls)]).tolist()
        return [slice(ends[i], ends[i + 1]) for i in range(len(self.controls))]

    @property
    def width(self) -> int:
        return len(self.states) + len(self.algebraics)

    @property
    def coefficient_count(self) -> int:
        return sum(control.profile.size for control in self.controls)

    def start_instant(self, stage: int = 0) -> Instant:
        """The start values, as they are in that stage."""
        controls = np.array([control.held.get(stage, control.start) for control in self.controls])
        modes = np.append(np.eye(len(self.stages))[stage], self.first_switches)
        groups = self.states, self.algebraics, self.invariants, self.parameters
        states, algebraics, invariants, parameters = map(starts, groups)
        return Instant(states, algebraics, controls, invariants, parameters, modes, np.zeros(1))

    def controls_at(self, coefficients: casadi.SX, fraction: casadi.SX) -> casadi.SX:
        return column(
            casadi.dot(coefficients[place], column(control.profile.weights(fraction)))
            for control, place in zip(self.controls, self.coefficient_slices, strict=True)
        )

    def function(self, *outputs: casadi.SX) -> casadi.Function:
        """Of the parts of an instant."""
        return casadi.Function("instant", list(self.instant), list(outputs))

    def substituted(self, old: casadi.SX, new: casadi.SX) -> "ControlProblem":
        """With `new` in the place of the symbols `old`, in every time-varying expression."""

        def each(parts: Sequence[Any], *fields: str) -> list[Any]:
            return [replace(part, **{name: put(getattr(part, name)) for name in fields}) for part in parts]

        def put(expression: casadi.SX | None) -> Any:
            return None if expression is None else casadi.substitute(expression, old, new)

        return replace(
            self,
            states=each(self.states, "rate"),
            algebraics=each(self.algebraics, "residual"),
            stages=each(self.stages, "jump"),
            switches=each(self.switches, "guard", "jump"),
            terms=each(self.terms, "value"),
            paths=each(self.paths, "excess"),
            outputs={name: put(value) for name, value in self.outputs.items()},
        )

    def with_profile(self, name: str) -> "ControlProblem":
        """Every control has that profile, and may step between intervals."""
        controls = [replace(each, profile=Profile.named(name), is_continuous=False) for each in self.controls]
        return replace(self, controls=controls)

    def rewritten(self, rewrite: "Callable[[ControlProblem], ControlProblem]") -> "ControlProblem":
        """Its rounded forms are rewritten alike."""
        rounded = self.rounded
        return replace(rewrite(self), rounded=rounded and (lambda share: rewrite(rounded(share))))

    def whole_start(self, start: Vector) -> Vector:
        """`start`, and then the states that a rewriting of the problem has added."""
        return np.append(start, starts(self.states[len(start) :]))

    def shares_in_the_loop(self, stage: int) -> Vector:
        """Of a stage's length, for each of its intervals. Nothing is refined there."""
        usual = 1 if self.is_held(stage) else max(_USUAL_INTERVALS // (len(self.stages) * self.cycles), 1)
        shares = np.array(self.stages[stage].shares or [1.0] * usual)
        return np.asarray(shares / shares.sum())

    @property
    def shortest_interval(self) -> float:
        """In the loop, as far as it is known before a plan is made."""
        lengths = [(stage.name and stage.length.lower) or stage.length.start for stage in self.stages]
        return min(float(self.shares_in_the_loop(i).min() * length) for i, length in enumerate(lengths))

    def is_held(self, stage: int) -> bool:
        return all(stage in control.held for control in self.controls)

    def where(self, *key: str) -> str:
        return self.origins.locate(key)


def stacked(items: Iterable[Any]) -> casadi.SX:
    return column(item.symbol for item in items)


def starts(variables: Iterable[Variable]) -> Vector:
    return np.array([variable.start for variable in variables], dtype=float)


def bounds(variables: Sequence[Variable]) -> tuple[Vector, Vector]:
    return np.array([v.lower for v in variables], float), np.array([v.upper for v in variables], float)


def bound_limits(variables: Iterable[Variable]) -> list[TrajectoryLimit]:
    """Each finite min and max as a limit."""
    return [
        TrajectoryLimit(name=f"{each.name}.{side}", excess=sign * (each.symbol - bound), is_bound=True)
        for each in variables
        for side, sign, bound in (("min", -1, each.lower), ("max", 1, each.upper))
        if math.isfinite(bound)
    ]


def depends(expression: casadi.SX, *groups: casadi.SX) -> bool:
    return any(group.numel() and casadi.depends_on(expression, group) for group in groups)
