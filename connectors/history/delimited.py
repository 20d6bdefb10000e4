"""Text cut into cells.

Arrow's parser wants rows of one length, and loses count of the lines inside quotes. It gets the blocks that
have neither trouble. In the others NumPy finds the separators, so every message can name its line.
"""

import csv
import re
from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from connectors.history.errors import HistoryError
from connectors.history.grid import (
    Array,
    CellGrid,
    Column,
    GrowingText,
    bytes_of,
    check_size,
    offsets_of,
    trimmed,
)
from connectors.history.notes import Notes, Progress
from connectors.history.series import Indices
from connectors.history.threads import in_threads
from connectors.history.words import is_number, is_time

LONGEST_CELL = 32_767
LONGEST_LINE = 2**24
BLOCK = 2**22
_NEWLINE, _QUOTE = b'\n"'
_SEPARATORS = "\t;,|"
_NAMES = {" ": "spaces", "\t": "tabs"}
_DECLARATION = re.compile(rb'"?sep=([^\n])"?[,;\t]*\r?\n', re.IGNORECASE)
# Stands in for a separator that is not one byte.
_UNIT_SEPARATOR = "\x1f"

# The columns; each row's number of cells; and the lines before each row and before the next block.
_Block = tuple[list[Array], Indices, Indices]


def split(
    data: bytes, separator: str | None, is_name: Callable[[str], bool], notes: Notes, progress: Progress
) -> CellGrid:
    if b"\r" in data[:BLOCK] and data.count(b"\r", 0, BLOCK) > 1 + 2 * data.count(b"\n", 0, BLOCK):
        data = _with_plain_line_ends(data)
    if declared := _DECLARATION.match(data):
        separator = separator or declared[1].decode()
        data = data[declared.end() - 1 :]
    if not separator:
        separator = _detect(data, is_name)
        if separator != ",":
            notes.assumed.append(f"Cells are separated by {_NAMES.get(separator, repr(separator))}.")
    mark = separator if separator.isascii() else _UNIT_SEPARATOR
    if mark != separator:
        data = data.replace(separator.encode(), mark.encode())
    columns: list[GrowingText] = []
    lines, widths, rows, line, done = [], [], 0, 1, 0
    for size, (cells, block_widths, block_lines) in in_threads(
        lambda block: (len(block), _cut(block, mark)), _blocks(data)
    ):
        done += size
        check_size(rows + len(block_widths), max(len(columns), len(cells)))
        columns += [GrowingText(rows) for _ in range(len(cells) - len(columns))]
        cells += [pa.repeat("", len(block_widths))] * (len(columns) - len(cells))
        share = min(done / len(data), 1.0)
        for column, piece in zip(columns, cells, strict=True):
            column.append(piece, share)
        lines.append((line + block_lines[:-1]).astype(np.int32))
        widths.append(block_widths.astype(np.int32))
        rows, line = rows + len(block_widths), line + int(block_lines[-1])
        progress(share)
    ends_abruptly = not data.endswith((b"\n", b"\r"))
    grid = CellGrid(
        [Column(each.whole()) for each in columns],
        np.concatenate(lines),
        np.concatenate(widths),
        separator,
        ends_abruptly,
    )
    for each in grid.columns:
        _check_cell_lengths(each.text, grid.lines)
    return grid


def _detect(data: bytes, is_name: Callable[[str], bool]) -> str:
    """The separator that leaves the most cells which mean something."""
    head = _with_plain_line_ends(data[: 2**18]).decode(errors="ignore").lstrip().split("\n", 300)[:300]
    lines = [line[:400] for line in head if line.strip()]
    lines = lines[:30] + lines[30:][-30:] or [""]

    def rows(separator: str) -> list[list[str]]:
        return [next(csv.reader([line], delimiter=separator, skipinitialspace=True)) for line in lines]

    def merit(separator: str) -> int:
        cells = (cell.strip() for row in rows(separator) if len(row) > 1 for cell in row)
        return sum(
            is_number(cell) or is_time(cell) or (_is_one_name(cell) and is_name(cell)) for cell in cells
        )

    merits = {mark: merit(mark) if any(mark in line for line in lines) else 0 for mark in _SEPARATORS}
    best = max(merits, key=merits.__getitem__)
    if merits[best] < len(lines) / 2 and merit(" ") > max(merits[best], len(lines)):
        return " "
    is_one_column = is_name(lines[0].strip()) and all(
        len(row) == 1 or is_number(",".join(row)) for row in rows(",")
    )
    return ";" if best == "," and is_one_column else best if merits[best] else ","


