"""Put together the optimiser's side of an application."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from rto.journal.records import LimitStatus
from rto.model.application import Compiled
from rto.service.methods import refuse_dynamic_method
from rto.service.results import ConstraintStatus
from rto.service.revision import changes_the_sampling, moves_the_optimum
from rto.solve.steady_model import SteadyModel
from rto.steady.catalogue import build_method, choose_method
from rto.supervisor.decider import Decider
from rto.supervisor.modes import Modes
from rto.supervisor.supervisor import Supervisor
from rto.supervisor.timing import Timing

if TYPE_CHECKING:
    from rto.steady.coordination.team import Hiring


class Optimiser:
    """The model, the method and the timing. The [plant] tables go into none of them."""

    def __init__(self, application: Compiled, method: str | None, hire: "Hiring | None" = None) -> None:
        application.require_steady()
        refuse_dynamic_method(application, method)
        self.application, self.hire = application, hire
        self.steady = SteadyModel(application.model)
        self.method_name, options = choose_method(application, method)
        self.method = build_method(self.method_name, options, self.steady, hire)
        self.timing = Timing.of(application, self.steady.time_constant)

    def supervisor(self, move_limit: int | None) -> Supervisor:
        modes = Modes(self.application.mode, self.application.wiring)
        return Supervisor(Decider(self.steady, self.method, move_limit), self.timing, modes)

    def take_over(self, earlier: Supervisor, under: Compiled, move_limit: int | None) -> Supervisor:
        """A supervisor that knows all that the `earlier` one learned `under` its application."""
        tables, supervisor = (under.tables, self.application.tables), self.supervisor(move_limit)
        supervisor.restore(
            earlier.checkpoint, revised=moves_the_optimum(*tables), rescheduled=changes_the_sampling(*tables)
        )
        supervisor.decider.last_writes, supervisor.standing = earlier.decider.last_writes, earlier.standing
        return supervisor


def of_kind(kind: str, statuses: Mapping[str, LimitStatus]) -> dict[str, ConstraintStatus]:
    return {
        name: ConstraintStatus(margin=limit.margin, status=limit.status, multiplier=limit.multiplier)
        for name, limit in statuses.items()
        if limit.kind == kind
    }
