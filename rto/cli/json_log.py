"""The structured log: one JSON object to a line."""

import json
import sys
from collections.abc import Mapping
from pathlib import Path

from rto.cli import terminal
from rto.errors import InputError
from rto.jobs.formatting import strict_json
from rto.journal.writer import utc_now
from rto.records.cycle import Cycle
from rto.records.move import Write
from rto.records.run import Event
from rto.runtime.watcher import Watcher


class JsonLog(Watcher):
    """The file is opened for each line, so it can be rotated at any time."""

    def __init__(self, path: Path, journal: Path | None) -> None:
        self._path = None if str(path) == "-" else path
        self._is_failing = False
        if self._path is None:
            return
        try:
            if _holds_something_else(path) or (journal and path.resolve() == journal.resolve()):
                raise InputError(f"{path}: this is not a log. Give --log a file of its own.")
            path.open("a").close()
        except OSError as error:
            raise InputError(
                f"{path}: cannot be written ({error.strerror}). Give --log another file."
            ) from None

    def decided(self, elapsed: float, cycle: Cycle, writes: Mapping[str, Write]) -> None:
        self._add(
            Event(cycle.time, "info", "decision", cycle.full_reason),
            mode=cycle.mode,
            action=cycle.action,
            status=cycle.status,
            objective=cycle.objective,
            writes={name: write.value for name, write in writes.items()},
            constraints={name: limit.status for name, limit in cycle.constraints.items()},
        )

    def noted(self, elapsed: float, event: Event) -> None:
        self._add(event)

    def _add(self, event: Event, **more: object) -> None:
        line = json.dumps(strict_json({"recorded": utc_now(), **event._asdict(), **more}))
        try:
            if self._path is None:
                print(line, file=sys.stderr, flush=True)
            else:
                with self._path.open("a", encoding="utf-8") as file:
                    file.write(f"{line}\n")
            self._is_failing = False
        except OSError as error:  # the journal is the record, so the run can do without its log
            if self._path is not None and not self._is_failing:
                terminal.warn([f"{self._path}: cannot be written ({error.strerror}). The run goes on."])
            self._is_failing = True


def _holds_something_else(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(1) not in (b"", b"{")
