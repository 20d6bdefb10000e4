"""The sheets of an Excel workbook, with the values that Excel last calculated."""

import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa
from python_calamine import CalamineWorkbook, PasswordError, SheetTypeEnum, SheetVisibleEnum

from connectors.history.arrays import trimmed
from connectors.history.grid import CellGrid, Column, check_size
from connectors.history.messages import HistoryError, Progress, damaged, listed, quoted
from connectors.history.words import UNCALCULATED

MOST_SHEET_CELLS = 60_000_000
_REFERENCE = re.compile(rb'\br=["\']([A-Z]{1,3})(\d+)')
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c\s[^>]*?\br=["\']([A-Z]+)(\d+)[^>]*(?<!/)>')
_ERROR_CELL = re.compile(rb'<c( [^>]*\bt="e"[^>]*)>(?:<f[^>]*/>|<f[^>]*>[^<]*</f>)?<v>([^<]*)')
_FORMULA_CELL = re.compile(rb"<c( [^>]*)><f(?:[^>]*/>|[^>]*>[^<]*</f>)(?:<v>([^<]*))?")


class Workbook:
    def __init__(self, data: bytes, is_xlsx: bool) -> None:
        with _explained():
            self._book = CalamineWorkbook.from_filelike(io.BytesIO(data))
            self._archive = zipfile.ZipFile(io.BytesIO(data)) if is_xlsx else None
            self._settings = self._archive.read("xl/workbook.xml") if self._archive else b""

    def sheets(self, chosen: str | int | None) -> list[str]:
        """The chosen sheet, or else those that the user can see."""
        sheets = [sheet for sheet in self._book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        names = [sheet.name for sheet in sheets]
        if chosen in (None, ""):
            return [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible] or names
        key = str(chosen).strip().casefold()
        found = [name for name in names if name.strip().casefold() == key]
        found += [name for number, name in enumerate(names, 1) if str(number) == key]
        if not found:
            remedy = f"Set sheet in [history] to one of {listed(names)}."
            raise HistoryError(f"There is no sheet {quoted(chosen)}.", remedy, "sheet")
        return found[:1]

    def grid(self, name: str, progress: Progress) -> CellGrid:
        with _explained():
            xml = self._xml(name)
            _check_extent(xml)
            progress(0.2)
            rows = self._book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for row, column, text in self._failures(xml):
                rows += [[] for _ in range(row + 1 - len(rows))]
                rows[row] += [""] * (column + 1 - len(rows[row]))
                rows[row][column] = text
        width = max(map(len, rows), default=0)
        columns = []
        for index in range(width):
            progress(0.6 + 0.4 * index / width)
            columns.append(_column([row[index] if index < len(row) else "" for row in rows]))
        from_1904 = bool(re.search(rb'date1904="(1|true)"', self._settings))
        return CellGrid(columns, np.arange(1, len(rows) + 1), counts_from_1904=from_1904)

    def _xml(self, name: str) -> bytes:
        if not self._archive:
            return b""
        sheets = ElementTree.fromstring(self._settings).iterfind(".//{*}sheet")
        sheet = next(each for each in sheets if each.get("name") == name)
        link = next(value for key, value in sheet.items() if key.endswith("}id"))
        links = ElementTree.fromstring(self._archive.read("xl/_rels/workbook.xml.rels"))
        target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
        return self._archive.read(target[1:] if target.startswith("/") else f"xl/{target}")

    def _failures(self, xml: bytes) -> Iterator[tuple[int, int, str]]:
        """Errors, and formulas without a value. Calamine returns both as empty cells."""
        cells = _ERROR_CELL.findall(xml) if b't="e"' in xml else []
        formulas = _FORMULA_CELL.findall(xml) if b"<f" in xml else []
        # Some libraries store 0 for every formula, and ask Excel to calculate on opening.
        are_stubs = b"fullCalcOnLoad" in self._settings and all(value == b"0" for _, value in formulas)
        for attributes, value in formulas:
            if are_stubs or (not value and b't="str"' not in attributes):
                cells.append((attributes, UNCALCULATED.encode()))
        for attributes, text in cells:
            if reference := _REFERENCE.search(attributes):
                yield int(reference[2]) - 1, _column_number(reference[1]) - 1, text.decode()


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except PasswordError:
        raise HistoryError("The workbook has a password.", "Save a copy without it.") from None
    except (HistoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in calamine's Rust is not an Exception
        raise damaged("workbook", error) from None


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))


def _check_extent(xml: bytes) -> None:
    """Calamine allocates the whole rectangle, which one far cell makes larger than any memory."""
    rows, columns = 0, 0
    for start in range(0, len(xml), 2**22):
        if cells := _FILLED_CELL.findall(xml, start, start + 2**22 + 200):
            letters, numbers = map(set, zip(*cells, strict=True))
            rows, columns = max(rows, *map(int, numbers)), max(columns, *map(_column_number, letters))
            check_size(rows, columns, MOST_SHEET_CELLS)


def _column(cells: Sequence[object]) -> Column:
    numbers = [cell if type(cell) in (float, int) else None for cell in cells]
    texts = [_text(cell) if number is None else "" for cell, number in zip(cells, numbers, strict=True)]
    return Column(trimmed(pa.array(texts, pa.string())), pa.array(numbers, pa.float64()))


def _text(cell: object) -> str:
    if isinstance(cell, timedelta):
        hours, rest = divmod(round(cell.total_seconds(), 3), 3600)
        return f"{hours:.0f}:{rest // 60:02.0f}:{rest % 60:06.3f}"
    return str(cell)
