"""The units and their streams, with every unit's ports in one vector."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import casadi
import numpy as np

from rto.model.subsystems import Partition, Subsystem, SubsystemModel
from rto.solve.local_problem import UnitSpec
from rto.solve.steady_model import Point, SteadyModel
from rto.vectors import Indices, Matrix, Vector, column, finite_part, flat, named


@dataclass(frozen=True)
class UnitIndices:
    """Where a unit's quantities stand among those of the whole model."""

    spec: UnitSpec
    ports: slice  # its inputs, then its limits, then its outputs
    setpoints: Indices
    inputs: Indices  # among the variables, as are the unknowns and the outputs
    unknowns: Indices
    outputs: Indices
    parameters: Indices
    conditions: Indices
    limits: Indices
    measurements: Indices
    limits_on_outputs: Indices  # those of its limits that depend on what it measures

    @property
    def input_ports(self) -> Indices:
        return np.arange(self.ports.start, self.ports.start + len(self.inputs))

    @property
    def output_ports(self) -> Indices:
        return np.arange(self.ports.stop - len(self.outputs), self.ports.stop)

    def point(self, values: Vector, whole: Point) -> Point:
        return Point(
            setpoints=values[self.inputs],
            unknowns=values[self.unknowns],
            parameters=whole.parameters[self.parameters],
            conditions=whole.conditions[self.conditions],
        )


class Network:
    """A stream is one unit's use of another's variable. It has a seller's port and a buyer's.

    `units` make decisions. The passive ones follow them in `all_units`, and are only linearised.
    """

    def __init__(self, steady: SteadyModel) -> None:
        self.steady = steady
        model = steady.model
        start = named(model.variable_names, flat(model.variables(*steady.start.arguments)))
        partition = Partition(model, start)
        self.cost_scale = steady.scales.cost / len(partition.units)
        self._variables = {name: position for position, name in enumerate(model.variable_names)}
        self.variable_scales = steady.scales.variables.copy()
        self.variable_scales[_positions(self._variables, model.setpoints)] = steady.space.scale
        self.variable_scales[_positions(self._variables, model.measurements)] = steady.scales.outputs
        self.all_units = self._indexed(partition.units + partition.passive)
        self.units = self.all_units[: len(partition.units)]
        self.port_scales = np.concatenate([unit.spec.port_scales for unit in self.all_units])

        self.setpoint_ports = np.zeros(len(model.setpoints), dtype=np.intp)
        self.measured_ports = np.zeros(len(model.measurements), dtype=np.intp)
        self.limit_ports = np.zeros(len(model.limits), dtype=np.intp)
        self.depends_on_outputs = np.zeros(len(model.limits), dtype=bool)
        self.seller_of = np.zeros(len(self._variables), dtype=np.intp)
        for unit in self.all_units:
            self.setpoint_ports[unit.setpoints] = unit.input_ports[: len(unit.setpoints)]
            self.measured_ports[unit.measurements] = unit.output_ports[: len(unit.measurements)]
            self.limit_ports[unit.limits] = unit.ports.start + len(unit.inputs) + np.arange(len(unit.limits))
            self.depends_on_outputs[unit.limits_on_outputs] = True
            self.seller_of[unit.outputs] = unit.output_ports
        self.owners = np.repeat(range(len(self.all_units)), [len(u.spec.port_scales) for u in self.all_units])
        self.streams = [
            (name, partition.suppliers[name], unit.name)
            for unit in partition.units
            for name in unit.interaction_inputs
        ]
        self.buyers = np.concatenate([unit.input_ports[len(unit.setpoints) :] for unit in self.units])
        self.sellers = self.seller_of[_positions(self._variables, (name for name, _, _ in self.streams))]

        *inputs, measured = symbols = model.economics_symbols()
        values = model.as_measured(inputs, measured, None)
        streams = column(values[name] for name, _, _ in self.streams)
        self._values = casadi.Function("values", symbols, [column(values[name] for name in self._variables)])
        jacobians = [casadi.jacobian(streams, symbols[i]) for i in (0, 1, 4)]
        self._jacobians = casadi.Function("jacobians", symbols, jacobians)

    def values(self, point: Point, outputs: Vector) -> Vector:
        """Every variable of the plant, if it reads `outputs`."""
        return flat(self._values(*self._plain(point), outputs))

    def with_ports(self, values: Vector, ports: Vector) -> Vector:
        """Scaled variables, brought to where these ports have them."""
        values = values.copy()
        for unit in self.units:
            values[unit.outputs] = ports[unit.output_ports]
        for unit in self.units:
            values[unit.inputs] = ports[unit.input_ports]
        return values

    def stream_gains(self, steady: SteadyModel, point: Point, outputs: Vector, gains: Matrix) -> Matrix:
        """The streams' scaled Jacobian by the set points, if the measured variables have these `gains`."""
        jacobians = self._jacobians(*self._plain(point), outputs)
        by_setpoints, by_unknowns, by_outputs = (matrix.sparse() for matrix in jacobians)
        jacobian = by_setpoints.toarray() + by_outputs @ gains
        if by_unknowns.nnz:
            jacobian += by_unknowns @ steady.unknown_jacobian(point)[: by_unknowns.shape[1]]
        return finite_part(jacobian * steady.space.scale / self.port_scales[self.buyers, None])

    def _plain(self, point: Point) -> list[Vector]:
        """A model with a learned residual has further unknowns and parameters, after those of this one."""
        plain = self.steady.start.arguments
        return [given[: len(own)] for given, own in zip(point.arguments, plain, strict=True)]

    def _indexed(self, subsystems: list[Subsystem]) -> list[UnitIndices]:
        steady, model, variables, sizes = (
            self.steady,
            self.steady.model,
            self._variables,
            self.variable_scales,
        )
        setpoints, parameters, disturbances, measurements = (
            {name: position for position, name in enumerate(table)}
            for table in (model.setpoints, model.parameters, model.disturbances, model.measurements)
        )
        rows = defaultdict(list)
        for row, limit in enumerate(model.limits):
            rows[limit].append(row)
        units, first = [], 0
        for subsystem in subsystems:
            own = SubsystemModel(subsystem, model.origins)
            inputs = _positions(variables, subsystem.inputs)
            outputs = _positions(variables, subsystem.outputs)
            limits = np.array([rows[limit].pop(0) for limit in own.limits], dtype=np.intp)
            scales = np.concatenate([sizes[inputs], steady.scales.limits[limits], sizes[outputs]])
            unit = UnitIndices(
                UnitSpec(subsystem, model.origins, scales, self.cost_scale),
                slice(first, first := first + len(scales)),
                _positions(setpoints, subsystem.setpoints),
                inputs,
                _positions(variables, own.unknowns),
                outputs,
                _positions(parameters, own.parameters),
                np.append(_positions(disturbances, own.disturbances), len(disturbances)),
                limits,
                _positions(measurements, own.measurements),
                limits[own.limits_on_measurements],
            )
            units.append(unit)
        return units


def _positions(numbers: Mapping[str, int], names: Iterable[str]) -> Indices:
    return np.array([numbers[name] for name in names], dtype=np.intp)
