"""One exchange between the coordinator and the units: prices go out, and their answers come back."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rto.solve.deadline import Deadline
from rto.solve.local_problem import FixedSignals, LocalSolution, PriceSignal
from rto.steady.coordination.network import Network
from rto.steady.coordination.team import SubproblemPool
from rto.vectors import Vector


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
    prices: Vector
    answers: list[LocalSolution]
    ports: Vector
    imbalance: Vector
    error: float  # the largest imbalance, but for the limits that have room and no price
    value: float  # of the dual function, whose slopes are the imbalances

    @property
    def concavity(self) -> Vector:
        return np.array([answer.concavity for answer in self.answers])

    def is_nearly_balanced(self, step: Vector) -> bool:
        """Beside the step of the set points, so that a single loop may take it."""
        return bool(self.error <= 0.1 * np.abs(step).max())

    @property
    def highest_price(self) -> float:
        return float(np.abs(self.prices).max(initial=0.0))


@dataclass
class DualProblem:
    network: Network
    team: SubproblemPool
    terms: list[FixedSignals]
    balances: Balances
    modifiers: Vector  # prices on the ports that no round changes
    weights: Vector  # of the convexifying term
    deadline: Deadline
    rounds: int = 0

    def __post_init__(self) -> None:
        self._to_ports = self.balances.rows.T.tocsr()
        self.concavity = np.zeros(len(self.network.units))  # the worst that each unit has reported

    def round(self, prices: Vector, last: PriceRound | None, centres: Vector | None = None) -> PriceRound:
        """Raises SolveError if a unit has no answer."""
        balances, units = self.balances, self.network.units
        on_ports = self._to_ports @ prices + self.modifiers
        centres = balances.anchor if centres is None else centres
        offers = {}
        for position, (unit, terms) in enumerate(zip(units, self.terms, strict=True)):
            warm, own = last.answers[position].iterate if last else None, unit.ports
            offers[position] = (PriceSignal(terms, on_ports[own], self.weights[own], centres[own], warm),)
        self.rounds += 1
        answers: list[LocalSolution] = self.team.ask("answer", offers, self.deadline)
        ports = np.concatenate([*(a.ports for a in answers), balances.anchor[units[-1].ports.stop :]])
        imbalance = balances.level + balances.rows @ (ports - balances.anchor)
        is_idle = balances.is_inequality & (prices <= 0) & (imbalance < 0)
        error = float(np.abs(imbalance[~is_idle]).max(initial=0.0))
        value = sum(answer.value for answer in answers) + float(prices @ balances.level)
        found = PriceRound(prices, answers, ports, imbalance, error, value)
        self.concavity = np.maximum(self.concavity, found.concavity)
        return found

    def elasticity(self, at: PriceRound) -> sparse.csr_array:
        """How much each imbalance falls as each price rises, by the units' own account."""
        ports = sparse.block_diag([answer.elasticity for answer in at.answers], format="csr")
        ports.resize(len(at.ports), len(at.ports))
        return sparse.csr_array(self.balances.rows @ ports @ self._to_ports)
