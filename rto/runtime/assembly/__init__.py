"""Put together the optimiser's side of an application: its model, method, timing and supervisor."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from rto.model.application import Compiled
from rto.records.cycle import LimitStatus
from rto.records.results import ConstraintStatus
from rto.runtime.assembly.steady import Assembly, SteadyAssembly

if TYPE_CHECKING:
    from rto.steady.coordination.subproblems import PoolFactory

__all__ = ["Assembly", "SteadyAssembly", "assemble", "of_kind"]


def assemble(application: Compiled, method: str | None, pools: "PoolFactory | None" = None) -> Assembly:
    """`method` replaces the file's, and `pools` solves a hierarchical one's units. Raises InputError."""
    if not application.uses_mhe:
        return SteadyAssembly(application, method, pools)
    from rto.runtime.assembly.mpc import MpcAssembly  # slow to import

    return MpcAssembly(application, method, pools)


def of_kind(kind: str, statuses: Mapping[str, LimitStatus]) -> dict[str, ConstraintStatus]:
    """The limits of one kind, constraint or bound, as a result has them. Each margin keeps its unit."""
    return {
        name: ConstraintStatus(margin=limit.margin, status=limit.status, multiplier=limit.multiplier)
        for name, limit in statuses.items()
        if limit.kind == kind
    }
