"""The past and the plan as charts: the answers of /api/trends and /api/plan."""

import math
from collections.abc import Collection
from functools import reduce
from operator import getitem
from typing import Any, Literal, NamedTuple

import numpy as np

from rto.journal.extremes import CYCLES, SAMPLES, Points, Series, thinned
from rto.model.units import per
from rto.web.snapshot import Json, Snapshot

Group = Literal[
    "objective", "gain", "setpoint", "measurement", "disturbance", "margin", "parameter", "state", "price"
]

_SERIES: dict[Group, tuple[str, ...]] = {
    "objective": ("objective",),
    "gain": ("gain",),
    "setpoint": ("reading",),
    "measurement": ("reading", "model", "estimator"),
    "disturbance": ("reading",),
    "margin": ("margin",),
    "parameter": ("estimate", "low", "high"),
    "state": ("estimator",),
    "price": ("price",),
}
GROUPS = tuple(_SERIES)
_OUTAGE = 6  # times the usual step between two points


class Selection(NamedTuple):
    """Of each group, the first `limit` whose names hold the text `search`."""

    groups: Collection[Group] = GROUPS
    search: str = ""
    limit: int = 12

    def of(self, names: Collection[str]) -> tuple[list[str], int]:
        """Those that are selected, and how many more match."""
        found = [name for name in names if self.search.casefold() in name.casefold()]
        return found[: self.limit], max(len(found) - self.limit, 0)


def trends_of(snapshot: Snapshot, selection: Selection, start: float | None, end: float | None) -> Json:
    """From `start` to `end`, in seconds on the plant's clock. None is that end of the record."""
    journal, units = snapshot.journal, _units(snapshot)
    chosen = {group: selection.of(units[group]) for group in GROUPS if group in selection.groups}
    names = {name for shown, _ in chosen.values() for name in shown}
    found: dict[Series, Points] = {}
    for stream in (SAMPLES, CYCLES):
        found |= thinned(journal.connection, stream, journal.numbers(stream.table, start, end), names)
    start = journal.reset.time if start is None else max(start, journal.reset.time)
    end = journal.time if end is None else min(end, journal.time)
    revisions, charts = journal.revisions() if "setpoint" in chosen else [], []
    for group, (shown, _) in chosen.items():
        for name in shown:
            if kinds := [kind for kind in _SERIES[group] if (kind, name) in found]:
                series = {kind: _line(found[kind, name], kind) for kind in kinds}
                series |= _bounds(snapshot, name, revisions, start, end) if group == "setpoint" else {}
                charts.append({"group": group, "name": name, "unit": units[group][name], "series": series})
    omitted = {group: more for group, (_, more) in chosen.items() if more}
    return {"from": start, "to": end, "charts": charts, "omitted": omitted}


def plan_of(snapshot: Snapshot, selection: Selection) -> Json:
    """The last one that was made. A set point holds each value until the next."""
    number, model = snapshot.journal.latest("plans"), snapshot.application.model
    if not number:
        return {"time": None, "charts": []}
    cycle, charts = snapshot.journal.cycle(number), []
    start, end, revisions = cycle.plan[0].start, cycle.plan[-1].end, snapshot.journal.revisions()[-1:]
    for group, names in (("setpoint", model.setpoints), ("measurement", model.measurements)):
        for name in selection.of(names)[0]:
            pieces = [piece for piece in cycle.plan if piece.name == name]
            if group == "setpoint":
                points = {piece.start: piece.value for piece in pieces} | {end: pieces[-1].value}
            else:
                points = {start: cycle.states[name].value} if name in cycle.states else {}
                points |= {piece.end: piece.value for piece in pieces}
            series = {"plan": _line(points, "plan")}
            series |= _bounds(snapshot, name, revisions, start, end) if group == "setpoint" else {}
            charts.append({"group": group, "name": name, "unit": model.units[name], "series": series})
    return {"time": cycle.time, "from": start, "to": end, "charts": charts}


def _units(snapshot: Snapshot) -> dict[Group, dict[str, str]]:
    """Of each chart that there could be, by group and name."""
    application, journal = snapshot.application, snapshot.journal
    model, money = application.model, application.objective_unit
    tables: dict[Group, Collection[str]] = {
        "setpoint": model.setpoints,
        "measurement": model.measurements,
        "disturbance": model.disturbances,
        "parameter": [name for name, entry in model.parameters.items() if entry.estimate],
        "state": [name for name in model.states if name not in model.measurements],
    }
    limits = [each.name for each in application.declarations if each.table == "constraints"]
    return {group: {name: model.units[name] for name in names} for group, names in tables.items()} | {
        "objective": {"": money},
        "gain": {"": money},
        "margin": {name: snapshot.limit_units[name] for name in limits},
        "price": {
            each.name + f" to {each.buyer}" * bool(each.buyer): per(money, model.units[each.name])
            for each in journal.latest_prices()
        },
    }


def _line(points: Points, kind: str) -> Json:
    """Null breaks the line where there was no good reading."""
    times = sorted(points)
    values: list[float | None] = [points[time] for time in times]
    if kind == "reading" and len(times) > 4:
        steps = np.diff(times)
        for index in reversed(np.flatnonzero(steps > _OUTAGE * np.sort(steps)[3 * len(steps) // 4]).tolist()):
            times.insert(index + 1, times[index] + float(steps[index]) / 2)
            values.insert(index + 1, None)
    return {"time": times, "value": values}


def _bounds(
    snapshot: Snapshot, name: str, revisions: list[tuple[float, dict[str, Any]]], start: float, end: float
) -> dict[str, Json]:
    key = next(d.key for d in snapshot.application.declarations if d.table == "setpoints" and d.name == name)
    lines = {}
    for side in ("min", "max"):
        points: Points = {}
        for index, (time, tables) in enumerate(revisions):
            try:
                bound = float(reduce(getitem, (*key, side), dict[Any, Any](tables)))  # type: ignore[arg-type]
            except (KeyError, TypeError):
                bound = math.nan
            if time <= end:
                points[max(time, start) if index else start] = bound
        if any(map(math.isfinite, points.values())):
            lines[side] = _line(points | {end: points[max(points)]}, side)
    return lines
