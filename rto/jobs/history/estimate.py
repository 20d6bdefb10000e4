"""Fit a model to a plant's history."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from rto.config.declarations import Declaration
from rto.config.files import read_file
from rto.config.schema import Measurement
from rto.errors import InputError, RtoError, SolveError, excerpt
from rto.estimation.offline.dynamic_fit import DynamicProblem
from rto.estimation.offline.regression import Regression, estimated
from rto.estimation.offline.spans import Span, spans_of
from rto.estimation.offline.steady_fit import SteadyProblem
from rto.jobs.history.fit_files import check_output, write_fitted, write_plot
from rto.jobs.history.fit_statistics import FitProblem, FitStatistics
from rto.jobs.history.results import EstimateResult, Period
from rto.jobs.pages import check_plot_path
from rto.model.application import Application, ApplicationLike, Compiled, compiled
from rto.model.model import Model
from rto.runtime.history.files import Histories, Paths, extent, paths_of, with_settings
from rto.runtime.history.steady_states import NoSteadyStateError, steady_states
from rto.runtime.watcher import Progress, silently
from rto.solve.steady_model import SteadyModel
from rto.solve.threads import one_thread

_LEAST_TO_HOLD_OUT = 2  # readings left for each unknown
_MOST_SPANS, _MOST_STARTS = 200, 600


def estimate(
    application: ApplicationLike,
    data: Paths,
    *,
    fit: str | None = None,
    loss: str = "robust",
    known_start: bool = False,
    history: Mapping[str, Any] | None = None,
    output: str | Path | None = None,
    plot: str | Path | None = None,
) -> EstimateResult:
    """Fit the parameters that have `estimate = true` to one historian file or several.

    `fit` is "steady" or "dynamic", and `loss` is "robust" or "squares". A dynamic fit also finds the states
    at the start, unless that is a `known_start`. `history` overrides keys of the [history] table.
    """
    return Estimation(application, data, fit, loss, known_start, history, silently).run(output, plot)


class Estimation:
    """It takes the arguments of `estimate`. A `fit` of None is whichever suits the model and the data."""

    def __init__(
        self,
        application: ApplicationLike,
        data: Paths,
        fit: str | None,
        loss: str,
        known_start: bool,
        settings: Mapping[str, Any] | None,
        on_progress: Progress,
    ) -> None:
        _check_choice("fit", fit or "steady", ("steady", "dynamic"))
        _check_choice("loss", loss, ("robust", "squares"))
        if isinstance(application, Application):
            loaded = compiled(application)
        else:
            loaded = Compiled(read_file(application), is_only_a_model=True)
        self.application = with_settings(loaded, settings)
        self._fit, self._known_start = fit, known_start
        self._paths, self._is_robust = paths_of(data), loss == "robust"
        self._on_progress, self._rounds = on_progress, 0

    def run(self, output: str | Path | None, plot: str | Path | None) -> EstimateResult:
        """Raises RtoError if the model cannot be solved under the file's inputs."""
        output = None if output is None else check_output(Path(output))
        plot = None if plot is None else check_plot_path(Path(plot))
        histories = self._read()
        try:
            with one_thread(), np.errstate(all="ignore"):
                statistics = self._fitted(histories.model, self._problem(histories))
                result = self._result(statistics, histories)
        except SolveError as error:
            raise RtoError(f"{histories.name}: the fit failed. {error}") from None
        if output and result.status == "ok":
            write_fitted(output, result, histories)
        if plot:
            write_plot(plot, self.application.name, result, statistics, histories)
        return result

    def _read(self) -> Histories:
        """Without [measurements], whichever of the model's variables the files hold are measured."""
        model = self.application.model
        self._require_unknowns(bool(model.states) and self._fit != "steady" and not self._known_start)
        every = [*model.states, *model.algebraics, *model.equations]
        sought = model if model.measurements else _with_measurements(model, every)
        histories = Histories(self.application, sought, self._paths, self._on_progress)
        held = {name for _, history in histories.experiments for name in history.series}
        if not model.measurements and (found := [name for name in sought.measurements if name in held]):
            histories.model = _with_measurements(model, found)
        histories.require(every_measurement=False)
        return histories

    def _require_unknowns(self, fits_a_start: bool) -> None:
        if not (fits_a_start or estimated(self.application.model)):
            raise InputError(
                f"{self.application.origins.main}: parameters: there is nothing to fit. "
                "Mark one, as in k = { value = 1, estimate = true }."
            )

    def _problem(self, histories: Histories) -> FitProblem:
        model, remarks = histories.model, histories.remarks
        may_be_either = self._fit is None and model.states and "none" not in histories.time_kinds
        if self._fit == "dynamic" or (may_be_either and self.application.file.horizon):
            return self._dynamic_problem(histories)
        self._require_unknowns(fits_a_start=False)
        try:
            steady = SteadyModel(model)
            if may_be_either and not steady.time_constant:
                raise InputError("the states do not settle")
            problem = SteadyProblem(steady, steady_states(self.application, steady, histories))
        except InputError as error:
            if not may_be_either:
                raise
            is_restless = isinstance(error, NoSteadyStateError)
            cause = "The plant is never at rest" if is_restless else "The model has no steady state"
            remarks.assume(f"{cause}, so the fit is dynamic.")
            return self._dynamic_problem(histories)
        if problem.unsolved:
            remarks.drop(f"{problem.unsolved:,} period(s) at whose inputs the model has no steady state.")
        return problem

    def _dynamic_problem(self, histories: Histories) -> DynamicProblem:
        model, file, main = histories.model, self.application.file, self.application.origins.main
        if not model.states:
            raise InputError(f"{main}: the model has no [states]. Add them, or use --fit steady.")
        if file.switches or any(stage.rates or stage.jumps for stage in file.stages.values()):
            raise InputError(
                f"{main}: a fit does not follow [switches], nor a stage's rates. "
                "Use if_else, or fit each stage by itself."
            )
        marked = [name for name, entry in model.states.items() if entry.free_start]
        free = [] if self._known_start else marked or ([] if file.batches else list(model.states))
        spans = _spans(histories)
        self._require_unknowns(bool(free))
        long_enough = [span for span in spans if len(span.readings) >= len(free)] or spans
        most = max(min(_MOST_SPANS, _MOST_STARTS // max(len(free), 1)), 1)
        kept = sorted(sorted(range(len(long_enough)), key=lambda i: -len(long_enough[i].readings))[:most])
        if not kept:
            raise InputError(
                f"{histories.name}: no readings lie in a span over which every input is known. "
                "Check their columns, or raise history.max_gap."
            )
        if len(kept) < len(spans):
            histories.remarks.drop(f"{len(spans) - len(kept):,} short span(s) between gaps.")
        from_rest = not self._known_start and (file.horizon is None or file.horizon.from_steady_state)
        own_clocks = file.batches is not None and histories.time_kinds == {"dates"}
        return DynamicProblem(model, [long_enough[i] for i in kept], free, from_rest, own_clocks)

    def _fitted(self, model: Model, problem: FitProblem) -> FitStatistics:
        """To all the readings, and as a check to all but the late ones, if enough are left."""
        regression, check = Regression(problem, self._is_robust, self._next_round), None
        fit = regression.fit(np.ones(len(problem.is_late), dtype=bool))
        if problem.is_late.any() and (~problem.is_late).sum() >= _LEAST_TO_HOLD_OUT * len(fit.values):
            with suppress(SolveError):
                check = regression.fit(~problem.is_late, fit)
        return FitStatistics(model, problem, fit, check)

    def _next_round(self) -> None:
        self._rounds += 1
        self._on_progress(f"Fitting, round {self._rounds}", None)

    def _result(self, statistics: FitStatistics, histories: Histories) -> EstimateResult:
        problem, remarks, rows = statistics.problem, histories.remarks, histories.rows
        if isinstance(problem, SteadyProblem):
            kind, parts = "steady", "steady periods"
            used = len(problem.periods.row_times)
            ends = zip(problem.periods.starts.tolist(), problem.periods.ends.tolist(), strict=True)
            periods = [Period(start=start, end=end, states={}) for start, end in ends]
        else:
            kind, parts = "dynamic", "spans"
            used = sum(len(np.unique(span.readings[:, 0])) for span in problem.spans)
            periods = []
            starts = iter(statistics.unknowns[len(statistics.parameters) :])
            for span in problem.spans:
                states = {name: next(starts) for name in problem.free}
                periods.append(Period(start=float(span.times[0]), end=float(span.times[-1]), states=states))
        if used < rows:
            remarks.drop(f"{rows - used:,} row(s) lie outside the {parts}, or have no usable measurement.")
        return EstimateResult(
            status="ok" if statistics.fit.has_settled else "unsettled",
            fit=kind,
            parameters=statistics.parameters,
            correlations=statistics.correlations,
            periods=periods,
            measurements=statistics.measurements,
            outliers=statistics.outliers,
            rows_used=min(used, rows),
            rows_dropped=max(rows - used, 0),
            assumed=remarks.assumed,
            dropped=remarks.dropped,
            warnings=[*self.application.warnings, *remarks.warnings, *statistics.warnings()],
        )


def _check_choice(argument: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{argument}: '{excerpt(str(value))}' is not known. Give {' or '.join(choices)}.")


def _spans(histories: Histories) -> list[Span]:
    spans: list[Span] = []
    for name, history in histories.experiments:
        if history.time_kind == "none":
            raise InputError(f"{name}: it has no times, which a dynamic fit needs. Add a column of them.")
        first, last = extent(history)
        start = 0.0 if history.time_kind == "elapsed" and 0 < first <= last - first else None
        if start is not None:
            histories.remarks.assume(f"{name}: the run begins at time zero, before the first row.")
        spans += spans_of(history.series, histories.filling, start)
    return spans


def _with_measurements(model: Model, names: list[str]) -> Model:
    added = [Declaration("measurements", name, Measurement(), ("measurements", name), "") for name in names]
    return Model([*model.declarations, *added], model.origins, model.time_unit)
