"""What every assembly has, and the one that goes from one steady state to the next."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

from rto.estimation.validation import MeasurementValidator
from rto.model.application import Compiled
from rto.model.scaling import SetpointSpace
from rto.records.run import Orders
from rto.runtime.catalogue import build_steady_method, choose_steady_method
from rto.runtime.revision import changes_the_sampling, moves_the_optimum
from rto.solve.steady_model import SteadyModel
from rto.supervisor.decider import Decider
from rto.supervisor.modes import Modes
from rto.supervisor.steady_supervisor import SteadySupervisor
from rto.supervisor.supervisor import Revision, Supervisor
from rto.supervisor.timing import Timing

if TYPE_CHECKING:
    from rto.steady.coordination.subproblems import PoolFactory


class Assembly(ABC):
    """The model, the methods and the timing of a run. The [plant] tables go into none of them."""

    method_name: str
    timing: Timing
    steady_layer: "SteadyAssembly | None"
    usual_duration: float | None = None  # of a simulation that may never come to rest
    writes_to_a_move = 1

    def __init__(self, application: Compiled, pools: "PoolFactory | None") -> None:
        self.application, self.pools = application, pools
        self.space = SetpointSpace.of(application.model.setpoints)

    @abstractmethod
    def supervisor(self, move_limit: int | None) -> Supervisor:
        """A new one, which knows nothing of the plant and writes at most that many moves."""

    @property
    def schedule(self) -> dict[str, float]:
        """The times in force, in seconds."""
        timing = self.timing
        steady = {"settle": timing.settle, "window": timing.window, "optimize": timing.cycle}
        return {"sample": timing.sample} | (steady if self.steady_layer else {})

    def take_over(
        self, earlier: Supervisor, under: Compiled, move_limit: int | None, orders: Orders
    ) -> Supervisor:
        """A supervisor that knows all that the `earlier` one learned `under` its application."""
        tables, supervisor = (under.tables, self.application.tables), self.supervisor(move_limit)
        changed = Revision(optimum=moves_the_optimum(*tables), sampling=changes_the_sampling(*tables))
        supervisor.restore(earlier.checkpoint, changed)
        supervisor.writes.last_writes = earlier.writes.last_writes
        supervisor.mode_status = earlier.mode_status
        supervisor.modes.orders = orders
        return supervisor

    def _modes(self) -> Modes:
        return Modes(self.application.mode, self.application.wiring)


class SteadyAssembly(Assembly):
    """From one steady state to the next. `method` replaces the file's. Raises InputError."""

    def __init__(self, application: Compiled, method: str | None, pools: "PoolFactory | None" = None) -> None:
        super().__init__(application, pools)
        self.steady, self.steady_layer = SteadyModel(application.model), self
        self.method_name, options = choose_steady_method(application, method)
        self.method = build_steady_method(self.method_name, options, self.steady, pools)
        self.timing = Timing.of(application, self.steady.time_constant)

    def supervisor(self, move_limit: int | None) -> SteadySupervisor:
        steady, timing = self.steady, self.timing
        validator = MeasurementValidator(steady.model, steady.scales.outputs, timing.sample)
        return SteadySupervisor(Decider(steady, self.method), timing, self._modes(), validator, move_limit)
