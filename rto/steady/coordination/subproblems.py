"""Where the local problems are solved."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Protocol

from rto.solve.deadline import Deadline
from rto.solve.local_problem import LocalProblem, UnitSpec

Task = Literal["survey", "answer"]  # the methods of a LocalProblem
Questions = Mapping[int, tuple[Any, ...]]  # their arguments, by the unit's position


class SubproblemPool(Protocol):
    """The replies are the same wherever they are worked out."""

    def ask(self, task: Task, questions: Questions, deadline: Deadline) -> list[Any]:
        """In the order of the questions. Raises the SolveError of the first that has no reply."""
        ...


PoolFactory = Callable[[Sequence[UnitSpec]], SubproblemPool]


class InlineSubproblems:
    """In this process, one unit after another."""

    def __init__(self, briefs: Sequence[UnitSpec]) -> None:
        self._problems = [LocalProblem(brief) for brief in briefs]

    def ask(self, task: Task, questions: Questions, deadline: Deadline) -> list[Any]:
        return [getattr(self._problems[unit], task)(*asked, deadline) for unit, asked in questions.items()]
