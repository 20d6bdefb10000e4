"""Fit a model to a plant's history."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from rto.errors import InputError, RtoError, SolveError, excerpt
from rto.estimation.offline.dynamic_fit import DynamicProblem
from rto.estimation.offline.regression import Fit, Regression
from rto.estimation.offline.spans import Span, spans_of
from rto.estimation.offline.steady_fit import SteadyProblem
from rto.estimation.offline.unknowns import estimated
from rto.model.application import Application, ApplicationLike, Compiled, compiled
from rto.model.declarations import Declaration
from rto.model.files import read_file
from rto.model.model import Model
from rto.model.schema import Measurement
from rto.service.history.files import Data, Histories, extent, paths_of, with_settings
from rto.service.history.fit_plot import write_plot
from rto.service.history.fitted_file import check_output, write_fitted
from rto.service.history.results import EstimateResult, Period
from rto.service.history.steady_states import NoSteadyStateError, steady_states
from rto.service.history.verdict import Verdict
from rto.service.pages import check_plot_path
from rto.service.watcher import Progress, silently
from rto.solve.steady_model import SteadyModel
from rto.solve.threads import one_thread

_MOST_SPANS, _MOST_STARTS = 200, 600
_LEAST_TO_HOLD_OUT = 2  # readings left for each unknown


def estimate(
    application: ApplicationLike,
    data: Data,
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
        data: Data,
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
        self._paths, self._fit, self._is_robust = paths_of(data), fit, loss == "robust"
        self._known_start, self._on_progress, self._rounds = known_start, on_progress, 0
        self.is_dated = False

    def run(self, output: str | Path | None, plot: str | Path | None) -> EstimateResult:
        """Raises RtoError if the model cannot be solved under the file's inputs."""
        application = self.application
        targets = (
            None if output is None else check_output(Path(output)),
            None if plot is None else check_plot_path(Path(plot)),
        )
        model, histories = self._read()
        self.is_dated = all(history.time_kind == "dates" for _, history in histories.records)
        try:
            with one_thread(), np.errstate(all="ignore"):
                problem = self._problem(model, histories)
                fit, check = self._fitted(problem)
                verdict = Verdict(model, problem, estimated(model), fit, check)
                result = self._result(problem, verdict, fit, histories)
        except SolveError as error:
            raise RtoError(f"{histories.name}: the fit failed. {error}") from None
        if targets[0] and result.status == "ok":
            write_fitted(targets[0], result, model, histories.name)
        if targets[1]:
            write_plot(
                targets[1], application.name, result, model, histories, problem, fit, verdict.is_outlier
            )
        return result

    def _read(self) -> tuple[Model, Histories]:
        """Without [measurements], whichever of the model's variables the files hold are measured."""
        application, model = self.application, self.application.model
        if not (estimated(model) or (model.states and self._fit != "steady" and not self._known_start)):
            raise self._nothing_to_fit()
        if model.measurements:
            histories = Histories(application, model, self._paths, self._on_progress)
        else:
            every = _measuring(model, [*model.states, *model.algebraics, *model.equations])
            histories = Histories(application, every, self._paths, self._on_progress)
            found = [
                name for name in every.measurements if any(name in h.series for _, h in histories.records)
            ]
            model = histories.model = _measuring(model, found) if found else every
        histories.require(every_measurement=False)
        return model, histories

    def _nothing_to_fit(self) -> InputError:
        return InputError(
            f"{self.application.origins.main}: parameters: there is nothing to fit. "
            "Mark one, as in k = { value = 1, estimate = true }."
        )

    def _problem(self, model: Model, histories: Histories) -> SteadyProblem | DynamicProblem:
        is_open = (
            self._fit is None and model.states and all(h.time_kind != "none" for _, h in histories.records)
        )
        if self._fit == "dynamic" or (is_open and self.application.file.horizon):
            return self._dynamic(model, histories)
        if not estimated(model):
            raise self._nothing_to_fit()
        try:
            steady = SteadyModel(model)
            if is_open and not steady.time_constant:
                raise InputError("the states do not settle")
            problem = SteadyProblem(steady, steady_states(self.application, steady, histories))
        except InputError as error:
            if not is_open:
                raise
            cause = (
                "The plant is never at rest"
                if isinstance(error, NoSteadyStateError)
                else "The model has no steady state"
            )
            histories.remarks.assumed.append(f"{cause}, so the fit is dynamic.")
            return self._dynamic(model, histories)
        if problem.unsolved:
            histories.remarks.dropped.append(
                f"{problem.unsolved:,} period(s) at whose inputs the model has no steady state."
            )
        return problem

    def _dynamic(self, model: Model, histories: Histories) -> DynamicProblem:
        application, file, remarks = self.application, self.application.file, histories.remarks
        if not model.states:
            raise InputError(
                f"{application.origins.main}: the model has no [states]. Add them, or use --fit steady."
            )
        if file.switches or any(stage.rates or stage.jumps for stage in file.stages.values()):
            raise InputError(
                f"{application.origins.main}: a fit does not follow [switches], nor a stage's rates. "
                "Use if_else, or fit each stage by itself."
            )
        spans: list[Span] = []
        for name, history in histories.records:
            if history.time_kind == "none":
                raise InputError(f"{name}: it has no times, which a dynamic fit needs. Add a column of them.")
            first, last = extent(history)
            start = 0.0 if history.time_kind == "elapsed" and 0 < first <= last - first else None
            remarks.assumed += [f"{name}: the run begins at time zero, before the first row."] * (
                start is not None
            )
            spans += spans_of(history.series, histories.filling, start)
        marked = [name for name, entry in model.states.items() if entry.free_start]
        free = [] if self._known_start else marked or ([] if file.batches else list(model.states))
        if not (free or estimated(model)):
            raise self._nothing_to_fit()
        long_enough = [span for span in spans if len(span.readings) >= len(free)] or spans
        most = max(min(_MOST_SPANS, _MOST_STARTS // max(len(free), 1)), 1)
        kept = sorted(sorted(range(len(long_enough)), key=lambda i: -len(long_enough[i].readings))[:most])
        if not kept:
            raise InputError(
                f"{histories.name}: no readings lie in a span over which every input is known. "
                "Check their columns, or raise history.max_gap."
            )
        if len(kept) < len(spans):
            remarks.dropped.append(f"{len(spans) - len(kept):,} short span(s) between gaps.")
        from_rest = file.horizon is None or file.horizon.from_steady_state
        own_clocks = file.batches is not None and self.is_dated
        return DynamicProblem(model, [long_enough[i] for i in kept], free, from_rest, own_clocks)

    def _fitted(self, problem: SteadyProblem | DynamicProblem) -> tuple[Fit, Fit | None]:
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
        self, problem: SteadyProblem | DynamicProblem, verdict: Verdict, fit: Fit, histories: Histories
    ) -> EstimateResult:
        is_steady, remarks, firsts = (
            isinstance(problem, SteadyProblem),
            histories.remarks,
            iter(verdict.unknowns[len(verdict.parameters) :]),
        )
        if isinstance(problem, SteadyProblem):
            used, ends = (
                len(problem.periods.row_times),
                zip(problem.periods.starts.tolist(), problem.periods.ends.tolist(), strict=True),
            )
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


def _measuring(model: Model, names: list[str]) -> Model:
    added = [Declaration("measurements", name, Measurement(), ("measurements", name), "") for name in names]
    return Model([*model.declarations, *added], model.origins, model.time_unit)
