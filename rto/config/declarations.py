"""Every entry of the model tables in one list, whichever subsystem it stands in."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from rto.config.schema import ApplicationFile, Parameter, StateTable, UnitTables
from rto.config.tables import Entry, Key, Origins
from rto.errors import raise_mistakes, suggestion

_UNIT_VARIABLES = ("setpoints", "parameters", "disturbances", "equations", "states", "algebraics")
MODE_TABLES = ("stages", "switches")
VARIABLE_TABLES = (*_UNIT_VARIABLES, *MODE_TABLES)
NAMED_TABLES = (*_UNIT_VARIABLES, "measurements", "constraints", "balances")
_AGAIN = "or run `rto estimate` again"


@dataclass(frozen=True)
class Declaration:
    """One named entry of a model table. `key` is its place in the file, and `subsystem` is "" at the top."""

    table: str
    name: str  # of an objective: its subsystem's name, or ""
    entry: Entry
    key: Key
    subsystem: str

    @property
    def is_variable(self) -> bool:
        return self.table in VARIABLE_TABLES

    @property
    def identity(self) -> tuple[str, str]:
        """Variables share one set of names. Each other table has its own."""
        return ("variables" if self.is_variable else self.table, self.name)


def declarations_of(file: ApplicationFile) -> list[Declaration]:
    found = list(_in_unit(file, (), ""))
    for name, unit in file.subsystems.items():
        found += _in_unit(unit, ("subsystems", name), name)
    for table in MODE_TABLES:
        found += [Declaration(table, n, entry, (table, n), "") for n, entry in getattr(file, table).items()]
    return found


def _in_unit(unit: UnitTables, prefix: Key, subsystem: str) -> Iterator[Declaration]:
    for table in NAMED_TABLES:
        for name, entry in getattr(unit, table).items():
            yield Declaration(table, name, entry, (*prefix, table, name), subsystem)
    if unit.objective:
        yield Declaration("objective", subsystem, unit.objective, (*prefix, "objective"), subsystem)


def with_fitted(
    declarations: list[Declaration], fitted: Mapping[str, float], origins: Origins
) -> list[Declaration]:
    """Apply [fitted]: a parameter gets its value, and a state its start. Raises InputError."""
    entries = {d.name: d.entry for d in declarations if isinstance(d.entry, Parameter | StateTable)}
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
