"""Which cells of a table belong to which variable.

In a long table each row names its tag. Otherwise each tag has a column: the table is wide if the tags share
their times, and paired if each has its own. All three are brought to one form, a `FileLayout`.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from connectors.history.arrays import Array, booleans, distinct, in_threads, matching
from connectors.history.grid import Column
from connectors.history.header import DataTable, Field, word_of
from connectors.history.messages import HistoryError, NoTableError, Notes, listed, quoted
from connectors.history.names import LONGEST_NAME, VariableNames, bare_forms, split_unit
from connectors.history.options import FileOptions
from connectors.history.quality import QualityColumn, bad_quality_rows
from connectors.history.series import Flags, Indices
from connectors.history.time_columns import (
    TimeSource,
    counts_up_from_zero,
    find_times,
    named_unit,
    single_source,
    stem_of,
)
from connectors.history.words import (
    QUALITY_WORDS,
    TAG_WORDS,
    TIME_WORDS,
    UNIT_WORDS,
    VALUE_WORDS,
    is_number,
    normalised,
)

MOST_TAGS = 100_000


@dataclass(frozen=True, eq=False)
class TagColumn:
    """One variable's cells, and which of them have a bad quality."""

    variable: str
    label: str
    unit: str
    column: Column
    is_bad_quality: Flags | None


@dataclass(frozen=True, eq=False)
class TagGroup:
    """Tags with the same times. They have all the `rows`, unless the table is long."""

    source: TimeSource | None
    tags: list[TagColumn]
    rows: Indices | slice

    @property
    def row_numbers(self) -> Indices:
        return np.arange(len(self.tags[0].column)) if isinstance(self.rows, slice) else self.rows


@dataclass(frozen=True, eq=False)
class FileLayout:
    """`bookkeeping` marks the rows that a logger wrote about itself."""

    kind: Literal["wide", "long", "paired"]
    groups: list[TagGroup]
    unmatched: list[str]
    bookkeeping: Flags | None = None


def lay_out(table: DataTable, names: VariableNames, options: FileOptions, notes: Notes) -> FileLayout:
    sources = find_times(table, names, options)
    timed = {field for source in sources for field in (*source.fields, *source.unused)}
    fields = [field for field in table.fields if field not in timed]
    tags = (
        None if options.layout in ("wide", "paired") else _tag_field(fields, names, options.layout == "long")
    )
    if tags is None:
        return _side_by_side_layout(table, fields, sources, names, options, notes)
    if not sources:
        raise NoTableError(
            "The table lists tags but has no column of time.",
            "Set time_column in [history]. If the times run along a row, transpose the table.",
            "time_column",
        )
    fields.remove(tags)
    return _long_layout(table, tags, fields, single_source(sources), names, options, notes)


def _tag_field(fields: list[Field], names: VariableNames, is_given: bool) -> Field | None:
    """The column that names a tag in each row, if the table is long."""
    has_values = any(field.word in VALUE_WORDS for field in fields)
    is_wide = any(
        names.knows(field.name)
        for field in fields
        if field.word not in (*TAG_WORDS, *VALUE_WORDS, *QUALITY_WORDS)
    )
    if is_wide and not has_values and not is_given:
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
    if named and (is_given or (has_values and not is_wide)):
        return named[0]
    if is_given:
        raise HistoryError(
            "No column holds the names of the tags.", "Head it Tag, or correct layout in [history].", "layout"
        )
    return None


