"""Build a large NLP in the user's units. The solver sees it scaled."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from rto.solve.nlp import Bounds, Iterate
from rto.solve.separable import Copies, ElementFunction
from rto.vectors import Indices, Matrix, Vector

COST = 0  # the row that is minimised


class _GrowingArrays:
    def __init__(self, count: int) -> None:
        self._parts: list[list[Any]] = [[np.zeros(0)] for _ in range(count)]
        self.length = 0

    def add(self, shape: tuple[int, ...], *values: ArrayLike) -> Indices:
        for part, value in zip(self._parts, values, strict=True):
            part.append(np.broadcast_to(value, shape).ravel())
        first, self.length = self.length, self.length + len(self._parts[0][-1])
        return np.arange(first, self.length).reshape(shape)

    def __iter__(self) -> Iterator[Any]:
        return (np.concatenate(part) for part in self._parts)


class Call(NamedTuple):
    """Copies of an element function: the slots that each reads, and the rows to which it adds."""

    function: ElementFunction
    slots: Indices
    fixed: Matrix
    rows: Indices


class NlpBuilder:
    """A slot holds a variable, a constant, or a linear interpolation between two earlier slots.

    A row is the cost or a constraint: the sum of its linear terms and of what the calls add to it.
    """

    def __init__(self, cost_size: float) -> None:
        self._slots = _GrowingArrays(4)  # a variable's size or else 0, its bounds, and a constant
        self._rows = _GrowingArrays(3)
        self._linear = _GrowingArrays(3)
        self._interpolations: list[tuple[Indices, Indices, Indices, Vector]] = []
        self.calls: list[Call] = []
        self.named_rows: list[tuple[str, Indices, Vector | float]] = []
        self.named_slots: list[tuple[str, Indices]] = []
        self.rows((1,), cost_size)

    def variables(
        self, shape: tuple[int, ...], size: ArrayLike, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf
    ) -> Indices:
        return self._slots.add(shape, size, lower, upper, 0.0)

    def constants(self, values: Vector) -> Indices:
        return self._slots.add(values.shape, 0.0, 0.0, 0.0, values)

    def between(self, left: Indices, right: Indices, shares: Vector) -> Indices:
        slots = self.constants(0 * shares)
        self._interpolations.append((slots, left, right, shares))
        return slots

    def rows(
        self, shape: tuple[int, ...], size: ArrayLike, lower: ArrayLike = 0.0, upper: ArrayLike = 0.0
    ) -> Indices:
        return self._rows.add(shape, size, lower, upper)

    def add(self, rows: Indices, slots: Indices, factors: ArrayLike = 1.0) -> None:
        """Linear terms. The three broadcast against each other."""
        shape = np.broadcast_shapes(rows.shape, slots.shape, np.shape(factors))
        self._linear.add(shape, rows, slots, factors)

    def call(self, function: ElementFunction, slots: Indices, fixed: Matrix, rows: Indices) -> int:
        self.calls.append(Call(function, slots, fixed, rows))
        return len(self.calls) - 1

    def scaled(self) -> "ScaledNlp":
        sizes, lower, upper, constants = self._slots
        is_variable = sizes > 0
        to_slots = sparse.diags_array(sizes).tocsc()[:, is_variable].tocsr()
        for slots, left, right, shares in self._interpolations:
            entries = np.append(1 - shares, shares), (np.tile(slots, 2), np.append(left, right))
            weights = sparse.csr_array(entries, shape=(len(sizes),) * 2)
            to_slots, constants = to_slots + weights @ to_slots, constants + weights @ constants
        to_slots.eliminate_zeros()
        row_sizes, row_lower, row_upper = self._rows
        rows, slots, factors = self._linear
        rows, slots = rows.astype(np.intp), slots.astype(np.intp)
        linear = sparse.csr_array((factors / row_sizes[rows], (rows, slots)), (len(row_sizes), len(sizes)))
        offset = linear @ constants
        bounds = Bounds(
            lower[is_variable] / sizes[is_variable],
            upper[is_variable] / sizes[is_variable],
            (row_lower / row_sizes - offset)[1:],
            (row_upper / row_sizes - offset)[1:],
        )
        blocks = []
        for call in self.calls:
            rows, slots = call.rows.ravel(), call.slots.ravel()
            entries = 1 / row_sizes[rows], (rows, np.arange(len(rows)))
            scatter = sparse.csc_array(entries, (len(row_sizes), len(rows)))
            blocks.append(Copies(call.function, to_slots[slots], constants[slots], call.fixed, scatter))
        return ScaledNlp(self, linear @ to_slots, blocks, bounds, to_slots, constants, sizes, row_sizes)


@dataclass(frozen=True, eq=False)
class ScaledNlp:
    """A finished NLP. The slots are `to_slots @ variables + constants`."""

    builder: NlpBuilder
    linear: sparse.sparray
    blocks: list[Copies]
    bounds: Bounds
    to_slots: sparse.sparray
    constants: Vector
    slot_sizes: Vector
    row_sizes: Vector

    def slots(self, variables: Vector) -> Vector:
        return np.asarray(self.to_slots @ variables + self.constants)

    def variables(self, slots: Vector) -> Vector:
        return slots[self.slot_sizes > 0] / self.slot_sizes[self.slot_sizes > 0]

    def positions(self, slots: Indices) -> Indices:
        """Among the variables, of slots that hold one."""
        return (np.cumsum(self.slot_sizes > 0) - 1)[slots]

    def multipliers(self, iterate: Iterate) -> Vector:
        """Of the cost and the rows, in the user's units."""
        return np.asarray(np.append(1.0, iterate.row_multipliers) * self.row_sizes[COST] / self.row_sizes)

    def named_multipliers(self, iterate: Iterate) -> dict[str, float]:
        """By limit: the cost that is saved for each unit by which it is relaxed at all times."""
        found: dict[str, float] = {}
        rows = self.multipliers(iterate)
        for name, indices, factors in self.builder.named_rows:
            found[name] = found.get(name, 0.0) + float(np.sum(rows[indices] * factors))
        is_variable, slots = self.slot_sizes > 0, np.zeros(len(self.slot_sizes))
        of_free = iterate.bound_multipliers * (self.bounds.lower < self.bounds.upper)
        slots[is_variable] = of_free * self.row_sizes[COST] / self.slot_sizes[is_variable]
        for name, indices in self.builder.named_slots:
            for side, sign in (("min", -1), ("max", 1)):
                multiplier = float(np.maximum(sign * slots[indices], 0).sum())
                found[f"{name}.{side}"] = found.get(f"{name}.{side}", 0.0) + multiplier
        return found
