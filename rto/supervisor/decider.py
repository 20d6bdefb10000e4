"""From one steady state to one decision: reconcile, estimate, and ask the method for a move."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from pydantic import Field

from rto.benefit.baseline import Baseline
from rto.errors import DeadlineError, HungError, SolveError, listed
from rto.estimation.parameters import ParameterEstimator
from rto.estimation.reconciliation import Reconciled, Reconciler
from rto.estimation.validation import Readings
from rto.records.cycle import Cycle
from rto.records.measurement import Levels, PastState
from rto.solve.deadline import Deadline
from rto.solve.steady_model import Point, SteadyModel
from rto.solve.threads import one_thread
from rto.steady.method import Method, Observation, Proposal, State, WarmStartable
from rto.supervisor.limits import limit_statuses, unknown_statuses
from rto.supervisor.modes import ModeStatus
from rto.supervisor.saturation import SaturationState
from rto.supervisor.supervisor import failed
from rto.supervisor.write_path import ProposedMove
from rto.vectors import Data, Matrix, Packed, Vector, flat, named

_SINGLE_PRECISION = 6e-8  # no tag is taken to be more exact than a PLC's REAL


class Tasks(NamedTuple):
    estimate: bool
    optimize: bool


@dataclass(frozen=True)
class SteadyState:
    """The plant at rest, as the supervisor found it. `time` is in seconds on the plant's clock."""

    time: float
    setpoints: Vector
    levels: Levels
    mode_status: ModeStatus
    saturation: SaturationState
    interrupted: bool


class SteadyMemory(Data):
    """What the decider keeps from one decision to the next, and through a restart."""

    point: Point
    method: State = Field(default_factory=dict)
    method_before_move: State | None = None  # until the outcome of that move is known
    fitted_at: Vector | None = None
    multipliers: dict[str, float] | None = None
    plant_gains: Packed | None = None
    is_probing: bool = False
    baseline: Baseline | None = None


class SteadyMove(NamedTuple):
    """A move for the write path, and what the decider is to remember if it is written."""

    move: ProposedMove
    method: State
    is_probing: bool


_Decided = tuple[Cycle, SteadyMove | None]


