"""A journal at one time, with the application that was in force then."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from rto.errors import RtoError
from rto.journal.schema import reading
from rto.journal.view import JournalView
from rto.model.application import Compiled
from rto.model.units import limit_units
from rto.records.run import Orders, Run
from rto.runtime.operator.orders import tightenable_limits
from rto.runtime.resume import application_of

Json = dict[str, Any]

# Every request needs these, and they take too long to work out each time.
_limit_units, _tightenable_limits = lru_cache(8)(limit_units), lru_cache(8)(tightenable_limits)


class Snapshot:
    def __init__(self, path: Path, journal: JournalView) -> None:
        self.path, self.journal = path, journal
        self.run = journal.run(journal.run_number)
        self.application = cached_application(self.run)
        self.limit_units = _limit_units(self.application)
        self.tightenable_limits = _tightenable_limits(self.application)


@contextmanager
def open_snapshot(path: Path, at: float | None = None) -> Iterator[Snapshot]:
    """At that second on the plant's clock, or else at the journal's end. Raises RtoError."""
    with reading(path) as connection:
        if not connection.execute("SELECT count(*) FROM runs").fetchone()[0]:
            raise RtoError(f"{path}: no run has started in this journal yet.")
        yield Snapshot(path, JournalView(connection, at))


def cached_application(run: Run) -> Compiled:
    """Runs that differ only in their seed, move limit or orders share one."""
    return _application(json.dumps(vars(replace(run, seed=0, move_limit=None)) | {"orders": None}))


@lru_cache(8)
def _application(run: str) -> Compiled:
    return application_of(Run(**json.loads(run) | {"orders": Orders()}))
