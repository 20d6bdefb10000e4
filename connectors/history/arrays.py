"""Whole-column operations on Arrow arrays of text, with their results in NumPy."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from connectors.history.series import Flags, Floats, Indices

Item = TypeVar("Item")
Result = TypeVar("Result")
Array = Any  # pyarrow has no type annotations

MOST_THREADS = 8
_PADDING = " \t\n\r\u00a0\u2007\u2009\u202f\u3000\u200b\u200e\u200f\ufeff"


def offsets_of(text: Array) -> NDArray[np.int32]:
    """Where each cell starts in `bytes_of(text)`, and where the last one ends."""
    if not len(text):
        return np.zeros(1, np.int32)
    offsets = np.frombuffer(text.buffers()[1], np.int32, len(text) + 1, 4 * text.offset)
    return offsets - offsets[0] if offsets[0] else offsets


def has_content(text: Array) -> Flags:
    offsets = offsets_of(text)
    return offsets[1:] > offsets[:-1]


def bytes_of(text: Array) -> bytes:
    """All the cells end to end, in which one search rules out work on every cell."""
    return bytes(view_of(text))


def view_of(text: Array) -> memoryview:
    _, offsets, data = text.buffers()
    if not len(text) or data is None:
        return memoryview(b"")
    first, last = np.frombuffer(offsets, np.int32, len(text) + 1, 4 * text.offset)[[0, -1]]
    return memoryview(data)[first:last]


def booleans(array: Array) -> Flags:
    return np.asarray(array.to_numpy(zero_copy_only=False), dtype=np.bool_)


def floats(array: Array) -> Floats:
    """Nulls become NaN."""
    return np.asarray(array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False, writable=True))


def matching(text: Array, pattern: str) -> Flags:
    return booleans(pc.match_substring_regex(text, pattern))


def distinct(text: Array) -> tuple[Array, Indices]:
    """The different cells, and which of them each cell is."""
    encoded = text.dictionary_encode()
    return encoded.dictionary, encoded.indices.to_numpy()


def trimmed(text: Array) -> Array:
    raw = bytes_of(text)
    if raw.isascii() and not any(space in raw for space in b" \t\n\r"):
        return text
    return pc.utf8_trim(text, _PADDING)


def in_threads(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """The results in order. Threads help, since Arrow and NumPy release the interpreter's lock.

    Few results are made ahead, so their memory is used again and an error stops the rest.
    """
    threads = min(MOST_THREADS, os.cpu_count() or 1)
    with ThreadPoolExecutor(threads) as pool:
        ahead: deque[Future[Result]] = deque()
        for item in items:
            ahead.append(pool.submit(work, item))
            if len(ahead) > 2 * threads:
                yield ahead.popleft().result()
        while ahead:
            yield ahead.popleft().result()
