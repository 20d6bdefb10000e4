"""The workers that a run's local problems are shared among."""

import pickle
import secrets
import time
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from queue import SimpleQueue
from typing import Any

from rto.errors import SolveError
from rto.runtime.workers import remote
from rto.runtime.workers.cluster import Cluster
from rto.runtime.workers.processes import LocalProcesses, checked_workers
from rto.solve.deadline import Deadline
from rto.solve.local_problem import UnitSpec
from rto.steady.coordination.subproblems import InlineSubproblems, Questions, Task

_SECONDS_TO_START = 60.0


class WorkerPool:
    """Each desk is an executor with one lasting process. `warnings` gathers what the operator should hear."""

    def __init__(self, workers: int | None, scheduler: str | None) -> None:
        self._count, self._scheduler = checked_workers(workers, scheduler), scheduler
        self._cluster: Cluster | None = None
        self._dismissed: set[str] = set()
        self._is_cut_off = False
        self.desks: dict[str, Executor] = {}
        self.warnings: SimpleQueue[str] = SimpleQueue()

    def open(self, units: int) -> None:
        """Raises RtoError if the cluster will not do."""
        if self._scheduler is not None:
            self._cluster = Cluster(self._scheduler)
            self.desks = self._cluster.desks()
        else:
            self.desks = {f"process {n + 1}": LocalProcesses(1) for n in range(min(self._count or 0, units))}
        wait([each.submit(remote.is_ready) for each in self.desks.values()], _SECONDS_TO_START)

    def close(self) -> None:
        for executor in [self._cluster] if self._cluster else self.desks.values():
            executor.shutdown(cancel_futures=True)

    def call_the_roll(self) -> None:
        """Workers of a cluster come and go."""
        if self._cluster is not None:
            present = {
                name: each for name, each in self._cluster.desks().items() if name not in self._dismissed
            }
            for name in self.desks.keys() - present.keys():
                self.warnings.put(f"The worker {name} has left the cluster. Its units are solved elsewhere.")
            self.desks = present
            if not self._cluster.is_connected and not self._is_cut_off:
                self._is_cut_off = True
                self.warnings.put(
                    "The scheduler is lost, so the units are solved in line until the next start."
                )

    def dismiss(self, name: str, cause: str) -> None:
        """A local process is replaced."""
        self.warnings.put(f"The worker {name} {cause}. Its units are solved elsewhere.")
        if self._cluster is None:
            self.desks[name].shutdown(cancel_futures=True)
            self.desks[name] = LocalProcesses(1)
        else:
            self._dismissed.add(name)
            self.desks = {other: each for other, each in self.desks.items() if other != name}


_POLL = 0.05
_PATIENCE = 0.25  # of the deadline, which leaves the time to do a silent worker's share in line


class RemoteSubproblems:
    """A unit goes to the same desk each time. What no worker answers is solved in line."""

    def __init__(self, pool: WorkerPool, briefs: Sequence[UnitSpec]) -> None:
        self._pool, self._briefs, self._in_line = pool, briefs, InlineSubproblems(briefs)
        self._name = secrets.token_hex(8)

    def ask(self, task: Task, questions: Questions, deadline: Deadline) -> list[Any]:
        if task == "survey":
            self._pool.call_the_roll()
        replies = self._gathered(task, questions, deadline)
        for unit, asked in questions.items():
            if unit not in replies:
                (replies[unit],) = self._in_line.ask(task, {unit: asked}, deadline)
            if isinstance(replies[unit], SolveError):
                raise replies[unit]
        return [replies[unit] for unit in questions]

    def _gathered(self, task: Task, questions: Questions, deadline: Deadline) -> dict[int, Any]:
        pool, replies = self._pool, dict[int, Any]()
        names, pending = list(pool.desks), dict[Future[bytes], tuple[str, remote.WorkBatch]]()

        def send(name: str, batch: remote.WorkBatch) -> None:
            pickled = pickle.dumps(batch)
            try:
                pending[pool.desks[name].submit(remote.work, pickled)] = name, batch
            except Exception:  # Dask has many kinds for a lost scheduler
                pool.dismiss(name, "cannot be reached")

        for seat, name in enumerate(names):
            if share := {unit: asked for unit, asked in questions.items() if unit % len(names) == seat}:
                send(name, remote.WorkBatch(self._name, task, share, {}, deadline.seconds))
        give_up = time.monotonic() + _PATIENCE * deadline.seconds
        while pending and time.monotonic() < give_up:
            deadline.check()
            for future in wait(pending, _POLL, FIRST_COMPLETED).done:
                name, batch = pending.pop(future)
                if future.cancelled() or future.exception() is not None:
                    pool.dismiss(name, "has failed")
                elif (found := pickle.loads(future.result())) is None:
                    send(name, batch._replace(briefs={unit: self._briefs[unit] for unit in batch.questions}))
                else:
                    replies |= found
        for future, (name, _) in pending.items():
            future.cancel()
            pool.dismiss(name, "does not answer")
        return replies
