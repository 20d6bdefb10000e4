"""A worker's side of the local problems: it builds each once, and keeps it."""

import pickle
import threading
from typing import Any, NamedTuple

from rto.errors import SolveError
from rto.solve.deadline import Deadline
from rto.solve.local_problem import LocalProblem, UnitSpec
from rto.solve.threads import one_thread
from rto.steady.coordination.subproblems import LocalTask, UnitArguments

_MAX_NETWORKS = 8  # a cluster outlives its services, and one that is killed cannot tidy up
_networks: dict[str, dict[int, LocalProblem]] = {}  # the least recently used first
_one_at_a_time = threading.Lock()  # a Dask worker has threads, which CasADi cannot share


class WorkBatch(NamedTuple):
    network: str  # tells one set of units from another
    task: LocalTask
    arguments: UnitArguments
    specs: dict[int, UnitSpec]
    seconds: float


def work(pickled: bytes) -> bytes:
    """By unit, its result or its SolveError. None asks for the specs. As bytes, which Dask leaves alone."""
    batch: WorkBatch = pickle.loads(pickled)
    with _one_at_a_time:
        problems = _networks[batch.network] = _networks.pop(batch.network, {})
        for name in list(_networks)[:-_MAX_NETWORKS]:
            del _networks[name]
        if not batch.arguments.keys() <= problems.keys() | batch.specs.keys():
            return pickle.dumps(None)
        deadline = Deadline(batch.seconds)
        with one_thread():
            return pickle.dumps(deadline.run_to_the_end(lambda: _results(problems, batch, deadline)))


def is_ready() -> bool:
    """To be sent this, a worker has to import all that it will need."""
    return True


def _results(problems: dict[int, LocalProblem], batch: WorkBatch, deadline: Deadline) -> dict[int, Any]:
    results = {}
    for unit, given in batch.arguments.items():
        if unit not in problems:
            problems[unit] = LocalProblem(batch.specs[unit])
        try:
            results[unit] = getattr(problems[unit], batch.task)(*given, deadline)
        except SolveError as error:
            results[unit] = error
    return results
