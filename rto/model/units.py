"""The units that follow from those in the file. They are only labels, and nothing is converted."""

import re
from collections.abc import Mapping

from rto.config.durations import parse_duration
from rto.model.application import Compiled
from rto.model.expressions import parse_constraint


def limit_units(application: Compiled) -> dict[str, str]:
    """The unit of each constraint and bound. One on a lone variable has that variable's by default."""
    known = application.model.units
    units = {f"{name}.{side}": unit for name, unit in known.items() for side in ("min", "max")}
    for each in application.declarations:
        if each.table == "constraints":
            units[each.name] = each.entry.unit or _of_a_lone_variable(vars(each.entry)["expression"], known)
    return units


def per(objective_unit: str, unit: str) -> str:
    """The unit of a price or a multiplier."""
    return f"{objective_unit} per {unit}".strip() if unit else objective_unit and f"{objective_unit} per unit"


def as_a_rate(unit: str) -> tuple[str, float] | None:
    """For a unit such as EUR/h: the unit that it adds up to, and over how many seconds."""
    match = re.fullmatch(r"(.+?)\s*(?:/|\sper\s)\s*(s|sec|min|h|hr|hour|d|day)", unit.strip()[:100])
    return (match[1], parse_duration(f"1{match[2]}")) if match else None


def _of_a_lone_variable(text: str, units: Mapping[str, str]) -> str:
    *sides, _ = parse_constraint(text)[0].excess.steps
    found = [units.get(side, "") for side in sides if isinstance(side, str)]
    return next(filter(None, found), "") if len(sides) == 2 else ""
