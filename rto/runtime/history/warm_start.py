"""The steady states of a history that a new run starts from."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from rto.errors import InputError
from rto.estimation.offline.periods import Periods
from rto.model.model import Model
from rto.model.scaling import magnitudes
from rto.records.measurement import Level, PastState
from rto.runtime.assembly import Assembly
from rto.runtime.history.files import Histories
from rto.runtime.history.steady_states import steady_states
from rto.runtime.watcher import Progress
from rto.steady.method import WarmStartable
from rto.vectors import Indices, Matrix


@dataclass(frozen=True)
class WarmStartData:
    """The states come oldest first. The remarks say what was assumed or dropped."""

    states: list[PastState] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def read_warm_start(assembly: Assembly, given: Sequence[Path], on_progress: Progress) -> WarmStartData:
    """From those files, or else from the application's own. Raises InputError."""
    application, layer, key = assembly.application, assembly.steady_layer, ("history", "warm_start")
    paths = [*given] or [application.origins.path(key, name) for name in application.file.history.warm_start]
    if not paths:
        return WarmStartData()
    if layer is None or not isinstance(layer.method, WarmStartable):
        warning = (
            f"{paths[0]}: it is not read, since only learned-correction, with something measured, takes a "
            f"warm start. This run's method is {assembly.method_name}."
        )
        return WarmStartData(warnings=[warning])
    steady, model = layer.steady, layer.steady.model
    histories = Histories(application, model, paths, on_progress)
    histories.require(every_measurement=True)
    periods = steady_states(application, steady, histories)
    periods = periods.only(np.flatnonzero(~np.isnan(periods.outputs).any(axis=1)))
    if not len(periods.starts):
        cause = "no steady period has a reading of every measurement"
        raise InputError(f"{histories.name}: {cause}. Give a longer history.")
    physical = model.upstream(list(model.measurements))
    is_physical = np.array([name in physical for name in model.disturbances])
    weights = np.append(1 / steady.space.scale, is_physical / magnitudes(model.start_conditions[:-1]))
    periods = periods.only(_farthest_points(periods.inputs * weights, layer.method.max_past_states))
    remarks = histories.remarks
    return WarmStartData(_past_states(model, periods), [*remarks.assumed, *remarks.dropped], remarks.warnings)


def _past_states(model: Model, periods: Periods) -> list[PastState]:
    declared = np.array([entry.noise for entry in model.measurements.values()])
    std = np.maximum(periods.std, declared / np.sqrt(periods.counts))
    inputs, states = (*model.setpoints, *model.disturbances), []
    for row, end in enumerate(periods.ends.tolist()):
        levels = {name: Level(float(periods.inputs[row, i]), 0.0, 1) for i, name in enumerate(inputs)}
        for i, name in enumerate(model.measurements):
            mean, count = float(periods.outputs[row, i]), int(periods.counts[row, i])
            levels[name] = Level(mean, float(std[row, i]), count)
        states.append(PastState(end, levels))
    return states


def _farthest_points(points: Matrix, most: int) -> Indices:
    """Farthest-point sampling of the rows, from the last. An older row must be farther to be chosen."""
    recency = np.linspace(0.25, 1, len(points))
    chosen, distances = [len(points) - 1], np.full(len(points), np.inf)
    for _ in range(min(most, len(points)) - 1):
        distances = np.minimum(distances, np.linalg.norm(points - points[chosen[-1]], axis=1) + 1e-9)
        distances[chosen[-1]] = 0.0
        chosen.append(int(np.argmax(distances * recency)))
    return np.sort(chosen)
