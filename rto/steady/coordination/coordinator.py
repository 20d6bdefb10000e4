"""The coordinator, which has the units solve the problem at one operating point between them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np

from rto.errors import DeadlineError, DualityGapError, SolveError, listed
from rto.records.cycle import Coordination, StreamPrice
from rto.solve.deadline import Deadline
from rto.solve.formulation import SolveRequest
from rto.solve.nlp import ACTIVE_MULTIPLIER
from rto.solve.setpoint_problem import Optimum, SetpointProblem
from rto.solve.steady_model import Point, SteadyModel
from rto.steady.coordination.decomposition import (
    REACH,
    Anchor,
    CoordinationProblem,
    Decomposition,
    PortBounds,
)
from rto.steady.coordination.dual_problem import (
    HIGHEST_PRICE,
    DualProblem,
    PriceRound,
    by_fixed_gains,
    by_newton,
)
from rto.steady.coordination.network import Network
from rto.steady.coordination.schemes import CoordinationScheme
from rto.steady.coordination.subproblems import PoolFactory
from rto.steady.options import Gains
from rto.vectors import Data, Vector

# Scaled. Every input has this penalty, since a price alone cannot fix one whose cost is flat or linear.
MIN_PENALTY = 1e-4
_SLACK_PENALTY = 1e-3
_MAX_CONVEX_PENALTY = 1.0  # up to this, a convex problem's stall is met with a heavier one
_ROUGHLY_BALANCED = 1e-6  # which will do if the prices get no further
_MAX_ATTEMPTS = 8

EarlyStop = Callable[[PriceRound], bool]
_Updates = Callable[[], Iterator[PriceRound]]


class CoordinatorState(Data):
    """What the coordinator keeps between steady states. All is scaled."""

    prices: Vector
    multipliers: Vector  # of every limit, priced or not
    penalties: Vector  # by unit
    modifiers: Vector | None = None
    ports: Vector | None = None


@dataclass(frozen=True)
class CoordinatedSolution:
    """All is scaled."""

    ports: Vector
    setpoints: Vector
    multipliers: Vector
    bound_multipliers: Vector


class Coordinator:
    """Its state and its count of rounds belong to one decision, from `resume` on."""

    def __init__(
        self, steady: SteadyModel, scheme: CoordinationScheme, gains: Gains, pool: PoolFactory
    ) -> None:
        self.network = network = Network(steady)
        self.scheme, self._gains = scheme, gains
        self.accuracy = 10 * gains.balance_tolerance  # what the imbalance left may do to a scaled solution
        self._pool = pool([unit.spec for unit in network.all_units])
        self._split = Decomposition(network, scheme, scheme.prices_limits and gains.price_gain is not None)
        rows = [name for name, _, _ in network.streams]
        rows += [limit.name for limit in compress(steady.model.limits, self._split.is_priced)]
        self._inner_loop = InnerLoop(network, scheme, gains, rows)
        self.resume(None)

    def resume(self, state: CoordinatorState | None) -> None:
        self.state = state or CoordinatorState(
            prices=0 * self._split.row_scales,
            multipliers=np.zeros(len(self.network.limit_ports)),
            penalties=np.full(len(self.network.units), MIN_PENALTY),
        )
        self._rounds, self._imbalance = 0, 0.0

    @property
    def report(self) -> Coordination | None:
        """None if the units have not been asked."""
        prices = self.state.prices * self.network.cost_scale / self._split.row_scales
        named = (StreamPrice(*each, float(p)) for each, p in zip(self.network.streams, prices, strict=False))
        return Coordination(self._rounds, self._imbalance, tuple(named)) if self._rounds else None

    def linearize(self, point: Point, values: Vector, deadline: Deadline) -> Anchor:
        """`values` has every variable. `point` gives the parameters and the conditions."""
        network, scaled = self.network, values / self.network.variable_scales
        arguments = {
            position: (unit.point(values, point), scaled[unit.outputs[: len(unit.measurements)]])
            for position, unit in enumerate(network.all_units)
        }
        units = self._pool.call("linearize", arguments, deadline)
        ports = np.concatenate([at.ports for at in units])
        residuals = ports[network.measured_ports]
        for unit, at in zip(network.all_units, units, strict=True):
            residuals[unit.measurements] -= at.predicted
        return Anchor(units, ports, residuals)

    def bounds(self, request: SolveRequest, anchor: Anchor, excesses: Vector) -> PortBounds:
        """For a plant that stands at the anchor, and has these excesses of its limits."""
        network, ports, steady = self.network, anchor.ports, self.network.steady
        backoff = request.backoff / steady.scales.limits + self._gains.balance_tolerance
        room = -excesses / steady.scales.limits - np.where(steady.is_equality, 0.0, backoff)
        return PortBounds(
            request.lower / steady.space.scale,
            request.upper / steady.space.scale,
            ports[network.limit_ports] + room,
            ports[network.buyers] - ports[network.sellers],
        )

    def solve(
        self,
        problem: CoordinationProblem,
        deadline: Deadline,
        may_stop: EarlyStop | None = None,
        *,
        is_newton: bool = False,
        modifier_gain: float = 1.0,
    ) -> CoordinatedSolution:
        """Balance the streams, or stop at the first update that `may_stop`. Raises SolveError.

        The prices follow Newton's method if `is_newton`, or if the file gives no price gain.
        """
        network, state, setpoints = self.network, self.state, self.network.setpoint_ports
        is_newton |= self._gains.price_gain is None
        balances, guess, modifiers = self._split.balances(problem, state.multipliers)
        if state.modifiers is not None:
            modifiers += (1 - modifier_gain) * (state.modifiers - modifiers)
        on_ports, curvature, pushes = np.zeros((3, len(balances.anchor)))
        on_ports[setpoints] = modifiers
        curvature[setpoints] = problem.plant.curvature if problem.plant else 0.0
        signals = self._split.signals(problem)
        dual = DualProblem(network, self._pool, signals, balances, on_ports, curvature, deadline)
        updates = partial(by_newton, dual, guess) if is_newton else partial(self._by_gains, dual, problem)
        last, penalties = self._inner_loop.run(dual, updates, is_newton, state.penalties, may_stop)
        self._rounds, self._imbalance = self._rounds + dual.rounds, last.error

        for unit, local in zip(network.units, last.solutions, strict=True):
            pushes[unit.ports][: len(local.multipliers)] = local.multipliers
        multipliers = pushes[network.limit_ports]
        multipliers[self._split.is_priced] = last.prices[len(network.streams) :]
        self.state = CoordinatorState(
            prices=last.prices,
            multipliers=multipliers,
            penalties=penalties,
            modifiers=modifiers,
            ports=last.ports,
        )
        return CoordinatedSolution(last.ports, last.ports[setpoints], multipliers, pushes[setpoints])

    def optimum(self, solution: CoordinatedSolution, point: Point, cost: float) -> Optimum:
        """In the plant's units."""
        steady = self.network.steady
        both, cost_scale = (solution.multipliers, solution.bound_multipliers), self.network.cost_scale
        rows, box = (np.where(np.abs(each) > ACTIVE_MULTIPLIER, each, 0.0) * cost_scale for each in both)
        return Optimum(point, True, cost, rows / steady.scales.limits, box / steady.space.scale, None)

    def _by_gains(self, dual: DualProblem, problem: CoordinationProblem) -> Iterator[PriceRound]:
        network, given, state = self.network, self._gains, self.state
        assert given.price_gain is not None
        gains = np.full(len(state.prices), given.multiplier_gain or given.price_gain)
        gains[: len(network.streams)] = given.price_gain
        respond: Callable[..., PriceRound] = dual.round
        if self.scheme.augments == "streams" and given.penalty is not None:
            gains[: len(network.streams)] *= given.penalty
            shifts = np.zeros(len(network.port_scales))
            shifts[network.measured_ports] = problem.shift * (not self.scheme.cost_sees_shift)
            gaps = problem.bounds.stream_offsets - shifts[network.sellers]
            start = problem.anchor.ports if state.ports is None else state.ports
            respond = partial(dual.augmented_round, gaps, start, given.balance_tolerance)
        scaled = gains * self._split.row_scales**2 / network.cost_scale
        return by_fixed_gains(respond, dual, state.prices, scaled)