def _is_one_name(cell: str) -> bool:
    """Unlike a whole line that ends in a name."""
    return not re.search(r"\t|\d[;,|]-?\d", cell)


def _with_plain_line_ends(text: bytes) -> bytes:
    if b"\r" not in text:
        return text
    codes = np.frombuffer(text, np.uint8)
    if text.endswith(b"\r") or (codes[np.flatnonzero(codes == ord("\r")) + 1] != _NEWLINE).any():
        return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return text.replace(b"\r", b"")  # several times quicker than replacing the pair


def _single_spaced(block: bytes) -> bytes:
    return re.sub(rb"(?m)^(?:# ?)? | $|^#(?=\S)", b"", re.sub(rb"[ \t]+", b" ", block).replace(b"# ", b"#"))


def _blocks(data: bytes) -> Iterator[bytes]:
    """Whole rows, a few megabytes at a time."""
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


def _cut(block: bytes, separator: str) -> _Block:
    block = _with_plain_line_ends(block)
    if separator == " ":
        block = _single_spaced(block)
    cells, widths, lines = _cut_regular(block, separator) or _cut_any(block, ord(separator))
    return cells if _has_bare_cells(block, ord(separator)) else list(map(_unquoted, cells)), widths, lines


def _cut_regular(block: bytes, separator: str) -> _Block | None:
    width = block.count(separator.encode(), 0, block.index(b"\n")) + 1
    if b'"' in block or width == 1:
        return None
    check_size(1, width)
    names = list(map(str, range(width)))
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(block),
            pyarrow.csv.ReadOptions(use_threads=False, column_names=names, block_size=len(block) + 1),
            pyarrow.csv.ParseOptions(delimiter=separator, quote_char=False, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    columns = [each.chunk(0) if each.num_chunks == 1 else each.combine_chunks() for each in table.columns]
    return columns, np.full(len(table), width), np.arange(len(table) + 1)


def _cut_any(block: bytes, separator: int) -> _Block:
    codes = np.frombuffer(block, np.uint8)
    ends = np.flatnonzero((codes == separator) | (codes == _NEWLINE))
    if has_quotes := b'"' in block:
        ends = ends[np.searchsorted(_quote_pairs(block, separator), ends) % 2 == 0]
    row_ends = np.flatnonzero(codes[ends] == _NEWLINE)
    offsets = np.empty(2 * len(ends) + 2, np.int32)
    offsets[0], offsets[1:-1:2], offsets[2::2], offsets[-1] = 0, ends, ends + 1, len(block)
    # Cells and separators take turns in this array, which ends with an empty cell for the short rows.
    cells = pa.StringArray.from_buffers(len(offsets) - 1, pa.py_buffer(offsets), pa.py_buffer(block))
    widths = np.diff(row_ends, prepend=-1)
    check_size(len(widths), int(widths.max()))
    firsts = 2 * (np.cumsum(widths) - widths)
    columns = [
        cells.take(np.where(index < widths, firsts + 2 * index, len(cells) - 1))
        for index in range(widths.max())
    ]
    lines = np.arange(len(row_ends) + 1)
    if has_quotes:
        lines[1:] = 1 + np.searchsorted(np.flatnonzero(codes == _NEWLINE), ends[row_ends])
    return columns, widths, lines


def _check_cell_lengths(text: Array, lines: Indices) -> None:
    lengths = np.diff(offsets_of(text))
    if lengths.max() > LONGEST_CELL:
        raise HistoryError(
            f"A cell is longer than {LONGEST_CELL:,} bytes.",
            "Check that the file is a table, or set separator in [history].",
            "separator",
            f"line {lines[lengths.argmax()]}",
        )


def _has_bare_cells(block: bytes, separator: int) -> bool:
    """Whether no cell can have quotes or padding, as none starts or ends with a space or beyond ASCII."""
    if b'"' in block:
        return False
    codes = np.frombuffer(block, np.int8)  # signed, so that what is beyond ASCII is below the space
    is_low = codes <= ord(" ")
    places = np.flatnonzero(is_low & (codes != separator) if separator <= ord(" ") else is_low)
    places = places[codes[places] != _NEWLINE]
    beside = codes[np.concatenate([places - 1, places + 1])]
    return not ((beside == separator) | (beside == _NEWLINE)).any()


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