def _long_layout(
    table: DataTable,
    tags: Field,
    fields: list[Field],
    source: TimeSource,
    names: VariableNames,
    options: FileOptions,
    notes: Notes,
) -> FileLayout:
    kinds, which = distinct(tags.column.as_text())
    if len(kinds) > MOST_TAGS:
        raise HistoryError(f"{quoted(tags.label)} holds more than {MOST_TAGS:,} tags.", "Export fewer tags.")
    spellings: list[str] = kinds.to_pylist()
    order = np.argsort(which.astype(np.min_scalar_type(len(kinds))), kind="stable")
    rows_of = np.split(order, np.cumsum(np.bincount(which))[:-1])
    is_bookkeeping = np.array([tag.startswith("$RT_") for tag in spellings])
    values = _value_fields(fields)
    headings = {
        index: [tag]
        for index, tag in enumerate(spellings)
        if tag and tag != tags.name and not is_bookkeeping[index]
    }

    def are_one_tag(first: int, second: int) -> bool:
        """Typed as `Flow` here and `flow` there. But x and X are two, as is whatever shares a time."""
        key = normalised(spellings[first])
        if len(key) < 3 or key != normalised(spellings[second]):
            return False
        times, others = (_times_as_text(source, rows_of[tag]) for tag in (first, second))
        return not booleans(pc.is_in(times, others)).any()

    found = names.match(headings, "tag", are_one_tag)
    unread = set(headings) - set(found.values())
    notes.assumed.append(
        f"The table is long: {quoted(tags.label)} names the tag of each {quoted(values[0].label)}."
    )
    qualities = [(field, field.word) for field in fields if field.word in QUALITY_WORDS]
    if any(word in ("quality", "opcquality") for _, word in qualities):
        qualities = [(field, word) for field, word in qualities if word != "qualitydetail"]
    is_bad_quality = bad_quality_rows(qualities, table, options.quality, notes)
    column = _coalesced([field.column for field in values])
    units = next((field.column for field in fields if field.word in UNIT_WORDS), None)
    by_spelling = defaultdict(set)
    for index in headings:
        by_spelling[normalised(spellings[index][:LONGEST_NAME])].add(index)
    chosen = []
    for variable, index in found.items():
        rows, tag = rows_of[index], spellings[index]
        for other in sorted(by_spelling[normalised(tag)] & unread):
            if are_one_tag(index, other):
                rows = np.union1d(rows, rows_of[other])
                unread.remove(other)
                notes.assumed.append(f"{quoted(spellings[other])} and {quoted(tag)} are one tag.")
            else:
                notes.warnings.append(f"{quoted(spellings[other])} was not read as part of {quoted(tag)}.")
        stated = (
            [] if units is None else [unit for unit in pc.unique(units[rows].as_text()).to_pylist() if unit]
        )
        if len(stated) > 1:
            notes.warnings.append(f"{quoted(tag)} has the units {listed(stated)}. Nothing was converted.")
        unit = stated[0] if stated else split_unit(tag)[1] or values[0].unit
        chosen.append((variable, tag, unit, rows))

    def group(choice: tuple[str, str, str, Indices]) -> TagGroup:
        variable, tag, unit, rows = choice
        is_bad = None if is_bad_quality is None else is_bad_quality[rows]
        return TagGroup(source, [TagColumn(variable, tag, unit, column[rows], is_bad)], rows)

    unmatched = [spellings[index] for index in sorted(unread) if column.filled[rows_of[index]].any()]
    bookkeeping = is_bookkeeping[which] if is_bookkeeping.any() else None
    return FileLayout("long", list(in_threads(group, chosen)), unmatched, bookkeeping)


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


def _side_by_side_layout(
    table: DataTable,
    fields: list[Field],
    sources: list[TimeSource],
    names: VariableNames,
    options: FileOptions,
    notes: Notes,
) -> FileLayout:
    if options.layout == "paired" and not sources:
        raise HistoryError(
            "No column holds times to pair with the values.", "Set time_column in [history].", "time_column"
        )
    fields = list(_named_after_their_times(fields, sources, names))
    if options.layout == "wide" and sources:
        sources = [single_source(sources)]
    fields = [
        field
        for field in fields
        if (field.name or field.column.filled.any()) and not _is_elapsed_time(field, names)
    ]
    qualities = _quality_columns(fields, names)
    quality_fields = {field for each in qualities.values() for field, _ in each}
    candidates = {field.index: field for field in fields if field not in quality_fields}
    given = set(names.explicit.values())
    headings = {
        index: [field.position] if field.position in given else [field.label, *field.other_names]
        for index, field in candidates.items()
    }

    def are_alike(first: int, second: int) -> bool:
        return len(sources) < 2 and candidates[first].column.as_text().equals(
            candidates[second].column.as_text()
        )

    if not table.header and not given:
        raise NoTableError(
            "No row names the columns.",
            'Add a header, or set columns = { variable = "column 2" } in [history].',
            "columns",
        )
    found = {
        variable: candidates[index] for variable, index in names.match(headings, "column", are_alike).items()
    }
    owners = _times_of(sources, list(found.values()), list(candidates.values()))
    groups: dict[TimeSource | None, list[TagColumn]] = {}
    bad_rows: dict[tuple[QualityColumn, ...], Flags | None] = {}
    for variable, field in found.items():
        own = tuple(qualities.get(field, ()))
        if own not in bad_rows:
            bad_rows[own] = bad_quality_rows(own, table, options.quality, notes)
        groups.setdefault(owners[field], []).append(
            TagColumn(variable, field.label, field.unit, field.column, bad_rows[own])
        )
    if len(sources) > 1:
        notes.assumed.append(
            "The table is paired: each tag takes its times from the column of time beside it."
        )
    return FileLayout(
        "paired" if len(sources) > 1 else "wide",
        [TagGroup(source, tags, slice(None)) for source, tags in groups.items()],
        [field.name for field in candidates.values() if field.name and field not in found.values()],
    )


