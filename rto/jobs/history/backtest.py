"""Run the supervisor over a plant's history, and gather what it would have advised."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from connectors.handshake import BATCH
from connectors.history import History, Series
from connectors.playback import Playback
from rto.config.durations import format_duration
from rto.errors import InputError
from rto.estimation.offline.trends import usual_step
from rto.estimation.steady_state import FEWEST_TO_TEST
from rto.jobs.history.results import Advice, BacktestResult
from rto.journal.times import format_time
from rto.model.application import ApplicationLike, Compiled, compiled
from rto.records.cycle import Cycle
from rto.records.move import Write
from rto.records.results import RunResult
from rto.runtime.assembly import assemble
from rto.runtime.history.files import Histories, Paths, extent, paths_of, with_settings
from rto.runtime.job import Job
from rto.runtime.service import serve
from rto.runtime.watcher import Progress, Watcher, silently
from rto.supervisor.modes import ModeStatus

_MOST_SAMPLES = 20_000_000


def backtest(
    application: ApplicationLike,
    data: Paths,
    *,
    method: str | None = None,
    until: float | str | None = None,
    warm_start: Paths = (),
    history: Mapping[str, Any] | None = None,
    journal: str | Path | None = None,
) -> BacktestResult:
    """What the optimiser would have advised over those historian files, and the gain that it predicts.

    The other arguments are those of `run`. Without a `journal`, it leaves no file.
    """
    loaded = with_settings(compiled(application), history)
    path = None if journal is None else Path(journal)
    return Backtest(loaded, paths_of(data), method, path, silently, until, paths_of(warm_start)).run()


class Backtest(Watcher):
    """Without `paths`, the files are those of the application's connector. Raises InputError."""

    def __init__(
        self,
        application: Compiled,
        paths: list[Path],
        method: str | None,
        journal: Path | None,
        on_progress: Progress,
        until: float | str | None = None,
        warm_start: Sequence[Path] = (),
    ) -> None:
        if journal is not None and journal.exists():
            raise InputError(f"{journal}: exists, and a back-test is never resumed. Give a new journal.")
        names = application.file.connector.files
        paths = paths or [application.origins.path(("connector", "files"), name) for name in names]
        self._on_progress, self._cycles = on_progress, list[Cycle]()
        self._should_stop: Callable[[], bool] = lambda: False
        self._histories = histories = Histories(application, application.model, paths, on_progress)
        history = histories.join_all()
        histories.require(every_measurement=True)
        application = self._for_history(application, history, method, paths)
        plant = self._playback(application, history)
        self._length = plant.end - plant.start
        self.job = Job(
            application, method, None, None, until, journal, plant, None, None, warm_start, on_progress
        )
        self.job.until = min(self._length, self.job.until or np.inf)
        self.job.warnings += histories.remarks.warnings

    def run(self, should_stop: Callable[[], bool] = lambda: False) -> BacktestResult:
        self._should_stop = should_stop
        return self._result(serve(self.job, self))

    def sampled(self, elapsed: float, mode_status: ModeStatus, activity: str) -> None:
        self._on_progress("Back-testing", elapsed / self._length)

    def decided(self, elapsed: float, cycle: Cycle, writes: Mapping[str, Write]) -> None:
        if cycle.action != "estimate":
            self._cycles.append(replace(cycle, plan=(), states={}, correlations={}))

    def should_stop(self) -> bool:
        return self._should_stop()

    def _for_history(
        self, application: Compiled, history: History, method: str | None, paths: list[Path]
    ) -> Compiled:
        """It reads no faster than the file, and decides no more often than closed loop could."""
        (first, last), file, remarks = extent(history), self._histories.name, self._histories.remarks
        if history.time_kind == "none" or first == last:
            raise InputError(f"{file}: it has no times, which a back-test needs. Add a column of them.")
        if application.file.batches and BATCH not in history.series:
            raise InputError(f"{file}: nothing tells when a batch runs. Add a column named batch.")
        assembly, given = assemble(application, method), application.file.schedule
        timing, measured = assembly.timing, [history.series[name] for name in application.model.measurements]
        sample = max(timing.sample, min((usual_step(each.times) for each in measured), default=0.0))
        schedule = {"sample": sample}
        if sample > timing.sample:
            remarks.assumed.append(f"The plant is read every {format_duration(sample)}, as the file was.")
        if assembly.steady_layer is not None:
            window = timing.window if given.window == 0 else max(timing.window, FEWEST_TO_TEST * sample)
            period = max(timing.settle + window, timing.optimize)
            schedule |= {"settle": timing.settle, "window": window, "optimize": period}
        if (last - first) / sample > _MOST_SAMPLES:
            raise InputError(
                f"{file}: it spans {format_duration(last - first)}, which is over "
                f"{_MOST_SAMPLES:,} samples. Check its first and last time, or lengthen schedule.sample."
            )
        connector = {"kind": "history", "files": [str(path) for path in paths]}
        return application.with_keys(
            application.origins.main, schedule=schedule, connector=connector, optimizer={"mode": "advisory"}
        )

    def _playback(self, application: Compiled, history: History) -> Playback:
        filling, series = self._histories.filling, dict(history.series)
        times = max((each.times for each in series.values()), key=len)
        absent = [name for name in application.model.disturbances if name not in series]
        series |= {name: Series(times, filling.at(name, None, times), name) for name in absent}
        held = [name for name, own in series.items() if filling.is_held(name, own)]
        return Playback(series, held, application.sample, filling.max_gap)

    def _result(self, run: RunResult) -> BacktestResult:
        cycles, remarks = self._cycles, self._histories.remarks
        advised = [cycle for cycle in cycles if cycle.action == "advise"]
        steady = [c for c in cycles if c.measurements and c.objective is not None and c.status != "failed"]
        moves = [cycle for cycle in steady if cycle.action == "advise"]
        gains, stds = ([getattr(cycle, key) for cycle in moves] for key in ("predicted_gain", "gain_std"))
        status, message, warnings = run.status, run.message, [*run.warnings]
        for messages, trouble, kinds in (
            (warnings, "failed", ("failed", "late")),
            (remarks.dropped, "waited in vain", ("unsteady", "bad-data")),
        ):
            if lost := [cycle for cycle in cycles if cycle.status in kinds]:
                time, reason = format_time(lost[0].time), lost[0].reason
                messages.append(f"{len(lost):,} cycle(s) {trouble}, first at {time}. {reason}")
        if known := len(self.job.past.states):
            remarks.assumed.append(f"It knew {known} steady state(s) of the warm start from the beginning.")
        if status not in ("stopped", "hung"):
            status, message = _outcome(cycles, advised)
        return BacktestResult(
            **vars(replace(run, status=status, message=message, alarms=[], warnings=warnings)),
            advised=[
                Advice(
                    time=cycle.time,
                    present=cycle.setpoints,
                    setpoints=cycle.proposal,
                    reason=cycle.reason,
                    predicted_gain=cycle.predicted_gain,
                    predicted_gain_std=cycle.gain_std,
                )
                for cycle in advised
            ],
            steady_states=len(steady),
            predicted_gain=sum(gains) / len(steady) if steady and None not in gains else None,
            # One model makes them all, so their errors do not average out.
            predicted_gain_std=sum(stds) / len(steady) if steady and None not in stds else None,
            assumed=remarks.assumed,
            dropped=remarks.dropped,
        )


def _outcome(cycles: list[Cycle], advised: list[Cycle]) -> tuple[str, str]:
    if advised:
        return "advised", "Nothing was written, so every gain is a prediction."
    if decided := [cycle for cycle in cycles if cycle.action != "wait" and cycle.status != "bad-data"]:
        if decided[-1].status in ("failed", "late") or decided[-1].action == "refuse":
            return "failed", decided[-1].full_reason
        status = "converged" if decided[-1].status == "converged" else "time-limit"
        return status, f"It would have advised no move. {decided[-1].reason}"
    cause = cycles[-1].reason if cycles else "The history is shorter than one cycle."
    return "stalled", f"No decision was made. {cause} Check the [schedule], and each tag's steady_within."
