"""What the coordinator knows at one operating point. All is scaled, as the units' ports are."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rto.solve.deadline import Deadline
from rto.solve.local_problem import Survey
from rto.solve.steady_model import Point
from rto.steady.coordination.network import Network
from rto.steady.coordination.team import SubproblemPool
from rto.vectors import Matrix, Vector


@dataclass(frozen=True)
class Anchor:
    """The units' reports on one operating point."""

    surveys: list[Survey]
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
        surveys: list[Survey] = team.ask("survey", questions, deadline)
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
