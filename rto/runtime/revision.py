"""What may change between two runs of one journal, and what has."""

from collections.abc import Iterator, Mapping
from typing import Any

from rto.config.tables import Key, dotted
from rto.errors import excerpt, listed
from rto.model.application import Compiled

# Neither of these says anything of the optimum.
_OTHER_TABLES = ("name", "description", "schedule", "connector", "journal", "history", "plant")
_CHOICES = (("optimizer", "mode"), ("optimizer", "method"))
_MOST_SHOWN = 50


def structural_changes(earlier: Compiled, now: Compiled) -> list[str]:
    """What was learned holds only for the same equations, and lies in vectors in the variables' order."""
    before, after = _structure(earlier), _structure(now)
    changed = [part for part in before if before[part] != after.get(part, before[part])]
    if now.simulated and earlier.tables.get("plant") != now.tables.get("plant"):
        changed.append("[plant]")
    return changed


def moves_the_optimum(earlier: Mapping[str, Any], now: Mapping[str, Any]) -> bool:
    # The order counts too, since it lays out the constraints' multipliers.
    return _problem(earlier) != _problem(now)


def changes_the_sampling(earlier: Mapping[str, Any], now: Mapping[str, Any]) -> bool:
    return any(earlier.get(table) != now.get(table) for table in ("schedule", "connector"))


def describe_changes(earlier: Mapping[str, Any], now: Mapping[str, Any]) -> str:
    """Empty if there are none."""
    before, after = dict(_leaves(earlier)), dict(_leaves(now))
    changes = (
        f"{dotted(key)} from {_shown(before.get(key))} to {_shown(after.get(key))}"
        for key in before | after
        if before.get(key) != after.get(key)
    )
    return listed(changes, most=_MOST_SHOWN)


def _problem(tables: Mapping[str, Any]) -> list[tuple[Key, Any]]:
    leaves = _leaves(dict(sorted(tables.items())))
    return [(key, value) for key, value in leaves if key[0] not in _OTHER_TABLES and key not in _CHOICES]


def _structure(application: Compiled) -> dict[str, object]:
    model = application.model
    structure: dict[str, object] = {
        f"[{table}]": list(getattr(model, table))
        for table in ("setpoints", "parameters", "disturbances", "measurements")
    }
    for table, key in (("equations", "expression"), ("states", "rate"), ("algebraics", "residual")):
        entries = getattr(model, table).items()
        structure[f"[{table}]"] = [(name, "".join(getattr(entry, key).split())) for name, entry in entries]
    file = application.file
    structure |= {f"[{table}]": bool(getattr(file, table)) for table in ("horizon", "transitions", "batches")}
    structure["[estimator]"] = application.uses_mhe
    if application.uses_mhe:
        estimated = [name for name, entry in model.parameters.items() if entry.estimate]
        structure["choice of estimated parameters"] = estimated
        structure["time unit"] = application.unit_seconds
    if file.batches and application.problem:
        structure["length of a batch"] = application.problem.length.start
    return structure


def _leaves(tables: Mapping[str, Any], prefix: Key = ()) -> Iterator[tuple[Key, Any]]:
    for name, value in tables.items():
        if isinstance(value, Mapping):
            yield from _leaves(value, (*prefix, name))
        else:
            yield (*prefix, name), value


def _shown(value: Any) -> str:
    if value is None:
        return "nothing"
    return f'"{excerpt(value, 200)}"' if isinstance(value, str) else excerpt(str(value).lower(), 200)
