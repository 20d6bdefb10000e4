"""A table in which each row names its tag."""

from collections import defaultdict

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from connectors.history.errors import HistoryError, NoTableError, listed, quoted
from connectors.history.grid import Array, Column, distinct, flags, matching
from connectors.history.header import DataTable, Field
from connectors.history.names import LONGEST_NAME, Names, split_unit
from connectors.history.notes import Notes
from connectors.history.options import FileOptions
from connectors.history.quality import doubtful_rows
from connectors.history.series import Indices
from connectors.history.threads import in_threads
from connectors.history.time_columns import TimeSource
from connectors.history.tracks import Bundle, FileLayout, Track
from connectors.history.words import (
    QUALITY_WORDS,
    TAG_WORDS,
    TIME_WORDS,
    UNIT_WORDS,
    VALUE_WORDS,
    is_number,
    loose,
)

MOST_TAGS = 100_000


def tag_field(fields: list[Field], names: Names, is_told: bool) -> Field | None:
    """The column that names a tag in each row, if the table is long."""
    has_values = any(field.word in VALUE_WORDS for field in fields)
    is_wide = any(
        names.knows(field.name)
        for field in fields
        if field.word not in (*TAG_WORDS, *VALUE_WORDS, *QUALITY_WORDS)
    )
    if is_wide and not has_values and not is_told:
        return None

    def hits(field: Field) -> int:
        if field.word not in TAG_WORDS and all(map(is_number, field.column.sample.cells())):
            return 0
        cells = field.column.sample if field.word in TAG_WORDS and is_alone else field.column
        return sum(map(names.knows, pc.unique(cells.as_text())[:MOST_TAGS].to_pylist()))

    named = sorted(
        (field for field in fields if field.word in TAG_WORDS), key=lambda field: TAG_WORDS.index(field.word)
    )
    is_alone = len(named) == 1
    others = [
        field for field in fields if field.word not in (*TAG_WORDS, *VALUE_WORDS, *UNIT_WORDS, *QUALITY_WORDS)
    ]
    best = max(named + others, key=hits, default=None)
    if best is not None and hits(best):
        return best
    if named and (is_told or (has_values and not is_wide)):
        return named[0]
    if is_told:
        raise HistoryError(
            "No column holds the names of the tags.", "Head it Tag, or correct layout in [history].", "layout"
        )
    return None


def lay_out_long(
    table: DataTable,
    tags: Field,
    fields: list[Field],
    source: TimeSource,
    names: Names,
    options: FileOptions,
    notes: Notes,
) -> FileLayout:
    kinds, which = distinct(tags.column.as_text())
    if len(kinds) > MOST_TAGS:
        raise HistoryError(f"{quoted(tags.label)} holds more than {MOST_TAGS:,} tags.", "Export fewer tags.")
    spellings: list[str] = kinds.to_pylist()
    is_own = np.array([tag.startswith("$RT_") for tag in spellings])
    values = _value_fields(fields)
    headings = {
        index: [tag] for index, tag in enumerate(spellings) if tag and tag != tags.name and not is_own[index]
    }

    def are_one_tag(first: int, second: int) -> bool:
        """Typed as `Flow` here and `flow` there. But x and X are two, as is whatever shares a time."""
        key = loose(spellings[first])
        if len(key) < 3 or key != loose(spellings[second]):
            return False
        times, others = (_times_as_text(source, np.flatnonzero(which == tag)) for tag in (first, second))
        return not flags(pc.is_in(times, others)).any()

    found = names.match(headings, "tag", are_one_tag)
    unclaimed = set(headings) - set(found.values())
    notes.assumed.append(
        f"The table is long: {quoted(tags.label)} names the tag of each {quoted(values[0].label)}."
    )
    marks = [(field, field.word) for field in fields if field.word in QUALITY_WORDS]
    if any(word in ("quality", "opcquality") for _, word in marks):
        marks = [(field, word) for field, word in marks if word != "qualitydetail"]
    doubtful = doubtful_rows(marks, table, options.quality, notes)
    column = _coalesced([field.column for field in values])
    units = next((field.column for field in fields if field.word in UNIT_WORDS), None)
    order = np.argsort(which.astype(np.min_scalar_type(len(kinds))), kind="stable")
    bounds = np.append(0, np.cumsum(np.bincount(which)))
    by_spelling = defaultdict(set)
    for index in headings:
        by_spelling[loose(spellings[index][:LONGEST_NAME])].add(index)
    tracks = []
    for variable, index in found.items():
        rows, tag = order[bounds[index] : bounds[index + 1]], spellings[index]
        for other in sorted(by_spelling[loose(tag)] & unclaimed):
            if are_one_tag(index, other):
                rows = np.union1d(rows, order[bounds[other] : bounds[other + 1]])
                unclaimed.remove(other)
                notes.assumed.append(f"{quoted(spellings[other])} and {quoted(tag)} are one tag.")
            else:
                notes.warnings.append(f"{quoted(spellings[other])} was not read as part of {quoted(tag)}.")
        stated = (
            [] if units is None else [unit for unit in pc.unique(units[rows].as_text()).to_pylist() if unit]
        )
        if len(stated) > 1:
            notes.warnings.append(f"{quoted(tag)} has the units {listed(stated)}. Nothing was converted.")
        unit = stated[0] if stated else split_unit(tag)[1] or values[0].unit
        tracks.append((variable, tag, unit, rows))

    def bundle(track: tuple[str, str, str, Indices]) -> Bundle:
        variable, tag, unit, rows = track
        own = Track(variable, tag, unit, column[rows], None if doubtful is None else doubtful[rows])
        return Bundle(source, [own], rows)

    bundles = list(in_threads(bundle, tracks))
    unmatched = [
        spellings[index]
        for index in sorted(unclaimed)
        if column.filled[order[bounds[index] : bounds[index + 1]]].any()
    ]
    return FileLayout("long", bundles, unmatched, is_own[which] if is_own.any() else None)


def _times_as_text(source: TimeSource, rows: Indices) -> Array:
    return pc.binary_join_element_wise(*(field.column[rows].as_text() for field in source.fields), " ")


def _value_fields(fields: list[Field]) -> list[Field]:
    named = sorted(
        (field for field in fields if field.word in VALUE_WORDS),
        key=lambda field: VALUE_WORDS.index(field.word),
    )
    numeric = [
        field
        for field in fields
        if field.word not in (*QUALITY_WORDS, *TAG_WORDS, *TIME_WORDS)
        and any(map(is_number, field.column.sample.cells()))
    ]
    if not named and len(numeric) != 1:
        choices = f", among {listed(field.label for field in numeric)}" if numeric else ""
        raise NoTableError(
            f"It is not clear which column holds the values{choices}.", "Head that column Value."
        )
    if len({field.word for field in named}) < len(named):
        raise HistoryError(
            "Several columns hold values beside one column of tags.",
            "Keep one, or save each tag's columns under its name.",
        )
    return named or numeric


def _coalesced(columns: list[Column]) -> Column:
    """Ignition and Wonderware keep values of different types in different columns."""
    result, *others = columns
    for other in others:
        numbers = [
            pa.nulls(len(each), pa.float64()) if each.numbers is None else each.numbers
            for each in (result, other)
        ]
        # A database writes NULL in the columns that a tag does not use.
        keeps = (result.filled & ~matching(result.text, r"^(?i:null|\(null\)|\\N)$")) | ~other.filled
        result = Column(pc.if_else(keeps, result.text, other.text), pc.if_else(keeps, *numbers))
    return result
