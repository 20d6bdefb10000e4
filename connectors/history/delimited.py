"""Delimited text in any common encoding, cut into cells.

Arrow's parser wants rows of one length, and loses count of the lines inside quotes. It gets the blocks that
have neither trouble. In the others NumPy finds the separators, so every message can name its line.
"""

import codecs
import csv
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from numpy.typing import NDArray

from connectors.history.arrays import Array, bytes_of, in_threads, offsets_of, trimmed, view_of
from connectors.history.grid import CellGrid, Column, check_size
from connectors.history.messages import HistoryError, NoTableError, Notes, Progress, too_large
from connectors.history.series import Indices
from connectors.history.words import is_number, is_time
from connectors.text import marked_encoding

LONGEST_CELL = 32_767
LONGEST_LINE = 2**24
BLOCK = 2**22
_NEWLINE, _QUOTE = b'\n"'
_SEPARATORS = "\t;,|"
_SEPARATOR_NAMES = {" ": "spaces", "\t": "tabs"}
_DECLARATION = re.compile(rb'"?sep=([^\n])"?[,;\t]*\r?\n', re.IGNORECASE)
# Stands in for a separator that is not one byte.
_UNIT_SEPARATOR = "\x1f"

_HEAD = 2**16
# Nothing in the bytes tells these apart, so the first one that spells the most known words is taken.
_LEGACY = ("cp1252", "utf-8", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "cp850", "mac-roman")
_KNOWN_WORDS = ("°c", "°f", "m³", "время", "дата", "时间", "時刻", "日時")
_CONTROLS = bytes([*range(1, 9), *range(14, 26), 28])

# The columns; each row's number of cells; and the lines before each row and before the next block.
_Block = tuple[list[Array], Indices, Indices]


def as_utf8(data: bytes, encoding: str | None, names: Iterable[str], notes: Notes) -> bytes:
    """Without an `encoding`, the variables' `names` help to tell one code page from another."""
    if encoding:
        data = _decoded_as_given(data, encoding)
    elif wide := _wide_encoding(data):
        notes.assume(f"The text is in {wide}.")
        data = data.decode(wide, "replace").rstrip("\ufffd").encode()
    elif not data.isascii():
        data = _from_eight_bits(data.removeprefix(codecs.BOM_UTF8), names, notes)
    data = data.removeprefix(codecs.BOM_UTF8).rstrip(b"\0\x1a")
    head = data[:_HEAD]
    if len(head) - len(head.translate(None, _CONTROLS)) > 2 + len(head) / 50:
        remedy = "Export it as CSV. If it is text, set encoding in [history]."
        raise HistoryError("The file is not text, a workbook or Parquet.", remedy, "encoding")
    if b"\0" in data:
        data = data.replace(b"\0", b"")
    if not data or data.isspace():
        raise NoTableError("The file is empty.", "Export it again.")
    return data


def _decoded_as_given(data: bytes, encoding: str) -> bytes:
    try:
        return data.decode(encoding).encode()
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        remedy = "Correct encoding in [history], or leave it out."
        raise HistoryError(f"The text is not in {encoding}.", remedy, "encoding", f"line {line}") from None


def _wide_encoding(data: bytes) -> str | None:
    if (marked := marked_encoding(data)) in ("utf-16", "utf-32"):
        return marked
    head = data[:_HEAD].strip(b"\0") and data[: len(data[:_HEAD].rstrip(b"\0"))]
    zeros = [head[start::4].count(0) > len(head) / 8 for start in range(4)]
    return {
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
    }.get((zeros[0], zeros[1], zeros[2], zeros[3]))


def _from_eight_bits(data: bytes, names: Iterable[str], notes: Notes) -> bytes:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for start in range(0, len(data), 2**18):
            piece = data[start : start + 2**18]
            if not piece.isascii() or decoder.getstate()[0]:
                decoder.decode(piece)
    except UnicodeDecodeError:
        pass
    else:
        unfinished = len(decoder.getstate()[0])
        return data[:-unfinished] if unfinished else data
    words = [unicodedata.normalize("NFC", w).lower() for w in (*names, *_KNOWN_WORDS) if not w.isascii()]

    def words_spelled(encoding: str) -> int:
        head = data[:_HEAD].decode(encoding, "replace").lower()
        return sum(word in head for word in words)

    encoding = max(_LEGACY, key=words_spelled)
    notes.assume(f"The text is in {encoding}.")
    return data.decode(encoding, "replace").encode()


