"""Text in any common encoding, as UTF-8."""

import codecs
import unicodedata
from collections.abc import Iterable

from connectors.history.errors import HistoryError, NoTableError
from connectors.history.notes import Notes

_HEAD = 2**16
_MARKED = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
# Nothing in the bytes tells these apart, so the first one that spells the most known words is taken.
_LEGACY = ("cp1252", "utf-8", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "cp850", "mac-roman")
_KNOWN_WORDS = ("°c", "°f", "m³", "время", "дата", "时间", "時刻", "日時")
_CONTROLS = bytes([*range(1, 9), *range(14, 26), 28])


def as_utf8(data: bytes, encoding: str | None, names: Iterable[str], notes: Notes) -> bytes:
    if encoding:
        data = _decoded_as_told(data, encoding)
    elif wide := _wide_encoding(data):
        notes.assumed.append(f"The text is in {wide}.")
        data = data.decode(wide, "replace").rstrip("\ufffd").encode()
    elif not data.isascii():
        data = _from_eight_bits(data.removeprefix(codecs.BOM_UTF8), names, notes)
    data = data.removeprefix(codecs.BOM_UTF8).rstrip(b"\0\x1a")
    head = data[:_HEAD]
    if len(head) - len(head.translate(None, _CONTROLS)) > 2 + len(head) / 50:
        raise HistoryError(
            "The file is not text, a workbook or Parquet.",
            "Export it as CSV. If it is text, set encoding in [history].",
            "encoding",
        )
    if b"\0" in data:
        data = data.replace(b"\0", b"")
    if not data or data.isspace():
        raise NoTableError("The file is empty.", "Export it again.")
    return data


def _decoded_as_told(data: bytes, encoding: str) -> bytes:
    try:
        return data.decode(encoding).encode()
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise HistoryError(
            f"The text is not in {encoding}.",
            "Correct encoding in [history], or leave it out.",
            "encoding",
            f"line {line}",
        ) from None


def _wide_encoding(data: bytes) -> str | None:
    for encoding, marks in _MARKED.items():
        if data.startswith(marks):
            return encoding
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
    words = [
        unicodedata.normalize("NFC", name).lower() for name in (*names, *_KNOWN_WORDS) if not name.isascii()
    ]

    def words_spelled(encoding: str) -> int:
        head = data[:_HEAD].decode(encoding, "replace").lower()
        return sum(word in head for word in words)

    encoding = max(_LEGACY, key=words_spelled)
    notes.assumed.append(f"The text is in {encoding}.")
    return data.decode(encoding, "replace").encode()
