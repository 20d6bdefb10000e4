"""Rows that are broken, and rows that are not data at all."""

import re
from collections.abc import Sequence

import numpy as np

from connectors.history.arrays import bytes_of, matching
from connectors.history.grid import CellGrid
from connectors.history.header import DataTable
from connectors.history.messages import HistoryError, counted, quoted
from connectors.history.series import Flags, Floats, Indices
from connectors.history.words import normalised

_SUMMARY = (
    r"(?i)^(grand |sub)?(totals?|totale|totaal|sum|summe|somme|suma|gesamt\w*|ergebnis|average|avg|"
    r"mean|median|mittelwert|moyenne|promedio|count|std\.? ?dev|min|max|minimum|maximum)( .*|[:.])?$"
)
_COMMENT = r"^(#($|[^A-Z#]|[A-Z][a-z])|##+[^#]|//)"
PI_CUT_SHORT = "Resize to show all values"
CUT_SHORT_WARNING = f"The export is cut short: PI DataLink wrote {quoted(PI_CUT_SHORT)}."
_MOST_INSPECTED = 2000


def broken_rows(table: DataTable) -> Flags:
    """Lines of text whose cells cannot be assigned to columns with confidence."""
    body, width, notes = table.body, table.header_width, table.notes
    broken = np.zeros(len(body), np.bool_)
    if body.widths is None:
        return broken
    named = max((field.index + 1 for field in table.fields if field.name), default=width)
    longer = np.flatnonzero(body.widths > width)
    # PI names a tag above its times, so the last column of values has no heading.
    is_pair = named == width < len(table.fields) and table.fields[named - 1].holds_times
    for column in body.columns[named + is_pair :]:
        broken[longer] |= matching(column[longer].text, r"^[-+]?[\d.,]*\d")
    if broken.any():
        broken[longer] &= ~matching(body.columns[0][longer].text, _COMMENT)
    filled = body.widths > 1
    shorter = filled & (body.widths < named)
    if body.separator == " ":
        broken |= shorter & matching(body.columns[0].text, r"^[-+.\d]")
    if broken.sum() > max(1, 0.02 * filled.sum()) or (broken.any() and broken.sum() == filled.sum()):
        row = int(broken.argmax())
        raise HistoryError(
            f"The row has {body.widths[row]} cells but the header has {width}, so they cannot be told apart. "
            "A decimal comma or a name may hold the separator.",
            "Export with another separator or with quotes, or set separator or header_row in [history].",
            "separator",
            body.place(row),
        )
    if broken.any():
        notes.drop(f"{_rows(body, broken)} did not have the header's number of cells.")
    if _is_cut_off(body):
        notes.warn(
            f"The file ends in the middle of {body.place(-1)}, which was dropped. It may be cut short."
        )
        broken[-1] = True
    shorter &= ~broken & matching(body.columns[0].text, r"^\d") if shorter.any() else False
    if shorter.any():
        notes.assume(
            f"{_rows(body, shorter)} had fewer cells than the header: the last ones are taken as empty."
        )
    return broken


def _rows(body: CellGrid, marked: Flags) -> str:
    first = body.place(int(marked.argmax()))
    return f"{counted(int(marked.sum()), 'row')} ({'from ' if marked.sum() > 1 else ''}{first})"


def _is_cut_off(body: CellGrid) -> bool:
    if not body.ends_abruptly or body.widths is None or len(body) < 2:
        return False
    *earlier, last = body[-30:].rows()
    width = int(body.widths[-1])
    if width < body.widths[-30:-1].min():
        return re.sub(r"\d+", "0", last[0])[:1] == re.sub(r"\d+", "0", earlier[-1][0])[:1] and any(last)
    # A number that is cut has fewer decimals than those above it, which all have the same.
    decimals = [re.fullmatch(r"-?\d+[.,]?(\d*)", row[width - 1]) for row in (*earlier, last)]
    *usual, final = (len(match[1]) if match else -1 for match in decimals)
    return len(usual) >= 10 and len(set(usual)) == 1 and 0 <= final < usual[0] - 1


