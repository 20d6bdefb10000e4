"""Columns that say which samples can be trusted."""

import re
from collections.abc import Callable, Iterable

import numpy as np

from connectors.history.arrays import distinct
from connectors.history.header import DataTable, Field
from connectors.history.messages import HistoryError, listed, quoted
from connectors.history.options import one_of
from connectors.history.series import Flags
from connectors.history.words import normalised

_IS_GOOD: dict[str, Callable[[int], bool]] = {
    "opc": lambda code: 0 <= code < 2**16 and 192 <= code & 0xFF <= 219,  # the upper byte is the vendor's
    "opc-ua": lambda code: 0 <= code < 2**30,
    "wincc": lambda code: code == 1,
    "wonderware": lambda code: code in (0, 133),  # 133 is the good value in force when the query starts
    "ip21": lambda code: code in (0, 4),
    "ignition": lambda code: 192 <= code <= 255,
}
_CONVENTION_OF_HEADING = {"opcquality": "opc", "qualitydetail": "opc", "statuscode": "opc-ua"}
_SYSTEM_OF_HEADINGS = (
    ("wincc", {"varname", "validity"}),
    ("ignition", {"dataintegrity"}),
    ("ip21", {"iptrendvalue"}),
    ("ip21", {"iptrendqstatus"}),
    ("ip21", {"iptrendqlevel"}),
    ("wonderware", {"tagname", "vvalue"}),
    ("wonderware", {"tagname", "qualitydetail"}),
    ("wonderware", {"tagname", "datetime", "opcquality"}),
)
_BAD = re.compile(
    r"bad|uncertain|suspect|doubt|questionable|invalid|error|fail|fault|timeout|stale|nodata|nogood|not|"
    r"offline|outofserv|scanoff|shutdown|schlecht|unsicher|ungultig|mauvais|^(nok|b|u)$"
)
_GOOD = re.compile(r"good|^(ok|okay|g|valid|normal|gut|gultig|bon|bonne|bueno|buena|buono|noerror)$")
_BOOLEANS = {"true": True, "yes": True, "wahr": True, "false": False, "no": False, "falsch": False}
_NUMBER = re.compile(r"-?[0-9]*[.,]?[0-9]+(?:[eE][-+]?[0-9]+)?")
_MOST_KINDS = 1000

QualityColumn = tuple[Field, str]  # a column of quality, and the word that heads it


def bad_quality_rows(columns: Iterable[QualityColumn], table: DataTable) -> Flags | None:
    """The rows that any column marks as bad. None if quality is ignored, or no column gives it."""
    if table.options.quality == "ignore":
        return None
    known = [rows for field, word in columns if (rows := _bad_rows(field, word, table)) is not None]
    return np.logical_or.reduce(known) if known else None


def _bad_rows(field: Field, word: str, table: DataTable) -> Flags | None:
    """None if the column turns out to say nothing of quality, like a `Status` of Running or Stopped."""
    kinds, which = distinct(field.column.as_text())
    cells: list[str] = kinds.to_pylist() if len(kinds) <= _MOST_KINDS else []
    codes = {cell: code for cell in cells if (code := _code(cell)) is not None}
    verdicts = {cell: _is_good_word(cell, word) for cell in cells if cell and cell not in codes}
    is_measured = any(_NUMBER.fullmatch(cell) for cell in verdicts)
    label = quoted(field.label)
    if is_measured or not (codes or any(verdict is not None for verdict in verdicts.values())):
        if field.column.filled.any():
            table.notes.assume(f"{label} holds no known marks of quality and was not used.")
        return None
    if codes:
        is_good = _convention(field, word, table, list(codes))
        verdicts |= {cell: is_good(code) for cell, code in codes.items()}
    if unknown := [cell for cell, verdict in verdicts.items() if verdict is None]:
        table.notes.warn(f"In {label}, {listed(unknown)} is no known quality and counts as bad.")
    return np.array([bool(cell) and not verdicts[cell] for cell in cells])[which]


def _code(cell: str) -> int | None:
    if re.fullmatch(r"0x[0-9a-f]{1,8}", cell, re.IGNORECASE):
        return int(cell, 16)
    number = float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else 0.5
    return int(number) if number.is_integer() else None


def _is_good_word(cell: str, word: str) -> bool | None:
    key = normalised(cell[:100])
    if key in _BOOLEANS and word not in ("status", "flag"):
        return _BOOLEANS[key] != (word == "questionable")
    if key.startswith("good") or key == "noerror":
        return True
    return False if _BAD.search(key) else True if _GOOD.match(key) else None


def _convention(field: Field, word: str, table: DataTable, codes: list[str]) -> Callable[[int], bool]:
    if word in ("questionable", "good", "isgood", "valid") and set(codes) <= {"0", "1"}:
        return lambda code: bool(code) != (word == "questionable")
    headings = {each.word for each in table.fields}
    system = next((system for system, marks in _SYSTEM_OF_HEADINGS if marks <= headings), None)
    own = _CONVENTION_OF_HEADING.get(word)
    given = table.options.quality
    if own == "opc-ua" and (given or "192" in codes):
        own = None
    convention = own or given or system
    if not convention:
        cause = f"The quality codes ({listed(codes)}) mean different things in different systems."
        place = table.place(int(field.column.filled.argmax()), field)
        raise HistoryError(cause, f"Set quality = {one_of('quality')} in [history].", "quality", place)
    if convention != given:
        table.notes.assume(f"The codes in {quoted(field.label)} follow the convention of {convention}.")
    return _IS_GOOD[convention]
