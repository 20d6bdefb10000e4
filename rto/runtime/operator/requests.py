"""A request to a running service is a file beside its journal, and the answer is a row in that journal.

So whoever may write there may ask, and nobody who asks can hold the service up.
"""

import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from rto.errors import InputError, RtoError, listed
from rto.journal.ownership import beside, is_owned
from rto.journal.reader import JournalReader
from rto.journal.schema import opening, reading
from rto.records.cycle import Mode
from rto.records.run import OperatorAction

OPERATOR, RELOAD = "operator", "reload"  # the kinds of the events that tell of requests
_FOLDER = "requests"
_POLL = 0.1
_PATIENCE = 600.0
_ARGUMENTS = {
    "approve": ["cycle"],
    "reject": ["cycle"],
    "mode": ["mode"],
    "hold": ["name"],
    "release": ["name"],
    "tighten": ["name", "by"],
}
_RESTRICTING = (".pause", ".mode", ".hold", ".tighten")


class OperatorRequest(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, defer_build=True)
    action: Literal["approve", "reject", "pause", "resume", "mode", "hold", "release", "tighten"]
    cycle: int | None = None
    mode: Mode | None = None
    name: Annotated[str, Field(max_length=210)] | None = None
    by: Annotated[float, Field(ge=0, allow_inf_nan=False)] | None = None
    note: Annotated[str, Field(max_length=500)] = ""

    @model_validator(mode="after")
    def _check_arguments(self) -> Self:
        wanted = _ARGUMENTS.get(self.action, [])
        if {key for key in ("cycle", "mode", "name", "by") if getattr(self, key) is not None} != set(wanted):
            raise ValueError(f"{self.action} takes {listed(wanted) or 'nothing'}, and a note if you like")
        return self


class Envelope(BaseModel):
    """The content of a request's file. The answer is journalled under its `key`."""

    model_config = ConfigDict(defer_build=True)
    key: str
    origin: str
    request: OperatorRequest | None  # None asks for a reload


class Inbox:
    """The service's side."""

    def __init__(self, folder: Path | None) -> None:
        self._folder, self._due = folder, 0.0

    def take(self) -> Iterator[Envelope]:
        """In the order of asking."""
        if time.monotonic() < self._due:
            return
        self._due = time.monotonic() + _POLL
        for path in self._waiting():
            try:
                try:
                    content = path.read_bytes()
                finally:
                    path.unlink()  # this fails for one that has been withdrawn
                envelope = Envelope.model_validate_json(content)
            except (OSError, ValidationError):
                continue
            yield envelope

    @property
    def has_restricting_request(self) -> bool:
        """Whether someone is waiting to pause the optimiser, or to leave it less room."""
        return any(path.suffix in _RESTRICTING for path in self._waiting())

    def _waiting(self) -> list[Path]:
        with suppress(OSError):
            return sorted(self._folder.glob("[0-9]*")) if self._folder else []
        return []


@contextmanager
def inbox_of(journal: Path | None) -> Iterator[Inbox]:
    """For the journal's owner. What was meant for an earlier service is dropped."""
    if journal is None:
        yield Inbox(None)
        return
    folder = beside(journal, _FOLDER)
    shutil.rmtree(folder, ignore_errors=True)
    with opening(journal):
        folder.mkdir(exist_ok=True)
    try:
        yield Inbox(folder)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def ask(journal: Path, request: OperatorRequest | None, origin: str) -> OperatorAction:
    """Waits for the answer. Raises RtoError if there is none, and the request is then withdrawn."""
    folder, key = beside(journal, _FOLDER), f"{time.time_ns()}-{secrets.token_hex(4)}"
    envelope = Envelope(key=key, origin=origin, request=request)
    draft, path = folder / f"draft-{key}", folder / f"{key}.{request.action if request else RELOAD}"
    with reading(journal) as connection:
        reader, give_up = JournalReader(connection), time.monotonic() + _PATIENCE
        connection.rollback()  # from here on, each query sees what the service has added
        with opening(journal, "Give the command as the user who runs the service."):
            try:
                is_running, is_sent = True, False
                while is_running and time.monotonic() < give_up:
                    is_running = is_owned(journal)
                    if is_running and not is_sent and folder.is_dir():
                        draft.write_text(envelope.model_dump_json(), "utf-8")
                        draft.chmod(0o644)  # the service may be another user
                        draft.replace(path)
                        is_sent = True
                    if is_sent and (answer := reader.answer_to(key)):
                        return answer
                    time.sleep(_POLL / 2 * is_running)
            finally:
                path.unlink(missing_ok=True)
    remedy = "Start it first." if request else "`rto run` reads the file afresh when it resumes."
    raise RtoError(f"{journal}: no service answers on this journal. {remedy}")


def reload(journal: Path) -> str:
    """The service's answer. Raises InputError if it refuses the file, and RtoError if it does not answer."""
    if journal.suffix == ".toml":
        raise InputError(f"{journal}: give the running service's journal, which `rto run` printed, instead.")
    answer = ask(journal, None, "the command line")
    if not answer.accepted:
        raise InputError(answer.message)
    return answer.message
