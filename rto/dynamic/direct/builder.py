"""Build a large NLP in the user's units. The solver sees it scaled."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from rto.solve.nlp import Bounds, Iterate
from rto.solve.separable import Copies, ElementFunction, Separable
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
        self.slot_table = _GrowingArrays(4)  # a variable's size or else 0, its bounds, and a constant
        self.row_table = _GrowingArrays(3)  # size and bounds
        self.linear_terms = _GrowingArrays(3)  # row, slot and factor
        self.interpolations: list[tuple[Indices, Indices, Indices, Vector]] = []
        self.calls: list[Call] = []
        self.named_rows: list[tuple[str, Indices, Vector | float]] = []
        self.named_slots: list[tuple[str, Indices]] = []
        self.rows((1,), cost_size)

    def variables(
        self, shape: tuple[int, ...], size: ArrayLike, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf
    ) -> Indices:
        return self.slot_table.add(shape, size, lower, upper, 0.0)

    def constants(self, values: Vector) -> Indices:
        return self.slot_table.add(values.shape, 0.0, 0.0, 0.0, values)

    def between(self, left: Indices, right: Indices, shares: Vector) -> Indices:
        slots = self.constants(0 * shares)
        self.interpolations.append((slots, left, right, shares))
        return slots

    def rows(
        self, shape: tuple[int, ...], size: ArrayLike, lower: ArrayLike = 0.0, upper: ArrayLike = 0.0
    ) -> Indices:
        return self.row_table.add(shape, size, lower, upper)

    def add(self, rows: Indices, slots: Indices, factors: ArrayLike = 1.0) -> None:
        """Linear terms. The three broadcast against each other."""
        shape = np.broadcast_shapes(rows.shape, slots.shape, np.shape(factors))
        self.linear_terms.add(shape, rows, slots, factors)

    def call(self, function: ElementFunction, slots: Indices, fixed: Matrix, rows: Indices) -> int:
        self.calls.append(Call(function, slots, fixed, rows))
        return len(self.calls) - 1


class ScaledNlp:
    """A finished NLP, whose variables and rows are divided by their sizes. Its cost is row 0."""

    def __init__(self, builder: NlpBuilder, parameter_count: int) -> None:
        self._named_rows, self._named_slots = builder.named_rows, builder.named_slots
        sizes, lower, upper, constants = builder.slot_table
        self._is_variable = is_variable = sizes > 0
        self._sizes = sizes[is_variable]
        to_slots = sparse.diags_array(sizes).tocsc()[:, is_variable].tocsr()
        for slots, left, right, shares in builder.interpolations:
            entries = np.append(1 - shares, shares), (np.tile(slots, 2), np.append(left, right))
            weights = sparse.csr_array(entries, shape=(len(sizes),) * 2)
            to_slots, constants = to_slots + weights @ to_slots, constants + weights @ constants
        to_slots.eliminate_zeros()
        self._to_slots, self._constants = to_slots, constants

        row_sizes, row_lower, row_upper = builder.row_table
        self._row_sizes, self.cost_size = row_sizes, row_sizes[COST]
        rows, slots, factors = builder.linear_terms
        rows, slots = rows.astype(np.intp), slots.astype(np.intp)
        linear = sparse.csr_array((factors / row_sizes[rows], (rows, slots)), (len(row_sizes), len(sizes)))
        row_bounds = ((bound / row_sizes - linear @ constants)[1:] for bound in (row_lower, row_upper))
        self.bounds = Bounds(self.variables(lower), self.variables(upper), *row_bounds)
        blocks = []
        for call in builder.calls:
            rows, slots = call.rows.ravel(), call.slots.ravel()
            entries = 1 / row_sizes[rows], (rows, np.arange(len(rows)))
            scatter = sparse.csc_array(entries, (len(row_sizes), len(rows)))
            blocks.append(Copies(call.function, to_slots[slots], constants[slots], call.fixed, scatter))
        self.separable = Separable(linear @ to_slots, blocks, parameter_count)

    def slots(self, variables: Vector) -> Vector:
        return np.asarray(self._to_slots @ variables + self._constants)

    def variables(self, slots: Vector) -> Vector:
        return np.asarray(slots[self._is_variable] / self._sizes)

    def positions(self, slots: Indices) -> Indices:
        """Among the variables, of slots that hold one."""
        return np.asarray(np.cumsum(self._is_variable) - 1)[slots]

    def multipliers(self, iterate: Iterate) -> Vector:
        """Of the cost and the rows, in the user's units."""
        return np.asarray(np.append(1.0, iterate.row_multipliers) * self.cost_size / self._row_sizes)

    def named_multipliers(self, iterate: Iterate) -> dict[str, float]:
        """By limit: the cost that is saved for each unit by which it is relaxed at all times."""
        found: dict[str, float] = {}
        rows = self.multipliers(iterate)
        for name, indices, factors in self._named_rows:
            found[name] = found.get(name, 0.0) + float(np.sum(rows[indices] * factors))
        slots = np.zeros(len(self._is_variable))
        of_free = iterate.bound_multipliers * (self.bounds.lower < self.bounds.upper)
        slots[self._is_variable] = of_free * self.cost_size / self._sizes
        for name, indices in self._named_slots:
            for side, sign in (("min", -1), ("max", 1)):
                multiplier = float(np.maximum(sign * slots[indices], 0).sum())
                found[f"{name}.{side}"] = found.get(f"{name}.{side}", 0.0) + multiplier
        return found