class Decider:
    """It runs the reconciliation, the parameter fit and a steady method, and keeps what they have learned."""

    def __init__(self, steady: SteadyModel, method: Method) -> None:
        self.steady, self._method = steady, method
        self.memory = SteadyMemory(point=steady.start)
        self.is_hung = False
        self._reconciler, self._estimator = Reconciler(steady), ParameterEstimator(steady)
        self.can_estimate = bool(self._estimator.names)

    def restore(self, memory: SteadyMemory, revised: bool) -> None:
        """`revised` says that prices, limits or the method's options have changed since it was stored."""
        self.memory = memory
        carried = self._method.carry_over(memory.method)  # which also refuses a state with unknown keys
        if not revised:
            return
        entries = self.steady.model.parameters.values()
        parameters = [
            min(max(learned, entry.min), entry.max) if entry.estimate else entry.value
            for learned, entry in zip(memory.point.parameters, entries, strict=True)
        ]
        memory.point = memory.point.but(parameters=np.array(parameters))
        memory.method, memory.multipliers = carried, None
        if memory.method_before_move is not None:
            memory.method_before_move = self._method.carry_over(memory.method_before_move)

    def learn_from(self, past: Sequence[PastState]) -> int:
        """Before the first decision. Returns how many of them the model and the balances could take."""
        steady, observations = self.steady, []
        if not (past and isinstance(self._method, WarmStartable)):
            return 0
        for time, levels in past:
            measured, noise, conditions = self._vectors(levels, time)
            setpoints = np.array([levels[name].value for name in steady.space.names])
            with suppress(SolveError), one_thread():
                point = steady.settle(steady.start.but(setpoints=setpoints, conditions=conditions))
                steady.economics(point, steady.outputs(point))
                if not (found := self._reconciler.reconcile(point, measured, noise)).objection:
                    observations.append(Observation(point=point, outputs=found.outputs, std=found.std))
        self.memory.method = self._method.warm_start(observations)
        return len(observations)

    def decide(self, tasks: Tasks, plant: SteadyState, deadline: Deadline) -> _Decided:
        """A solve that fails or is late gives a cycle that holds."""
        cycle = Cycle(
            plant.time,
            "estimate",
            "searching",
            "The parameters were fitted on their own schedule.",
            plant.mode_status.mode,
            setpoints=named(self.steady.space.names, plant.setpoints),
            held=plant.mode_status.held,
            measurements=plant.levels,
            constraints=unknown_statuses(self.steady.model),
        )
        # Nothing of a broken cycle is kept, so a replay need not know how far a late one got.
        memory = self.memory.model_copy()
        try:
            with one_thread():
                decided = deadline.run_to_the_end(lambda: self._decide(memory, cycle, tasks, plant, deadline))
        except SolveError as error:
            self.is_hung = isinstance(error, HungError)
            return replace(failed(cycle, error), action="hold"), None
        self.memory = memory
        return decided

    def open_move(self, chosen: SteadyMove | None) -> None:
        """That move is about to be written. None stands for one that the operator has approved."""
        memory = self.memory
        memory.method_before_move = memory.method
        if chosen is not None:
            memory.method, memory.is_probing = chosen.method, chosen.is_probing

    def close_move(self, is_unmoved: bool) -> None:
        """If the last move left the plant where it was, the method goes back to before it."""
        memory = self.memory
        if is_unmoved and memory.method_before_move is not None:
            memory.method = memory.method_before_move
        memory.method_before_move = None

    def with_latest_limits(self, cycle: Cycle, readings: Readings, deadline: Deadline) -> Cycle:
        """For a cycle without a steady state: the limits as one sample shows them."""
        steady, model = self.steady, self.steady.model
        tables = model.setpoints, model.measurements, model.disturbances
        if not all(readings[name].usable for table in tables for name in table):
            return cycle
        setpoints, outputs, disturbances = (np.array([readings[n].value for n in table]) for table in tables)
        noise = np.array([entry.noise for entry in model.measurements.values()])
        guess = self.memory.point.but(setpoints=setpoints, conditions=np.append(disturbances, cycle.time))
        cycle = replace(cycle, setpoints=named(model.setpoints, setpoints))
        try:
            point = deadline.run_to_the_end(lambda: steady.settle(guess))
            limits = limit_statuses(steady, point, outputs, noise, self.memory.multipliers)
            return replace(cycle, constraints=limits)
        except DeadlineError as error:
            self.is_hung = isinstance(error, HungError)
            return replace(cycle, status="late", reason=str(error))
        except SolveError:
            return cycle

    def _decide(
        self, memory: SteadyMemory, cycle: Cycle, tasks: Tasks, plant: SteadyState, deadline: Deadline
    ) -> _Decided:
        steady, model, chosen = self.steady, self.steady.model, None
        measured, noise, conditions = self._vectors(plant.levels, plant.time)
        memory.point = steady.settle(memory.point.but(setpoints=plant.setpoints, conditions=conditions))
        found = self._reconciler.reconcile(memory.point, measured, noise)
        modelled = named(model.measurements, flat(model.outputs(*memory.point.arguments)))
        cycle = replace(cycle, reconciled=found.adjustments, modelled=modelled)
        if found.objection:
            reason = f"Holding: {found.objection}."
            return replace(cycle, action="hold", status="bad-data", reason=reason), None

        is_first = memory.fitted_at is None
        if tasks.estimate:
            memory.point = self._estimator.fit(memory.point, found.measured, found.measured_std, deadline)
        if tasks.estimate or not self.can_estimate:
            memory.fitted_at = plant.setpoints
        uncertainty = self._estimator.uncertainty(memory.point, found.measured, found.measured_std)
        if tasks.estimate:
            cycle = replace(cycle, estimates=uncertainty.estimates, correlations=uncertainty.correlations)
        if tasks.optimize:
            observation = self._observation(memory, plant, found, uncertainty.scatter)
            cycle, chosen = self._optimise(memory, cycle, observation, plant, deadline)

        cost = float(steady.economics(memory.point, found.outputs)[0])
        if is_first and memory.baseline is None:
            memory.baseline = Baseline.of(steady, memory.point, found.outputs)
        baseline_cost = memory.baseline.cost_now(steady, memory.point) if memory.baseline else None
        cycle = replace(
            cycle,
            objective=model.sense * cost,
            earning=None if baseline_cost is None else baseline_cost - cost,
            constraints=limit_statuses(steady, memory.point, found.outputs, found.std, memory.multipliers),
        )
        return cycle, chosen

    def _vectors(self, levels: Levels, time: float) -> tuple[Vector, Vector, Vector]:
        """The measured values, their deviations, and the conditions."""
        model = self.steady.model
        measured = np.array([levels[name].value for name in model.measurements])
        std = [levels[name].std for name in model.measurements]
        noise = np.maximum(std, _SINGLE_PRECISION * np.abs(measured))
        return measured, noise, np.array([*(levels[name].value for name in model.disturbances), time])

    def _observation(
        self, memory: SteadyMemory, plant: SteadyState, found: Reconciled, scatter: Matrix
    ) -> Observation:
        space = self.steady.space
        allowed = plant.saturation.allowed(space, plant.setpoints, plant.mode_status.held)
        return Observation(
            point=memory.point,
            outputs=found.outputs,
            std=found.std,
            fitted=memory.fitted_at is not None and not space.differ(plant.setpoints, memory.fitted_at),
            may_probe=plant.mode_status.mode == "closed-loop",
            interrupted=plant.interrupted,
            lower=allowed.lower,
            upper=allowed.upper,
            scatter=scatter,
        )

    def _optimise(
        self, memory: SteadyMemory, cycle: Cycle, seen: Observation, plant: SteadyState, deadline: Deadline
    ) -> _Decided:
        space, present = self.steady.space, seen.point.setpoints
        may_try = seen.may_probe and not memory.is_probing
        trial = plant.saturation.trial(space, present, plant.mode_status.held) if may_try else None
        state, proposal = (memory.method, trial) if trial else self._propose(memory.method, seen, deadline)
        if proposal.multipliers is not None:
            memory.multipliers = proposal.multipliers
        if proposal.plant_gains is not None:
            memory.plant_gains = proposal.plant_gains
        cycle = replace(
            cycle,
            status=proposal.status,
            reason=proposal.reason,
            predicted_gain=proposal.predicted_gain,
            gain_std=proposal.gain_std,
            coordination=proposal.coordination,
        )
        if proposal.setpoints is None:
            memory.method, memory.is_probing = state, False
            return replace(cycle, action="hold"), None
        if proposal.keeps_state:
            memory.method = state
        move = ProposedMove(
            present,
            proposal.setpoints,
            "failed-solve" if proposal.status == "failed" else "probe" if proposal.is_probe else "method",
        )
        return cycle, SteadyMove(move, state, is_probing=proposal.is_probe and not trial)

    def _propose(self, state: State, observation: Observation, deadline: Deadline) -> tuple[State, Proposal]:
        allowed, present = observation.room(self.steady.space), observation.point.setpoints
        if outside := allowed.differ(present, allowed.clip(present)):
            reason = f"The plant's {listed(outside)} is outside its bounds; this is a step back inside."
            return state, Proposal(reason, allowed.way_back(present))
        try:
            state, proposal = self._method.step(state, observation, deadline)
        except DeadlineError:
            raise
        except SolveError as error:  # the estimate and the limits' status are still worth keeping
            return state, Proposal(str(error), status="failed")
        if proposal.setpoints is None:
            return state, proposal
        target = allowed.quantised(proposal.setpoints, present)
        if allowed.differ(target, present):
            return state, replace(proposal, setpoints=target)
        reason = f"{proposal.reason} That is too small a change to make."
        return state, replace(proposal, setpoints=None, reason=reason)
