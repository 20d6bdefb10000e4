"""Choose what is fitted to which part of a history."""

from pathlib import Path

from rto.config.declarations import Declaration
from rto.config.schema import Measurement
from rto.errors import InputError
from rto.estimation.offline.dynamic_fit import DynamicProblem
from rto.estimation.offline.spans import Span, spans_of
from rto.estimation.offline.steady_fit import SteadyProblem
from rto.estimation.offline.unknowns import estimated
from rto.model.application import Compiled
from rto.model.model import Model
from rto.runtime.history.files import Histories, extent
from rto.runtime.history.steady_states import NoSteadyStateError, steady_states
from rto.runtime.watcher import Progress
from rto.solve.steady_model import SteadyModel

_MOST_SPANS, _MOST_STARTS = 200, 600


class FitSetup:
    """`fit` is None for whichever suits the model and the data. Its methods raise InputError."""

    def __init__(self, application: Compiled, fit: str | None, known_start: bool) -> None:
        self._application, self._fit, self._known_start = application, fit, known_start

    def read(self, paths: list[Path], on_progress: Progress) -> tuple[Model, Histories]:
        """Without [measurements], whichever of the model's variables the files hold are measured."""
        application, model = self._application, self._application.model
        if not (estimated(model) or (model.states and self._fit != "steady" and not self._known_start)):
            raise self._nothing_to_fit()
        if model.measurements:
            histories = Histories(application, model, paths, on_progress)
        else:
            every = _with_measurements(model, [*model.states, *model.algebraics, *model.equations])
            histories = Histories(application, every, paths, on_progress)
            found = [
                name for name in every.measurements if any(name in h.series for _, h in histories.experiments)
            ]
            model = histories.model = _with_measurements(model, found) if found else every
        histories.require(every_measurement=False)
        return model, histories

    def _nothing_to_fit(self) -> InputError:
        return InputError(
            f"{self._application.origins.main}: parameters: there is nothing to fit. "
            "Mark one, as in k = { value = 1, estimate = true }."
        )

    def problem(self, model: Model, histories: Histories) -> SteadyProblem | DynamicProblem:
        may_be_either = (
            self._fit is None
            and model.states
            and all(h.time_kind != "none" for _, h in histories.experiments)
        )
        if self._fit == "dynamic" or (may_be_either and self._application.file.horizon):
            return self._dynamic(model, histories)
        if not estimated(model):
            raise self._nothing_to_fit()
        try:
            steady = SteadyModel(model)
            if may_be_either and not steady.time_constant:
                raise InputError("the states do not settle")
            problem = SteadyProblem(steady, steady_states(self._application, steady, histories))
        except InputError as error:
            if not may_be_either:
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
        application, file, remarks = self._application, self._application.file, histories.remarks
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
        for name, history in histories.experiments:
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
        from_rest = not self._known_start and (file.horizon is None or file.horizon.from_steady_state)
        own_clocks = file.batches is not None and all(
            h.time_kind == "dates" for _, h in histories.experiments
        )
        return DynamicProblem(model, [long_enough[i] for i in kept], free, from_rest, own_clocks)


def _with_measurements(model: Model, names: list[str]) -> Model:
    added = [Declaration("measurements", name, Measurement(), ("measurements", name), "") for name in names]
    return Model([*model.declarations, *added], model.origins, model.time_unit)
