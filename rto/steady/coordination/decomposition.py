"""What the coordinator knows at one operating point. All is scaled, as the units' ports are."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from rto.errors import SolveError
from rto.solve.deadline import Deadline
from rto.solve.local_problem import FixedSignals, UnitLinearization
from rto.solve.steady_model import Point
from rto.steady.coordination.dual_problem import Balances
from rto.steady.coordination.network import Network
from rto.steady.coordination.schemes import CoordinationScheme
from rto.steady.coordination.subproblems import SubproblemPool
from rto.vectors import Matrix, Vector


@dataclass(frozen=True)
class Anchor:
    """The units' reports on one operating point."""

    surveys: list[UnitLinearization]
    ports: Vector
    errors: Vector  # each measurement less its own unit's prediction

    @classmethod
    def at(
        cls, network: Network, team: SubproblemPool, point: Point, values: Vector, deadline: Deadline
    ) -> "Anchor":
        """`values` has every variable. `point` gives the parameters and the conditions."""
        scaled, questions = values / network.variable_scales, {}
        for position, unit in enumerate(network.surveyed):
            questions[position] = unit.point(values, point), scaled[unit.outputs[: len(unit.measurements)]]
        surveys: list[UnitLinearization] = team.ask("survey", questions, deadline)
        ports = np.concatenate([survey.ports for survey in surveys])
        errors = ports[network.measured_ports]
        for unit, survey in zip(network.surveyed, surveys, strict=True):
            errors[unit.measurements] -= survey.predicted
        return cls(surveys, ports, errors)


@dataclass(frozen=True)
class MoveLimits:
    """What a move must keep to, in terms of the ports.

    The offsets take up what an unmeasured variable differs by between the units and the whole model.
    """

    lower: Vector  # of the set points
    upper: Vector
    most_excess: Vector  # of each limit's port
    stream_offsets: Vector  # the buyer's port less the seller's, when the stream is in balance


@dataclass(frozen=True)
class PlantSlopes:
    """What ISOPE knows beyond the plant's values."""

    economics: Matrix  # of the cost and the limits, by the set points
    streams: Matrix
    of_errors: list[Matrix]  # each unit's, by its own inputs
    curvature: Vector  # that the model lacks, by each set point


@dataclass(frozen=True)
class Scene:
    anchor: Anchor
    frame: MoveLimits
    shift: Vector  # of each measured output
    plant: PlantSlopes | None = None

    def error_slopes(self, unit: int) -> Matrix:
        return 0 * self.anchor.surveys[unit].gains if self.plant is None else self.plant.of_errors[unit]

    def slopes(self, network: Network) -> tuple[Vector, sparse.csr_array]:
        """Of the cost and of the ports, by the ports of the inputs."""
        blocks = [
            survey.direct + survey.by_outputs @ (survey.gains + self.error_slopes(unit))
            for unit, survey in enumerate(self.anchor.surveys)
        ]
        rows, columns, cost = [], [], np.zeros(len(network.port_scales))
        for position, (unit, block) in enumerate(zip(network.surveyed, blocks, strict=True)):
            # A limit across units has no inputs of its own, but reads them at their sellers.
            inputs = unit.input_ports if position < len(network.units) else network.seller_of[unit.inputs]
            cost[inputs] += block[0]
            rows.append(np.repeat(np.arange(unit.ports.start, unit.ports.stop), len(inputs)))
            columns.append(np.tile(inputs, len(block) - 1))
        entries = np.concatenate([block[1:].ravel() for block in blocks])
        places = np.concatenate(rows), np.concatenate(columns)
        return cost, sparse.csr_array((entries, places), shape=(len(cost),) * 2)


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