def _named_after_their_times(
    fields: list[Field], sources: list[TimeSource], names: VariableNames
) -> Iterator[Field]:
    """A tag's name often stands once above its pair of columns, so above the time."""
    time_before = {max(field.index for field in source.fields) + 1: source.first for source in sources}
    for field in fields:
        time = time_before.get(field.index)
        is_nameless = not field.name or is_number(field.name) or word_of(field.name) in VALUE_WORDS
        if time and is_nameless and not names.knows_exactly(field.name):
            if time.name and word_of(time.name) not in TIME_WORDS:
                name = stem_of(time.name, TIME_WORDS) or time.name
                field = replace(field, name=name, unit=field.unit or split_unit(name)[1])
            field = replace(field, other_names=(*field.other_names, *time.other_names))
        yield field


def _is_elapsed_time(field: Field, names: VariableNames) -> bool:
    """Beside the dates, an elapsed `t` must not be taken for the temperature T."""
    is_t = field.word == "t" and field.name.startswith("t") and not names.knows_exactly(field.name)
    return is_t and (named_unit(field) is not None or counts_up_from_zero(field))


def _quality_columns(fields: list[Field], names: VariableNames) -> dict[Field, list[QualityColumn]]:
    """For each column of values, its columns of quality with the word that heads them."""
    free = [
        field for field in fields if not names.knows_loosely(field.name) or field.word != word_of(field.name)
    ]
    headings = {field.name for field in fields} - {""}
    bare = [field for field in free if field.word in QUALITY_WORDS and field.unit not in headings]
    values = [field for field in fields if field not in bare]
    by_name: dict[str, list[Field]] = {}
    for field in values:
        for form in dict.fromkeys(bare_forms(field.name)):
            for key in dict.fromkeys(
                (form, f"\0{normalised(form)}", f"\0{normalised(form).removesuffix('pv')}")
            ):
                by_name.setdefault(key, []).append(field)
    qualities: dict[Field, list[QualityColumn]] = {}
    for field in fields:
        is_free = field not in bare and not any(
            normalised(name) == normalised(field.name) for name in names.every()
        )
        if is_free and (stem := stem_of(field.name, (*QUALITY_WORDS, "q"))):
            word = normalised(field.name.replace(stem, "", 1).strip(" ()[]"))
            stem = bare_forms(stem)[-1]
            owners = [
                each
                for each in by_name.get(stem) or by_name.get(f"\0{normalised(stem)}", [])
                if each is not field
            ]
            for owner in [each for each in owners if each.name != field.name]:
                qualities.setdefault(owner, []).append((field, word))
    repeats = Counter(field.word for field in bare)
    for field in bare:
        is_for_one = repeats[field.word] > 1 or field.word != word_of(field.name)
        step = 1 if values and bare[0].index < values[0].index else -1
        nearest = [each for each in values[::step] if (each.index - field.index) * step > 0][:1]
        for owner in nearest if is_for_one else values:
            qualities.setdefault(owner, []).append((field, field.word))
    return qualities


def _times_of(
    sources: list[TimeSource], found: list[Field], values: list[Field]
) -> dict[Field, TimeSource | None]:
    """Each tag takes the time on its left, unless the table has its times on the right."""
    if len(sources) < 2:
        return dict.fromkeys(found, sources[0] if sources else None)
    named = [field for field in values if field.name]
    ends_with_time = all(field.index < sources[-1].first.index for field in named)
    step = 1 if ends_with_time and any(field.index < sources[0].first.index for field in found) else -1
    return {
        field: next(
            (each for each in sources[::step] if (each.first.index - field.index) * step > 0), sources[0]
        )
        for field in found
    }
