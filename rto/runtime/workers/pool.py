"""The workers that a run's local problems are shared among, and the `work` that each of them does."""

import pickle
import secrets
import threading
import time
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from queue import SimpleQueue
from typing import Any, NamedTuple

from rto.errors import SolveError
from rto.runtime.workers.cluster import Cluster
from rto.runtime.workers.processes import LocalProcesses, checked_workers
from rto.solve.deadline import Deadline
from rto.solve.local_problem import LocalProblem, UnitSpec
from rto.solve.threads import one_thread
from rto.steady.coordination.subproblems import InlineSubproblems, LocalTask, UnitArguments

_SECONDS_TO_START = 60.0
_POLL = 0.05
_PATIENCE = 0.25  # of the deadline, which leaves the time to do a silent worker's share in line

# In a worker, which builds each local problem once and keeps it.
_MAX_NETWORKS = 8  # a cluster outlives its services, and one that is killed cannot tidy up
_networks: dict[str, dict[int, LocalProblem]] = {}  # the least recently used first
_one_at_a_time = threading.Lock()  # a Dask worker has threads, which CasADi cannot share


class WorkBatch(NamedTuple):
    network: str  # tells one set of units from another
    task: LocalTask
    arguments: UnitArguments
    specs: dict[int, UnitSpec]
    seconds: float


class WorkerPool:
    """Each executor has one lasting process. `warnings` gathers what the operator should hear."""

    def __init__(self, workers: int | None, scheduler: str | None) -> None:
        self._count, self._scheduler = checked_workers(workers, scheduler), scheduler
        self._cluster: Cluster | None = None
        self._dismissed: set[str] = set()
        self._is_cut_off = False
        self.executors: dict[str, Executor] = {}
        self.warnings: SimpleQueue[str] = SimpleQueue()

    def open(self, units: int) -> None:
        """Raises RtoError if the cluster will not do."""
        if self._scheduler is not None:
            self._cluster = Cluster(self._scheduler)
            self.executors = self._cluster.executors()
        else:
            count = min(self._count or 0, units)
            self.executors = {f"process {n + 1}": LocalProcesses(1) for n in range(count)}
        wait([each.submit(is_ready) for each in self.executors.values()], _SECONDS_TO_START)

    def close(self) -> None:
        for executor in [self._cluster] if self._cluster else self.executors.values():
            executor.shutdown(cancel_futures=True)

    def refresh(self) -> None:
        """Workers of a cluster come and go."""
        if self._cluster is None:
            return
        listed = self._cluster.executors().items()
        present = {name: each for name, each in listed if name not in self._dismissed}
        for name in self.executors.keys() - present.keys():
            self.warnings.put(f"The worker {name} has left the cluster. Its units are solved elsewhere.")
        self.executors = present
        if not self._cluster.is_connected and not self._is_cut_off:
            self._is_cut_off = True
            self.warnings.put("The scheduler is lost, so the units are solved in line until the next start.")

    def dismiss(self, name: str, cause: str) -> None:
        """A local process is replaced."""
        self.warnings.put(f"The worker {name} {cause}. Its units are solved elsewhere.")
        if self._cluster is None:
            self.executors[name].shutdown(cancel_futures=True)
            self.executors[name] = LocalProcesses(1)
        else:
            self._dismissed.add(name)
            self.executors = {other: each for other, each in self.executors.items() if other != name}


class RemoteSubproblems:
    """A `SubproblemPool`. A unit keeps its worker, and what no worker solves is solved in line."""

    def __init__(self, pool: WorkerPool, specs: Sequence[UnitSpec]) -> None:
        self._pool, self._specs, self._in_line = pool, specs, InlineSubproblems(specs)
        self._name = secrets.token_hex(8)

    def call(self, task: LocalTask, arguments: UnitArguments, deadline: Deadline) -> list[Any]:
        if task == "linearize":
            self._pool.refresh()
        results = self._from_workers(task, arguments, deadline)
        for unit, given in arguments.items():
            if unit not in results:
                (results[unit],) = self._in_line.call(task, {unit: given}, deadline)
            if isinstance(results[unit], SolveError):
                raise results[unit]
        return [results[unit] for unit in arguments]

    def _from_workers(self, task: LocalTask, arguments: UnitArguments, deadline: Deadline) -> dict[int, Any]:
        pool, results = self._pool, dict[int, Any]()
        names, pending = list(pool.executors), dict[Future[bytes], tuple[str, WorkBatch]]()

        def send(name: str, batch: WorkBatch) -> None:
            pickled = pickle.dumps(batch)
            try:
                pending[pool.executors[name].submit(work, pickled)] = name, batch
            except Exception:  # Dask has many kinds for a lost scheduler
                pool.dismiss(name, "cannot be reached")

        for position, name in enumerate(names):
            if share := {unit: given for unit, given in arguments.items() if unit % len(names) == position}:
                send(name, WorkBatch(self._name, task, share, {}, deadline.seconds))
        give_up = time.monotonic() + _PATIENCE * deadline.seconds
        while pending and time.monotonic() < give_up:
            deadline.check()
            for future in wait(pending, _POLL, FIRST_COMPLETED).done:
                name, batch = pending.pop(future)
                if future.cancelled() or future.exception() is not None:
                    pool.dismiss(name, "has failed")
                elif (found := pickle.loads(future.result())) is None:
                    send(name, batch._replace(specs={unit: self._specs[unit] for unit in batch.arguments}))
                else:
                    results |= found
        for future, (name, _) in pending.items():
            future.cancel()
            pool.dismiss(name, "does not answer")
        return results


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
