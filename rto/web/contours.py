"""The objective over two set points, with the path that the plant took: the answer of /api/map."""

import itertools
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache

import numpy as np

from rto.errors import RtoError, SolveError
from rto.model.application import Compiled
from rto.model.scaling import SetpointSpace
from rto.records.checkpoint import Checkpoint
from rto.records.run import BATCH_TO_BATCH, RECEDING_HORIZON
from rto.runtime.assembly import SteadyAssembly, assemble
from rto.runtime.resume import refusing_damage
from rto.solve.deadline import Deadline
from rto.solve.threads import one_thread
from rto.steady.method import HasSurrogate
from rto.supervisor.decider import SteadyMemory
from rto.supervisor.steady_supervisor import SteadyLayerState
from rto.vectors import Matrix, Vector
from rto.web.snapshot import Json, Snapshot, cached_application

_POINTS = 25  # along each set point
_MOST_MOVES = 200
_SECONDS_ALLOWED = 20.0


class ContourCache:
    """It keeps its last map until the next checkpoint. Not for two threads at once."""

    def __init__(self) -> None:
        self._last: tuple[object, Json] = None, {}

    def map_of(self, snapshot: Snapshot) -> Json | None:
        """None unless a steady state is sought with two set points."""
        journal, model = snapshot.journal, snapshot.application.model
        if len(model.setpoints) != 2 or snapshot.run.method in (RECEDING_HORIZON, BATCH_TO_BATCH):
            return None
        cycles = [journal.cycle(number) for number in journal.path_cycles(_MOST_MOVES)]
        checkpoint = journal.latest_checkpoint()
        if not cycles or checkpoint is None:
            return None
        path = np.array([[*cycle.setpoints.values()] for cycle in cycles])
        try:
            assembly = _steady_layer(cached_application(journal.run(checkpoint.run)), snapshot.run.method)
        except RtoError:
            return None
        axes = _axes(assembly.space, path)
        if self._last[0] != (key := (checkpoint.run, checkpoint.sample, axes.tolist())):
            self._last = key, _surfaces(assembly, checkpoint, axes)
        return self._last[1] | {
            "axes": [
                {"name": name, "unit": model.units[name], "values": values}
                for name, values in zip(model.setpoints, axes.tolist(), strict=True)
            ],
            "unit": snapshot.application.objective_unit,
            "path": [
                {"time": cycle.time, "setpoints": point, "objective": cycle.objective}
                for cycle, point in zip(cycles, path.tolist(), strict=True)
            ],
        }


@lru_cache(2)
def _steady_layer(application: Compiled, method: str) -> SteadyAssembly:
    layer = assemble(application, method).steady_layer
    assert layer is not None
    return layer


def _axes(space: SetpointSpace, path: Matrix) -> Matrix:
    """From bound to bound, if those are near, and wherever the plant has been."""
    low, high = path.min(0), path.max(0)
    is_bounded = space.upper - space.lower == space.scale
    margin = np.maximum(high - low, space.scale / 2) / 2
    lower = np.where(is_bounded, space.lower, np.maximum(space.lower, low - margin))
    upper = np.where(is_bounded, space.upper, np.minimum(space.upper, high + margin))
    return np.linspace(np.minimum(lower, low), np.maximum(upper, high), _POINTS).T


def _surfaces(assembly: SteadyAssembly, checkpoint: Checkpoint, axes: Matrix) -> Json:
    """Each is a list of rows, with one for each value of the second set point."""
    model, deadline = assembly.steady.model, Deadline(_SECONDS_ALLOWED)
    with refusing_damage("steady"):
        memory = SteadyLayerState.model_validate(checkpoint.state.get("steady")).memory
    values = np.full((_POINTS, _POINTS, 1 + len(model.limits)), np.nan)
    with one_thread(), np.errstate(all="ignore"):
        source, economics = "model", _as_modelled(assembly, memory)
        if isinstance(assembly.method, HasSurrogate):
            with suppress(SolveError):
                source, economics = "learned", assembly.method.surrogate(memory.method, deadline)
        for row, step in itertools.product(range(_POINTS), repeat=2):
            column = -step - 1 if row % 2 else step  # to and fro, so that each solve starts from a neighbour
            with suppress(SolveError):
                deadline.check()
                values[row, column] = economics(np.array([axes[0, column], axes[1, row]]))
    return {
        "source": source,
        "objective": (model.sense * values[..., 0]).tolist(),
        "limits": [
            {"name": limit.name, "margin": (-values[..., index]).tolist()}
            for index, limit in enumerate(model.limits, 1)
            if not limit.is_bound
        ],
    }


def _as_modelled(assembly: SteadyAssembly, memory: SteadyMemory) -> Callable[[Vector], Vector]:
    steady, nearest = assembly.steady, memory.point

    def economics(setpoints: Vector) -> Vector:
        nonlocal nearest
        nearest = steady.settle(nearest.but(setpoints=setpoints))
        return steady.economics(nearest, steady.outputs(nearest))

    return economics
