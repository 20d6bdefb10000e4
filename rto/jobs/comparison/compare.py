"""Compare methods on the simulator. A variant is a method with its options."""

import math
import tomllib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, wait
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from rto.config.durations import duration_argument
from rto.config.files import Source
from rto.config.tables import Origins, validate
from rto.errors import InputError, RtoError, checked_count, excerpt
from rto.jobs.comparison.plot import write_plot
from rto.jobs.comparison.scores import CompareResult, Scorer, least_gap_scale
from rto.jobs.comparison.trial import ERROR, Trial, describe, run_trial
from rto.jobs.comparison.true_plant import PlantEvaluation, TruePlant
from rto.jobs.pages import check_plot_path
from rto.model.application import ApplicationLike, Compiled, compiled
from rto.runtime.assembly import SteadyAssembly
from rto.runtime.catalogue import STEADY, choose_steady_method
from rto.runtime.simulated_plant import build_simulator
from rto.runtime.warnings import warnings_about
from rto.runtime.workers.cluster import Cluster
from rto.runtime.workers.processes import LocalProcesses, checked_workers, usable_cores

_USUAL_SEEDS = 10
_MOST_SEEDS = 10_000
_POLL = 0.1
_FORM = "Write a name from `rto methods`, then any options, as in isope:gradient=central,gain=0.5."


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
    comparison = Comparison(application, methods, seeds, moves, until, limit_tolerance, plot)
    return comparison.run(workers, scheduler)


class Comparison:
    """Takes the arguments of `compare`, and makes every check that needs no run."""

    def __init__(
        self,
        application: ApplicationLike,
        methods: str | Iterable[str] | None,
        seeds: int | None,
        moves: int | None,
        until: float | str | None,
        limit_tolerance: float,
        plot: str | Path | None,
    ) -> None:
        self._plot = None if plot is None else check_plot_path(Path(plot))
        seeds, self._moves = checked_count("seeds", seeds, _MOST_SEEDS), checked_count("moves", moves, 10**9)
        self._until = duration_argument("until", until)
        if not (isinstance(limit_tolerance, int | float) and 0 < limit_tolerance < math.inf):
            remedy = "Give one such as 1e-3."
            raise InputError(f"limit_tolerance: {limit_tolerance} is not above zero and finite. {remedy}")
        self._limit_tolerance = float(limit_tolerance)
        source = on_the_simulator(compiled(application))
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
                executor.submit(run_trial, source, seed, self._moves, self._until): (label, seed)
                for seed in range(self._seeds)
                for label, source in self._variants.items()
            }
            while pending and not should_stop():
                for future in wait(pending, _POLL, FIRST_COMPLETED).done:
                    trials[pending.pop(future)] = _outcome(future)
                on_progress(len(trials))
        finally:
            executor.shutdown(cancel_futures=True)
        result = self._score(trials)
        if self._plot and result.runs:
            write_plot(result, self.unit, self._plot)
        return result

    def _executor(self, workers: int | None, scheduler: str | None) -> Executor:
        return LocalProcesses(workers or usable_cores()) if scheduler is None else Cluster(scheduler)

    def _score(self, trials: dict[tuple[str, int], Trial]) -> CompareResult:
        plant, labels = self._plant, list(self._variants)
        order = [(label, seed) for label in labels for seed in range(self._seeds) if (label, seed) in trials]
        optimum = self._best_known([trials[key] for key in order])
        start = plant.at(plant.start_setpoints, {}).objective
        least_scale = least_gap_scale(start, optimum.objective, plant.objective_scale)
        horizon = self._moves or max([1, *(len(trial.path) - 1 for trial in trials.values())])
        scorer = Scorer(plant.sense, optimum.objective, least_scale, self._limit_tolerance, horizon)
        runs = [scorer.score_run(*key, trials[key]) for key in order]
        by_method = {label: [run for run in runs if run.method == label] for label in labels}
        status = "failed" if all(run.has_failed for run in runs) else "ok"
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


def on_the_simulator(application: Compiled) -> Source:
    """In closed loop, and without the address or the login of any real plant."""
    tables = dict(application.tables)
    has_handshake = application.file.connector.handshake is not None
    tables["connector"] = {"kind": "simulator"} | ({"handshake": {}} if has_handshake else {})
    tables["optimizer"] = {**tables.get("optimizer", {}), "mode": "closed-loop"}
    return Source(application.origins.main, tables, dict(application.origins.files), application.warnings)


def choose_variants(source: Source, wanted: Iterable[str] | None) -> tuple[dict[str, Source], list[str]]:
    """By label, those that are wanted, or else each central method that suits; and any warnings.

    Each is a whole application that needs no file, so it can be sent to another machine.
    """
    if (application := Compiled(source)).uses_mhe:
        raise InputError(
            f"{source.main}: methods are compared from one steady state to the next. "
            "Remove [horizon], [transitions] and [estimator], or use `rto run` with each method."
        )
    as_filed = SteadyAssembly(application, None)
    variants, warnings = {}, []
    usual = [name for name, listing in STEADY.items() if not listing.is_hierarchical]
    for label in usual if wanted is None else _labels(wanted):
        try:
            variant = _variant(label, source, as_filed)
            assembly = SteadyAssembly(Compiled(variant), None)
        except InputError as error:
            if wanted is not None:
                raise
            warnings.append(f"{label} is left out. {error}")
        else:
            variants[label] = variant
            warnings += warnings_about(assembly)
    if not variants:
        raise InputError(f"method: none is named. {_FORM}")
    return variants, list(dict.fromkeys(warnings))


def _labels(wanted: Iterable[str]) -> list[str]:
    """A comma starts another method, unless an option follows it."""
    labels: list[str] = []
    for text in wanted:
        for index, piece in enumerate("".join(str(text).split()).split(",")):
            if index and "=" in piece.partition(":")[0]:
                labels[-1] += f",{piece}"
            else:
                labels.append(piece)
    return [label for label in dict.fromkeys(labels) if label]


def _variant(label: str, source: Source, as_filed: SteadyAssembly) -> Source:
    name, given = _parse(label)
    method, _ = choose_steady_method(as_filed.application, name)
    options = STEADY[method].options
    # As for `rto run --method`, the file's options hold for every method that has them.
    kept = {key: value for key, value in source.tables["optimizer"].items() if key in options.model_fields}
    validate(options, kept | given, Origins(f"method {excerpt(label)}"))
    optimizer = {"method": method, "mode": "closed-loop", **kept, **given}
    return replace(source, tables=source.tables | {"optimizer": optimizer})


def _parse(label: str) -> tuple[str, dict[str, Any]]:
    name, _, rest = label.partition(":")
    pairs = [piece.partition("=") for piece in rest.replace(":", ",").split(",") if piece]
    if "=" in name or not all(key and value for key, _, value in pairs):
        raise InputError(f"method: '{excerpt(label)}' cannot be read. {_FORM}")
    options = {key: _value(value) for key, _, value in pairs}
    if len(options) < len(pairs):
        remedy = "Name the method again for each variant."
        raise InputError(f"method: '{excerpt(label)}' gives an option twice. {remedy}")
    return name, options


def _value(text: str) -> Any:
    """As the file would read it, except that text needs no quotes."""
    with suppress(ValueError, RecursionError):
        return tomllib.loads(f"value = {text}")["value"]
    with suppress(ValueError):
        return float(text)
    return text
