"""The dual problem of the streams' balances, and two ways to its prices: fixed gains, and Newton's method."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import spsolve

from rto.errors import SolveError, unless_it_fails
from rto.solve.deadline import Deadline
from rto.solve.local_problem import FixedSignals, LocalSolution, PriceSignal
from rto.steady.coordination.network import Network
from rto.steady.coordination.subproblems import SubproblemPool
from rto.vectors import Vector

HIGHEST_PRICE = 1e7  # scaled. Only limits that cannot be met drive a price there
_MAX_NEWTON_ROUNDS = 150
_MAX_TRIALS = 12
_MAX_ACTIVE_SETS = 5  # guesses of which limits lose their price
_PATIENCE = 500  # updates without a new least imbalance
_MAX_UPDATES = 10_000
_MAX_EXCHANGES = 2000


@dataclass(frozen=True)
class Balances:
    """`level + rows @ (ports - anchor)` must be zero, or for an inequality at most zero.

    The streams come first, then the limits that are priced. Each row has a price.
    """

    rows: sparse.csr_array
    level: Vector
    anchor: Vector
    is_inequality: NDArray[np.bool_]

    def projected(self, prices: Vector) -> Vector:
        """Nobody is paid for keeping a limit (Hendawy 7.31 to 7.35)."""
        return np.where(self.is_inequality, np.maximum(prices, 0.0), prices)


@dataclass(frozen=True)
class PriceRound:
    """One exchange: prices go out to the units, and their solutions come back."""

    prices: Vector
    solutions: list[LocalSolution]
    ports: Vector
    imbalance: Vector
    error: float  # the largest imbalance, but for the limits that have room and no price
    value: float  # of the dual function, whose gradient is the imbalance

    @property
    def concavity(self) -> Vector:
        return np.array([local.concavity for local in self.solutions])

    def is_nearly_balanced(self, step: Vector) -> bool:
        """Beside the step of the set points, so that a single loop may take it."""
        return bool(self.error <= 0.1 * np.abs(step).max())

    @property
    def highest_price(self) -> float:
        return float(np.abs(self.prices).max(initial=0.0))


_Respond = Callable[[Vector, PriceRound | None], PriceRound]  # to prices, after the last round


@dataclass
class DualProblem:
    network: Network
    pool: SubproblemPool
    fixed: list[FixedSignals]
    balances: Balances
    modifiers: Vector  # prices on the ports that no round changes
    weights: Vector  # of the convexifying term
    deadline: Deadline
    rounds: int = 0

    def __post_init__(self) -> None:
        self._to_ports = self.balances.rows.T.tocsr()
        self.concavity = np.zeros(len(self.network.units))  # the worst that each unit has reported

    def round(self, prices: Vector, last: PriceRound | None, centres: Vector | None = None) -> PriceRound:
        """Raises SolveError if a unit has no optimum."""
        balances, units = self.balances, self.network.units
        on_ports = self._to_ports @ prices + self.modifiers
        centres = balances.anchor if centres is None else centres
        signals = {}
        for position, (unit, fixed) in enumerate(zip(units, self.fixed, strict=True)):
            warm, own = last.solutions[position].iterate if last else None, unit.ports
            signals[position] = (PriceSignal(fixed, on_ports[own], self.weights[own], centres[own], warm),)
        self.rounds += 1
        solutions: list[LocalSolution] = self.pool.call("solve", signals, self.deadline)
        passive = balances.anchor[units[-1].ports.stop :]
        ports = np.concatenate([*(local.ports for local in solutions), passive])
        imbalance = balances.level + balances.rows @ (ports - balances.anchor)
        is_idle = balances.is_inequality & (prices <= 0) & (imbalance < 0)
        error = float(np.abs(imbalance[~is_idle]).max(initial=0.0))
        value = sum(local.value for local in solutions) + float(prices @ balances.level)
        found = PriceRound(prices, solutions, ports, imbalance, error, value)
        self.concavity = np.maximum(self.concavity, found.concavity)
        return found

    def augmented_round(
        self, gaps: Vector, start: Vector, tolerance: float, prices: Vector, last: PriceRound | None
    ) -> PriceRound:
        """Minimise the augmented Lagrangian, whose cross term is linearised (Hendawy 4.23 to 4.25).

        Each end of a stream is drawn to where the other end last was, but for `gaps`, until neither moves.
        """
        buyers, sellers = self.network.buyers, self.network.sellers
        customers = np.maximum(np.bincount(sellers, minlength=len(start)), 1)
        for _ in range(_MAX_EXCHANGES):
            before, centres = last.ports if last else start, self.balances.anchor.copy()
            centres[buyers] = before[sellers] + gaps
            centres[sellers] = (np.bincount(sellers, before[buyers] - gaps, len(start)) / customers)[sellers]
            last = self.round(prices, last, centres)
            if np.abs(last.ports - before)[buyers].max(initial=0.0) <= tolerance:
                return last
        raise SolveError("the units keep overshooting each other")

    def curvature(self, at: PriceRound) -> sparse.csr_array:
        """The dual function's Hessian, negated: how much each imbalance falls as each price rises."""
        ports = sparse.block_diag([local.sensitivity for local in at.solutions], format="csr")
        ports.resize(len(at.ports), len(at.ports))
        return sparse.csr_array(self.balances.rows @ ports @ self._to_ports)


