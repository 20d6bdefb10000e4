"""One run of a comparison, as a worker makes it: where the plant was taken, and how good that truly was."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from plant_sim import Simulator
from rto.config.files import Source
from rto.errors import RtoError, SolveError
from rto.jobs.comparison.true_plant import PlantEvaluation, TruePlant
from rto.model.application import Compiled
from rto.model.expressions import TIME
from rto.records.cycle import Cycle
from rto.records.move import NEVER_ARRIVED, Write
from rto.runtime.job import Job
from rto.runtime.service import serve
from rto.runtime.watcher import Watcher

ERROR = "error"


class OperatingPoint(NamedTuple):
    time: float
    probe: bool
    truth: PlantEvaluation
    optimum: float | None  # None on a constant plant, whose one optimum serves every run


@dataclass(frozen=True)
class Trial:
    """`path` holds the start and each change. `end` is the plant as the run left it."""

    status: str
    message: str
    path: list[OperatingPoint] = field(default_factory=list)
    end: OperatingPoint | None = None


def run_trial(source: Source, seed: int, moves: int | None, until: float | None) -> Trial:
    """A run that breaks down keeps the changes that it had made."""
    application = Compiled(source)
    assert application.simulated
    job = Job(application, None, seed, moves, until, None)
    assert job.simulator is not None
    recorder = _Recorder(job.simulator, TruePlant(application))
    recorder.path.append(recorder.evaluate())
    try:
        result = serve(job, recorder)
        status, message = result.status, result.message
    except Exception as error:
        status, message = ERROR, describe(error)
    end = recorder.path[-1]
    with suppress(SolveError):
        end = recorder.evaluate()
    return Trial(status, message, recorder.path, end)


def describe(error: BaseException) -> str:
    return str(error) if isinstance(error, RtoError) else f"{type(error).__name__}: {error}"


class _Recorder(Watcher):
    def __init__(self, simulator: Simulator, plant: TruePlant) -> None:
        self.path: list[OperatingPoint] = []
        self._simulator = simulator
        self._plant = plant
        self._optima: dict[tuple[float, ...], float] = {}

    def decided(self, elapsed: float, cycle: Cycle, writes: Mapping[str, Write]) -> None:
        if any(write.outcome not in NEVER_ARRIVED for write in writes.values()):
            self.path.append(self.evaluate(probe=cycle.action == "probe"))

    def evaluate(self, probe: bool = False) -> OperatingPoint:
        """By the set points that the plant holds, which after a clamp are not those that were written."""
        simulator, plant = self._simulator, self._plant
        time = simulator.clock.now()
        setpoints = {name: each.value for name, each in simulator.read(list(plant.start_setpoints)).items()}
        if not plant.varying:
            return OperatingPoint(time, probe, plant.at(setpoints, {}), None)
        now = simulator.truth() | {TIME: time}
        inputs = {name: now[name] for name in plant.varying}
        if (key := tuple(inputs.values())) not in self._optima:
            self._optima[key] = plant.optimum(inputs, [setpoints]).objective
        return OperatingPoint(time, probe, plant.at(setpoints, inputs), self._optima[key])
