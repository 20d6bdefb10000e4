"""Where the table starts, and what its columns are called."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate

from connectors.history.grid import CellGrid, Column
from connectors.history.messages import HistoryError, NoTableError, Notes, counted, quoted
from connectors.history.names import VariableNames, split_unit
from connectors.history.options import FileOptions
from connectors.history.words import ROLES, SECONDS_PER, is_number, is_reading, is_time, is_unit, normalised

HEAD_ROWS = 500
_HEAD_CELLS = 100_000
_ROWS_ABOVE = 3
_ENOUGH_DATA_ROWS = 20
_ROLE_WORDS = {word for word, role in ROLES.items() if role != "tag"}

_OFTEN_REPEATED = ("time", "timestamp", "date", "datetime", "value", "quality", "status")

Row = list[str]


@dataclass(frozen=True, eq=False)
class Field:
    """A column below its heading. `word` is the normalised form of what it says it holds, such as "value"."""

    index: int
    name: str
    other_names: tuple[str, ...]
    word: str
    unit: str
    column: Column

    @property
    def role(self) -> str | None:
        """Time, tag, value, quality or unit, if its heading says so."""
        return ROLES.get(self.word)

    @property
    def position(self) -> str:
        return f"column {self.index + 1}"

    @property
    def label(self) -> str:
        return self.name or self.position

    @cached_property
    def holds_times(self) -> bool:
        """Whether its cells are dates or times of day, as text or in a stored time type."""
        cells = self.column.sample.cells()
        least = 0.2 if self.role == "time" else 0.5
        return bool(self.column.clock) or sum(map(is_time, cells)) >= least * len(cells) > 0

    @property
    def unit_seconds(self) -> float | None:
        """The seconds in the unit that a heading such as `t (min)`, `time_h` or `Hours` gives."""
        last_word = re.split(r"[\s_/.,-]+|(?<=[a-z])(?=[A-Z])", self.name)[-1]
        return SECONDS_PER.get(normalised(self.unit)) or SECONDS_PER.get(last_word.lower())


@dataclass(frozen=True, eq=False)
class DataTable:
    """A table being read, with the `names` that are looked for in it and the `notes` that are taken.

    `header` holds the cells of the main header row, of which a text file has `header_width`.
    """

    fields: list[Field]
    body: CellGrid
    header: Row
    header_width: int
    names: VariableNames
    options: FileOptions
    notes: Notes

    def place(self, row: int, field: Field) -> str:
        return f"{self.body.place(row)}, column {quoted(field.name) if field.name else field.index + 1}"


def word_of(heading: str) -> str:
    """Spreadsheets and pandas number a repeated heading, as in `Quality.1`."""
    word = normalised(split_unit(heading)[0])
    return stem if (stem := word.rstrip("0123456789")) in _OFTEN_REPEATED else word


def find_table(grid: CellGrid, names: VariableNames, options: FileOptions, notes: Notes) -> DataTable:
    """The header is searched for, unless the options give its row, counted from 1."""
    if not len(grid) or not grid.columns:
        raise _no_data()
    table = partial(DataTable, names=names, options=options, notes=notes)
    header_row = options.header_row
    if grid.names:
        return table(_fields(grid, grid.names, [], []), grid, grid.names, len(grid.names))
    depth = max(30, min(HEAD_ROWS, _HEAD_CELLS // len(grid.columns)))
    given = None if header_row is None else int(grid.lines.searchsorted(header_row))
    if given is not None and given >= len(grid):
        raise NoTableError(f"There is no row {header_row}.", "Correct header_row in [history].", "header_row")
    top = max(0, (given or 0) - _ROWS_ABOVE)
    rows = grid[top : top + depth].rows()
    main = _header_row(rows, names) if given is None else given - top
    start = _first_data_row(rows, 0 if main is None else main + 1)
    if start is None:
        raise _no_data()
    body = grid[top + start :]
    if main is None:
        notes.assume("The table has no header.")
        return table(_fields(body, [""] * len(grid.columns), [], []), body, [], len(grid.columns))
    header = [re.sub(r"^(#|//|%)\s*(?=\w)", "", rows[main][0]), *rows[main][1:]]
    above = [row for row in rows[max(0, main - _ROWS_ABOVE) : main][::-1] if any(row)]
    below = [row for row in rows[main + 1 : start] if any(row)]
    if below or any(map(any, rows[:main])):
        more = f", with {counted(len(below), 'more header row')} below it" if below else ""
        notes.assume(f"The names of the columns are in {grid.place(top + main)}{more}.")
    width = len(header) if grid.widths is None else int(grid.widths[top + main])
    return table(_fields(body, header, above, below), body, header, width)


def _no_data() -> HistoryError:
    remedy = f"Export the file again. If the table starts below row {HEAD_ROWS}, set header_row in [history]."
    return NoTableError("No rows of data were found below a header.", remedy)


def _header_row(rows: list[Row], names: VariableNames) -> int | None:
    """The row of words that names the most variables. Of equals, the one nearest the first data."""
    best, best_rank, has_data_passed = None, (0, False, 0), False
    plain_rows = 0
    for index, row in enumerate(rows):
        cells = [cell for cell in row if cell]
        numbers = [cell for cell in cells if is_number(cell)]
        words = [cell for cell in cells if not is_number(cell)]
        has_time = any(map(is_time, words))
        plain_rows = plain_rows + 1 if numbers and (has_time or not words) else 0
        if plain_rows > _ENOUGH_DATA_ROWS and best_rank[0] > 1:
            break
        hits = sum(names.knows(cell.lstrip("#% ")) for cell in set(words))
        named_numbers = sum(map(names.knows_exactly, numbers)) if words and not has_time else 0
        hits += named_numbers
        if not words or (has_time and hits < 2) or len(numbers) - named_numbers > len(cells) / 2:
            has_data_passed |= len(cells) > 1 and (best is not None or index == 0 or has_time)
            continue
        kinds = {word_of(cell.lstrip("#% ")) for cell in words}
        roles = set(map(ROLES.get, kinds))
        has_time_heading = "time" in roles or "t" in kinds
        score = 2 * hits + 3 * ({"tag", "value"} <= roles) + has_time_heading - (len(numbers) > named_numbers)
        rank = (score, not all(is_unit(_unbracketed(cell)) for cell in words), len(cells))
        if has_data_passed and (score <= 0 or rank <= best_rank):
            continue
        if rank >= best_rank and _first_data_row(rows[index + 1 : index + 30], 0) is not None:
            best, best_rank, has_data_passed = index, rank, False
        elif best is None and score > 0:
            best, best_rank = index, rank
    return best


def _first_data_row(rows: list[Row], start: int) -> int | None:
    """Rows such as `Number of values: 80` still belong to the header, where the data have dates."""
    later = [row for row in rows[start:] if any(row)][:30]
    columns = zip(*later, strict=True)
    dated = [index for index, cells in enumerate(columns) if sum(map(is_time, cells)) > len(later) / 2]
    for index in range(start, len(rows)):
        row = rows[index]
        if any(is_time(row[column]) for column in dated):
            return index
        is_labelled = any(row[column] and not row[column][0].isdigit() for column in dated)
        readings = {cell for cell in row if is_reading(cell) or is_time(cell)}
        if readings and not is_labelled and not (readings == {"1"} and _is_unit_row(row)):
            return index
    return None


def _role(cell: str) -> str | None:
    return ROLES.get(normalised(cell))


def _unbracketed(cell: str) -> str:
    return cell[1:-1].strip() if cell[:1] + cell[-1:] in ("()", "[]") else cell


def _is_unit_row(row: Row) -> bool:
    if any(_role(cell) == "value" for cell in row):
        return False
    cells = [cell for cell in row if cell and cell != "-" and word_of(cell) not in _ROLE_WORDS]
    units = sum(is_unit(cell) or cell in SECONDS_PER or cell != _unbracketed(cell) for cell in cells)
    return _role(row[0]) == "unit" or 2 * units >= len(cells) > 0


def _filled_rightwards(row: Row) -> Row:
    """A merged cell is saved in the first of its columns."""
    filled: Iterator[str] = accumulate(row, lambda left, cell: cell or left)
    return list(filled)


def _fields(body: CellGrid, header: Row, above: Sequence[Row], below: Sequence[Row]) -> list[Field]:
    around = (*below, *above)
    units = next((row for row in around if _is_unit_row(row) and sum(map(bool, row)) > (row in above)), None)
    others = [row for row in around if row is not units]
    named = [index for index, cell in enumerate(header) if cell and word_of(cell) not in _ROLE_WORDS]
    # A row that says something different of every column, such as a description, names them too.
    full = [row for row in others if len({row[index] for index in named} - {""}) == len(named)]
    pairs = [(_filled_rightwards(header), row) for row in below[:1] if row is not units]
    pairs += [(_filled_rightwards(row), header) for row in above[:1] if row is not units]
    fields = []
    for index, column in enumerate(body.columns):
        name = header[index] or next((row[index] for row in below if split_unit(row[index])[0] == "t"), "")
        stacked = [name, *(row[index] for row in below), *(row[index] for row in above[:1] if not name)]
        word = next((word_of(cell) for cell in stacked if word_of(cell) in _ROLE_WORDS), word_of(name))
        aliases = [row[index] for row in full if word_of(row[index]) not in _ROLE_WORDS]
        aliases += [f"{top[index]} {bottom[index]}" for top, bottom in pairs if top[index] and bottom[index]]
        if not name and ROLES.get(word) in ("time", "unit"):
            name = next(cell for cell in stacked if word_of(cell) == word)
        stated = (split_unit(cell)[1] for cell in stacked if word_of(cell) == word)
        unit = split_unit(name)[1] or next(stated, "")
        if not unit and units and normalised(units[index]) and _role(units[index]) != "unit":
            unit = _unbracketed(units[index])
        fields.append(Field(index, name, tuple(filter(None, aliases)), word, unit, column))
    return fields