def data_rows(table: DataTable, has_time: Flags | None, has_number: Flags) -> Flags:
    """Leaves out blank rows, repeated headers, comments, footers and totals."""
    body = table.body
    untimed = np.arange(len(body)) if has_time is None else np.flatnonzero(~has_time)
    is_data = np.ones(len(body), np.bool_)
    if not len(untimed):
        return is_data
    rest = body if has_time is None else body[untimed]
    is_filled = np.logical_or.reduce([column.filled for column in rest.columns])
    is_summary = np.zeros(len(rest), np.bool_)
    for column in rest.columns:
        if re.search(rb"[A-DF-Za-df-z]", bytes_of(column.text)):
            is_summary |= matching(column.text, _SUMMARY)
    if has_time is None:  # above the last rows, "max" is the name of a case
        is_summary &= np.logical_and.accumulate((is_summary | ~has_number)[::-1])[::-1]
        labels = [cell for row in body[np.flatnonzero(is_summary)[:20]].rows() for cell in row]
        totals = [cell for cell in labels if normalised(cell)[:3] not in ("min", "max")]
        is_summary &= any(re.match(_SUMMARY, cell) for cell in totals)
    is_comment = matching(rest.columns[0].text, _COMMENT)
    has_content = has_number[untimed]
    if has_time is None and len(rest.columns) > 1:  # a row whose every reading failed
        named = [field.column.filled for field in table.fields if field.name]
        is_full = np.logical_and.reduce(named or [is_filled])
        if table.header:
            is_full &= ~matching(rest.columns[0].text, f"^{re.escape(table.header[0])}$")
        has_content |= is_full & (np.cumsum(has_content[::-1])[::-1] > 0)
    is_data[untimed] = has_content & ~is_summary & ~is_comment
    _check_one_table(table, untimed[is_filled & ~has_number[untimed] & ~is_comment], is_data & has_number)
    skipped = np.zeros(len(body), np.bool_)
    skipped[untimed] = is_filled & ~is_data[untimed]
    if skipped.any():
        table.notes.drop(f"{_rows(body, skipped)} held a heading, a comment or a total, and no data.")
    return is_data


def _check_one_table(table: DataTable, text_rows: Indices, has_values: Flags) -> None:
    """Below another header, the same columns hold other tags."""
    last_values = len(has_values) - 1 - int(has_values[::-1].argmax())
    header = [normalised(cell) for cell in table.header]
    names = table.names
    is_wide = any(map(names.knows, table.header))

    def is_heading(cell: str) -> bool:
        return normalised(cell) in header or (is_wide and names.knows_exactly(cell))

    text_rows = text_rows[:_MOST_INSPECTED]
    for row, cells in zip(text_rows, table.body[text_rows].rows(), strict=True):
        if PI_CUT_SHORT in cells:
            table.notes.warn(CUT_SHORT_WARNING)
        if row > last_values or not header:
            continue
        filled = [index for index, cell in enumerate(cells) if cell]
        changed = [index for index in filled if normalised(cells[index].lstrip("# ")) != header[index]]
        moved = [index for index in changed if is_heading(cells[index])]
        renamed = [index for index in changed if changed != filled and names.knows(table.header[index])]
        if moved or renamed:
            cause = f"A second table starts here, with the heading {quoted(cells[(moved or renamed)[0]])}."
            remedy = "Save each table in a file of its own."
            raise HistoryError(cause, remedy, place=table.body.place(int(row)))


def is_unlabelled_total(columns: Sequence[Floats]) -> bool:
    """Whether the last of these values is the sum of those above it, in every column."""
    return len(columns[0]) > 3 and all(
        values[-1] != 0 and np.isclose(np.nansum(values[:-1]), values[-1], rtol=1e-6, atol=0)
        for values in columns
    )
