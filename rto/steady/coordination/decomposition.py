"""The problem at one operating point, and its split into local problems. All is scaled, as the ports are."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rto.errors import SolveError
from rto.solve.local_problem import FixedSignals, UnitLinearization
from rto.steady.coordination.dual_problem import Balances
from rto.steady.coordination.network import Network
from rto.steady.coordination.schemes import CoordinationScheme
from rto.vectors import Matrix, Vector

REACH = 10.0  # of an interaction input from the anchor, in scales. It stops a concave cost from running off


@dataclass(frozen=True)
class Anchor:
    """The operating point, with every unit linearised there."""

    units: list[UnitLinearization]
    ports: Vector
    residuals: Vector  # each measurement less its own unit's prediction


@dataclass(frozen=True)
class PortBounds:
    """What a move must keep to.

    The offsets take up what an unmeasured variable differs by between the units and the whole model.
    """

    lower: Vector  # of the set points
    upper: Vector
    max_excess: Vector  # of each limit's port
    stream_offsets: Vector  # the buyer's port less the seller's, when the stream is in balance


@dataclass(frozen=True)
class PlantDerivatives:
    """What ISOPE knows beyond the plant's values."""

    economics: Matrix  # the Jacobian of the cost and the limits, by the set points
    streams: Matrix  # and that of the streams
    residuals: list[Matrix]  # and that of each unit's residuals, by its own inputs
    curvature: Vector  # that the model lacks, by each set point


@dataclass(frozen=True)
class CoordinationProblem:
    anchor: Anchor
    bounds: PortBounds
    shift: Vector  # of each measured output
    plant: PlantDerivatives | None = None

    def residual_jacobian(self, unit: int) -> Matrix:
        return 0 * self.anchor.units[unit].gains if self.plant is None else self.plant.residuals[unit]


class Decomposition:
    """Gives the units their fixed signals, and the coordinator the balances to price.

    `balances_on_plant` has the buyers follow the plant's tangent plane (Hendawy 7.29 and 8.14).
    Otherwise they follow their sellers, which comes to the same at convergence and keeps the rows sparse.
    """

    def __init__(self, network: Network, scheme: CoordinationScheme, balances_on_plant: bool) -> None:
        self._network, self._scheme, self._balances_on_plant = network, scheme, balances_on_plant
        self.is_priced = network.owners[network.limit_ports] >= len(network.units)  # by limit
        if scheme.prices_limits:
            self.is_priced |= network.depends_on_outputs
        self._priced_ports = network.limit_ports[self.is_priced]
        self._fixed_buyers = network.buyers[network.owners[network.sellers] >= len(network.units)]
        self.row_scales = network.port_scales[np.append(network.buyers, self._priced_ports)]
        self._ports = sparse.eye_array(len(network.port_scales), format="csr")
        self._streams = self._ports[network.buyers] - self._ports[network.sellers]

    def signals(self, problem: CoordinationProblem) -> list[FixedSignals]:
        network, scheme, bounds, ports = self._network, self._scheme, problem.bounds, problem.anchor.ports
        lower, upper = ports - REACH, ports + REACH
        lower[self._fixed_buyers] = upper[self._fixed_buyers] = ports[self._fixed_buyers]
        lower[network.setpoint_ports], upper[network.setpoint_ports] = bounds.lower, bounds.upper
        lower[network.limit_ports] = np.where(network.steady.is_equality, bounds.max_excess, -np.inf)
        upper[network.limit_ports] = bounds.max_excess
        lower[self._priced_ports], upper[self._priced_ports] = -np.inf, np.inf
        signals = []
        for position, unit in enumerate(network.units):
            at, bounded = problem.anchor.units[position], len(unit.inputs) + len(unit.limits)
            shift, jacobian = problem.shift[unit.measurements], problem.residual_jacobian(position)
            if not scheme.keeps_model:
                shift, jacobian = shift + at.predicted, jacobian + at.gains
            box = lower[unit.ports][:bounded], upper[unit.ports][:bounded]
            signals.append(
                FixedSignals(at.point, shift, jacobian, scheme.keeps_model, scheme.cost_sees_shift, *box)
            )
        return signals

    def balances(self, problem: CoordinationProblem, multipliers: Vector) -> tuple[Balances, Vector, Vector]:
        """Those, the prices at which no buyer would leave the anchor, and the set points' modifiers.

        A modifier is the plant's gradient of the Lagrangian less the units' (Hendawy 6.72, 7.21 and 8.13).
        """
        network, bounds, ports = self._network, problem.bounds, problem.anchor.ports
        cost, jacobian = self._derivatives(problem)
        streams, level = self._streams, self._streams @ ports - bounds.stream_offsets
        if self._balances_on_plant and problem.plant is not None:
            planes = sparse.csr_array(problem.plant.streams) @ self._ports[network.setpoint_ports]
            streams = self._ports[network.buyers] - planes
        limits = jacobian[self._priced_ports]
        balances = Balances(
            sparse.csr_array(sparse.vstack([streams, limits])),
            np.append(level, ports[self._priced_ports] - bounds.max_excess[self.is_priced]),
            ports,
            np.append(np.zeros(len(level), dtype=bool), ~network.steady.is_equality[self.is_priced]),
        )
        on_ports = limits.T @ multipliers[self.is_priced]
        on_ports[network.limit_ports[~self.is_priced]] += multipliers[~self.is_priced]
        marginal, effects = cost + jacobian.T @ on_ports, (streams @ jacobian).T.tocsr()
        prices = -marginal[network.buyers]
        try:
            prices = splu(effects[network.buyers].tocsc()).solve(prices) if len(prices) else prices
        except RuntimeError:
            raise SolveError(
                f"{network.steady.model.origins.main}: a recycle between the units has a gain of 1, "
                "so its streams have no prices. Join its units into one subsystem, or use the method auto."
            ) from None
        modifiers = np.zeros(len(network.setpoint_ports))
        if problem.plant is not None:
            of_plant = np.append(1.0, multipliers) @ problem.plant.economics
            modifiers = of_plant - (marginal + effects @ prices)[network.setpoint_ports]
        return balances, np.append(prices, multipliers[self.is_priced]), modifiers

    def _derivatives(self, problem: CoordinationProblem) -> tuple[Vector, sparse.csr_array]:
        """The gradient of the cost and the Jacobian of the ports, by the ports of the inputs."""
        network = self._network
        rows, columns, entries, cost = [], [], [], np.zeros(len(network.port_scales))
        for position, (unit, at) in enumerate(zip(network.all_units, problem.anchor.units, strict=True)):
            block = at.direct + at.by_outputs @ (at.gains + problem.residual_jacobian(position))
            # A limit across units has no inputs of its own, but reads them at their sellers.
            inputs = unit.input_ports if position < len(network.units) else network.seller_of[unit.inputs]
            cost[inputs] += block[0]
            rows.append(np.repeat(np.arange(unit.ports.start, unit.ports.stop), len(inputs)))
            columns.append(np.tile(inputs, len(block) - 1))
            entries.append(block[1:].ravel())
        places = np.concatenate(rows), np.concatenate(columns)
        return cost, sparse.csr_array((np.concatenate(entries), places), shape=(len(cost),) * 2)
