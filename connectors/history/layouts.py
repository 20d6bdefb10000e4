"""Which cells of a table belong to which variable.

In a long table each row names its tag. Otherwise each tag has a column: the table is wide if the tags share
their times, and paired if each has its own. All three are brought to one form, a `FileLayout`.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial, reduce
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from connectors.history.arrays import Array, booleans, distinct, in_threads, matching
from connectors.history.grid import Column
from connectors.history.header import DataTable, Field, word_of
from connectors.history.messages import HistoryError, NoTableError, listed, quoted
from connectors.history.names import LONGEST_NAME, VariableNames, bare_forms, split_unit
from connectors.history.quality import QualityColumn, bad_quality_rows
from connectors.history.series import Flags, Indices
from connectors.history.time_columns import (
    TimeSource,
    counts_up_from_zero,
    find_times,
    single_source,
    stem_of,
)
from connectors.history.words import QUALITY_WORDS, TAG_WORDS, TIME_WORDS, VALUE_WORDS, is_number, normalised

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


def lay_out(table: DataTable) -> FileLayout:
    sources = find_times(table)
    timed = {field for source in sources for field in (*source.fields, *source.unused)}
    fields = [field for field in table.fields if field not in timed]
    tags = None if table.options.layout in ("wide", "paired") else _tag_field(table, fields)
    if tags is None:
        return _side_by_side_layout(table, fields, sources)
    if not sources:
        remedy = "Set time_column in [history]. If the times run along a row, transpose the table."
        raise NoTableError("The table lists tags but has no column of time.", remedy, "time_column")
    fields.remove(tags)
    return _long_layout(table, tags, fields, single_source(sources))


def _headed(fields: list[Field], words: tuple[str, ...]) -> list[Field]:
    """Those that one of the words heads, in the order of the words."""
    return [field for word in words for field in fields if field.word == word]


def _tag_field(table: DataTable, fields: list[Field]) -> Field | None:
    """The column that names a tag in each row, if the table is long."""
    names, is_given = table.names, table.options.layout == "long"
    has_values = any(field.role == "value" for field in fields)
    is_wide = any(names.knows(field.name) for field in fields if field.role in (None, "time", "unit"))
    if is_wide and not has_values and not is_given:
        return None
    named = _headed(fields, TAG_WORDS)

    def hits(field: Field) -> int:
        if field.role != "tag" and all(map(is_number, field.column.sample.cells())):
            return 0
        cells = field.column.sample if named == [field] else field.column
        return sum(map(names.knows, pc.unique(cells.as_text())[:MOST_TAGS].to_pylist()))

    others = [field for field in fields if field.role in (None, "time")]
    best = max(named + others, key=hits, default=None)
    if best is not None and hits(best):
        return best
    if named and (is_given or (has_values and not is_wide)):
        return named[0]
    if is_given:
        remedy = "Head it Tag, or correct layout in [history]."
        raise HistoryError("No column holds the names of the tags.", remedy, "layout")
    return None


def _long_layout(table: DataTable, tags: Field, fields: list[Field], source: TimeSource) -> FileLayout:
    kinds, which = distinct(tags.column.as_text())
    if len(kinds) > MOST_TAGS:
        raise HistoryError(f"{quoted(tags.label)} holds more than {MOST_TAGS:,} tags.", "Export fewer tags.")
    spellings: list[str] = kinds.to_pylist()
    order = np.argsort(which.astype(np.min_scalar_type(len(kinds))), kind="stable")
    rows_of = np.split(order, np.cumsum(np.bincount(which))[:-1])
    is_bookkeeping = np.array([tag.startswith("$RT_") for tag in spellings])
    values = _value_fields(fields)
    notes = table.notes
    is_tag = np.array([tag not in ("", tags.name) for tag in spellings]) & ~is_bookkeeping
    headings = {index: [tag] for index, tag in enumerate(spellings) if is_tag[index]}

    def are_one_tag(first: int, second: int) -> bool:
        """Typed as `Flow` here and `flow` there. But x and X are two, as is whatever shares a time."""
        key = normalised(spellings[first])
        if len(key) < 3 or key != normalised(spellings[second]):
            return False
        times, others = (_times_as_text(source, rows_of[tag]) for tag in (first, second))
        return not booleans(pc.is_in(times, others)).any()

    found = table.names.match(headings, "tag", are_one_tag)
    unread = set(headings) - set(found.values())
    notes.assume(f"The table is long: {quoted(tags.label)} names the tag of each {quoted(values[0].label)}.")
    qualities = [(field, field.word) for field in fields if field.role == "quality"]
    if any(word in ("quality", "opcquality") for _, word in qualities):
        qualities = [(field, word) for field, word in qualities if word != "qualitydetail"]
    is_bad_quality = bad_quality_rows(qualities, table)
    column = reduce(_coalesced, (field.column for field in values))
    units = next((field.column for field in fields if field.role == "unit"), None)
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
                notes.assume(f"{quoted(spellings[other])} and {quoted(tag)} are one tag.")
            else:
                notes.warn(f"{quoted(spellings[other])} was not read as part of {quoted(tag)}.")
        stated = [] if units is None else list(filter(None, pc.unique(units[rows].as_text()).to_pylist()))
        if len(stated) > 1:
            notes.warn(f"{quoted(tag)} has the units {listed(stated)}. Nothing was converted.")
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
    named = _headed(fields, VALUE_WORDS)
    if len({field.word for field in named}) < len(named):
        remedy = "Keep one, or save each tag's columns under its name."
        raise HistoryError("Several columns hold values beside one column of tags.", remedy)
    others = [field for field in fields if field.role in (None, "unit")]
    numeric = [field for field in others if any(map(is_number, field.column.sample.cells()))]
    if not named and len(numeric) != 1:
        among = f", among {listed(field.label for field in numeric)}" if numeric else ""
        raise NoTableError(
            f"It is not clear which column holds the values{among}.", "Head that column Value."
        )
    return named or numeric


def _coalesced(first: Column, second: Column) -> Column:
    """Ignition and Wonderware keep values of different types in different columns."""
    nulls = pa.nulls(len(first), pa.float64())
    numbers = [nulls if each.numbers is None else each.numbers for each in (first, second)]
    # A database writes NULL in the columns that a tag does not use.
    keeps = (first.filled & ~matching(first.text, r"^(?i:null|\(null\)|\\N)$")) | ~second.filled
    return Column(pc.if_else(keeps, first.text, second.text), pc.if_else(keeps, *numbers))


def _side_by_side_layout(table: DataTable, fields: list[Field], sources: list[TimeSource]) -> FileLayout:
    names, given = table.names, set(table.names.explicit.values())
    if table.options.layout == "paired" and not sources:
        cause = "No column holds times to pair with the values."
        raise HistoryError(cause, "Set time_column in [history].", "time_column")
    if not table.header and not given:
        remedy = 'Add a header, or set columns = { variable = "column 2" } in [history].'
        raise NoTableError("No row names the columns.", remedy, "columns")
    fields = [field for field in _renamed(table, fields, sources) if field.name or field.column.filled.any()]
    fields = [field for field in fields if not _is_elapsed_time(field, names)]
    if table.options.layout == "wide" and sources:
        sources = [single_source(sources)]
    is_paired = len(sources) > 1
    qualities = _quality_columns(fields, names)
    quality_fields = {field for each in qualities.values() for field, _ in each}
    values = {field.index: field for field in fields if field not in quality_fields}
    headings = {
        index: [field.position] if field.position in given else [field.label, *field.other_names]
        for index, field in values.items()
    }

    def are_alike(first: int, second: int) -> bool:
        return not is_paired and values[first].column.as_text().equals(values[second].column.as_text())

    found = {name: values[index] for name, index in names.match(headings, "column", are_alike).items()}
    owners = _times_of(sources, list(found.values()), list(values.values()))
    bad_rows = cache(partial(bad_quality_rows, table=table))  # one column of quality may serve every tag
    by_source = defaultdict(list)
    for variable, field in found.items():
        is_bad = bad_rows(tuple(qualities.get(field, ())))
        by_source[owners[field]].append(TagColumn(variable, field.label, field.unit, field.column, is_bad))
    if is_paired:
        table.notes.assume("The table is paired: each tag takes its times from the column of time beside it.")
    groups = [TagGroup(source, tags, slice(None)) for source, tags in by_source.items()]
    unmatched = [field.name for field in values.values() if field.name and field not in found.values()]
    return FileLayout("paired" if is_paired else "wide", groups, unmatched)


def _renamed(table: DataTable, fields: list[Field], sources: list[TimeSource]) -> Iterator[Field]:
    """A tag's name often stands once above its pair of columns, so above the time."""
    time_before = {max(field.index for field in source.fields) + 1: source.first for source in sources}
    for field in fields:
        time = time_before.get(field.index)
        is_nameless = not field.name or is_number(field.name) or word_of(field.name) in VALUE_WORDS
        if time and is_nameless and not table.names.knows_exactly(field.name):
            if time.name and word_of(time.name) not in TIME_WORDS:
                name = stem_of(time.name, TIME_WORDS) or time.name
                field = replace(field, name=name, unit=field.unit or split_unit(name)[1])
            field = replace(field, other_names=(*field.other_names, *time.other_names))
        yield field


