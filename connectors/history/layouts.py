"""Whether a table is long, or has its tags side by side."""

from connectors.history.errors import NoTableError
from connectors.history.header import DataTable
from connectors.history.long_table import lay_out_long, tag_field
from connectors.history.names import Names
from connectors.history.notes import Notes
from connectors.history.options import FileOptions
from connectors.history.side_by_side import lay_out_side_by_side
from connectors.history.time_columns import find_times, merged
from connectors.history.tracks import FileLayout


def lay_out(table: DataTable, names: Names, options: FileOptions, notes: Notes) -> FileLayout:
    sources = find_times(table, names, options)
    timed = {field for source in sources for field in (*source.fields, *source.spares)}
    fields = [field for field in table.fields if field not in timed]
    tags = (
        None if options.layout in ("wide", "paired") else tag_field(fields, names, options.layout == "long")
    )
    if tags is None:
        return lay_out_side_by_side(table, fields, sources, names, options, notes)
    if not sources:
        raise NoTableError(
            "The table lists tags but has no column of time.",
            "Set time_column in [history]. If the times run along a row, transpose the table.",
            "time_column",
        )
    fields.remove(tags)
    return lay_out_long(table, tags, fields, merged(sources), names, options, notes)