class InnerLoop:
    """Changes the prices until the units' solutions fit together, or says why they will not.

    It also picks the convexifying term: each unit has a penalty of its own on its inputs.
    A penalty from the file acts where the scheme says. `rows` names the streams, then the priced limits.
    """

    def __init__(self, network: Network, scheme: CoordinationScheme, gains: Gains, rows: list[str]) -> None:
        self._network, self._scheme, self._rows = network, scheme, rows
        self._tolerance, self._file = gains.balance_tolerance, network.steady.model.origins.main
        given = listed(key for key in ("price_gain", "penalty") if getattr(gains, key) is not None)
        self._remedy = f"Remove {given}, so that the method picks its own" if given else "Use the method auto"
        self._adapts = scheme.closes_gaps and gains.penalty is None
        inputs, streams, slacks = np.zeros((3, len(network.port_scales)))
        inputs[network.setpoint_ports] = inputs[network.buyers] = slacks[network.limit_ports] = 1.0
        np.add.at(streams, np.append(network.buyers, network.sellers), 1.0)
        where = {"streams": streams, "inputs": inputs, "slack": slacks, None: 0 * inputs}[scheme.augments]
        self._is_input, self._given = inputs, _SLACK_PENALTY * where * (scheme.augments == "slack")
        if gains.penalty is not None:
            self._given = gains.penalty * where * network.port_scales**2 / network.cost_scale

    def run(
        self,
        dual: DualProblem,
        updates: _Updates,
        is_newton: bool,
        penalties: Vector,
        may_stop: EarlyStop | None,
    ) -> tuple[PriceRound, Vector]:
        """The round that stands, and the penalties to begin with next time. Raises SolveError."""
        network, adapts, curvature = self._network, self._adapts, dual.weights
        for _ in range(_MAX_ATTEMPTS):
            by_port = np.pad(penalties, (0, len(network.all_units) - len(penalties)))[network.owners]
            dual.weights = curvature + (self._given + by_port * self._is_input)
            last, stands = self._iterate(updates(), dual, penalties, may_stop)
            if stands:
                return last, np.maximum(np.maximum(penalties / 10, MIN_PENALTY), 2 * last.concavity * adapts)
            is_stuck = last.highest_price >= HIGHEST_PRICE or penalties.min() >= _MAX_CONVEX_PENALTY
            if adapts and (dual.concavity > penalties).any():
                penalties = np.maximum(penalties, 2 * dual.concavity)
            elif not is_newton or is_stuck or (last.concavity > penalties).any():
                break
            else:
                penalties = 30 * penalties
        raise self._failure(last, penalties, is_newton)

    def _iterate(
        self, rounds: Iterator[PriceRound], dual: DualProblem, penalties: Vector, may_stop: EarlyStop | None
    ) -> tuple[PriceRound, bool]:
        """The last round, and whether it stands."""
        try:
            for updates, now in enumerate(rounds):
                if self._is_too_concave(dual, now, penalties):
                    return now, False
                if now.error <= self._tolerance or (updates and may_stop and may_stop(now)):
                    return now, True
        except DeadlineError:
            raise
        except SolveError as error:
            raise SolveError(f"{self._file}: at the coordinator's prices {error}. {self._remedy}.") from None
        return now, now.error <= _ROUGHLY_BALANCED

    def _is_too_concave(self, dual: DualProblem, now: PriceRound, penalties: Vector) -> bool:
        """Without a penalty to raise, a concave unit is borne with as long as its own limits hold it."""
        if self._adapts:
            return bool((dual.concavity > penalties).any())
        buyers = self._network.buyers
        run_off = buyers[np.abs(now.ports - dual.balances.anchor)[buyers] > 0.999 * REACH]
        return bool((now.concavity > penalties)[self._network.owners[run_off]].any())

    def _failure(self, last: PriceRound, penalties: Vector, is_newton: bool) -> SolveError:
        scheme, concave = self._scheme, np.flatnonzero(last.concavity > penalties)
        if len(concave) and not self._adapts:
            names = listed(self._network.units[unit].spec.subsystem.title for unit in concave)
            remedy = f"Use the method {scheme.augmented_method}"
            if scheme.closes_gaps:
                remedy = "Raise penalty, or remove it"
            return DualityGapError(
                f"{self._file}: there is a duality gap. The problem of {names} is not convex, "
                f"so no prices balance the streams. {remedy}."
            )
        if not self._rows:
            return SolveError(f"{self._file}: no penalty makes the problem convex. Use the method auto.")
        worst = self._rows[int(np.argmax(np.abs(last.imbalance) * (last.prices != 0)))]
        cause = f"the prices are diverging or hardly move, and {worst} stays out of balance"
        if is_newton:
            cause = f"no prices were found that balance {worst}"
        return SolveError(f"{self._file}: {cause}. {self._remedy}.")


def or_least_violation(
    best: Callable[[], Optimum], problem: SetpointProblem, request: SolveRequest, deadline: Deadline
) -> Optimum:
    """No prices balance limits that conflict. Only the whole model can weigh those by their priorities."""
    try:
        return best()
    except DeadlineError:
        raise
    except SolveError:
        least = problem.solve(request, deadline)
        if least.feasible:
            raise
        return least
