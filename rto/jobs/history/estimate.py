"""Fit a model to a plant's history."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from rto.config.files import read_file
from rto.errors import InputError, RtoError, SolveError, excerpt
from rto.estimation.offline.dynamic_fit import DynamicProblem
from rto.estimation.offline.regression import Regression, RegressionFit
from rto.estimation.offline.steady_fit import SteadyProblem
from rto.estimation.offline.unknowns import estimated
from rto.jobs.history.fit_plot import write_plot
from rto.jobs.history.fit_setup import FitSetup
from rto.jobs.history.fit_statistics import FitStatistics
from rto.jobs.history.fitted_file import check_output, write_fitted
from rto.jobs.history.results import EstimateResult, Period
from rto.jobs.pages import check_plot_path
from rto.model.application import Application, ApplicationLike, Compiled, compiled
from rto.runtime.history.files import Histories, Paths, paths_of, with_settings
from rto.runtime.watcher import Progress, silently
from rto.solve.threads import one_thread

_LEAST_TO_HOLD_OUT = 2  # readings left for each unknown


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
        for argument, value, choices in (
            ("fit", fit or "steady", ("steady", "dynamic")),
            ("loss", loss, ("robust", "squares")),
        ):
            if value not in choices:
                raise InputError(
                    f"{argument}: '{excerpt(str(value))}' is not known. Give {' or '.join(choices)}."
                )
        loaded = (
            compiled(application)
            if isinstance(application, Application)
            else Compiled(read_file(application), is_only_a_model=True)
        )
        self.application = with_settings(loaded, settings)
        self._posing = FitSetup(self.application, fit, known_start)
        self._paths, self._is_robust = paths_of(data), loss == "robust"
        self._on_progress, self._rounds = on_progress, 0

    def run(self, output: str | Path | None, plot: str | Path | None) -> EstimateResult:
        """Raises RtoError if the model cannot be solved under the file's inputs."""
        output = None if output is None else check_output(Path(output))
        plot = None if plot is None else check_plot_path(Path(plot))
        model, histories = self._posing.read(self._paths, self._on_progress)
        try:
            with one_thread(), np.errstate(all="ignore"):
                problem = self._posing.problem(model, histories)
                fit, check = self._fitted(problem)
                verdict = FitStatistics(model, problem, estimated(model), fit, check)
                result = self._result(problem, verdict, fit, histories)
        except SolveError as error:
            raise RtoError(f"{histories.name}: the fit failed. {error}") from None
        if output and result.status == "ok":
            write_fitted(output, result, model, histories.name)
        if plot:
            write_plot(
                plot, self.application.name, result, model, histories, problem, fit, verdict.is_outlier
            )
        return result

    def _fitted(self, problem: SteadyProblem | DynamicProblem) -> tuple[RegressionFit, RegressionFit | None]:
        """To all the readings, and to all but the late ones if enough are left."""
        regression, check = Regression(problem, self._is_robust, self._next_round), None
        fit = regression.fit(np.ones(len(problem.is_late), dtype=bool))
        if problem.is_late.any() and (~problem.is_late).sum() >= _LEAST_TO_HOLD_OUT * len(fit.values):
            with suppress(SolveError):
                check = regression.fit(~problem.is_late, fit)
        return fit, check

    def _next_round(self) -> None:
        self._rounds += 1
        self._on_progress(f"Fitting, round {self._rounds}", None)

    def _result(
        self,
        problem: SteadyProblem | DynamicProblem,
        verdict: FitStatistics,
        fit: RegressionFit,
        histories: Histories,
    ) -> EstimateResult:
        is_steady, remarks = isinstance(problem, SteadyProblem), histories.remarks
        firsts = iter(verdict.unknowns[len(verdict.parameters) :])
        if isinstance(problem, SteadyProblem):
            used = len(problem.periods.row_times)
            ends = zip(problem.periods.starts.tolist(), problem.periods.ends.tolist(), strict=True)
            periods = [Period(start=start, end=end, states={}) for start, end in ends]
        else:
            used = sum(len(np.unique(span.readings[:, 0])) for span in problem.spans)
            periods = [
                Period(
                    start=float(span.times[0]),
                    end=float(span.times[-1]),
                    states={name: next(firsts) for name in problem.free},
                )
                for span in problem.spans
            ]
        rows = histories.rows
        used = min(used, rows)
        cause = "lie outside the steady periods" if is_steady else "lie outside the spans"
        remarks.dropped += [f"{rows - used:,} row(s) {cause}, or have no usable measurement."] * (used < rows)
        unsettled = ["The search ran out of steps. Give the parameters better values, and a min and a max."]
        return EstimateResult(
            status="ok" if fit.has_settled else "unsettled",
            fit="steady" if is_steady else "dynamic",
            parameters=verdict.parameters,
            correlations=verdict.correlations,
            periods=periods,
            measurements=verdict.measurements,
            outliers=verdict.outliers,
            rows_used=used,
            rows_dropped=rows - used,
            assumed=remarks.assumed,
            dropped=remarks.dropped,
            warnings=[
                *self.application.warnings,
                *remarks.warnings,
                *verdict.warnings(is_steady),
                *unsettled * (not fit.has_settled),
            ],
        )
