"""Change the prices until the units' solutions fit together, or say why they will not."""

from collections.abc import Callable, Iterator

import numpy as np

from rto.errors import DeadlineError, DualityGapError, SolveError, listed
from rto.steady.coordination.decomposition import REACH
from rto.steady.coordination.dual_problem import HIGHEST_PRICE, DualProblem, PriceRound
from rto.steady.coordination.network import Network
from rto.steady.coordination.schemes import CoordinationScheme
from rto.steady.options import Gains
from rto.vectors import Vector

# Scaled. Every input has this penalty, since a price alone cannot fix one whose cost is flat or linear.
MIN_PENALTY = 1e-4
_SLACK_PENALTY = 1e-3
_MAX_CONVEX_PENALTY = 1.0  # up to this, a convex problem's stall is met with a heavier one
_ROUGHLY_BALANCED = 1e-6  # which will do if the prices get no further
_MAX_ATTEMPTS = 8

EarlyStop = Callable[[PriceRound], bool]


class InnerLoop:
    """It also picks the convexifying term: each unit has a penalty of its own on its inputs.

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
        updates: Callable[[], Iterator[PriceRound]],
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
        if is_newton:
            return SolveError(f"{self._file}: no prices were found that balance {worst}. {self._remedy}.")
        return SolveError(
            f"{self._file}: the prices are diverging or hardly move, and {worst} stays out of balance. "
            f"{self._remedy}."
        )