def split(
    data: bytes, separator: str | None, is_name: Callable[[str], bool], notes: Notes, progress: Progress
) -> CellGrid:
    """`data` is UTF-8. Without a `separator`, `is_name` helps to find one by the headings that it leaves."""
    if b"\r" in data[:BLOCK] and data.count(b"\r", 0, BLOCK) > 1 + 2 * data.count(b"\n", 0, BLOCK):
        data = _with_plain_line_ends(data)
    if declared := _DECLARATION.match(data):
        separator = separator or declared[1].decode()
        data = data[declared.end() - 1 :]
    if not separator:
        separator = _detect(data, is_name)
        if separator != ",":
            notes.assume(f"Cells are separated by {_SEPARATOR_NAMES.get(separator, repr(separator))}.")
    mark = separator if separator.isascii() else _UNIT_SEPARATOR
    if mark != separator:
        data = data.replace(separator.encode(), mark.encode())
    columns: list[_GrowingColumn] = []
    lines, widths, rows, line, done = [], [], 0, 1, 0
    blocks = in_threads(lambda block: (len(block), _cut(block, mark)), _blocks(data))
    for size, (cells, block_widths, block_lines) in blocks:
        done += size
        check_size(rows + len(block_widths), max(len(columns), len(cells)))
        columns += [_GrowingColumn(rows) for _ in range(len(cells) - len(columns))]
        cells += [pa.repeat("", len(block_widths))] * (len(columns) - len(cells))
        share = min(done / len(data), 1.0)
        for column, piece in zip(columns, cells, strict=True):
            column.append(piece, share)
        lines.append((line + block_lines[:-1]).astype(np.int32))
        widths.append(block_widths.astype(np.int32))
        rows, line = rows + len(block_widths), line + int(block_lines[-1])
        progress(share)
    whole = [each.whole() for each in columns]
    ends_abruptly = not data.endswith((b"\n", b"\r"))
    grid = CellGrid(whole, np.concatenate(lines), np.concatenate(widths), separator, ends_abruptly)
    for each in whole:
        if (lengths := np.diff(offsets_of(each.text))).max() > LONGEST_CELL:
            cause = f"A cell is longer than {LONGEST_CELL:,} bytes."
            remedy = "Check that the file is a table, or set separator in [history]."
            raise HistoryError(cause, remedy, "separator", grid.place(int(lengths.argmax())))
    return grid


def _detect(data: bytes, is_name: Callable[[str], bool]) -> str:
    """The separator that leaves the most cells which mean something."""
    head = _with_plain_line_ends(data[: 2**18]).decode(errors="ignore").lstrip().split("\n", 300)[:300]
    lines = [line[:400] for line in head if line.strip()]
    lines = lines[:30] + lines[30:][-30:] or [""]

    def rows(separator: str) -> list[list[str]]:
        return [next(csv.reader([line], delimiter=separator, skipinitialspace=True)) for line in lines]

    def means_something(cell: str) -> bool:
        # A whole line may end in a name, and is none.
        return is_number(cell) or is_time(cell) or (not re.search(r"\t|\d[;,|]-?\d", cell) and is_name(cell))

    def score(separator: str) -> int:
        return sum(means_something(cell.strip()) for row in rows(separator) if len(row) > 1 for cell in row)

    scores = {mark: score(mark) if any(mark in line for line in lines) else 0 for mark in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    if scores[best] < len(lines) / 2 and score(" ") > max(scores[best], len(lines)):
        return " "
    has_one_heading = best == "," and is_name(lines[0].strip())
    if has_one_heading and all(len(row) == 1 or is_number(",".join(row)) for row in rows(",")):
        return ";"  # one column, whose commas are decimal marks
    return best if scores[best] else ","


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
            cause = f"A line is longer than {LONGEST_LINE >> 20} MiB."
            raise HistoryError(cause, "Check that the file is a table.")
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
    empty = len(cells) - 1
    columns = [cells.take(np.where(i < widths, firsts + 2 * i, empty)) for i in range(widths.max())]
    lines = np.arange(len(row_ends) + 1)
    if has_quotes:
        lines[1:] = 1 + np.searchsorted(np.flatnonzero(codes == _NEWLINE), ends[row_ends])
    return columns, widths, lines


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


class _GrowingColumn:
    """A column put together from pieces. Joining them at the end would take its memory twice."""

    def __init__(self, empty_cells: int) -> None:
        self._offsets = np.zeros(empty_cells + 1, np.int32)
        self._bytes = np.empty(0, np.uint8)
        self._count = empty_cells

    def append(self, piece: Array, share: float) -> None:
        """`share` is how much of the whole there will be with this piece, as far as is known."""
        offsets, first = offsets_of(piece), self._count
        start = int(self._offsets[first])
        end = start + int(offsets[-1])
        if end >= 2**31:
            raise too_large("The text of one column", "2 GiB")
        self._count += len(piece)
        self._offsets = _with_room(self._offsets, first + 1, self._count + 1, share)
        self._bytes = _with_room(self._bytes, start, end, share)
        np.add(offsets, start, out=self._offsets[first : self._count + 1])
        self._bytes[start:end] = np.frombuffer(view_of(piece), np.uint8)

    def whole(self) -> Column:
        buffers = pa.py_buffer(self._offsets), pa.py_buffer(self._bytes)
        return Column(pa.StringArray.from_buffers(self._count, *buffers))


def _with_room(array: NDArray[Any], used: int, needed: int, share: float) -> NDArray[Any]:
    if needed <= len(array):
        return array
    larger = np.empty(min(int(1.2 * needed / share), 2**24 + 512 * needed), array.dtype)
    larger[:used] = array[:used]
    return larger
