"""Run an application against its plant."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from connectors import Connector
from rto.jobs.history.backtest import Backtest
from rto.model.application import ApplicationLike, compiled
from rto.records.results import RunResult
from rto.runtime.history.files import Paths, paths_of, with_settings
from rto.runtime.job import Job
from rto.runtime.service import serve
from rto.runtime.watcher import Watcher, silently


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
    warm_start: Paths = (),
    history: Mapping[str, Any] | None = None,
) -> RunResult:
    """Drive the plant to its optimum.

    A simulation ends at convergence, unless `moves` or `until` is given. A real plant is
    followed until one of those limits. An existing `journal` is resumed, and the limits then count
    from its beginning. Without one, a simulation leaves no file and a real plant's record goes to `runs/`.

    `connector` replaces the application's own. It counts as a real plant, so nothing is written
    to it unless the application says `mode = "closed-loop"`.

    A hierarchical method solves its local problems in that many `workers`, or on the Dask cluster
    at `scheduler`, or else in line. The moves are the same.

    The steady states in the historian files `warm_start` inform a new run's first move. `history` overrides
    keys of the [history] table. An application whose connector is a history gives a BacktestResult.
    """
    path = None if journal is None else Path(journal)
    loaded, past = with_settings(compiled(application), history), paths_of(warm_start)
    if loaded.capabilities.is_recorded and connector is None:
        return Backtest(loaded, [], method, path, silently, until, past).run()
    job = Job(loaded, method, seed, moves, until, path, connector, workers, scheduler, past)
    return serve(job, Watcher())
