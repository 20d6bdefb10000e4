"""The coordinator, which has the units strike a deal at one operating point."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np

from rto.errors import DeadlineError, SolveError
from rto.records.cycle import Coordination, StreamPrice
from rto.solve.deadline import Deadline
from rto.solve.formulation import SolveRequest
from rto.solve.setpoint_problem import Optimum, SetpointProblem
from rto.solve.steady_model import Point, SteadyModel
from rto.steady.coordination.decomposition import Anchor, MoveLimits, Scene, Signals
from rto.steady.coordination.dual_problem import DualProblem, PriceRound, by_fixed_gains, by_newton
from rto.steady.coordination.inner_loop import FAINT, InnerLoop, WillDo, crosswise
from rto.steady.coordination.network import Network
from rto.steady.coordination.schemes import CoordinationScheme
from rto.steady.coordination.subproblems import PoolFactory
from rto.steady.options import Gains
from rto.vectors import Data, Vector

_PRESSED = 1e-8


class Ledger(Data):
    """What the coordinator keeps between steady states. All is scaled."""

    prices: Vector
    multipliers: Vector  # of every limit, priced or not
    penalties: Vector
    modifiers: Vector | None = None
    ports: Vector | None = None


@dataclass(frozen=True)
class Deal:
    ports: Vector
    setpoints: Vector  # scaled
    multipliers: Vector
    bound_multipliers: Vector
    is_settled: bool = True  # false if the units would choose otherwise once they were there


class Coordinator:
    """Its ledger and its count of rounds belong to one decision, from `resume` on."""

    def __init__(
        self, steady: SteadyModel, recipe: CoordinationScheme, gains: Gains, hire: PoolFactory
    ) -> None:
        self.network = network = Network(steady)
        self.recipe, self._gains = recipe, gains
        self.blur = 10 * gains.balance_tolerance  # what the imbalance that is left may do to a scaled answer
        self._team = hire([unit.brief for unit in network.surveyed])
        self._signals = Signals(network, recipe, recipe.prices_limits and gains.price_gain is not None)
        priced = [limit.name for limit in compress(steady.model.limits, self._signals.is_priced)]
        self._inner_loop = InnerLoop(
            network, recipe, gains, [name for name, _, _ in network.streams] + priced
        )
        self.resume(None)

    def resume(self, ledger: Ledger | None) -> None:
        self.ledger = ledger or Ledger(
            prices=0 * self._signals.row_scales,
            multipliers=np.zeros(len(self.network.limit_ports)),
            penalties=np.full(len(self.network.units), FAINT),
        )
        self._rounds, self._imbalance = 0, 0.0

    @property
    def report(self) -> Coordination | None:
        """None if the units have not been asked."""
        prices = self.ledger.prices * self.network.cost_scale / self._signals.row_scales
        named = (
            StreamPrice(*stream, float(p)) for stream, p in zip(self.network.streams, prices, strict=False)
        )
        return Coordination(self._rounds, self._imbalance, tuple(named)) if self._rounds else None

    def survey(self, point: Point, values: Vector, deadline: Deadline) -> Anchor:
        return Anchor.at(self.network, self._team, point, values, deadline)

    def frame(self, request: SolveRequest, anchor: Anchor, excesses: Vector) -> MoveLimits:
        """For a plant that stands at the anchor, and has these excesses of its limits."""
        network, ports, steady = self.network, anchor.ports, self.network.steady
        backoff = request.backoff / steady.scales.limits + self._gains.balance_tolerance
        room = -excesses / steady.scales.limits - np.where(steady.is_equality, 0.0, backoff)
        return MoveLimits(
            request.lower / steady.space.scale,
            request.upper / steady.space.scale,
            ports[network.limit_ports] + room,
            ports[network.buyers] - ports[network.sellers],
        )

    def clear(
        self,
        scene: Scene,
        deadline: Deadline,
        will_do: WillDo | None = None,
        *,
        is_newton: bool = False,
        modifier_gain: float = 1.0,
    ) -> Deal:
        """Balance the streams, or stop at the first update that `will_do`. Raises SolveError.

        The prices follow Newton's method if `is_newton`, or if the file gives no price gain.
        """
        network, ledger = self.network, self.ledger
        is_newton |= self._gains.price_gain is None
        balances, guess, modifiers = self._signals.priced(scene, ledger.multipliers)
        if ledger.modifiers is not None:
            modifiers += (1 - modifier_gain) * (ledger.modifiers - modifiers)
        on_ports, curvature = np.zeros((2, len(balances.anchor)))
        on_ports[network.setpoint_ports] = modifiers
        curvature[network.setpoint_ports] = scene.plant.curvature if scene.plant else 0.0
        market = DualProblem(
            network, self._team, self._signals.terms(scene), balances, on_ports, curvature, deadline
        )
        updates = partial(by_newton, market, guess) if is_newton else partial(self._by_gains, market, scene)
        last, penalties = self._inner_loop.run(market, updates, is_newton, ledger.penalties, will_do)
        self._rounds, self._imbalance = self._rounds + market.rounds, last.error
        deal = self._deal(last)
        self.ledger = Ledger(
            prices=last.prices,
            multipliers=deal.multipliers,
            penalties=penalties,
            modifiers=modifiers,
            ports=last.ports,
        )
        return deal

    def optimum(self, deal: Deal, point: Point, cost: float) -> Optimum:
        """In the plant's units."""
        network, steady = self.network, self.network.steady
        rows, box = (
            np.where(np.abs(each) > _PRESSED, each, 0.0) * network.cost_scale
            for each in (deal.multipliers, deal.bound_multipliers)
        )
        return Optimum(point, True, cost, rows / steady.scales.limits, box / steady.space.scale, None)

    def _by_gains(self, market: DualProblem, scene: Scene) -> Iterator[PriceRound]:
        network, given, ledger = self.network, self._gains, self.ledger
        assert given.price_gain is not None
        gains = np.full(len(ledger.prices), given.multiplier_gain or given.price_gain)
        gains[: len(network.streams)] = given.price_gain
        respond: Callable[[Vector, PriceRound | None], PriceRound] = market.round
        if self.recipe.augments == "streams" and given.penalty is not None:
            gains[: len(network.streams)] *= given.penalty
            shifts = np.zeros(len(network.port_scales))
            shifts[network.measured_ports] = scene.shift * (not self.recipe.cost_sees_shift)
            gaps = scene.frame.stream_offsets - shifts[network.sellers]
            start = scene.anchor.ports if ledger.ports is None else ledger.ports
            respond = crosswise(market, gaps, start, given.balance_tolerance)
        return by_fixed_gains(
            respond, market, ledger.prices, gains * self._signals.row_scales**2 / network.cost_scale
        )

    def _deal(self, last: PriceRound) -> Deal:
        network, pushes = self.network, np.zeros(len(last.ports))
        for unit, answer in zip(network.units, last.answers, strict=True):
            pushes[unit.ports][: len(answer.multipliers)] = answer.multipliers
        multipliers = pushes[network.limit_ports]
        multipliers[self._signals.is_priced] = last.prices[len(network.streams) :]
        at = network.setpoint_ports
        return Deal(last.ports, last.ports[at], multipliers, pushes[at])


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
