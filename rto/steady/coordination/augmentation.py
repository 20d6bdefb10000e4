"""The convexifying term: where it acts, and how heavy it has to be."""

from collections.abc import Callable

import numpy as np

from rto.errors import SolveError
from rto.steady.coordination.market import DualProblem, PriceRound
from rto.steady.coordination.network import Network
from rto.steady.coordination.recipes import CoordinationScheme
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