def _is_elapsed_time(field: Field, names: VariableNames) -> bool:
    """Beside the dates, an elapsed `t` must not be taken for the temperature T."""
    is_t = field.word == "t" and field.name.startswith("t") and not names.knows_exactly(field.name)
    return is_t and (field.unit_seconds is not None or counts_up_from_zero(field))


def _quality_columns(fields: list[Field], names: VariableNames) -> dict[Field, list[QualityColumn]]:
    """For each column of values, its columns of quality with the word that heads them."""
    headings = {field.name for field in fields} - {""}
    wanted = set(map(normalised, names.every()))
    bare = [field for field in fields if field.role == "quality" and field.unit not in headings]
    bare = [each for each in bare if not names.knows_loosely(each.name) or each.word != word_of(each.name)]
    values = [field for field in fields if field not in bare]
    by_name, by_key = defaultdict(list), defaultdict(list)
    for field in values:
        for form in dict.fromkeys(bare_forms(field.name)):
            by_name[form].append(field)
            for key in {normalised(form), normalised(form).removesuffix("pv")}:
                by_key[key].append(field)
    qualities: dict[Field, list[QualityColumn]] = defaultdict(list)
    for field in values:
        if normalised(field.name) not in wanted and (stem := stem_of(field.name, (*QUALITY_WORDS, "q"))):
            word = normalised(field.name.replace(stem, "", 1).strip(" ()[]"))
            stem = bare_forms(stem)[-1]
            for owner in by_name[stem] or by_key[normalised(stem)]:
                if owner.name != field.name:
                    qualities[owner].append((field, word))
    repeats = Counter(field.word for field in bare)
    for field in bare:
        is_for_one = repeats[field.word] > 1 or field.word != word_of(field.name)
        step = 1 if values and bare[0].index < values[0].index else -1
        nearest = [each for each in values[::step] if (each.index - field.index) * step > 0][:1]
        for owner in nearest if is_for_one else values:
            qualities[owner].append((field, field.word))
    return qualities


def _times_of(
    sources: list[TimeSource], found: list[Field], values: list[Field]
) -> dict[Field, TimeSource | None]:
    """Each tag takes the time on its left, unless the table has its times on the right."""
    if len(sources) < 2:
        return dict.fromkeys(found, sources[0] if sources else None)
    ends_with_time = all(field.index < sources[-1].first.index for field in values if field.name)
    step = 1 if ends_with_time and any(field.index < sources[0].first.index for field in found) else -1
    return {
        field: next((s for s in sources[::step] if (s.first.index - field.index) * step > 0), sources[0])
        for field in found
    }
