"""A journal at one time, with the application that was in force then."""

import json
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path

from rto.errors import RtoError
from rto.journal.schema import open_for_reading, reporting_failures
from rto.journal.view import JournalView
from rto.model.application import Compiled
from rto.model.units import limit_units
from rto.records.run import Orders, Run
from rto.runtime.operator.orders import tightenable
from rto.runtime.resume import application_of


@dataclass(frozen=True, eq=False)
class Described:
    """What is worked out once for an application."""

    application: Compiled

    @cached_property
    def limit_units(self) -> dict[str, str]:
        return limit_units(self.application)

    @cached_property
    def tightenable(self) -> set[str]:
        return set(tightenable(self.application))


class JournalSource:
    def __init__(self, path: Path, journal: JournalView) -> None:
        self.path, self.journal = path, journal
        self.run = journal.run(journal.run_number)
        self.described = described(self.run)
        self.application = self.described.application


@contextmanager
def opened(path: Path, at: float | None = None) -> Iterator[JournalSource]:
    """Raises RtoError."""
    with closing(open_for_reading(path)) as connection, reporting_failures(path):
        if not connection.execute("SELECT count(*) FROM runs").fetchone()[0]:
            raise RtoError(f"{path}: no run has started in this journal yet.")
        yield JournalSource(path, JournalView(connection, at))


def described(run: Run) -> Described:
    return _described(json.dumps(vars(replace(run, seed=0, move_limit=None)) | {"orders": None}))


@lru_cache(8)
def _described(run: str) -> Described:
    return Described(application_of(Run(**json.loads(run) | {"orders": Orders()})))
