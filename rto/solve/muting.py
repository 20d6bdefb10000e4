"""Drop the complaints that CasADi prints through sys.stderr, for one thread and not for the others."""

import sys
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

_LOCK = threading.Lock()
_MUTED = Counter[int]()  # by thread, how many blocks it is in


class _Filter:
    def __init__(self, stream: TextIO) -> None:
        self.stream = stream

    def write(self, text: str) -> int:
        return len(text) if _MUTED[threading.get_ident()] else self.stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


@contextmanager
def muted_stderr() -> Iterator[None]:
    """Unlike `redirect_stderr`, blocks may overlap in any order. The last to end puts the stream back."""
    thread = threading.get_ident()
    with _LOCK:
        _MUTED[thread] += 1
        if sys.stderr is not None and not isinstance(sys.stderr, _Filter):
            sys.stderr = _Filter(sys.stderr)
    try:
        yield
    finally:
        with _LOCK:
            _MUTED[thread] -= 1
            if not _MUTED[thread]:
                del _MUTED[thread]
            if not _MUTED and isinstance(sys.stderr, _Filter):
                sys.stderr = sys.stderr.stream
