"""What every dynamic method is, and what it returns."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

from rto.dynamic.trace import Trace
from rto.errors import listed
from rto.model.control_problem import ControlProblem
from rto.solve.deadline import Deadline
from rto.solve.diagnosis import UnboundedError
from rto.vectors import Matrix, Vector


class Excess(NamedTuple):
    """The largest value along a plan of a limit g <= 0, in the limit's units. Above zero it is violated."""

    name: str
    value: float
    size: float
    time: float | None = None
    is_bound: bool = False
    is_imposed: bool = True  # whether the solver was given the limit in full

    @property
    def relative(self) -> float:
        return self.value / self.size


@dataclass(frozen=True, eq=False)
class Verification:
    """The cost and the limits of a plan, as its simulation gives them."""

    trace: Trace
    cost: float
    cost_size: float
    summaries: Vector  # the values of `ControlProblem.summaries`
    excesses: list[Excess]
    by_element: Vector  # the largest relative excess of any imposed path limit

    @cached_property
    def worst(self) -> Excess | None:
        return max(self.excesses, key=lambda excess: excess.relative, default=None)

    @property
    def violation(self) -> float:
        """The largest relative excess of an imposed limit."""
        return max([0.0, *(excess.relative for excess in self.excesses if excess.is_imposed)])

    def error(self, predicted_cost: float) -> float:
        """The relative error of a prediction."""
        return abs(predicted_cost - self.cost) / self.cost_size


class Costates(NamedTuple):
    """The gradient of the cost-to-go with respect to the states, as (times, states)."""

    times: Vector
    values: Matrix


@dataclass(frozen=True, eq=False)
class OcpSolution:
    """The statuses are those of docs/trajectories.md. Without a plan there is no `verification`."""

    status: str
    message: str = ""
    verification: Verification | None = None
    predicted_cost: float | None = None
    costates: Costates | None = None
    multipliers: dict[str, float] | None = None  # cost per unit of each limit
    conflict: list[str] = field(default_factory=list)
    iterations: int = 0
    elements: int = 0
    warnings: list[str] = field(default_factory=list)
    feedback: dict[str, Any] | None = None  # of lq
    progress: list[dict[str, float]] = field(default_factory=list)  # of projection


class DynamicMethod(Protocol):
    problem: ControlProblem  # as the method has rewritten it

    def solve(self, parameters: Vector, start: Vector, deadline: Deadline) -> OcpSolution:
        """Takes a value for each parameter and each state of the file's problem, in the file's units.

        Raises DeadlineError and SolveError.
        """


def unbounded(names: list[str]) -> UnboundedError:
    return UnboundedError(
        f"The objective improves without end as {listed(names)} runs off. "
        "Give it a min and a max, or add the limit that stops it."
    )
