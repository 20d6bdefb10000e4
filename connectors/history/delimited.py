"""Text cut into cells.

The parsers of pandas and Arrow want rows of one length, and lose count of the lines. Here NumPy finds the
separators, so ragged rows cost nothing and every message can name its line.
"""

import csv
import re
from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from connectors.history.errors import HistoryError
from connectors.history.grid import Array, Column, Grid, bytes_of, check_size, trimmed
from connectors.history.notes import Notes, Progress
from connectors.history.series import Indices
from connectors.history.words import is_number, is_time

LONGEST_CELL = 32_767
LONGEST_LINE = 2**24
BLOCK = 2**21
_NEWLINE, _QUOTE = b'\n"'
_SEPARATORS = "\t;,|"
_DECLARATION = re.compile(rb'"?sep=([^\n])"?[,;\t]*\n', re.IGNORECASE)
# Stands in for a separator that is not one byte.
_UNIT_SEPARATOR = "\x1f"


def split(
    data: bytes, separator: str | None, is_name: Callable[[str], bool], notes: Notes, progress: Progress
) -> Grid:
    if declared := _DECLARATION.match(data):
        separator = separator or declared[1].decode()
        data = data[declared.end() - 1 :]
    if not separator:
        separator = _detect(data, is_name)
        if separator != ",":
            notes.assumed.append(
                f"Cells are separated by {({' ': 'spaces', chr(9): 'tabs'}).get(separator, repr(separator))}."
            )
    mark = separator if separator.isascii() else _UNIT_SEPARATOR
    if mark != separator:
        data = data.replace(separator.encode(), mark.encode())
    pieces: list[list[Array]] = []
    lines, widths, rows, line, done = [], [], 0, 1, 0
    for block in _blocks(data):
        done += len(block)
        cells, block_widths, block_lines = _cut(
            _single_spaced(block) if mark == " " else block, ord(mark), line
        )
        width = max(len(pieces), int(block_widths.max()))
        check_size(rows + len(block_widths), width)
        pieces += [[pa.repeat("", rows)] for _ in range(width - len(pieces))]
        firsts = 2 * (np.cumsum(block_widths) - block_widths)
        for index, column in enumerate(pieces):
            column.append(cells.take(np.where(index < block_widths, firsts + 2 * index, len(cells) - 1)))
        lines.append(block_lines[:-1])
        widths.append(block_widths)
        rows, line = rows + len(block_widths), int(block_lines[-1])
        progress(min(done / len(data), 1.0))
    columns = [Column(_unquoted(pa.concat_arrays(pieces.pop(0)))) for _ in range(len(pieces))]
    return Grid(columns, np.concatenate(lines), np.concatenate(widths), separator, not data.endswith(b"\n"))


def _detect(data: bytes, is_name: Callable[[str], bool]) -> str:
    """The separator that leaves the most cells which mean something."""
    head = data[: 2**18].decode(errors="ignore").split("\n", 300)[:300]
    lines = [line[:2000] for line in head if line.strip()]
    lines = lines[:30] + lines[30:][-30:]

    def rows(separator: str) -> list[list[str]]:
        return [next(csv.reader([line], delimiter=separator, skipinitialspace=True)) for line in lines]

    def merit(separator: str) -> int:
        cells = (cell.strip() for row in rows(separator) if len(row) > 1 for cell in row)
        return sum(is_number(cell) or is_time(cell) or is_name(cell) for cell in cells)

    merits = {separator: merit(separator) for separator in _SEPARATORS}
    best = max(merits, key=merits.__getitem__)
    if merits[best] < len(lines) / 2 and merit(" ") > max(merits[best], len(lines)):
        return " "
    is_one_column = is_name(lines[0].strip()) and all(
        len(row) == 1 or is_number(",".join(row)) for row in rows(",")
    )
    return ";" if best == "," and is_one_column else best if merits[best] else ","


def _single_spaced(block: bytes) -> bytes:
    return re.sub(rb"(?m)^(?:# ?)? | $|^#(?=\S)", b"", re.sub(rb"[ \t]+", b" ", block).replace(b"# ", b"#"))


def _blocks(data: bytes) -> Iterator[bytes]:
    """Whole rows, few enough to stay in the processor's cache."""
    start = 0
    while start < len(data):
        end = data.find(b"\n", start + BLOCK) + 1 or len(data)
        if end - start > BLOCK + LONGEST_LINE:
            raise HistoryError(
                f"A line is longer than {LONGEST_LINE >> 20} MiB.", "Check that the file is a table."
            )
        block = data[start:end]
        if b'"' in block and block.count(b'"') % 2:
            closing = re.match(rb'(?:[^"]|"")*+"[^\n]*\n', data[end : end + LONGEST_CELL])
            block += closing[0] if closing else b""
        yield block if block.endswith(b"\n") else block + b"\n"
        start += len(block)


def _cut(block: bytes, separator: int, first_line: int) -> tuple[Array, Indices, Indices]:
    """Cells at the even places of an array that ends with an empty one; each row's width and line."""
    codes = np.frombuffer(block, np.uint8)
    ends = np.flatnonzero((codes == separator) | (codes == _NEWLINE))
    newlines = ends[codes[ends] == _NEWLINE]
    if b'"' in block:
        ends = ends[np.searchsorted(_quote_pairs(block, separator), ends) % 2 == 0]
    row_ends = np.flatnonzero(codes[ends] == _NEWLINE)
    offsets = np.empty(2 * len(ends) + 2, np.int32)
    offsets[0], offsets[1:-1:2], offsets[2::2], offsets[-1] = 0, ends, ends + 1, len(block)
    lines = first_line + np.append(0, np.searchsorted(newlines, ends[row_ends]) + 1)
    if np.diff(ends[row_ends], prepend=0).max() > LONGEST_CELL:
        lengths = np.diff(offsets)[::2]
        if lengths.max() > LONGEST_CELL:
            raise HistoryError(
                f"A cell is longer than {LONGEST_CELL:,} bytes.",
                "Check that the file is a table, or set separator in [history].",
                "separator",
                f"line {lines[np.searchsorted(row_ends, lengths.argmax())]}",
            )
    cells = pa.StringArray.from_buffers(len(offsets) - 1, pa.py_buffer(offsets), pa.py_buffer(block))
    return cells, np.diff(row_ends, prepend=-1), lines


def _quote_pairs(block: bytes, separator: int) -> Indices:
    """Where quoted cells open and close. A stray quote, as in `6" valve`, opens nothing."""
    codes = np.frombuffer(block, np.uint8)
    quotes = np.flatnonzero(codes == _QUOTE)
    outside = np.concatenate([codes[quotes[::2] - 1], codes[quotes[1::2] + 1]])
    if len(quotes) % 2 == 0 and np.isin(outside, (separator, _NEWLINE, _QUOTE)).all():
        return quotes
    edge = re.escape(bytes([separator])) + rb"\n"
    cell = re.compile(rb'(?<![^%b]) *+=?("(?:[^"]|"")*+") *(?=[%b])' % (edge, edge))
    return np.array([(match.start(1), match.end(1) - 1) for match in cell.finditer(block)], np.intp).ravel()


def _unquoted(text: Array) -> Array:
    raw = bytes_of(text)
    if b'"' in raw:
        if b'="' in raw:  # keeps Excel from converting a cell
            text = pc.replace_substring_regex(text, '^="', "")
        text = pc.ascii_trim(trimmed(text), '"')
        if b'"' in bytes_of(text):
            text = pc.replace_substring(text, '""', '"')
    return trimmed(text)
