"""Compare methods on the simulator."""

import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, wait
from pathlib import Path

from rto.config.durations import duration_argument
from rto.errors import InputError, RtoError, checked_count
from rto.jobs.comparison.plot import write_plot
from rto.jobs.comparison.results import CompareResult
from rto.jobs.comparison.scores import Scorer, has_failed, least_gap_scale
from rto.jobs.comparison.trial import ERROR, Trial, describe, run_trial
from rto.jobs.comparison.true_plant import PlantEvaluation, TruePlant
from rto.jobs.comparison.variants import choose_variants, on_the_simulator
from rto.jobs.pages import check_plot_path
from rto.model.application import ApplicationLike, Compiled, compiled
from rto.runtime.simulated_plant import build_simulator
from rto.runtime.workers.cluster import Cluster
from rto.runtime.workers.processes import LocalProcesses, checked_workers, usable_cores

_USUAL_SEEDS = 10
_MOST_SEEDS = 10_000
_POLL = 0.1


def compare(
    application: ApplicationLike,
    *,
    methods: str | Iterable[str] | None = None,
    seeds: int | None = None,
    moves: int | None = None,
    until: float | str | None = None,
    limit_tolerance: float = 1e-3,
    workers: int | None = None,
    scheduler: str | None = None,
    plot: str | Path | None = None,
) -> CompareResult:
    """Run each method with each seed on the simulator, and score the runs by the plant's true optimum.

    No real plant is touched, whatever the application's connector and mode.
    A method may carry options, as in "isope:gradient=central".
    A limit counts as broken beyond `limit_tolerance`, in its own units.
    The runs go to local processes, or to the Dask cluster at `scheduler`. `plot` names an HTML file to write.
    """
    path = None if plot is None else check_plot_path(Path(plot))
    comparison = Comparison(compiled(application), methods, seeds, moves, until, limit_tolerance)
    result = comparison.run(workers, scheduler)
    if path is not None:
        write_plot(result, comparison.unit, path)
    return result


class Comparison:
    """Takes the arguments of `compare`, and makes every check that needs no run."""

    def __init__(
        self,
        application: Compiled,
        methods: str | Iterable[str] | None,
        seeds: int | None,
        moves: int | None,
        until: float | str | None,
        limit_tolerance: float,
    ) -> None:
        seeds, self._moves = checked_count("seeds", seeds, _MOST_SEEDS), checked_count("moves", moves, 10**9)
        self._until = duration_argument("until", until)
        if not (isinstance(limit_tolerance, int | float) and 0 < limit_tolerance < math.inf):
            raise InputError(
                f"limit_tolerance: {limit_tolerance} is not above zero and finite. Give one such as 1e-3."
            )
        self._limit_tolerance = float(limit_tolerance)
        source = on_the_simulator(application)
        self._application = simulated = Compiled(source)
        self.unit = simulated.model.objective_unit
        self._variants, warnings = choose_variants(source, [methods] if isinstance(methods, str) else methods)
        build_simulator(simulated, 0)  # what would fail every run is a mistake in the file
        self._plant = plant = TruePlant(simulated)
        self._optimum = plant.optimum({})
        if not self._optimum.feasible:
            raise RtoError(
                f"{source.main}: the plant cannot meet all its limits, so it has no optimum to score by. "
                "`rto run` on the simulator names those that conflict."
            )
        self._seeds = seeds or (_USUAL_SEEDS if plant.is_random else 1)
        self.run_count = self._seeds * len(self._variants)
        self.warnings = [*warnings, *self._warnings()]

    def run(
        self,
        workers: int | None,
        scheduler: str | None,
        on_progress: Callable[[int], None] = lambda finished: None,
        should_stop: Callable[[], bool] = lambda: False,
    ) -> CompareResult:
        """After a stop, the result holds the runs that had finished."""
        executor = self._executor(checked_workers(workers, scheduler), scheduler)
        trials: dict[tuple[str, int], Trial] = {}
        try:
            # Seed by seed, so that a stop leaves the methods level.
            pending = {
                executor.submit(run_trial, each.source, seed, self._moves, self._until): (each.label, seed)
                for seed in range(self._seeds)
                for each in self._variants
            }
            while pending and not should_stop():
                for future in wait(pending, _POLL, FIRST_COMPLETED).done:
                    trials[pending.pop(future)] = _outcome(future)
                on_progress(len(trials))
        finally:
            executor.shutdown(cancel_futures=True)
        return self._score(trials)

    def _executor(self, workers: int | None, scheduler: str | None) -> Executor:
        return LocalProcesses(workers or usable_cores()) if scheduler is None else Cluster(scheduler)

    def _score(self, trials: dict[tuple[str, int], Trial]) -> CompareResult:
        plant, labels = self._plant, [variant.label for variant in self._variants]
        order = [(label, seed) for label in labels for seed in range(self._seeds) if (label, seed) in trials]
        optimum = self._best_known([trials[key] for key in order])
        start = plant.at(plant.start_setpoints, {}).objective
        least_scale = least_gap_scale(start, optimum.objective, plant.objective_scale)
        horizon = self._moves or max([1, *(len(trial.path) - 1 for trial in trials.values())])
        scorer = Scorer(plant.sense, optimum.objective, least_scale, self._limit_tolerance, horizon)
        runs = [scorer.score_run(*key, trials[key]) for key in order]
        by_method = {label: [run for run in runs if run.method == label] for label in labels}
        status = "failed" if all(map(has_failed, runs)) else "ok"
        return CompareResult(
            status="stopped" if len(runs) < self.run_count else status,
            name=self._application.name,
            optimum=optimum.objective,
            optimal_setpoints=optimum.setpoints,
            gap_scale=scorer.gap_scale(optimum.objective),
            limit_tolerance=self._limit_tolerance,
            horizon=horizon,
            methods=[scorer.score_method(label, own) for label, own in by_method.items() if own],
            runs=runs,
            warnings=self.warnings,
        )

    def _best_known(self, trials: Iterable[Trial]) -> PlantEvaluation:
        """A run may have found a better local optimum that all the starts missed."""
        plant = self._plant
        visited = [each.truth for trial in trials for each in trial.path if each.truth.feasible]
        if plant.varying or not visited:
            return self._optimum
        best = min(visited, key=lambda each: plant.sense * each.objective)
        is_beaten = plant.sense * (self._optimum.objective - best.objective) > 1e-5 * plant.objective_scale
        return plant.optimum({}, [best.setpoints]) if is_beaten else self._optimum

    def _warnings(self) -> Iterator[str]:
        file, plant = self._application.origins.main, self._plant
        if not self._application.file.plant:
            yield (
                f"{file}: there is no [plant], so the model is the plant and no method has an error to "
                "correct. Add a [plant] that differs from the model as the real one may."
            )
        if self._seeds > 1 and not plant.is_random:
            yield f"{file}: nothing in the plant is random, so every seed gives the same run."
        if plant.varying:
            yield (
                f"{file}: the plant changes with time. Each change is evaluated on the plant as it is then, "
                "and the time between changes is not charged."
                + ("" if self._until or self._moves else " Give --until to run past the first convergence.")
            )


def _outcome(future: "Future[Trial]") -> Trial:
    try:
        return future.result()
    except CancelledError:
        return Trial(ERROR, "The cluster dropped this run. Check its scheduler and its workers.")
    except Exception as error:
        return Trial(ERROR, describe(error))
