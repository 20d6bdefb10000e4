"""What every dynamic method is, and what it returns."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from rto.dynamic.verification import Verification
from rto.errors import listed
from rto.model.control_problem import ControlProblem
from rto.solve.deadline import Deadline
from rto.solve.diagnosis import UnboundedError
from rto.vectors import Matrix, Vector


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