def by_fixed_gains(
    respond: _Respond, dual: DualProblem, prices: Vector, gains: Vector
) -> Iterator[PriceRound]:
    """Each price rises in proportion to its imbalance (Hendawy 4.7, 5.18, 7.28 and 7.29).

    Like `by_newton` it yields its rounds, and ends when it gets no further.
    """
    yield (now := respond(prices, None))
    first, least, waited = now.error, now.error, 0
    for _ in range(_MAX_UPDATES):
        yield (now := respond(dual.balances.projected(now.prices + gains * now.imbalance), now))
        least, waited = min(least, now.error), 0 if now.error < 0.999 * least else waited + 1
        if waited > _PATIENCE or now.error > max(1e3 * first, 10.0):
            return


def by_newton(dual: DualProblem, prices: Vector) -> Iterator[PriceRound]:
    """Newton's method on the dual function, with the sensitivities that the units report.

    Those jump where a limit starts or ceases to bind, so each step has a line search.
    """
    yield (now := dual.round(prices, None))
    radius, last = 10 * max(now.highest_price, 1.0), dual.rounds + _MAX_NEWTON_ROUNDS
    while dual.rounds < last and now.highest_price < HIGHEST_PRICE:
        curvature = dual.curvature(now)
        step = _newton_step(dual, now, curvature, 1e-4 * now.error / radius)
        if not np.abs(step).max() <= radius:  # as where neither buyer nor seller can give way
            step = _newton_step(dual, now, curvature, now.error / radius)
        found = _line_search(dual, now, step)
        if found.round is None:
            return
        length = found.share * float(np.abs(step).max())
        radius = max(radius, 8 * length) if found.share == 1 else max(2 * length, radius / 30)
        yield (now := found.round)


def _newton_step(dual: DualProblem, now: PriceRound, curvature: sparse.csr_array, damping: float) -> Vector:
    """It takes no limit's price below zero."""
    balances, prices, imbalance = dual.balances, now.prices, now.imbalance
    matrix = sparse.csr_array(curvature + damping * sparse.eye_array(len(prices)))
    is_free = ~balances.is_inequality | (prices > 0) | (imbalance > 0)
    for _ in range(_MAX_ACTIVE_SETS):
        step = np.where(is_free, 0.0, -prices)
        if is_free.any():
            part = matrix if is_free.all() else matrix[is_free][:, is_free]
            step[is_free] = spsolve(part, (imbalance - matrix @ step)[is_free])
        if not (overshoots := balances.is_inequality & (prices + step < 0)).any():
            break
        is_free &= ~overshoots
    step = balances.projected(prices + step) - prices
    if step @ imbalance > 0:
        return step
    return balances.projected(prices + imbalance / matrix.diagonal()) - prices


class _LineTrial(NamedTuple):
    share: float
    round: PriceRound | None = None
    value: float = -np.inf
    slope: float = -np.inf


def _line_search(dual: DualProblem, now: PriceRound, step: Vector) -> _LineTrial:
    """For a share of the step that meets Wolfe's conditions, or else the longest that is known to help."""
    short = start = _LineTrial(0.0, None, now.value, float(now.imbalance @ step))
    long, share = None, 1.0
    for _ in range(_MAX_TRIALS):
        tried = None
        with unless_it_fails():
            tried = dual.round(dual.balances.projected(now.prices + share * step), now)
        if tried is None:
            long, share = _LineTrial(share), short.share + (share - short.share) / 4
            continue
        trial = _LineTrial(share, tried, tried.value, float(tried.imbalance @ step))
        rise, rounding = trial.value - start.value, 1e-9 * (1 + abs(start.value))
        helps = rise > 0.01 * share * start.slope + rounding
        helps |= rise > -rounding and trial.slope > -0.8 * start.slope  # where rounding hides the rise
        if helps and (long is None or trial.slope < 0.9 * start.slope):
            return trial
        short, long = (trial, long) if helps else (short, trial._replace(round=None))
        assert long is not None
        curvature = float(step @ (dual.curvature(tried) @ step))
        share = _between(short, long, share + trial.slope / max(curvature, 1e-300))
    return short


def _between(short: _LineTrial, long: _LineTrial, newton: float) -> float:
    """Newton's share if it lies between, and else where the tangents cross, as they do at a kink."""
    width = long.share - short.share
    if short.share + 1e-6 * width < newton < long.share - 1e-6 * width:
        return newton
    share = width / 2
    if -np.inf < long.slope < short.slope:
        share = (long.value - short.value - long.slope * width) / (short.slope - long.slope)
    return short.share + float(np.clip(share, 1e-3 * width, 0.9 * width))
