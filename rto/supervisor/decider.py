"""From one steady state to one guarded decision: estimate, optimise, guard."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field

from connectors import Reading
from rto.errors import DeadlineError, SolveError, listed
from rto.estimation.parameters import ParameterEstimator
from rto.estimation.signals import Doubt, Level
from rto.journal.records import Cycle, CycleStatus
from rto.model.schema import Mode
from rto.model.vectors import Data, Vector, named
from rto.solve.deadline import Deadline
from rto.solve.steady_model import Point, SteadyModel
from rto.steady.method import Method, Observation, Proposal, State
from rto.supervisor.guard import guard
from rto.supervisor.limits import limit_statuses, unknown_statuses

_SINGLE_PRECISION = 6e-8  # no tag is taken to be more exact than a PLC's REAL


class Tasks(NamedTuple):
    estimate: bool
    optimize: bool


class _Memory(Data):
    """All that outlives a restart."""

    point: Point
    method: State = Field(default_factory=dict)
    fitted_at: Vector | None = None
    multipliers: dict[str, float] | None = None
    moves_made: int = 0


class Decider:
    def __init__(
        self,
        steady: SteadyModel,
        method: Method,
        mode: Mode,
        move_limit: int | None = None,
        checkpoint: Mapping[str, Any] | None = None,
    ) -> None:
        self.steady = steady
        self._method = method
        self._mode = mode
        self._move_limit = move_limit
        self._memory = _Memory.model_validate(checkpoint) if checkpoint else _Memory(point=steady.start)
        self._estimator = ParameterEstimator(steady)
        self.can_estimate = bool(self._estimator.names)

    @property
    def checkpoint(self) -> dict[str, Any]:
        return self._memory.model_dump()

    @property
    def moves_made(self) -> int:
        """How many proposals have passed the guard, in this run and those before it."""
        return self._memory.moves_made

    def decide(
        self, tasks: Tasks, time: float, setpoints: Vector, levels: dict[str, Level], deadline: Deadline
    ) -> Cycle:
        """A solve that fails or is late gives a cycle that holds."""
        space = self.steady.space
        # A bound that came back rounded from a 32-bit tag is still that bound.
        setpoints = setpoints if space.differ(setpoints, space.clip(setpoints)) else space.clip(setpoints)
        cycle = Cycle(
            time,
            "estimate",
            "searching",
            "The parameters were fitted on their own schedule.",
            setpoints=named(space.names, setpoints),
            measurements=levels,
            constraints=unknown_statuses(self.steady.model),
        )
        # Nothing of a broken cycle is kept, so a replay need not know how far a late one got.
        memory = self._memory.model_copy()
        try:
            deadline.check()
            observation = self._observe(memory, tasks, time, setpoints, levels, deadline)
            if tasks.optimize:
                cycle = self._optimise(memory, cycle, observation, deadline)
            cycle = self._with_findings(cycle, tasks, observation, memory)
        except SolveError as error:
            status: CycleStatus = "late" if isinstance(error, DeadlineError) else "failed"
            return replace(cycle, action="hold", status=status, reason=str(error), proposal={})
        self._memory = memory
        return cycle

    def report_wait(self, time: float, readings: Mapping[str, Reading], doubt: Doubt) -> Cycle:
        """Record a long wait, with the limits as the latest sample shows them."""
        steady, model = self.steady, self.steady.model
        reason, limits = f"Waiting: {doubt.reason}.", unknown_statuses(model)
        cycle = Cycle(time, "wait", "bad-data" if doubt.is_fault else "unsteady", reason, constraints=limits)
        if doubt.is_fault or not all(reading.usable for reading in readings.values()):
            return cycle
        setpoints, outputs, disturbances = (
            np.array([readings[name].value for name in names])
            for names in (model.setpoints, model.measurements, model.disturbances)
        )
        noise = np.array([entry.noise for entry in model.measurements.values()])
        guess = self._memory.point.but(setpoints=setpoints, conditions=np.append(disturbances, time))
        with suppress(SolveError):
            limits = limit_statuses(steady, steady.settle(guess), outputs, noise, self._memory.multipliers)
        return replace(cycle, setpoints=named(model.setpoints, setpoints), constraints=limits)

    def _observe(
        self,
        memory: _Memory,
        tasks: Tasks,
        time: float,
        setpoints: Vector,
        levels: dict[str, Level],
        deadline: Deadline,
    ) -> Observation:
        steady, model = self.steady, self.steady.model
        outputs = np.array([levels[name].value for name in model.measurements])
        std = np.maximum(
            [levels[name].std for name in model.measurements], _SINGLE_PRECISION * np.abs(outputs)
        )
        conditions = np.array([*(levels[name].value for name in model.disturbances), time])
        guess = memory.point.but(setpoints=setpoints, conditions=conditions)
        memory.point = (
            self._estimator.fit(guess, outputs, std, deadline) if tasks.estimate else steady.settle(guess)
        )
        if tasks.estimate or not self.can_estimate:
            memory.fitted_at = setpoints
        return Observation(
            point=memory.point,
            outputs=outputs,
            std=std,
            fitted=memory.fitted_at is not None and not steady.space.differ(setpoints, memory.fitted_at),
            may_probe=self._mode == "closed-loop",
        )

    def _optimise(self, memory: _Memory, cycle: Cycle, observation: Observation, deadline: Deadline) -> Cycle:
        space = self.steady.space
        state, proposal = self._propose(memory.method, observation, deadline)
        if proposal.multipliers is not None:
            memory.multipliers = proposal.multipliers
        cycle = replace(
            cycle, status=proposal.status, reason=proposal.reason, predicted_gain=proposal.predicted_gain
        )
        if proposal.setpoints is None:
            memory.method = state
            return replace(cycle, action="hold")
        cycle = replace(cycle, proposal=named(space.names, proposal.setpoints))
        moves_left = None if self._move_limit is None else self._move_limit - memory.moves_made
        if objection := guard(space, observation.point.setpoints, proposal, self._mode, moves_left):
            return replace(
                cycle, action=objection.action, reason=f"{cycle.reason} Not written: {objection.reason}."
            )
        memory.method = state
        memory.moves_made += 1
        return replace(cycle, action="probe" if proposal.is_probe else "move")

    def _propose(self, state: State, observation: Observation, deadline: Deadline) -> tuple[State, Proposal]:
        space, present = self.steady.space, observation.point.setpoints
        if outside := space.differ(present, space.clip(present)):
            reason = f"The plant's {listed(outside)} is outside its bounds; this is the nearest point inside."
            return state, Proposal(reason, space.clip(present))
        try:
            return self._method.step(state, observation, deadline)
        except DeadlineError:
            raise
        except SolveError as error:  # the estimate and the limits' status are still worth keeping
            return state, Proposal(str(error), status="failed")

    def _with_findings(self, cycle: Cycle, tasks: Tasks, observation: Observation, memory: _Memory) -> Cycle:
        steady, estimator = self.steady, self._estimator
        point, outputs = observation.point, observation.outputs
        return replace(
            cycle,
            estimates=named(estimator.names, point.parameters[estimator.positions]) if tasks.estimate else {},
            objective=steady.model.sense * float(steady.economics(point, outputs)[0]),
            constraints=limit_statuses(steady, point, outputs, observation.std, memory.multipliers),
        )
