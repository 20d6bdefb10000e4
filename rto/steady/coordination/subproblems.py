"""Where the units' local problems are solved."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Protocol

from rto.solve.deadline import Deadline
from rto.solve.local_problem import LocalProblem, UnitSpec

LocalTask = Literal["linearize", "solve"]  # the methods of a LocalProblem
UnitArguments = Mapping[int, tuple[Any, ...]]  # their arguments, by the unit's position


class SubproblemPool(Protocol):
    """The results are the same wherever they are worked out."""

    def call(self, task: LocalTask, arguments: UnitArguments, deadline: Deadline) -> list[Any]:
        """In the order of the arguments. Raises the SolveError of the first unit that fails."""
        ...


PoolFactory = Callable[[Sequence[UnitSpec]], SubproblemPool]


class InlineSubproblems:
    """In this process, one unit after another."""

    def __init__(self, specs: Sequence[UnitSpec]) -> None:
        self._problems = [LocalProblem(spec) for spec in specs]

    def call(self, task: LocalTask, arguments: UnitArguments, deadline: Deadline) -> list[Any]:
        return [getattr(self._problems[unit], task)(*given, deadline) for unit, given in arguments.items()]
