"""From a scene to what the units are told: their terms, the balances to price, and ISOPE's modifiers."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rto.errors import SolveError
from rto.solve.local_problem import FixedSignals
from rto.steady.coordination.market import Balances
from rto.steady.coordination.network import Network
from rto.steady.coordination.recipes import CoordinationScheme
from rto.steady.coordination.scene import Scene
from rto.vectors import Vector

REACH = 10.0  # of an interaction input from the anchor, in scales. It stops a concave cost from running off


class Signals:
    """`balances_on_plant` has the buyers follow the plant's tangent plane (Hendawy 7.29 and 8.14).

    Otherwise they follow their sellers, which comes to the same at convergence and keeps the rows sparse.
    """

    def __init__(self, network: Network, recipe: CoordinationScheme, balances_on_plant: bool) -> None:
        self._network, self._recipe, self._balances_on_plant = network, recipe, balances_on_plant
        self.is_priced = network.owners[network.limit_ports] >= len(network.units)
        if recipe.prices_limits:
            self.is_priced |= network.rests_on_outputs
        self._priced_ports = network.limit_ports[self.is_priced]
        self._fixed_buyers = network.buyers[network.owners[network.sellers] >= len(network.units)]
        self.row_scales = network.port_scales[np.append(network.buyers, self._priced_ports)]
        self._ports = sparse.eye_array(len(network.port_scales), format="csr")
        self._streams = self._ports[network.buyers] - self._ports[network.sellers]

    def terms(self, scene: Scene) -> list[FixedSignals]:
        network, recipe, frame, ports = self._network, self._recipe, scene.frame, scene.anchor.ports
        lower, upper = ports - REACH, ports + REACH
        lower[self._fixed_buyers] = upper[self._fixed_buyers] = ports[self._fixed_buyers]
        lower[network.setpoint_ports], upper[network.setpoint_ports] = frame.lower, frame.upper
        lower[network.limit_ports] = np.where(network.steady.is_equality, frame.most_excess, -np.inf)
        upper[network.limit_ports] = frame.most_excess
        lower[self._priced_ports], upper[self._priced_ports] = -np.inf, np.inf
        terms = []
        for position, unit in enumerate(network.units):
            survey, bounded = scene.anchor.surveys[position], len(unit.inputs) + len(unit.limits)
            shift, slopes = scene.shift[unit.measurements], scene.error_slopes(position)
            if not recipe.keeps_model:
                shift, slopes = shift + survey.predicted, slopes + survey.gains
            box = lower[unit.ports][:bounded], upper[unit.ports][:bounded]
            terms.append(
                FixedSignals(survey.point, shift, slopes, recipe.keeps_model, recipe.cost_sees_shift, *box)
            )
        return terms

    def priced(self, scene: Scene, multipliers: Vector) -> tuple[Balances, Vector, Vector]:
        """The balances, the prices at which no buyer would leave the anchor, and the set points' modifiers.

        A modifier is the plant's slope of the Lagrangian less the units' (Hendawy 6.72, 7.21 and 8.13).
        """
        network, frame, ports = self._network, scene.frame, scene.anchor.ports
        cost, slopes = scene.slopes(network)
        streams, level = self._streams, self._streams @ ports - frame.stream_offsets
        if self._balances_on_plant and scene.plant is not None:
            planes = sparse.csr_array(scene.plant.streams) @ self._ports[network.setpoint_ports]
            streams = self._ports[network.buyers] - planes
        limits = slopes[self._priced_ports]
        balances = Balances(
            sparse.csr_array(sparse.vstack([streams, limits])),
            np.append(level, ports[self._priced_ports] - frame.most_excess[self.is_priced]),
            ports,
            np.append(np.zeros(len(level), dtype=bool), ~network.steady.is_equality[self.is_priced]),
        )
        on_ports = limits.T @ multipliers[self.is_priced]
        on_ports[network.limit_ports[~self.is_priced]] += multipliers[~self.is_priced]
        marginal, effects = cost + slopes.T @ on_ports, (streams @ slopes).T.tocsr()
        prices = self._clearing(effects[network.buyers], -marginal[network.buyers])
        modifiers = np.zeros(len(network.setpoint_ports))
        if scene.plant is not None:
            true = np.append(1.0, multipliers) @ scene.plant.economics
            modifiers = true - (marginal + effects @ prices)[network.setpoint_ports]
        return balances, np.append(prices, multipliers[self.is_priced]), modifiers

    def _clearing(self, effects: sparse.csr_array, wanted: Vector) -> Vector:
        try:
            prices: Vector = splu(effects.tocsc()).solve(wanted) if len(wanted) else wanted
        except RuntimeError:
            raise SolveError(
                f"{self._network.steady.model.origins.main}: a recycle between the units has a gain of 1, "
                "so its streams have no prices. Join its units into one subsystem, or use the method auto."
            ) from None
        return prices
