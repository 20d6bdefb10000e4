"""Run an application against its plant."""

from pathlib import Path

from connectors import Connector
from rto.model.application import ApplicationLike, compiled
from rto.service.job import Job
from rto.service.lifecycle import serve
from rto.service.results import RunResult
from rto.service.watcher import Watcher


def run(
    application: ApplicationLike,
    *,
    method: str | None = None,
    seed: int | None = None,
    moves: int | None = None,
    until: float | str | None = None,
    journal: str | Path | None = None,
    connector: Connector | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> RunResult:
    """Drive the plant to its optimum.

    A simulation ends at convergence, unless `moves` or `until` is given. A real plant is
    followed until one of those limits. An existing `journal` is resumed, and the limits then count
    from its beginning. Without one, a simulation leaves no file and a real plant's record goes to `runs/`.

    `connector` replaces the application's own. It counts as a real plant, so nothing is written
    to it unless the application says `mode = "closed-loop"`.

    A hierarchical method solves its local problems in that many `workers`, or on the Dask cluster
    at `scheduler`, or else in line. The moves are the same.
    """
    path = None if journal is None else Path(journal)
    return serve(
        Job(compiled(application), method, seed, moves, until, path, connector, workers, scheduler), Watcher()
    )
