"""Change the prices until the units' answers fit together, or say why they will not."""

from collections.abc import Callable, Iterator

import numpy as np

from rto.errors import DeadlineError, DualityGapError, SolveError, listed
from rto.steady.coordination.decomposition import REACH
from rto.steady.coordination.dual_problem import HIGHEST_PRICE, DualProblem, PriceRound
from rto.steady.coordination.network import Network
from rto.steady.coordination.schemes import CoordinationScheme
from rto.steady.options import Gains
from rto.vectors import Vector

# Scaled. Every input has this weight, since a price alone cannot fix one whose cost is flat or linear.
FAINT = 1e-4
_SLACK_WEIGHT = 1e-3
_MOST_EXCHANGES = 2000


class Augmentation:
    """Each unit has a penalty of its own on its inputs. One from the file acts where the recipe says."""

    def __init__(self, network: Network, recipe: CoordinationScheme, penalty: float | None) -> None:
        self._network = network
        self.adapts = recipe.closes_gaps and penalty is None
        inputs, streams, slacks = np.zeros((3, len(network.port_scales)))
        inputs[network.setpoint_ports] = inputs[network.buyers] = slacks[network.limit_ports] = 1.0
        np.add.at(streams, np.append(network.buyers, network.sellers), 1.0)
        places = {"streams": streams, "inputs": inputs, "slack": slacks, None: 0 * inputs}[recipe.augments]
        if penalty is not None:
            self._given = penalty * places * network.port_scales**2 / network.cost_scale
        else:
            self._given = _SLACK_WEIGHT * places * (recipe.augments == "slack")
        self._inputs = inputs

    def weights(self, penalties: Vector) -> Vector:
        of_ports = np.pad(penalties, (0, len(self._network.surveyed) - len(penalties)))[self._network.owners]
        weights: Vector = self._given + of_ports * self._inputs
        return weights


def crosswise(
    market: DualProblem, gaps: Vector, ports: Vector, tolerance: float
) -> Callable[[Vector, PriceRound | None], PriceRound]:
    """Answers that minimise the augmented Lagrangian, whose cross term is linearised (Hendawy 4.23 to 4.25).

    Each end of a stream is drawn to where the other end last was, but for `gaps`, until neither moves.
    """
    network = market.network
    buyers, sellers = network.buyers, network.sellers
    customers = np.maximum(np.bincount(sellers, minlength=len(ports)), 1)

    def respond(prices: Vector, last: PriceRound | None) -> PriceRound:
        for _ in range(_MOST_EXCHANGES):
            before, centres = last.ports if last else ports, market.balances.anchor.copy()
            centres[buyers] = before[sellers] + gaps
            centres[sellers] = (np.bincount(sellers, before[buyers] - gaps, len(ports)) / customers)[sellers]
            last = market.round(prices, last, centres)
            if np.abs(last.ports - before)[buyers].max(initial=0.0) <= tolerance:
                return last
        raise SolveError("the units keep overshooting each other")

    return respond


_ROUGHLY_BALANCED = 1e-6  # which will do if the prices get no further
_MOST_ATTEMPTS = 8
_HEAVIEST_HELP = 1.0  # the penalty up to which a convex problem's stall is met with more

WillDo = Callable[[PriceRound], bool]


class InnerLoop:
    """`rows` names the streams, then the limits that are priced."""

    def __init__(self, network: Network, recipe: CoordinationScheme, gains: Gains, rows: list[str]) -> None:
        self._network, self._recipe, self._rows = network, recipe, rows
        self._tolerance, self._file = gains.balance_tolerance, network.steady.model.origins.main
        given = listed(key for key in ("price_gain", "penalty") if getattr(gains, key) is not None)
        self._remedy = f"Remove {given}, so that the method picks its own" if given else "Use the method auto"
        self._augmentation = Augmentation(network, recipe, gains.penalty)

    def run(
        self,
        market: DualProblem,
        updates: Callable[[], Iterator[PriceRound]],
        is_newton: bool,
        penalties: Vector,
        will_do: WillDo | None,
    ) -> tuple[PriceRound, Vector]:
        """The round that stands, and the penalties to begin with next time. Raises SolveError."""
        adapts, curvature = self._augmentation.adapts, market.weights
        for _ in range(_MOST_ATTEMPTS):
            market.weights = curvature + self._augmentation.weights(penalties)
            last, stands = self._followed(updates(), market, penalties, will_do)
            if stands:
                return last, np.maximum(np.maximum(penalties / 10, FAINT), 2 * last.concavity * adapts)
            is_stuck = (
                not is_newton or last.highest_price >= HIGHEST_PRICE or penalties.min() >= _HEAVIEST_HELP
            )
            if adapts and (market.concavity > penalties).any():
                penalties = np.maximum(penalties, 2 * market.concavity)
            elif is_stuck or (last.concavity > penalties).any():
                break
            else:
                penalties = 30 * penalties
        raise self._failure(last, penalties, is_newton)

    def _followed(
        self, rounds: Iterator[PriceRound], market: DualProblem, penalties: Vector, will_do: WillDo | None
    ) -> tuple[PriceRound, bool]:
        """The last round, and whether it stands."""
        try:
            for updates, now in enumerate(rounds):
                if self._is_too_concave(market, now, penalties):
                    return now, False
                if now.error <= self._tolerance or (updates and will_do and will_do(now)):
                    return now, True
        except DeadlineError:
            raise
        except SolveError as error:
            raise SolveError(f"{self._file}: at the coordinator's prices {error}. {self._remedy}.") from None
        return now, now.error <= _ROUGHLY_BALANCED

    def _is_too_concave(self, market: DualProblem, now: PriceRound, penalties: Vector) -> bool:
        """Without a penalty to raise, a concave unit is borne with as long as its own limits hold it."""
        if self._augmentation.adapts:
            return bool((market.concavity > penalties).any())
        buyers = self._network.buyers
        runs_off = self._network.owners[
            buyers[np.abs(now.ports - market.balances.anchor)[buyers] > 0.999 * REACH]
        ]
        return bool((now.concavity > penalties)[runs_off].any())

    def _failure(self, last: PriceRound, penalties: Vector, is_newton: bool) -> SolveError:
        recipe, concave = self._recipe, np.flatnonzero(last.concavity > penalties)
        if len(concave) and not self._augmentation.adapts:
            names = listed(self._network.units[unit].brief.subsystem.title for unit in concave)
            remedy = (
                "Raise penalty, or remove it"
                if recipe.closes_gaps
                else f"Use the method {recipe.augmented_kin}"
            )
            return DualityGapError(
                f"{self._file}: there is a duality gap. The problem of {names} is not convex, "
                f"so no prices balance the streams. {remedy}."
            )
        if not self._rows:
            return SolveError(f"{self._file}: no penalty makes the problem convex. Use the method auto.")
        worst = self._rows[int(np.argmax(np.abs(last.imbalance) * (last.prices != 0)))]
        if is_newton:
            return SolveError(f"{self._file}: no prices were found that balance {worst}. {self._remedy}.")
        return SolveError(
            f"{self._file}: the prices are diverging or hardly move, and {worst} stays out of balance. "
            f"{self._remedy}."
        )
