"""Cells as numbers, whatever the decimal mark. Text is never taken for a number or for zero."""

from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from connectors.history.arrays import (
    Array,
    bytes_of,
    distinct,
    floats,
    has_content,
    in_threads,
    matching,
    offsets_of,
)
from connectors.history.grid import Column
from connectors.history.header import DataTable
from connectors.history.messages import HistoryError, Notes, quoted
from connectors.history.series import Flags, Floats
from connectors.history.words import by_word, normalised

_OTHER = {".": ",", ",": "."}
_MARK_NAMES = {".": "point", ",": "comma"}
_VALID = {
    mark: rf"^[-+]?(?:(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    rf"|[1-9]\d{{0,2}}(?:[{group}]\d{{2,3}})*[{group}]\d{{3}}(?:[{mark}]\d*)?)$"
    for mark, group in _OTHER.items()
}
_AMBIGUOUS = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"
_DECORATED = (
    r"^'?(?P<open>\(?)(?P<sign>[-+]?) ?[$€£]? ?"
    r"(?P<digits>(?:\d{1,3}(?:[ ']\d{3})+(?:[.,]\d*)?|[\d.,]*\d[.,]?)(?:[eE][-+]?\d+)?)"
    r"(?P<close>[-)]?) ?(?P<unit>(?:[\pL%‰°$€£℃][^\s]{0,11}|° [CF]|deg [CF])?)$"
)
_ON = "on true yes open opened running run active enabled ein an wahr ja vrai marche verdadero vero"
_OFF = "off false no closed close stopped stop inactive disabled aus falsch nein faux arret falso"
_STATES = by_word({1.0: _ON, 0.0: _OFF})
_MOST_WORDS, _LONGEST_WORD = 1000, 100
_NEGATIVE = "brackets or a minus behind make a number negative"


@dataclass
class Numbers:
    """`values` is NaN where a cell is empty or is text. `unit` is the one written in the cells."""

    values: Floats
    unit: str = ""


