"""Cells as numbers, whatever the decimal mark. Text is never taken for a number or for zero."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from connectors.history.errors import HistoryError, quoted
from connectors.history.grid import Array, Column, Grid, bytes_of, distinct, floats, matching, offsets_of
from connectors.history.notes import Notes
from connectors.history.options import FileOptions
from connectors.history.series import Flags, Floats
from connectors.history.words import loose

_FIGURES = b"0123456789+-eE.,"
_IS_FOREIGN = bytes(code not in _FIGURES for code in range(256))
_OTHER = {".": ",", ",": "."}
_MARK_NAMES = {".": "point", ",": "comma"}
_VALID = {
    mark: rf"^[-+]?(?:(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    rf"|[1-9]\d{{0,2}}(?:[{group}]\d{{2,3}})*[{group}]\d{{3}}(?:[{mark}]\d*)?)$"
    for mark, group in _OTHER.items()
}
_EITHER = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"
_DRESSED = (
    r"^'?(?P<open>\(?)(?P<sign>[-+]?) ?[$€£]? ?"
    r"(?P<digits>(?:\d{1,3}(?:[ ']\d{3})+(?:[.,]\d*)?|[\d.,]*\d[.,]?)(?:[eE][-+]?\d+)?)"
    r"(?P<close>[-)]?) ?(?P<unit>(?:[\pL%‰°$€£℃][^\s]{0,11}|° [CF]|deg [CF])?)$"
)
_STATES = {
    word: value
    for value, words in {
        1.0: "on true yes open opened running run active enabled ein an wahr ja vrai marche verdadero vero",
        0.0: "off false no closed close stopped stop inactive disabled aus falsch nein faux arret falso",
    }.items()
    for word in words.split()
}
_MOST_WORDS = 1000


@dataclass
class Numbers:
    """`values` is NaN where a cell is empty or is text. `unit` is the one written in the cells."""

    values: Floats
    unit: str = ""


class NumberReader:
    """Reads the columns of one file, which share what they reveal of the decimal mark."""

    def __init__(self, body: Grid, options: FileOptions, notes: Notes) -> None:
        self._body = body
        self._told_mark = options.decimal
        self._states = {loose(word): float(value) for word, value in options.states.items()}
        self._notes = notes
        self._proven: dict[str, bool] = {}

    def read(self, column: Column, label: str, unit: str = "") -> Numbers:
        result = Numbers(np.full(len(column), np.nan) if column.numbers is None else floats(column.numbers))
        text = column.text
        if raw := bytes_of(text):
            has_text = np.diff(offsets_of(text)) > 0
            figures = text
            if raw.translate(None, _FIGURES):
                figures, result.unit = self._undressed(column, _foreign_cells(text, raw), label, unit)
            np.copyto(result.values, self._parse(figures, label), where=has_text)
            result.values[np.isinf(result.values)] = np.nan
            self._read_words(text, has_text & np.isnan(result.values), label, result)
        else:
            result.values[np.isinf(result.values)] = np.nan
        return result

    def _undressed(self, column: Column, foreign: Flags, label: str, unit: str) -> tuple[Array, str]:
        """The cells as bare figures, without signs of other shapes, grouping spaces and the unit."""
        cells, which = distinct(column.text.filter(foreign))
        if not (raw := bytes_of(cells)).isascii():
            if b"\xef\xbc" in raw:  # full-width digits
                cells = pc.utf8_normalize(cells, "NFKC")
            for odd, plain in (("[\u2212\u2010-\u2014]", "-"), (r"\pZ", " "), ("\u2019", "'")):
                cells = pc.replace_substring_regex(cells, odd, plain)
        parts = pc.extract_regex(cells, _DRESSED).flatten()
        opening, sign, digits, closing, units = (part.fill_null("") for part in parts)
        wrapping = pc.binary_join_element_wise(opening, sign, closing, "")
        is_number = matching(digits, ".") & matching(wrapping, r"^(|[-+]|\(\))$")
        has_unit = is_number & matching(units, ".")
        common = ""
        if has_unit.any():
            spellings, kinds = distinct(units)
            counts = np.bincount(kinds[which][has_unit[which]])
            common = spellings[int(counts.argmax())].as_py()
            bare = (column.filled & ~foreign).sum() + (is_number & ~has_unit)[which].sum()
            # A few cells with an ending, among bare numbers, may be in another unit.
            common = common if counts.max() > bare or common == unit else ""
            is_number &= ~has_unit | ((kinds == counts.argmax()) & bool(common))
        if common:
            self._notes.assumed.append(f"The {quoted(common)} in the cells of {quoted(label)} is their unit.")
        if (is_number & matching(closing, ".")).any():
            self._notes.assumed.append(
                f"In {quoted(label)}, brackets or a minus behind make a number negative."
            )
        minus = pc.if_else(matching(wrapping, r"[-(]"), "-", "")
        bare_cells = pc.binary_join_element_wise(minus, pc.replace_substring_regex(digits, "[ ']", ""), "")
        figures = pc.if_else(is_number, bare_cells, "").take(which)
        return pc.replace_with_mask(column.text, pa.array(foreign), figures), common

    def _parse(self, figures: Array, label: str) -> Floats:
        raw = bytes_of(figures)
        present = [mark for mark in _OTHER if mark.encode() in raw]
        marks = [self._told_mark] if self._told_mark else self._marks(figures, present, label)
        if marks == [","] and not self._told_mark:
            self._notes.assumed.append("The decimal mark is a comma.")
        values = _as_floats(figures, raw, marks[0])
        if len(marks) > 1:
            self._notes.warnings.append(f"{quoted(label)} has both decimal points and decimal commas.")
            values = np.where(np.isnan(values), _as_floats(figures, raw, marks[1]), values)
        elif (unread := np.flatnonzero(np.isnan(values) & (np.diff(offsets_of(figures)) > 0))).size:
            # A minus behind is made of figures too, so it was not undressed.
            cells = figures.take(unread)
            if (behind := matching(cells, r"^[\d.,]*\d-$")).any():
                self._notes.assumed.append(
                    f"In {quoted(label)}, brackets or a minus behind make a number negative."
                )
                values[unread[behind]] = -self._parse(pc.ascii_rtrim(cells.filter(behind), "-"), label)
        return values

    def _marks(self, figures: Array, present: list[str], label: str) -> list[str]:
        """The column's own evidence counts first, then the file's, then the custom of its separator."""
        if not present:
            return ["."]
        if len(present) == 1:
            mark = present[0]
            if self._sampled_marks == present or _proves(Column(figures).sample.text, mark):
                return present
            customary = "," if self._body.separator == ";" else "."
            if not self._sampled_marks and mark == customary and not self._is_proven(_OTHER[mark]):
                if self._body.separator != ",":
                    self._notes.assumed.append(
                        f"A {_MARK_NAMES[mark]} before three digits is a decimal mark."
                    )
                return present
        own = [mark for mark in _OTHER if _proves(figures, mark)]
        doubtful = matching(figures, _EITHER)
        if len(own) == 1 or not doubtful.any():
            return own or ["."]
        others = [] if own else self._sampled_marks or [mark for mark in _OTHER if self._is_proven(mark)]
        if len(others) == 1:
            if others != present:
                self._notes.assumed.append(
                    f"In {quoted(label)}, a {_MARK_NAMES[_OTHER[others[0]]]} groups thousands."
                )
            return others
        row = int(doubtful.argmax())
        raise HistoryError(
            f"In {quoted(figures[row].as_py())} the mark may be a decimal mark or may group thousands.",
            'Set decimal = "." or "," in [history].',
            "decimal",
            f"{self._body.place(row)}, column {quoted(label)}"
            if len(figures) == len(self._body)
            else quoted(label),
        )

    @cached_property
    def _sampled_marks(self) -> list[str]:
        cells = pa.concat_arrays([column.sample.text for column in self._body.columns])
        return [mark for mark in _OTHER if _proves(cells, mark)]

    def _is_proven(self, mark: str) -> bool:
        if mark not in self._proven:
            texts = (column.text for column in self._body.columns)
            self._proven[mark] = any(
                mark.encode() in bytes_of(text) and _proves(text, mark) for text in texts
            )
        return self._proven[mark]

    def _read_words(self, text: Array, is_word: Flags, label: str, result: Numbers) -> None:
        if not is_word.any():
            return
        words, which = distinct(text.filter(is_word))
        counts = np.bincount(which)
        # OFF among a thermometer's readings is not zero degrees.
        is_switch = np.isin(result.values[~np.isnan(result.values)][:1000], (-1, 0, 1)).all()
        states = _STATES | self._states if is_switch else self._states
        meanings = np.full(len(words), np.nan)
        for index in np.argsort(-counts, kind="stable")[:_MOST_WORDS]:
            word = words[int(index)].as_py()
            if loose(word[:100]) in states:
                meanings[index] = states[loose(word)]
                self._notes.assumed.append(f"In {quoted(label)}, {quoted(word)} is {meanings[index]:g}.")
        result.values[is_word] = meanings[which]


def _foreign_cells(text: Array, raw: bytes) -> Flags:
    places = np.flatnonzero(np.frombuffer(raw.translate(_IS_FOREIGN), np.bool_))
    foreign = np.zeros(len(text), np.bool_)
    foreign[np.searchsorted(offsets_of(text), places, side="right") - 1] = True
    return foreign


def _proves(text: Array, mark: str) -> bool:
    """Whether some cell is a number with this decimal mark only."""
    valid = text.filter(matching(text, _VALID[mark]))
    return not matching(valid, _VALID[_OTHER[mark]]).all()


def _as_floats(figures: Array, raw: bytes, mark: str) -> Floats:
    if _OTHER[mark].encode() not in raw:
        offsets = offsets_of(figures)
        filled = np.packbits(np.diff(offsets) > 0, bitorder="little")
        buffers = (offsets, raw if mark == "." else raw.replace(b",", b"."), filled)
        try:
            return floats(pa.StringArray.from_buffers(len(figures), *map(pa.py_buffer, buffers)))
        except pa.ArrowInvalid:
            pass
    valid = pc.if_else(matching(figures, _VALID[mark]), figures, None)
    plain = pc.replace_substring(pc.replace_substring(valid, _OTHER[mark], ""), ",", ".")
    return floats(pc.ascii_ltrim(plain, "+"))
