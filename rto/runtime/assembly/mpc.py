"""Put together a run that follows the plant in motion."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from rto.config.durations import format_duration
from rto.config.horizon import Estimator, Transitions
from rto.errors import InputError, SolveError
from rto.estimation.mhe import MovingHorizonEstimator
from rto.estimation.mhe_tuning import MheTuning
from rto.estimation.response import ModelResponse
from rto.model.application import Compiled
from rto.model.augmented_model import AugmentedModel
from rto.model.loop_checks import require_runnable
from rto.model.undefined import explain_undefined
from rto.online.batch.batch_to_batch import BatchToBatch
from rto.online.batch.fit import BatchFit
from rto.online.batch.mismatch_basis import MismatchBasis
from rto.online.mpc.economic import EconomicMpc
from rto.online.mpc.grid import HorizonGrid
from rto.online.mpc.solver import MpcSolver
from rto.online.transitions.mpc import TransitionMpc
from rto.online.transitions.planner import TransitionPlanner
from rto.online.transitions.targets import Targets
from rto.records.run import AUTO, BATCH_TO_BATCH, RECEDING_HORIZON
from rto.runtime.assembly.steady import Assembly, SteadyAssembly
from rto.runtime.catalogue import choose_closed_loop_method
from rto.solve.integrator import at_rest
from rto.solve.threads import one_thread
from rto.supervisor.batch_supervisor import BatchSupervisor
from rto.supervisor.decider import Decider
from rto.supervisor.modes import Modes
from rto.supervisor.mpc_context import MpcContext
from rto.supervisor.mpc_supervisor import MpcSupervisor
from rto.supervisor.supervisor import Supervisor
from rto.supervisor.target_supervisor import TargetSupervisor
from rto.supervisor.timing import MpcTiming, Timing
from rto.vectors import Vector

if TYPE_CHECKING:
    from rto.steady.coordination.subproblems import PoolFactory

_TIME_CONSTANTS_TO_A_TRANSITION = 3
_USUAL_HORIZONS, _USUAL_BATCHES = 5, 60
_Builder = Callable[[Modes, int | None], Supervisor]  # from the modes and the limit on moves


class MpcAssembly(Assembly):
    """Raises InputError for an application that cannot be run."""

    def __init__(self, application: Compiled, method: str | None, pools: "PoolFactory | None") -> None:
        require_runnable(application)
        super().__init__(application, pools)
        self._settings, problem = application.file.estimator or Estimator(), application.problem
        self.steady_layer = layer = _steady_layer(application, method, pools)
        self.timing = layer.timing if layer else Timing.of(application, 0.0)
        self._horizon_grid = HorizonGrid(problem, application.unit_seconds) if problem else None
        self._lengths = self._first_lengths()
        span = float(self._lengths.sum())
        self.mpc_timing = MpcTiming.of(application, self.timing, span, float(self._lengths.min()))
        augmented = AugmentedModel(application.model)
        with one_thread():
            self._start = self._first_unknowns(augmented, augmented.start_inputs, is_at_first=True)
            self._response = self._response_of(augmented, span)
        augmented = AugmentedModel(application.model, self._response.cushions)
        if layer is not None:
            self.method_name, self._build = layer.method_name, self._with_targets(augmented, layer)
            self.writes_to_a_move = len(self._lengths) + 1
        elif application.file.batches:
            self.method_name, self._build = BATCH_TO_BATCH, self._from_batch_to_batch(augmented)
            self.writes_to_a_move = _USUAL_BATCHES * len(self._lengths)
        else:
            self.method_name, self._build = RECEDING_HORIZON, self._receding(augmented)
            self.writes_to_a_move = 1000 * len(self._lengths)
        if layer is None or application.forecasts:
            self.usual_duration = span * (_USUAL_BATCHES if application.file.batches else _USUAL_HORIZONS)

    def supervisor(self, move_limit: int | None) -> Supervisor:
        return self._build(self._modes(), move_limit)

    @property
    def schedule(self) -> dict[str, float]:
        timing, file = self.mpc_timing, self.application.file
        plans = {"plan": timing.plan, "horizon": timing.span} if file.horizon or file.transitions else {}
        return super().schedule | {"estimate": timing.estimate} | plans

    def _receding(self, augmented: AugmentedModel) -> _Builder:
        context, horizon_grid, scales = self._context(augmented), self._horizon_grid, self._response.scales
        assert horizon_grid is not None
        plans = MpcSolver(augmented, context.criteria, scales.unknowns, horizon_grid.has_free_lengths)
        return partial(MpcSupervisor, context, EconomicMpc(plans, horizon_grid, self.timing.sample))

    def _from_batch_to_batch(self, plain: AugmentedModel) -> _Builder:
        settings, response, model = self.application.file.batches, self._response, plain.model
        assert settings is not None and self._horizon_grid is not None
        rates = response.state_ranges / response.span
        rows = np.append(rates, response.scales.outputs[~plain.is_rate_offset])
        basis = MismatchBasis(self.space, model.start_setpoints, response, rows)
        augmented = AugmentedModel(model, response.cushions, basis if model.measurements else None)
        context = self._context(augmented)
        plans = MpcSolver(augmented, context.criteria, response.scales.unknowns)
        fit = BatchFit(plans, basis, response, context.estimator.tuning, self._start)
        method = BatchToBatch(plans, fit, self._horizon_grid, settings, context.backoff, self.timing.sample)
        return partial(BatchSupervisor, context, method, replans=settings.replan)

    def _with_targets(self, augmented: AugmentedModel, layer: SteadyAssembly) -> _Builder:
        file, context, planner = self.application.file, self._context(augmented), None
        if file.horizon or file.transitions:
            settings, is_horizon = file.transitions or Transitions(), file.horizon is not None
            plans = MpcSolver(augmented, context.criteria, self._response.scales.unknowns)
            mpc = TransitionMpc(plans, self._lengths, layer.steady.scales, settings.minimize == "time")
            targets, sample = Targets(layer.steady), self.timing.sample
            planner = TransitionPlanner(targets, mpc, context.estimator, settings.within, sample, is_horizon)
        # schedule.estimate is the moving-horizon estimator's, and the steady layer fits before each decision.
        layer.timing = replace(layer.timing, estimate=None)
        predicts = self._settings.steady_state == "predicted"
        return lambda modes, move_limit: TargetSupervisor(
            context, planner, modes, move_limit, Decider(layer.steady, layer.method), layer.timing, predicts
        )

    def _context(self, augmented: AugmentedModel) -> MpcContext:
        application, timing, response = self.application, self.mpc_timing, self._response
        is_batch, is_economic = application.file.batches is not None, self.steady_layer is None
        tuning = MheTuning.of(augmented, response, self._settings, is_batch, learns_gains=is_economic)
        return MpcContext(
            augmented=augmented,
            space=self.space,
            criteria=augmented.criteria(application.dynamic if is_economic else None),
            response=response,
            estimator=MovingHorizonEstimator(
                augmented, response, tuning, timing.window, timing.estimate, timing.sample
            ),
            timing=timing,
            forecasts=application.forecasts,
            first_unknowns=partial(self._first_unknowns, augmented),
            backoff=self._settings.backoff,
            max_rate=self._horizon_grid.max_rate
            if self._horizon_grid
            else np.full(len(self.space.names), np.inf),
        )

    def _first_lengths(self) -> Vector:
        """Of a plan's intervals."""
        sample, settings = self.timing.sample, self.application.file.transitions or Transitions()
        if self._horizon_grid is not None:
            if not len(lengths := self._horizon_grid.grid(0, 0.0, sample, {}).lengths):
                raise InputError(
                    f"{self.application.origins.locate(('schedule', 'sample'))}: the plant is read every "
                    f"{format_duration(sample)}, which is longer than the horizon. Read it more often."
                )
            return lengths
        assert self.steady_layer is not None
        time_constant = self.steady_layer.steady.time_constant
        if not time_constant:
            raise InputError(
                f"{self.application.origins.locate(('states',))}: they do not settle at the start "
                "values, so there is no way from one steady state to the next. Use a [horizon] instead."
            )
        interval = (settings.length or _TIME_CONSTANTS_TO_A_TRANSITION * time_constant) / settings.intervals
        return np.full(settings.intervals, sample * max(round(interval / sample), 1))

    def _first_unknowns(self, augmented: AugmentedModel, inputs: Vector, is_at_first: bool = False) -> Vector:
        """Without a horizon, the states' start values are only a guess of their steady state."""
        model, horizon = augmented.model, self.application.file.horizon
        if horizon is not None and not horizon.from_steady_state:
            return model.start_unknowns()
        guess = self.steady_layer.steady.start.unknowns if self.steady_layer else model.start_unknowns()
        setpoints, parameters = inputs[augmented.setpoints], inputs[augmented.parameters]
        conditions = np.append(inputs[augmented.disturbances], 0.0)
        try:
            return at_rest(model, [setpoints, guess, parameters, conditions])
        except InputError:
            if is_at_first and self.steady_layer is None:
                raise
            return guess

    def _response_of(self, augmented: AugmentedModel, span: float) -> ModelResponse:
        model = augmented.model
        try:
            return ModelResponse.of(augmented, self._start, span)
        except SolveError as error:
            given = model.start_setpoints, self._start, model.start_parameters, model.start_conditions
            raise InputError(explain_undefined(model, *given) or f"{model.origins.main}: {error}") from None


