"""From one steady state to one guarded decision: reconcile, estimate, optimise, guard."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from connectors import Reading
from rto.errors import DeadlineError, HungError, SolveError, listed
from rto.estimation.parameters import ParameterEstimator
from rto.estimation.reconciliation import Reconciled, Reconciler
from rto.records.cycle import Cycle, CycleStatus
from rto.records.measurement import Level, PastState
from rto.records.move import Write
from rto.solve.deadline import Deadline
from rto.solve.steady_model import SteadyModel
from rto.solve.threads import one_thread
from rto.steady.method import Method, Observation, Proposal, State, WarmStartable
from rto.supervisor.baseline import Baseline
from rto.supervisor.guard import NOT_WRITTEN, guard
from rto.supervisor.limits import limit_statuses, unknown_statuses
from rto.supervisor.memory import SteadyMemory
from rto.supervisor.modes import ModeStatus
from rto.vectors import Matrix, Vector, flat, named

_SINGLE_PRECISION = 6e-8  # no tag is taken to be more exact than a PLC's REAL


class Tasks(NamedTuple):
    estimate: bool
    optimize: bool


@dataclass(frozen=True)
class SteadyState:
    """The plant at rest, as the supervisor found it."""

    time: float
    setpoints: Vector
    levels: dict[str, Level]
    standing: ModeStatus
    interrupted: bool


class Decider:
    def __init__(self, steady: SteadyModel, method: Method, move_limit: int | None = None) -> None:
        self.steady = steady
        self.memory = SteadyMemory(point=steady.start)
        self.is_hung = False
        self._method = method
        self.move_limit = move_limit
        self._reconciler = Reconciler(steady)
        self._estimator = ParameterEstimator(steady)
        self._accuracy = np.array([entry.accuracy for entry in steady.model.measurements.values()])
        self.can_estimate = bool(self._estimator.names)

    def restore(self, memory: SteadyMemory, revised: bool) -> None:
        """`revised` says that prices, limits or the method's options have changed since it was stored."""
        self.memory = memory
        if not revised:
            return
        parameters = [
            min(max(learned, entry.min), entry.max) if entry.estimate else entry.value
            for learned, entry in zip(
                memory.point.parameters, self.steady.model.parameters.values(), strict=True
            )
        ]
        memory.point = memory.point.but(parameters=np.array(parameters))
        memory.method, memory.multipliers = self._method.carry_over(memory.method), None
        if memory.open_move:
            memory.open_move.method = self._method.carry_over(memory.open_move.method)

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

    def decide(
        self, tasks: Tasks, plant: SteadyState, last_writes: Mapping[str, Write], deadline: Deadline
    ) -> Cycle:
        """A solve that fails or is late gives a cycle that holds."""
        space = self.steady.space
        plant = replace(plant, setpoints=space.as_meant(plant.setpoints))
        cycle = Cycle(
            plant.time,
            "estimate",
            "searching",
            "The parameters were fitted on their own schedule.",
            plant.standing.mode,
            setpoints=named(space.names, plant.setpoints),
            held=plant.standing.held,
            measurements=plant.levels,
            constraints=unknown_statuses(self.steady.model),
        )
        # Nothing of a broken cycle is kept, so a replay need not know how far a late one got.
        memory = self.memory.knowing(last_writes)
        try:
            with one_thread():
                decided = deadline.run_to_the_end(lambda: self._decide(memory, cycle, tasks, plant, deadline))
        except SolveError as error:
            self.is_hung = isinstance(error, HungError)
            status: CycleStatus = "late" if isinstance(error, DeadlineError) else "failed"
            return replace(cycle, action="hold", status=status, reason=str(error))
        self.memory = memory
        return decided

    def with_latest_limits(self, cycle: Cycle, readings: Mapping[str, Reading], deadline: Deadline) -> Cycle:
        """For a cycle without a steady state: the limits as one sample shows them."""
        steady, model = self.steady, self.steady.model
        groups = [
            [readings[n] for n in names]
            for names in (model.setpoints, model.measurements, model.disturbances)
        ]
        if not all(reading.usable for group in groups for reading in group):
            return cycle
        setpoints, outputs, disturbances = (
            np.array([reading.value for reading in group]) for group in groups
        )
        noise = np.array([entry.noise for entry in model.measurements.values()])
        guess = self.memory.point.but(setpoints=setpoints, conditions=np.append(disturbances, cycle.time))
        cycle = replace(cycle, setpoints=named(model.setpoints, setpoints))
        try:
            point = deadline.run_to_the_end(lambda: steady.settle(guess))
            return replace(
                cycle, constraints=limit_statuses(steady, point, outputs, noise, self.memory.multipliers)
            )
        except DeadlineError as error:
            self.is_hung = isinstance(error, HungError)
            return replace(cycle, status="late", reason=str(error))
        except SolveError:
            return cycle

    def _decide(
        self, memory: SteadyMemory, cycle: Cycle, tasks: Tasks, plant: SteadyState, deadline: Deadline
    ) -> Cycle:
        steady, model, levels = self.steady, self.steady.model, plant.levels
        measured, noise, conditions = self._vectors(levels, plant.time)
        memory.point = steady.settle(memory.point.but(setpoints=plant.setpoints, conditions=conditions))
        found = self._reconciler.reconcile(memory.point, measured, noise)
        modelled = named(model.measurements, flat(model.outputs(*memory.point.arguments)))
        cycle = replace(cycle, reconciled=found.adjustments, modelled=modelled)
        if found.objection:
            return replace(cycle, action="hold", status="bad-data", reason=f"Holding: {found.objection}.")

        # The fit takes the readings as they came, whose errors are independent.
        dropped = set(found.dropped)
        std = np.where(
            [name in dropped for name in model.measurements], np.inf, np.hypot(noise, self._accuracy)
        )
        is_first = memory.fitted_at is None
        if tasks.estimate:
            memory.point = self._estimator.fit(memory.point, measured, std, deadline)
        if tasks.estimate or not self.can_estimate:
            memory.fitted_at = plant.setpoints
        uncertainty = self._estimator.uncertainty(memory.point, measured, std)
        if tasks.estimate:
            cycle = replace(cycle, estimates=uncertainty.estimates, correlations=uncertainty.correlations)
        if tasks.optimize:
            memory.uptake = memory.uptake.aged(steady.space, plant.setpoints)
            observation = self._observation(memory, plant, found, uncertainty.scatter)
            cycle = self._optimise(memory, cycle, observation, plant.standing, deadline)
        cost = float(steady.economics(memory.point, found.outputs)[0])
        if is_first and memory.origin is None:
            memory.origin = Baseline.of(steady, memory.point, found.outputs)
        unmoved = memory.origin.cost_now(steady, memory.point) if memory.origin else None
        return replace(
            cycle,
            objective=model.sense * cost,
            earning=None if unmoved is None else unmoved - cost,
            constraints=limit_statuses(steady, memory.point, found.outputs, found.std, memory.multipliers),
        )

    def _vectors(self, levels: Mapping[str, Level], time: float) -> tuple[Vector, Vector, Vector]:
        """The measured values, their deviations, and the conditions."""
        model = self.steady.model
        measured = np.array([levels[name].value for name in model.measurements])
        noise = np.maximum(
            [levels[name].std for name in model.measurements], _SINGLE_PRECISION * np.abs(measured)
        )
        return measured, noise, np.array([*(levels[name].value for name in model.disturbances), time])

    def _observation(
        self, memory: SteadyMemory, plant: SteadyState, found: Reconciled, scatter: Matrix
    ) -> Observation:
        space = self.steady.space
        room = memory.uptake.room(space, plant.setpoints, plant.standing.held)
        return Observation(
            point=memory.point,
            outputs=found.outputs,
            std=found.std,
            fitted=memory.fitted_at is not None and not space.differ(plant.setpoints, memory.fitted_at),
            may_probe=plant.standing.mode == "closed-loop",
            interrupted=plant.interrupted,
            lower=room.lower,
            upper=room.upper,
            scatter=scatter,
        )

    def _optimise(
        self,
        memory: SteadyMemory,
        cycle: Cycle,
        observation: Observation,
        standing: ModeStatus,
        deadline: Deadline,
    ) -> Cycle:
        space, present = self.steady.space, observation.point.setpoints
        may_try = observation.may_probe and not memory.is_probing
        trial = memory.uptake.trial(space, present, standing.held) if may_try else None
        state, proposal = (
            (memory.method, trial) if trial else self._propose(memory.method, observation, deadline)
        )
        if proposal.multipliers is not None:
            memory.multipliers = proposal.multipliers
        if proposal.plant_slopes is not None:
            memory.plant_slopes = proposal.plant_slopes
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
            return replace(cycle, action="hold")
        cycle = replace(cycle, proposal=named(space.names, proposal.setpoints))
        if proposal.keeps_state:
            memory.method = state
        moves_left = None if self.move_limit is None else self.move_limit - memory.moves_made
        if objection := guard(space, present, proposal, standing, moves_left):
            return replace(
                cycle, action=objection.action, reason=f"{cycle.reason}{NOT_WRITTEN}{objection.reason}."
            )
        memory.open(cycle.setpoints)
        memory.method, memory.is_probing = state, proposal.is_probe and not trial
        return replace(cycle, action="probe" if proposal.is_probe else "move")

    def _propose(self, state: State, observation: Observation, deadline: Deadline) -> tuple[State, Proposal]:
        room, present = observation.room(self.steady.space), observation.point.setpoints
        if outside := room.differ(present, room.clip(present)):
            reason = f"The plant's {listed(outside)} is outside its bounds; this is a step back inside."
            return state, Proposal(reason, room.way_back(present))
        try:
            state, proposal = self._method.step(state, observation, deadline)
        except DeadlineError:
            raise
        except SolveError as error:  # the estimate and the limits' status are still worth keeping
            return state, Proposal(str(error), status="failed")
        if proposal.setpoints is None:
            return state, proposal
        target = room.reachable(proposal.setpoints, present)
        if room.differ(target, present):
            return state, replace(proposal, setpoints=target)
        return state, replace(
            proposal, setpoints=None, reason=f"{proposal.reason} That is too small a change to make."
        )