class NumberReader:
    """Reads the columns of one file, which share what they reveal of the decimal mark."""

    def __init__(self, table: DataTable) -> None:
        self._body, self._notes, self._given_mark = table.body, table.notes, table.options.decimal
        self._states = {normalised(word): float(value) for word, value in table.options.states.items()}
        self._customary = "," if table.body.separator == ";" else "."
        self._proven: dict[str, bool] = {}
        cells = pa.concat_arrays([column.sample.text for column in table.body.columns])
        self._sampled_marks = [mark for mark in _OTHER if _proves(cells, mark)]

    def read_each(self, columns: Iterable[tuple[Column, str, str]]) -> Iterator[Numbers]:
        """Takes what `read` takes. Each thread keeps its own notes, so that their order is certain."""

        def read_apart(arguments: tuple[Column, str, str]) -> tuple[Numbers, Notes]:
            reader = copy(self)
            reader._notes = Notes()
            return reader.read(*arguments), reader._notes

        for numbers, notes in in_threads(read_apart, columns):
            self._notes.assumed += notes.assumed
            self._notes.warnings += notes.warnings
            yield numbers

    def read(self, column: Column, label: str, unit: str = "") -> Numbers:
        text = column.text
        if not (raw := bytes_of(text)):
            stored = np.full(len(text), np.nan) if column.numbers is None else floats(column.numbers)
            return Numbers(_finite(stored))
        has_text = has_content(text)
        numerals, is_numeral, own_unit = text, has_text, ""
        if (is_decorated := _decorated_cells(text, raw)).any():
            bare, own_unit = self._undecorated(column, is_decorated, label, unit)
            is_numeral = has_text & ~is_decorated
            if bytes_of(bare):
                numerals = pc.replace_with_mask(text, pa.array(is_decorated), bare)
                raw, is_numeral = bytes_of(numerals), has_content(numerals)
        values = self._parse(numerals, raw, is_numeral, label)
        if column.numbers is not None:
            values = np.where(has_text, values, floats(column.numbers))
        result = Numbers(_finite(values), own_unit)
        self._read_words(text, has_text & np.isnan(values), label, result)
        return result

    def _undecorated(self, column: Column, is_decorated: Flags, label: str, unit: str) -> tuple[Array, str]:
        """Cells such as `(1 200 kg)` as plain numerals such as `-1200`, and the unit that they share."""
        cells, which = distinct(column.text.take(np.flatnonzero(is_decorated)))
        if not (raw := bytes_of(cells)).isascii():
            if b"\xef\xbc" in raw:  # full-width digits
                cells = pc.utf8_normalize(cells, "NFKC")
            for odd, plain in (("[\u2212\u2010-\u2014]", "-"), (r"\pZ", " "), ("\u2019", "'")):
                cells = pc.replace_substring_regex(cells, odd, plain)
        parts = pc.extract_regex(cells, _DECORATED).flatten()
        opening, sign, digits, closing, units = (part.fill_null("") for part in parts)
        wrapping = pc.binary_join_element_wise(opening, sign, closing, "")
        is_number = matching(digits, ".") & matching(wrapping, r"^(|[-+]|\(\))$")
        has_unit = is_number & matching(units, ".")
        common = ""
        if has_unit.any():
            spellings, kinds = distinct(units)
            counts = np.bincount(kinds[which][has_unit[which]])
            common = spellings[int(counts.argmax())].as_py()
            bare = (column.filled & ~is_decorated).sum() + (is_number & ~has_unit)[which].sum()
            # Among bare numbers, an ending may be another unit or a multiplier.
            is_usual = counts.max() > bare and not (bare and common in ("k", "K", "M", "m"))
            common = common if is_usual or common == unit else ""
            is_number &= ~has_unit | ((kinds == counts.argmax()) & bool(common))
        if common:
            self._notes.assume(f"The {quoted(common)} in the cells of {quoted(label)} is their unit.")
        if (is_number & matching(closing, ".")).any():
            self._notes.assume(f"In {quoted(label)}, {_NEGATIVE}.")
        minus = pc.if_else(matching(wrapping, r"[-(]"), "-", "")
        bare_cells = pc.binary_join_element_wise(minus, pc.replace_substring_regex(digits, "[ ']", ""), "")
        return pc.if_else(is_number, bare_cells, "").take(which), common

    def _parse(self, numerals: Array, raw: bytes, is_numeral: Flags, label: str) -> Floats:
        present = [mark for mark in _OTHER if mark.encode() in raw]
        marks = [self._given_mark] if self._given_mark else self._decimal_marks(numerals, present, label)
        if marks == [","] and not self._given_mark:
            self._notes.assume("The decimal mark is a comma.")
        values = _as_floats(numerals, raw, is_numeral, marks[0])
        if len(marks) > 1:
            self._notes.warn(f"{quoted(label)} has both decimal points and decimal commas.")
            values = np.where(np.isnan(values), _as_floats(numerals, raw, is_numeral, marks[1]), values)
        elif (unread := np.flatnonzero(np.isnan(values) & is_numeral)).size:
            # A minus behind a number does not make its cell count as decorated.
            cells = numerals.take(unread)
            if (behind := matching(cells, r"^[\d.,]*\d-$")).any():
                self._notes.assume(f"In {quoted(label)}, {_NEGATIVE}.")
                sizes = pc.ascii_rtrim(cells.filter(behind), "-")
                values[unread[behind]] = -self._parse(sizes, bytes_of(sizes), behind[behind], label)
        return values

    def _decimal_marks(self, numerals: Array, present: list[str], label: str) -> list[str]:
        """The decimal marks, by the column's own evidence, then the file's, then its separator's custom."""
        if not present:
            return ["."]
        if len(present) == 1:
            mark = present[0]
            if self._sampled_marks == present or _proves(Column(numerals).sample.text, mark):
                return present
            if not self._sampled_marks and mark == self._customary and not self._is_proven(_OTHER[mark]):
                if self._body.separator != ",":
                    self._notes.assume(f"A {_MARK_NAMES[mark]} before three digits is a decimal mark.")
                return present
        own = [mark for mark in _OTHER if _proves(numerals, mark)]
        is_ambiguous = matching(numerals, _AMBIGUOUS)
        if not is_ambiguous.any():
            return own or ["."]
        shown = own or self._sampled_marks or [mark for mark in _OTHER if self._is_proven(mark)]
        are_all_ambiguous = is_ambiguous.sum() == has_content(numerals).sum()
        if not shown and present == ["."] and are_all_ambiguous and not self._has_dotted_dates():
            self._notes.assume("A point before three digits is a decimal mark.")
            return present
        if len(shown) == 1:
            group = _OTHER[shown[0]]
            is_ambiguous &= matching(numerals, f"[{group}]")
            if not is_ambiguous.any() or matching(numerals, f"[{group}].*[.,]").any():
                return shown
            # One number typed by hand must not make a whole column a thousand times larger.
            may_be_decimal = group == self._customary and (bool(own) or self._body.separator in (",", ";"))
            if not may_be_decimal and group not in self._sampled_marks:
                self._notes.assume(f"In {quoted(label)}, a {_MARK_NAMES[group]} groups thousands.")
                return shown
        row = int(is_ambiguous.argmax())
        place = f"{self._body.place(row)}, column " if len(numerals) == len(self._body) else ""
        cause = f"In {quoted(numerals[row].as_py())} the mark may be a decimal mark or may group thousands."
        raise HistoryError(cause, 'Set decimal = "." or "," in [history].', "decimal", place + quoted(label))

    def _has_dotted_dates(self) -> bool:
        """Where dates are written with points, so are thousands."""
        return any(matching(column.sample.text, r"^\d+\.\d+\.\d").any() for column in self._body.columns)

    def _is_proven(self, mark: str) -> bool:
        if mark not in self._proven:
            texts = (column.text for column in self._body.columns)
            self._proven[mark] = any(mark.encode() in bytes_of(t) and _proves(t, mark) for t in texts)
        return self._proven[mark]

    def _read_words(self, text: Array, is_word: Flags, label: str, result: Numbers) -> None:
        if not is_word.any():
            return
        words, which = distinct(text.take(np.flatnonzero(is_word)))
        counts = np.bincount(which)
        # OFF among a thermometer's readings is not zero degrees.
        is_switch = not (result.values > 1).any() and np.isin(np.nan_to_num(result.values), (-1, 0, 1)).all()
        states = _STATES | self._states if is_switch else self._states
        meanings = np.full(len(words), np.nan)
        for index in np.argsort(-counts, kind="stable")[:_MOST_WORDS]:
            word = words[int(index)].as_py()
            if len(word) <= _LONGEST_WORD and (key := normalised(word)) in states:
                meanings[index] = states[key]
                self._notes.assume(f"In {quoted(label)}, {quoted(word)} is {meanings[index]:g}.")
        result.values[is_word] = meanings[which]


