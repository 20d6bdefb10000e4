"""Write down a large NLP in the user's units. The solver sees it scaled."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from rto.solve.nlp import Bounds, Iterate
from rto.solve.separable import Block, Kernel
from rto.vectors import Indices, Matrix, Vector

COST = 0  # the row that is minimised


class _Columns:
    """Parallel arrays that grow."""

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


@dataclass(frozen=True, eq=False)
class Call:
    """Copies of a kernel: the slots that each reads, and the rows to which it adds."""

    kernel: Kernel
    slots: Indices
    fixed: Matrix
    rows: Indices


class OcpNlp:
    """A slot holds a variable, a constant, or a value that lies between two earlier slots."""

    def __init__(self, cost_size: float) -> None:
        self._slots = _Columns(4)  # a variable's size or else 0, its bounds, and a constant
        self._rows = _Columns(3)
        self._linear = _Columns(3)
        self._mixtures: list[tuple[Indices, Indices, Indices, Vector]] = []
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
        self._mixtures.append((slots, left, right, shares))
        return slots

    def rows(
        self, shape: tuple[int, ...], size: ArrayLike, lower: ArrayLike = 0.0, upper: ArrayLike = 0.0
    ) -> Indices:
        return self._rows.add(shape, size, lower, upper)

    def add(self, rows: Indices, slots: Indices, factors: ArrayLike = 1.0) -> None:
        """Linear terms. The three broadcast against each other."""
        self._linear.add(
            np.broadcast_shapes(rows.shape, slots.shape, np.shape(factors)), rows, slots, factors
        )

    def call(self, kernel: Kernel, slots: Indices, fixed: Matrix, rows: Indices) -> int:
        self.calls.append(Call(kernel, slots, fixed, rows))
        return len(self.calls) - 1

    def scaled(self) -> "Scaled":
        sizes, lower, upper, constants = self._slots
        is_variable = sizes > 0
        spread = sparse.diags_array(sizes).tocsc()[:, is_variable].tocsr()
        for slots, left, right, shares in self._mixtures:
            entries = np.append(1 - shares, shares), (np.tile(slots, 2), np.append(left, right))
            mixing = sparse.csr_array(entries, shape=(len(sizes),) * 2)
            spread, constants = spread + mixing @ spread, constants + mixing @ constants
        spread.eliminate_zeros()
        row_sizes, row_lower, row_upper = self._rows
        rows, slots, factors = self._linear
        rows, slots = rows.astype(np.intp), slots.astype(np.intp)
        linear = sparse.csr_array(
            (factors / row_sizes[rows], (rows, slots)), shape=(len(row_sizes), len(sizes))
        )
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
            scatter = sparse.csc_array(
                (1 / row_sizes[rows], (rows, np.arange(len(rows)))), (len(row_sizes), len(rows))
            )
            blocks.append(Block(call.kernel, spread[slots], constants[slots], call.fixed, scatter))
        return Scaled(self, linear @ spread, blocks, bounds, spread, constants, sizes, row_sizes)


@dataclass(frozen=True, eq=False)
class Scaled:
    """A finished program, and the way between its variables and the slots."""

    program: OcpNlp
    linear: sparse.sparray
    blocks: list[Block]
    bounds: Bounds
    spread: sparse.sparray
    constants: Vector
    slot_sizes: Vector
    row_sizes: Vector

    def slots(self, variables: Vector) -> Vector:
        values: Vector = self.spread @ variables + self.constants
        return values

    def variables(self, slots: Vector) -> Vector:
        return slots[self.slot_sizes > 0] / self.slot_sizes[self.slot_sizes > 0]

    def positions(self, slots: Indices) -> Indices:
        """Among the variables, of slots that hold one."""
        return (np.cumsum(self.slot_sizes > 0) - 1)[slots]

    def multipliers(self, iterate: Iterate) -> Vector:
        """Of the cost and the rows, in the user's units."""
        scaled: Vector = np.append(1.0, iterate.row_multipliers) * self.row_sizes[COST] / self.row_sizes
        return scaled

    def named_multipliers(self, iterate: Iterate) -> dict[str, float]:
        """What the cost would lose for each unit by which a limit is eased, at all times together."""
        found: dict[str, float] = {}
        rows = self.multipliers(iterate)
        for name, indices, factors in self.program.named_rows:
            found[name] = found.get(name, 0.0) + float(np.sum(rows[indices] * factors))
        is_variable, slots = self.slot_sizes > 0, np.zeros(len(self.slot_sizes))
        is_free = self.bounds.lower < self.bounds.upper
        slots[is_variable] = (
            iterate.bound_multipliers * is_free * self.row_sizes[COST] / self.slot_sizes[is_variable]
        )
        for name, indices in self.program.named_slots:
            for side, sign in (("min", -1), ("max", 1)):
                pressure = float(np.maximum(sign * slots[indices], 0).sum())
                found[f"{name}.{side}"] = found.get(f"{name}.{side}", 0.0) + pressure
        return found
