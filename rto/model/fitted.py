"""The [fitted] table, whose values win wherever it stands, so that it can come from an included file."""

from collections.abc import Mapping
from dataclasses import replace

from rto.errors import raise_mistakes, suggestion
from rto.model.declarations import Declaration
from rto.model.schema import Parameter, State
from rto.model.tables import Origins

_AGAIN = "or run `rto estimate` again"


def with_fitted(
    declarations: list[Declaration], fitted: Mapping[str, float], origins: Origins
) -> list[Declaration]:
    """A parameter gets its value, and a state its start. Raises InputError."""
    entries = {d.name: d.entry for d in declarations if isinstance(d.entry, Parameter | State)}
    mistakes = []
    for name, value in fitted.items():
        where = origins.locate(("fitted", name))
        if name not in entries:
            remedy = suggestion(name, entries, f"Remove it, {_AGAIN}.")
            mistakes.append(f"{where}: this is not a parameter or a state. {remedy}")
        elif not entries[name].min <= value <= entries[name].max:
            mistakes.append(f"{where}: {value:g} is outside its min and max. Widen those, {_AGAIN}.")
    raise_mistakes(mistakes)
    keys = {"parameters": "value", "states": "start"}
    return [
        replace(each, entry=each.entry.model_copy(update={keys[each.table]: fitted[each.name]}))
        if each.table in keys and each.name in fitted
        else each
        for each in declarations
    ]
