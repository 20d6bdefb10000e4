"""What every set-point method is given, and what it gives back."""

from dataclasses import dataclass
from typing import Any, Literal, Protocol

from rto.model.vectors import Data, Vector
from rto.solve.deadline import Deadline
from rto.solve.steady_model import Point

State = dict[str, Any]


class Observation(Data):
    """One steady state of the plant."""

    # The plant's set points and conditions, the latest parameters, and the model's solution for them.
    point: Point
    outputs: Vector
    std: Vector
    # False while the parameters are those of an earlier operating point.
    fitted: bool = True
    # False in advisory mode, where a probe would never reach the plant.
    may_probe: bool = True


@dataclass(frozen=True)
class Proposal:
    """New set points, or none, and why. The supervisor decides whether they are written."""

    reason: str
    setpoints: Vector | None = None
    is_probe: bool = False
    status: Literal["searching", "converged", "infeasible", "failed"] = "searching"
    predicted_gain: float | None = None
    # By constraint or bound: the objective gained for each unit by which it is eased.
    multipliers: dict[str, float] | None = None


class Method(Protocol):
    """A method touches no plant, clock or disk, and remembers nothing outside its state.

    The state is plain JSON data, and is empty at first. If a proposal is not written, the
    supervisor drops the new state with it.
    """

    def step(self, state: State, observation: Observation, deadline: Deadline) -> tuple[State, Proposal]:
        """Raises SolveError rather than propose from a failed solve."""
        ...
