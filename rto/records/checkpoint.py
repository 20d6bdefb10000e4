"""A supervisor's whole state as the journal stores it, and the migrations from earlier layouts.

Every record in a checkpoint refuses keys that it does not know. So to rename, move or remove a field of a
`Data` record, add a function to `_MIGRATIONS`. A new field with a default needs none.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

Json = dict[str, Any]


class CheckpointError(Exception):
    """A stored state cannot be taken up. The message gives the cause and the remedy."""

    @classmethod
    def damaged(cls, cause: str) -> "CheckpointError":
        return cls(
            f"its checkpoint is damaged ({cause}). Restore the journal from a copy, or give a new one."
        )


class Checkpoint(NamedTuple):
    """The state after a sample, under a run's application. `Supervisor.checkpoint` gives the layout."""

    run: int
    sample: int
    state: Json


def _from_version_1(old: Json) -> Json:
    """Each kind of supervisor had a layout of its own, with its own record of samples and of writes."""
    steady = old.pop("steady", None) if "kept" in old else {key: old.pop(key) for key in _STEADY_KEYS}
    new: Json = {}
    if steady is not None:
        schedule, memory = steady.pop("progress"), steady["memory"]
        move = memory.pop("open_move") or {}
        memory["method_before_move"] = move.get("method")
        new["sampling"] = _taken(schedule, "last_sample", "checksum", "pulse")
        new["writes"] = _taken(memory, "moves_made", "uptake") | {"before_the_write": move.get("previous")}
        new["tags"] = steady["detector"].pop("habits")
        new["steady"] = steady | {"schedule": schedule}
    if "kept" in old:
        schedule, feed = old.pop("kept"), old.pop("intake")
        new["sampling"] = _taken(schedule, "last_sample", "checksum", "pulse")
        new["writes"] = _taken(schedule, "moves_made", "uptake", "before_the_write", "written_at")
        new["tags"] = feed.pop("habits")
        new["plans"] = {"schedule": schedule, "feed": feed, "layer": old.pop("layer")}
    for path, name in _RENAMED_IN_VERSION_2.items():
        _rename(new, path, name)
    for holder in _METHOD_STATES:
        for path, name in _RENAMED_IN_A_METHOD.items():
            _rename(new, f"steady.memory.{holder}.{path}", name)
    return old | new


_STEADY_KEYS = ("progress", "detector", "memory")
_RENAMED_IN_VERSION_2 = {
    "sampling.pulse": "heartbeat",
    "writes.uptake": "saturation",
    "writes.before_the_write": "previous",
    "tags.*.objection": "fault",
    "tags.*.last_bend": "second_difference",
    "steady.detector.histories": "statistics",
    "steady.memory.origin": "baseline",
    "plans.schedule.course": "trajectory",
    "plans.schedule.window": "mhe",
    "plans.schedule.mhe.record": "window",
    "plans.schedule.mhe.surprises": "prediction_errors",
    "plans.layer.progress": "mpc",
    "plans.layer.passage": "transition",
    "plans.layer.transition.choice": "decision",
    "plans.layer.transition.decision.prices": "multipliers",
    "plans.layer.transition.decision.seen": "steady_state",
    "plans.layer.transition.rescues": "limit_recoveries",
    "plans.layer.transition.decision.plant_slopes": "plant_gains",
    "steady.memory.plant_slopes": "plant_gains",
    "plans.feed.heard": "last_usable",
    "plans.layer.*.tilt": "cost_gradient",
    "plans.layer.*.quiet": "unchanged",
    "plans.layer.lesson": "learned",
    "plans.layer.learned.emphasis": "prior_factors",
    "plans.layer.*.course": "trajectory",
    "plans.layer.log.made.*.record": "window",
}
# A hierarchical method keeps its outer loop's state within its own.
_METHOD_STATES = ("method", "method.outer", "method_before_move", "method_before_move.outer")
_RENAMED_IN_A_METHOD = {
    "knowledge": "learned",
    "learned.history.visits": "points",
    "learned.history.sways": "disturbance_effects",
    "progress.record": "best_cost",
    "progress.leash": "radius",
    "progress.fruitless": "stalled_moves",
    "refuge": "return_to",
    "control": "region",
    "region.gain": "relaxation",
    "region.heading": "last_step",
    "region.trims": "short_moves",
    "region.futile_gain": "least_gain",
    "slopes": "gradient",
    "trail": "secants",
    "promise": "prediction",
    "prediction.correction.output_slopes": "output_jacobian",
    "prediction.correction.error_slopes": "residual_jacobian",
    "prediction.correction.cost_slopes": "cost_gradient",
    "prediction.correction.limit_slopes": "limit_jacobian",
    "*.error": "residual",
    "*.error_slopes": "jacobian",
    "secants.probed.error": "residual",
    "secants.probed.error_slopes": "jacobian",
    "shifts.sightings": "samples",
    "shifts.samples.*.errors": "residuals",
    "swings": "divergence",
    "ledger": "coordinator",
}
# The first takes version 1, which has no "version" key, to version 2.
_MIGRATIONS: tuple[Callable[[Json], Json], ...] = (_from_version_1,)
VERSION = len(_MIGRATIONS) + 1


def migrated(stored: Json) -> Json:
    """A stored state in today's layout, without its version. It changes `stored`. Raises CheckpointError."""
    version = stored.pop("version", 1)
    if not isinstance(version, int) or version < 1:
        raise CheckpointError.damaged("its version is not a whole number")
    if version > VERSION:
        raise CheckpointError(
            f"its checkpoint has version {version}, and this release reads up to {VERSION}. "
            "Upgrade plant-rto."
        )
    try:
        for migrate in _MIGRATIONS[version - 1 :]:
            stored = migrate(stored)
    except (KeyError, TypeError, AttributeError) as error:
        raise CheckpointError.damaged(f"it does not have the layout of version {version}: {error}") from None
    return stored


def _taken(record: Json, *keys: str) -> Json:
    return {key: record.pop(key) for key in keys}


def _rename(state: Json, path: str, name: str) -> None:
    """Wherever that dotted path leads to a key. A `*` stands for every entry of a table or a list."""
    *parents, key = path.split(".")
    for record in _records_at(state, parents):
        if key in record:
            record[name] = record.pop(key)


def _records_at(node: Any, path: list[str]) -> Iterator[Json]:
    if isinstance(node, dict) and not path:
        yield node
    elif isinstance(node, dict | list) and path:
        for key, child in node.items() if isinstance(node, dict) else enumerate(node):
            if path[0] in ("*", key):
                yield from _records_at(child, path[1:])
