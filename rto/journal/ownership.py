"""One service to a journal. The system frees the lock when its holder dies, however it dies."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rto.errors import RtoError
from rto.journal.schema import opening

# A service that was just killed may hold the lock a moment longer, and so may `is_owned`.
_PATIENCE, _POLL = 1.0, 0.02

if sys.platform == "win32":
    import msvcrt

    def _lock(descriptor: int, is_shared: bool) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
else:
    import fcntl

    def _lock(descriptor: int, is_shared: bool) -> None:
        # Two callers of `is_owned` must not take each other for a service.
        fcntl.flock(descriptor, (fcntl.LOCK_SH if is_shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)


def beside(journal: Path, suffix: str) -> Path:
    """A file that goes with the journal, by whichever link that was reached."""
    return Path(f"{journal.resolve()}-{suffix}")


@contextmanager
def owning(journal: Path) -> Iterator[None]:
    """Raises RtoError if another service has the journal."""
    # Not the journal itself: closing any descriptor of it would drop SQLite's own locks.
    path, give_up = beside(journal, "lock"), time.monotonic() + _PATIENCE
    with opening(journal):
        path.parent.mkdir(parents=True, exist_ok=True)
        while (descriptor := _take(path, os.O_RDWR | os.O_CREAT)) is None:
            if time.monotonic() > give_up:
                remedy = "Stop that one first: two optimisers must not drive one plant."
                raise RtoError(f"{journal}: another service{_holder(path)} is using this journal. {remedy}")
            time.sleep(_POLL)
    try:
        with suppress(OSError):  # only a courtesy, and the disk may be full
            os.ftruncate(descriptor, 0)
            os.write(descriptor, str(os.getpid()).encode())
        yield
    finally:
        with suppress(OSError):
            path.unlink()
        os.close(descriptor)


def is_owned(journal: Path) -> bool:
    """Whether a service is running on it."""
    try:
        descriptor = _take(beside(journal, "lock"), os.O_RDONLY)
    except FileNotFoundError:
        return False
    if descriptor is not None:
        os.close(descriptor)
    return descriptor is None


def _take(path: Path, flags: int) -> int | None:
    descriptor = os.open(path, flags, 0o666)
    with suppress(BlockingIOError, PermissionError, FileNotFoundError):
        _lock(descriptor, flags == os.O_RDONLY)
        # The last holder removes the file, and a lock on a removed one keeps nobody out.
        if os.path.samestat(os.fstat(descriptor), path.stat()):
            return descriptor
    os.close(descriptor)
    return None


def _holder(path: Path) -> str:
    with suppress(OSError, ValueError):
        return f" (process {int(path.read_bytes())})"
    return ""