def _finite(values: Floats) -> Floats:
    values[np.isinf(values)] = np.nan
    return values


def _decorated_cells(text: Array, raw: bytes) -> Flags:
    """Those with more than digits, signs, marks and an exponent."""
    codes = np.frombuffer(raw, np.uint8)
    is_odd = codes - np.uint8(ord("+")) > ord("9") - ord("+")  # what is below the plus wraps round
    places = np.flatnonzero(is_odd | (codes == ord("/")) if b"/" in raw else is_odd)
    places = places[(codes[places] != ord("e")) & (codes[places] != ord("E"))]
    is_decorated = np.zeros(len(text), np.bool_)
    is_decorated[np.searchsorted(offsets_of(text), places.astype(np.int32), side="right") - 1] = True
    return is_decorated


def _proves(text: Array, mark: str) -> bool:
    """Whether some cell is a number with this decimal mark only."""
    valid = text.filter(matching(text, _VALID[mark]))
    return not matching(valid, _VALID[_OTHER[mark]]).all()


def _as_floats(numerals: Array, raw: bytes, is_numeral: Flags, mark: str) -> Floats:
    if _OTHER[mark].encode() not in raw:
        codes = np.frombuffer(raw, np.uint8)
        if mark == ",":
            shifts = (codes == ord(",")).view(np.uint8)
            shifts *= ord(".") - ord(",")
            codes = np.add(codes, shifts, out=shifts)
        buffers = (offsets_of(numerals), codes, np.packbits(is_numeral, bitorder="little"))
        try:
            return floats(pa.StringArray.from_buffers(len(numerals), *map(pa.py_buffer, buffers)))
        except pa.ArrowInvalid:
            pass
    is_valid = matching(numerals, _VALID[mark])
    plain = pc.replace_substring(pc.replace_substring(numerals.filter(is_valid), _OTHER[mark], ""), ",", ".")
    values = np.full(len(numerals), np.nan)
    values[is_valid] = floats(pc.ascii_ltrim(plain, "+"))
    return values
