"""What the decider keeps from one decision to the next, and through a restart."""

from collections.abc import Mapping

from pydantic import Field

from rto.records.move import NEVER_ARRIVED, Write
from rto.solve.steady_model import Point
from rto.steady.method import State
from rto.supervisor.baseline import Baseline
from rto.supervisor.saturation import SaturationState
from rto.vectors import Data, Packed, Vector


class OpenMove(Data):
    """A move whose outcome has not been taken into account yet."""

    previous: dict[str, float]
    method: State  # as it was before the move was proposed


class SteadyMemory(Data):
    point: Point
    method: State = Field(default_factory=dict)
    fitted_at: Vector | None = None
    multipliers: dict[str, float] | None = None
    plant_slopes: Packed | None = None
    moves_made: int = 0
    open_move: OpenMove | None = None
    is_probing: bool = False
    uptake: SaturationState = Field(default_factory=SaturationState)
    origin: Baseline | None = None

    def open(self, previous: dict[str, float]) -> None:
        """A move from those set points is about to be written."""
        self.open_move = OpenMove(previous=previous, method=self.method)
        self.moves_made += 1

    def knowing(self, writes: Mapping[str, Write]) -> "SteadyMemory":
        """A copy that has learned how the open move turned out.

        If it left the plant where it was, the method goes back to before it, and decides afresh.
        """
        move, memory = self.open_move, self.model_copy(update={"open_move": None})
        if move is None or not writes:
            return memory
        outcomes = {write.outcome for write in writes.values()}
        unmoved = outcomes <= {*NEVER_ARRIVED, "ignored"}
        if unmoved:
            memory.method = move.method
        if outcomes <= set(NEVER_ARRIVED):
            memory.moves_made -= 1
        memory.uptake = self.uptake.after(move.previous, writes, harmless=unmoved)
        return memory
