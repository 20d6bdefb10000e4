"""What every set-point method is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, Protocol, runtime_checkable

from pydantic import Field

from rto.model.scaling import SetpointSpace
from rto.records.cycle import Coordination
from rto.solve.deadline import Deadline
from rto.solve.steady_model import Point, SteadyModel
from rto.vectors import Data, Matrix, Vector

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
    # True after a long spell of faults or of advisory mode, across which readings cannot be compared.
    interrupted: bool = False
    # The bounds in force, if narrower than the model's. They meet for a set point that must stay put.
    lower: Vector | None = None
    upper: Vector | None = None
    # Each column is an independent shift of the parameters that noise could have caused in their fit.
    scatter: Matrix | None = Field(default=None, exclude=True)

    def room(self, space: SetpointSpace) -> SetpointSpace:
        return space if self.lower is None or self.upper is None else space.within(self.lower, self.upper)

    def under(self, conditions: Vector, steady: SteadyModel) -> "Observation":
        """What the plant would have shown at other prices and disturbances, if the model's error held."""
        point = steady.settle(self.point.but(conditions=conditions))
        outputs = self.outputs + (steady.outputs(point) - steady.outputs(self.point))
        return self.model_copy(update={"point": point, "outputs": outputs})


@dataclass(frozen=True)
class Proposal:
    """New set points, or none, and why. The supervisor decides whether they are written."""

    reason: str
    setpoints: Vector | None = None
    is_probe: bool = False
    status: Literal["searching", "converged", "infeasible", "failed"] = "searching"
    predicted_gain: float | None = None
    gain_std: float | None = None
    # By constraint or bound: the objective gained for each unit by which it is eased.
    multipliers: dict[str, float] | None = None
    keeps_state: bool = False  # whether the new state stands even if the set points are not written
    coordination: Coordination | None = None
    # Of the measured variables here, as far as the method knows them. Only a model with states needs them.
    plant_slopes: Matrix | None = None


class Method(Protocol):
    """A method touches no plant, clock or disk, and remembers nothing outside its state.

    The state is plain JSON data, and is empty at first. If a proposal is not written, the
    supervisor drops the new state with it, unless the proposal says `keeps_state`.
    """

    def step(self, state: State, observation: Observation, deadline: Deadline) -> tuple[State, Proposal]:
        """Raises SolveError rather than propose from a failed solve."""
        ...

    def carry_over(self, state: State) -> State:
        """What a state knows of the plant, for use under other prices, limits or options."""
        ...


@runtime_checkable
class HasSurrogate(Protocol):
    """A method with a view of the whole plant, and not only of the slopes where it stands."""

    def surrogate(self, state: State, deadline: Deadline) -> Callable[[Vector], Vector]:
        """From set points to the cost and the limits' excesses that it expects. Both raise SolveError."""
        ...


@runtime_checkable
class WarmStartable(Protocol):
    """A method that can learn from steady states which it did not choose."""

    max_past_states: int

    def warm_start(self, past: list[Observation]) -> State:
        """A first state that knows of those, which come oldest first."""
        ...
