"""Put together the optimiser's side of an application."""

from collections.abc import Mapping
from typing import Any

from rto.journal.records import LimitStatus, Run
from rto.model.application import Compiled
from rto.service.results import ConstraintStatus
from rto.solve.steady_model import SteadyModel
from rto.steady.catalogue import build_method
from rto.supervisor.decider import Decider
from rto.supervisor.supervisor import Supervisor
from rto.supervisor.timing import Timing


class Optimiser:
    """The model, the method and the timing. The [plant] tables go into none of them."""

    def __init__(self, application: Compiled, method: str | None) -> None:
        self.steady = SteadyModel(application.model)
        self.method_name, self.method = build_method(application, self.steady, method)
        self.timing = Timing.of(application, self.steady.time_constant)

    def supervisor(self, run: Run, checkpoint: Mapping[str, Any] | None) -> Supervisor:
        return Supervisor(
            Decider(self.steady, self.method, run.mode, run.move_limit, checkpoint), self.timing
        )


def of_kind(kind: str, statuses: Mapping[str, LimitStatus]) -> dict[str, ConstraintStatus]:
    return {
        name: ConstraintStatus(margin=limit.margin, status=limit.status, multiplier=limit.multiplier)
        for name, limit in statuses.items()
        if limit.kind == kind
    }
