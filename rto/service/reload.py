"""Ask a running service to read its application again. The request is a file, and the answer an event."""

import time
from contextlib import closing, suppress
from pathlib import Path

from rto.errors import InputError, RtoError
from rto.journal.ownership import beside, is_owned
from rto.journal.reader import JournalReader
from rto.journal.schema import open_for_reading, opening, reporting_failures

RELOAD = "reload"  # the kind of the event, and the suffix of the file
_POLL = 0.1
_PATIENCE = 600.0


class ReloadRequests:
    """The service's side."""

    def __init__(self, journal: Path | None) -> None:
        self._file = None if journal is None else beside(journal, RELOAD)
        self._due = 0.0
        self.take()  # one that was meant for an earlier service

    def take(self) -> bool:
        if self._file is not None and time.monotonic() >= self._due:
            self._due = time.monotonic() + _POLL
            with suppress(OSError):
                self._file.unlink()
                return True
        return False


def reload(journal: Path) -> str:
    """The service's answer. Raises InputError if it refuses the file, and RtoError if it does not answer."""
    if journal.suffix == ".toml":
        raise InputError(f"{journal}: give the running service's journal, which `rto run` printed, instead.")
    request = beside(journal, RELOAD)
    with closing(open_for_reading(journal)) as connection, reporting_failures(journal):
        reader, give_up = JournalReader(connection), time.monotonic() + _PATIENCE
        seen = reader.last_event()
        connection.rollback()  # from here on, each query sees what the service has added
        with opening(journal, "Give the command as the user who runs the service."):
            try:
                request.touch()
                while is_owned(journal) and time.monotonic() < give_up:
                    time.sleep(_POLL)
                    for event in reader.events(after=seen):
                        if event.kind == RELOAD and event.level == "error":
                            raise InputError(event.message)
                        if event.kind == RELOAD:
                            return event.message
            finally:
                request.unlink(missing_ok=True)
    raise RtoError(
        f"{journal}: no service answers on this journal. `rto run` reads the file afresh when it resumes."
    )