def _steady_layer(
    application: Compiled, method: str | None, pools: "PoolFactory | None"
) -> SteadyAssembly | None:
    """With a horizon, there is one if the objective adds up over a plant that comes to rest within it.

    A plant under a forecast may never rest, so there it takes a steady method by name.
    """
    if application.problem is None:
        return SteadyAssembly(application, method, pools)
    wanted, where = choose_closed_loop_method(application, method)
    if wanted in (RECEDING_HORIZON, BATCH_TO_BATCH) or (wanted == AUTO and application.forecasts):
        return None
    model = application.model
    try:
        if not (model.objectives and model.is_timeless) or application.file.batches:
            raise InputError(
                f"{where}: {wanted} seeks a steady state. With a [horizon] that takes an objective of "
                "integral() alone, and no t, stages, batches or limits on terms. Use auto."
            )
        layer = SteadyAssembly(application, wanted, pools)
        # The steady state of a store with a slight leak is real, but far too touchy to steer by.
        if not 0 < layer.steady.time_constant <= application.problem.length.start * application.unit_seconds:
            raise InputError(
                f"{where}: {wanted} seeks a steady state, and the model does not settle within the "
                "horizon. Use auto, or make the horizon longer than the model's time constant."
            )
    except InputError:
        if wanted == AUTO:
            return None
        raise
    return layer if model.measurements or wanted != AUTO else None
