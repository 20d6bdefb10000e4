"""A table with a column for each tag: wide if they share their times, and else paired."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from connectors.history.errors import HistoryError, NoTableError
from connectors.history.header import DataTable, Field, word_of
from connectors.history.names import Names, bare_forms, split_unit
from connectors.history.notes import Notes
from connectors.history.options import FileOptions
from connectors.history.quality import Mark, doubtful_rows
from connectors.history.series import Flags
from connectors.history.time_columns import TimeSource, counts_up_from_zero, merged, named_unit, stem_of
from connectors.history.tracks import Bundle, FileLayout, Track
from connectors.history.words import QUALITY_WORDS, TIME_WORDS, VALUE_WORDS, is_number, loose


def lay_out_side_by_side(
    table: DataTable,
    fields: list[Field],
    sources: list[TimeSource],
    names: Names,
    options: FileOptions,
    notes: Notes,
) -> FileLayout:
    if options.layout == "paired" and not sources:
        raise HistoryError(
            "No column holds times to pair with the values.", "Set time_column in [history].", "time_column"
        )
    fields = list(_named_after_their_times(fields, sources, names))
    if options.layout == "wide" and sources:
        sources = [merged(sources)]
    fields = [
        field
        for field in fields
        if (field.name or field.column.filled.any()) and not _is_spare_clock(field, names)
    ]
    marks = _quality_marks(fields, names)
    marking = {mark for each in marks.values() for mark, _ in each}
    candidates = {field.index: field for field in fields if field not in marking}
    told = set(names.explicit.values())
    headings = {
        index: [field.position] if field.position in told else [field.label, *field.other_names]
        for index, field in candidates.items()
    }

    def are_alike(first: int, second: int) -> bool:
        return len(sources) < 2 and candidates[first].column.as_text().equals(
            candidates[second].column.as_text()
        )

    if not table.header and not told:
        raise NoTableError(
            "No row names the columns.",
            'Add a header, or set columns = { variable = "column 2" } in [history].',
            "columns",
        )
    found = {
        variable: candidates[index] for variable, index in names.match(headings, "column", are_alike).items()
    }
    owners = _owners(sources, list(found.values()), list(candidates.values()))
    bundles: dict[TimeSource | None, list[Track]] = {}
    verdicts: dict[tuple[Mark, ...], Flags | None] = {}
    for variable, field in found.items():
        own = tuple(marks.get(field, ()))
        if own not in verdicts:
            verdicts[own] = doubtful_rows(own, table, options.quality, notes)
        bundles.setdefault(owners[field], []).append(
            Track(variable, field.label, field.unit, field.column, verdicts[own])
        )
    if len(sources) > 1:
        notes.assumed.append(
            "The table is paired: each tag takes its times from the column of time beside it."
        )
    return FileLayout(
        "paired" if len(sources) > 1 else "wide",
        [Bundle(source, tracks) for source, tracks in bundles.items()],
        [field.name for field in candidates.values() if field.name and field not in found.values()],
    )


def _named_after_their_times(fields: list[Field], sources: list[TimeSource], names: Names) -> Iterator[Field]:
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


def _is_spare_clock(field: Field, names: Names) -> bool:
    """Beside the dates, an elapsed `t` must not be taken for the temperature T."""
    is_t = field.word == "t" and field.name.startswith("t") and not names.knows_exactly(field.name)
    return is_t and (named_unit(field) is not None or counts_up_from_zero(field))


def _quality_marks(fields: list[Field], names: Names) -> dict[Field, list[Mark]]:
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
            for key in dict.fromkeys((form, f"\0{loose(form)}", f"\0{loose(form).removesuffix('pv')}")):
                by_name.setdefault(key, []).append(field)
    marks: dict[Field, list[Mark]] = {}
    for field in fields:
        is_free = field not in bare and not any(loose(name) == loose(field.name) for name in names.every())
        if is_free and (stem := stem_of(field.name, (*QUALITY_WORDS, "q"))):
            word = loose(field.name.replace(stem, "", 1).strip(" ()[]"))
            stem = bare_forms(stem)[-1]
            owners = [
                each for each in by_name.get(stem) or by_name.get(f"\0{loose(stem)}", []) if each is not field
            ]
            for owner in [each for each in owners if each.name != field.name]:
                marks.setdefault(owner, []).append((field, word))
    repeats = Counter(field.word for field in bare)
    for field in bare:
        is_for_one = repeats[field.word] > 1 or field.word != word_of(field.name)
        step = 1 if values and bare[0].index < values[0].index else -1
        nearest = [each for each in values[::step] if (each.index - field.index) * step > 0][:1]
        for owner in nearest if is_for_one else values:
            marks.setdefault(owner, []).append((field, field.word))
    return marks


def _owners(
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
