"""The workers that a run's local problems are shared among."""

from concurrent.futures import Executor, wait
from queue import SimpleQueue

from rto.runtime.workers import desk
from rto.runtime.workers.choice import checked_workers
from rto.runtime.workers.cluster import Cluster
from rto.runtime.workers.processes import LocalProcesses

_SECONDS_TO_START = 60.0


class Pool:
    """Each desk is an executor with one lasting process. `news` gathers what the operator should hear."""

    def __init__(self, workers: int | None, scheduler: str | None) -> None:
        self._count, self._scheduler = checked_workers(workers, scheduler), scheduler
        self._cluster: Cluster | None = None
        self._dismissed: set[str] = set()
        self._is_cut_off = False
        self.desks: dict[str, Executor] = {}
        self.news: SimpleQueue[str] = SimpleQueue()

    def open(self, units: int) -> None:
        """Raises RtoError if the cluster will not do."""
        if self._scheduler is not None:
            self._cluster = Cluster(self._scheduler)
            self.desks = self._cluster.desks()
        else:
            self.desks = {f"process {n + 1}": LocalProcesses(1) for n in range(min(self._count or 0, units))}
        wait([each.submit(desk.is_ready) for each in self.desks.values()], _SECONDS_TO_START)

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
                self.news.put(f"The worker {name} has left the cluster. Its units are solved elsewhere.")
            self.desks = present
            if not self._cluster.is_connected and not self._is_cut_off:
                self._is_cut_off = True
                self.news.put("The scheduler is lost, so the units are solved in line until the next start.")

    def dismiss(self, name: str, cause: str) -> None:
        """A local process is replaced."""
        self.news.put(f"The worker {name} {cause}. Its units are solved elsewhere.")
        if self._cluster is None:
            self.desks[name].shutdown(cancel_futures=True)
            self.desks[name] = LocalProcesses(1)
        else:
            self._dismissed.add(name)
            self.desks = {other: each for other, each in self.desks.items() if other != name}
