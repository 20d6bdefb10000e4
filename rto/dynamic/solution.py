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
    """The worst of one limit, in its own units."""

    name: str
    value: float
    size: float
    time: float | None = None
    is_bound: bool = False
    is_imposed: bool = True

    @property
    def share(self) -> float:
        return self.value / self.size


@dataclass(frozen=True, eq=False)
class Verification:
    trace: Trace
    cost: float
    cost_size: float
    summaries: Vector
    excesses: list[Excess]
    by_element: Vector  # the worst share of any path limit that the solver sees at all its points

    @cached_property
    def worst(self) -> Excess | None:
        return max(self.excesses, key=lambda excess: excess.share, default=None)

    @property
    def violation(self) -> float:
        """Of the limits that the solver was given in full."""
        return max([0.0, *(excess.share for excess in self.excesses if excess.is_imposed)])

    def error(self, predicted_cost: float) -> float:
        return abs(predicted_cost - self.cost) / self.cost_size


class Costates(NamedTuple):
    """The slopes of the remaining cost with respect to the states, with a row for each time."""

    times: Vector
    values: Matrix


@dataclass(frozen=True, eq=False)
class OcpSolution:
    """`verdict` is the simulation of the plan that was found, if there is one."""

    status: str
    message: str = ""
    verdict: Verification | None = None
    predicted_cost: float | None = None
    costates: Costates | None = None
    multipliers: dict[str, float] | None = None
    conflict: list[str] = field(default_factory=list)
    iterations: int = 0
    elements: int = 0
    warnings: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)  # what only this method has to say


class DynamicMethod(Protocol):
    problem: ControlProblem  # as the method has rewritten it

    def solve(self, parameters: Vector, start: Vector, deadline: Deadline) -> OcpSolution:
        """`start` has the states of the file's problem. Raises DeadlineError and SolveError."""


def unbounded(names: list[str]) -> UnboundedError:
    return UnboundedError(
        f"The objective improves without end as {listed(names)} runs off. "
        "Give it a min and a max, or add the limit that stops it."
    )
