"""What a set-point method is given, and what it gives back. To add a method, implement `Method`.

This one sends the plant halfway to the middle of its bounds at each steady state, and counts its calls:

    class Halfway:
        def __init__(self, steady: SteadyModel, options: Table) -> None:
            self._middle = (steady.space.lower + steady.space.upper) / 2

        def step(self, state, observation, deadline):
            target = (observation.point.setpoints + self._middle) / 2
            return {"calls": state.get("calls", 0) + 1}, Proposal("Halfway to the middle.", target)

        def carry_over(self, state):
            return state

`observation.room(steady.space)` has the bounds in force and `max_move`. `steady.economics(point, outputs)`
gives the cost and the limits' excesses, and `steady.settle(point.but(setpoints=...))` the steady state
elsewhere. `two_step.py` is the shortest real method. List yours in runtime/catalogue.py.

Vectors follow the order of the file: n set points (`steady.space.names`), m measurements
(`steady.model.measurements`) and p parameters. All are in the file's own units. The cost is always
minimised, so a gain is a fall of the cost, whether the file says `minimize` or `maximize`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, Protocol, runtime_checkable

from pydantic import Field

from rto.model.scaling import SetpointSpace
from rto.records.cycle import Coordination
from rto.solve.deadline import Deadline
from rto.solve.steady_model import Point, SteadyModel
from rto.vectors import Data, Matrix, Vector

State = dict[str, Any]  # plain JSON data, such as `Data.model_dump()` gives. Empty at first


class Observation(Data):
    """One steady state of the plant."""

    # The plant's set points (n,) and conditions (the disturbances, then the time in seconds),
    # the latest parameters (p,), and the model's solution for them.
    point: Point
    outputs: Vector  # (m,): the measurements, averaged and reconciled
    std: Vector  # (m,): the standard deviations of those
    fitted: bool = True  # false while the parameters are those of an earlier operating point
    may_probe: bool = True  # false in advisory mode, where a probe would never reach the plant
    # True after a long spell of faults or of advisory mode, across which readings cannot be compared.
    interrupted: bool = False
    # (n,): the bounds in force, if narrower than the model's. They meet for a set point that must stay put.
    lower: Vector | None = None
    upper: Vector | None = None
    # (p, any): a square root of the covariance that noise gives the fitted parameters. It is not stored.
    scatter: Matrix | None = Field(default=None, exclude=True)

    def room(self, space: SetpointSpace) -> SetpointSpace:
        """`space`, with the bounds in force."""
        return space if self.lower is None or self.upper is None else space.within(self.lower, self.upper)

    def under(self, conditions: Vector, steady: SteadyModel) -> "Observation":
        """What the plant would have shown at other prices and disturbances, if the model's error held."""
        point = steady.settle(self.point.but(conditions=conditions))
        outputs = self.outputs + (steady.outputs(point) - steady.outputs(self.point))
        return self.model_copy(update={"point": point, "outputs": outputs})


@dataclass(frozen=True)
class Proposal:
    """New set points, or none, and why. The supervisor decides whether they are written.

    Keep them within `Observation.room` and `max_move`. The decider rounds them to the plant's `resolution`,
    and the guard then refuses, and never clips, any that break their bounds or `max_move`.
    """

    reason: str  # whole sentences, for the operator
    setpoints: Vector | None = None  # (n,): the new values, not the changes. None holds the plant
    is_probe: bool = False  # whether the move is made to measure, and not to gain
    # Only a hold has a status other than "searching".
    status: Literal["searching", "converged", "infeasible", "failed"] = "searching"
    predicted_gain: float | None = None  # in the objective's units, above zero when better
    gain_std: float | None = None  # its standard deviation
    # By the name of a constraint or bound ("feed.max"): the objective gained for each unit of easing it.
    multipliers: dict[str, float] | None = None
    keeps_state: bool = False  # whether the new state stands even if the set points are not written
    coordination: Coordination | None = None  # a hierarchical method's prices
    # (m, n): the plant's steady-state gains here, as far as known. Only a model with states needs them.
    plant_gains: Matrix | None = None


class Method(Protocol):
    """A method touches no plant, clock or disk, and remembers nothing outside its state.

    That is what lets a run be restarted and replayed. It is built once, from the model and its options.
    """

    def step(self, state: State, observation: Observation, deadline: Deadline) -> tuple[State, Proposal]:
        """The next state and a proposal, at a steady state. Pass `deadline` on to every solve.

        If the set points are not written, the new state is dropped with them, unless `keeps_state`.
        Raise SolveError rather than propose from a failed solve: the plant is then held.
        """
        ...

    def carry_over(self, state: State) -> State:
        """What a state knows of the plant, for use after the file's prices, limits or options change."""
        ...


@runtime_checkable
class HasSurrogate(Protocol):
    """Optional: a method that predicts the plant at any set points, for the console's contour plot."""

    def surrogate(self, state: State, deadline: Deadline) -> Callable[[Vector], Vector]:
        """From set points (n,) to the cost, then each limit's excess. Both functions raise SolveError."""
        ...


@runtime_checkable
class WarmStartable(Protocol):
    """Optional: a method that can learn from steady states in the plant's history."""

    max_past_states: int

    def warm_start(self, past: list[Observation]) -> State:
        """A first state that knows of those, which come oldest first."""
        ...
