"""Which inputs each measurement's residual may depend on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rto.learning.tuning import TUNING
from rto.model.interactions import Interactions
from rto.model.model import Model
from rto.vectors import Indices, Matrix, Vector

OWN, UNIT, PLANT = range(3)  # the kinds of input


def input_names(model: Model) -> list[str]:
    return [*model.setpoints, *model.measurements, *model.disturbances]


@dataclass(frozen=True)
class GpLayout:
    """Each measurement has a row of slots, which hold positions in `input_names`.

    Its own inputs are those that the model uses and those adopted from the data. The candidates are
    the other inputs of its unit, and the other set points of the plant.
    """

    slots: list[list[int]]
    index: Indices  # (measurements, slots): the same, padded
    kinds: Matrix  # (measurements, slots, 3): one-hot, and all zero in the padding
    eligible: NDArray[np.bool_]  # by measurement and input: whether it could be adopted
    setpoint_count: int

    def weights(self, scales: Vector) -> Matrix:
        """Factors for the slots' inputs, with which a full swing of all of a row's own has length 1."""
        own = self.kinds[..., OWN].sum(1, keepdims=True)
        return np.asarray(self.kinds.sum(-1) / scales[self.index] / np.sqrt(own))


class LayoutBuilder:
    """`gains` (measurements, set points) has the size of each set point's effect within its own unit."""

    def __init__(self, interactions: Interactions, gains: Matrix) -> None:
        self._model = model = interactions.model
        self._number = {name: position for position, name in enumerate(input_names(model))}
        self._unit = unit = {d.name: d.subsystem for d in model.declarations if d.is_variable}
        self._modelled = {name: interactions.inputs_of(name) for name in model.measurements}
        of_unit: dict[str, set[str]] = {name: set() for name in unit.values()}
        for name in model.setpoints:
            of_unit[unit[name]].add(name)
        for name, inputs in self._modelled.items():
            of_unit[unit[name]] |= {n for n in inputs if n in model.disturbances or unit[n] != unit[name]}
        self._of_unit = {name: of_unit[unit[name]] for name in model.measurements}
        self._strongest = {
            name: [list(model.setpoints)[i] for i in np.argsort(-row, kind="stable") if row[i] > 0]
            for name, row in zip(model.measurements, gains, strict=True)
        }
        self._unit_setpoints = {key: [n for n in model.setpoints if unit[n] == key] for key in of_unit if key}

    def build(self, adopted: Mapping[str, Sequence[str]], is_wide: bool = False) -> GpLayout:
        """If wide, each residual depends on all the set points and no measurement. That fits any plant."""
        model = self._model
        names, count = list(model.measurements), len(model.setpoints)
        drivers = {self._number[name]: self._drivers(name, adopted.get(name, ())) for name in names}
        rows = [self._row(name, adopted.get(name, ()), drivers) for name in names]
        if is_wide:
            rows = [self._widened(row) for row, _ in rows]
        shape = (len(rows), max(len(row) for row, _ in rows))
        index, kinds = np.zeros(shape, dtype=np.intp), np.zeros((*shape, 3))
        eligible = np.ones((len(rows), len(self._number)), dtype=bool)
        for position, (name, (row, barred)) in enumerate(zip(names, rows, strict=True)):
            index[position, : len(row)] = list(row)
            kinds[position, range(len(row)), list(row.values())] = 1
            eligible[position, list(barred)] = False
            eligible[position] &= len(adopted.get(name, ())) < TUNING.max_adopted_inputs
        # A measurement that brings no set point of its own could be a twin, and explain anything.
        first = np.array([each[0] if each else count + row for row, each in enumerate(drivers.values())])
        eligible[:, count : count + len(rows)] &= eligible[:, first] & (first < count)
        return GpLayout([list(row) for row, _ in rows], index, kinds, eligible, count)

    def _drivers(self, name: str, adopted: Sequence[str]) -> list[int]:
        """The set points that are known to act on a measurement, strongest first, then its subsystem's."""
        known = [*self._strongest[name], *(each for each in adopted if each in self._model.setpoints)]
        likely = self._unit_setpoints.get(self._unit[name], [])
        return [self._number[each] for each in dict.fromkeys([*known, *likely])]

    def _row(
        self, name: str, adopted: Sequence[str], drivers: Mapping[int, list[int]]
    ) -> tuple[dict[int, int], set[int]]:
        """The kind of each slot, and the inputs that may not be adopted."""
        number = self._number
        own = sorted(number[each] for each in self._modelled[name]) + [number[each] for each in adopted]
        row = dict.fromkeys(own, OWN)
        barred = {*row, number[name]}
        # A measured input stands for its strongest set point. With both, the GP could copy that
        # input's own equation, which fits perfectly and leaves their loop without a solution.
        for slot in row:
            barred.update([driver for driver in drivers.get(slot, ()) if driver not in barred][:1])
        for kind, group in ((UNIT, self._of_unit[name]), (PLANT, self._model.setpoints)):
            new = sorted({number[each] for each in group} - row.keys() - barred)
            # Where the model names no input, the nearest candidates must do.
            if len(new) <= TUNING.max_candidate_inputs or not row:
                row |= dict.fromkeys(new, kind if row else OWN)
        return row, barred | {slot for slot, kind in row.items() if kind == OWN}

    def _widened(self, row: Mapping[int, int]) -> tuple[dict[int, int], set[int]]:
        count = len(self._model.setpoints)
        first_disturbance = count + len(self._model.measurements)
        wide = dict.fromkeys(range(count), OWN)
        wide |= {slot: kind for slot, kind in row.items() if slot >= first_disturbance}
        return wide, {*range(first_disturbance), *(slot for slot, kind in wide.items() if kind == OWN)}
