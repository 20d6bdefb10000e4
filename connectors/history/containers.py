"""A file's bytes, unpacked, and what kind of file they are. The extension is never consulted."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any, Literal

from connectors.history.messages import HistoryError, damaged, listed, too_large

Kind = Literal["text", "xlsx", "xls", "parquet"]

MOST_BYTES = 4 * 2**30
# Real exports shrink by less than this. A small file may expand by more.
MOST_EXPANSION = 200
FREE_EXPANSION = 2**26
_DAMAGED = (OSError, EOFError, RuntimeError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"\xfd7zXZ\0": lzma}
_PACKERS |= {b"BZh%d" % level: bz2 for level in range(1, 10)}
_NOT_TABLES = (b"<?xml", b"<html", b"<!doctype", b"<table", b"%pdf", b'{"', b"[{", b"sqlite format")
_SAVE_AS = "Save the table as CSV or XLSX."


def load(path: Path) -> tuple[Kind, bytes]:
    try:
        if path.is_dir():
            raise HistoryError("This is a folder.", "Name a file in it.")
        if path.stat().st_size > MOST_BYTES:
            raise too_large("The file's size", f"{MOST_BYTES >> 30} GiB")
        with path.open("rb") as stream:
            data = stream.read() if path.is_file() else _read_within(stream, MOST_BYTES)
    except OSError as error:
        cause = f"The file cannot be read: {error.strerror}."
        raise HistoryError(cause, "Check its name and rights.") from None
    try:
        data = _unpacked(data)
        return _kind(data), data
    except _DAMAGED as error:
        raise damaged("compressed file or workbook", error) from None


def _most_unpacked(packed: bytes) -> int:
    return min(MOST_BYTES, max(FREE_EXPANSION, MOST_EXPANSION * len(packed)))


def _past_unpacked_limit(most: int) -> HistoryError:
    return too_large("The unpacked size", f"{most >> 20:,} MiB for a file of this size")


def _read_within(stream: IO[bytes], most: int) -> bytes:
    whole = io.BytesIO()
    while piece := stream.read(2**22):
        if whole.write(piece) and whole.tell() > most:
            raise _past_unpacked_limit(most)
    return whole.getvalue()


def _unpacked(data: bytes) -> bytes:
    for magic, packer in _PACKERS.items():
        if data.startswith(magic):
            with packer.open(io.BytesIO(data)) as stream:
                return _read_within(stream, _most_unpacked(data))
    if not data.startswith(b"PK\x03\x04"):
        return data
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        if "[Content_Types].xml" in names or "mimetype" in names:
            return data
        if len(names) != 1:
            cause = f"The archive holds {listed(names) or 'no file'}."
            raise HistoryError(cause, "Unpack it and name one file.")
        with archive.open(names[0]) as stream:
            return _read_within(stream, _most_unpacked(data))


def _kind(data: bytes) -> Kind:
    if data.startswith(b"PAR1") and (data.endswith(b"PAR1") or b"\0" in data[:256]):
        return "parquet"
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        return "xls"
    if data.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > _most_unpacked(data):
                raise _past_unpacked_limit(_most_unpacked(data))
            if "xl/workbook.xml" not in archive.namelist():
                raise HistoryError("This document is not an XLSX workbook.", _SAVE_AS)
        return "xlsx"
    if data[:200].lstrip(b"\xef\xbb\xbf \r\n\t").lower().startswith(_NOT_TABLES):
        raise HistoryError("This is a web page, XML, JSON, PDF or a database, and not a table.", _SAVE_AS)
    return "text"
