"""Carry on from an existing journal."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import plant_sim
from rto.errors import InputError, listed
from rto.journal.reader import JournalReader
from rto.journal.records import Run
from rto.model.application import Compiled

# What a method has learned holds only for the model that it was learned with.
_FREE_TO_CHANGE = ("name", "description", "schedule", "optimizer", "connector")


def require_same_job(earlier: Run, now: Run, application: Compiled, path: Path | None) -> None:
    free = _FREE_TO_CHANGE if application.simulated else (*_FREE_TO_CHANGE, "plant")
    tables = sorted((earlier.application.keys() | now.application.keys()) - set(free))
    # The order of entries matters too, since it lays out the vectors in the checkpoint.
    changed = [
        f"[{key}]"
        for key in tables
        if _entries(earlier.application.get(key)) != _entries(now.application.get(key))
    ]
    if earlier.connector != now.connector:
        changed.append(f"connector ({earlier.connector})")
    if earlier.method != now.method:
        changed.append(f"method ({earlier.method})")
    if earlier.seed != now.seed and application.simulated:
        changed.append(f"seed ({earlier.seed})")
    if changed:
        raise InputError(
            f"{path}: this journal was made with another {listed(changed)}, so it cannot be resumed. "
            "Undo the change, or give a new journal."
        )


def catch_up(simulator: plant_sim.Simulator, journal: JournalReader) -> None:
    """Bring a fresh simulator to where the journal left off, by making the same writes at the same times."""
    for _, writes in journal.changes():
        simulator.clock.wait(next(iter(writes.values())).time)
        simulator.write({name: write.value for name, write in writes.items()})
    simulator.clock.wait(journal.last_time() or 0.0)


def _entries(table: Any) -> Any:
    return [(key, _entries(value)) for key, value in table.items()] if isinstance(table, Mapping) else table
