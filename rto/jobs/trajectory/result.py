"""Turn a dynamic method's solution into a `Trajectory`, in the user's names."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from rto.config.schema import Setpoint
from rto.dynamic.solution import Excess, OcpSolution, Verification
from rto.dynamic.trace import Trace, interpolated
from rto.errors import listed
from rto.model.application import Compiled
from rto.model.control_problem import ControlProblem
from rto.model.scaling import magnitudes
from rto.records.results import Changeover, ConstraintStatus, Trajectory, Visit
from rto.solve.flow import PROGRESS, Sampler
from rto.vectors import Vector, named

_ENOUGH_SAMPLES = 400
_ACTIVE = 1e-4  # of a limit's size
_NOISE = 1e-12  # of the objective, for a change of a state by its whole size
_NO_STEP = 1e-8  # of a variable's largest value


class ResultBuilder:
    """`problem` is the application's, as the method has rewritten it."""

    def __init__(self, application: Compiled, problem: ControlProblem, method: str, tolerance: float) -> None:
        self._file, self._problem = application.origins.main, problem
        self._method, self._tolerance = method, tolerance
        self._outputs = Sampler(problem, list(problem.outputs.values()))
        self._setpoints = [d.name for d in application.declarations if d.table == "setpoints"]
        self._warnings = [*application.warnings, *_ignored_keys(application)]

    def __call__(self, solution: OcpSolution, parameters: Vector) -> Trajectory:
        problem, message, verification = self._problem, solution.message, solution.verification
        predicted = None if problem.cost is None else solution.predicted_cost
        if solution.status not in ("optimal", "feasible") and not message.startswith(self._file):
            message = f"{self._file}: {message}"
        bare = Trajectory(
            status=solution.status,
            message=message,
            objective=None,
            setpoints={},
            parameters=named((each.name for each in problem.parameters), parameters),
            variables={},
            constraints={},
            bounds={},
            conflict=solution.conflict,
            warnings=[*self._warnings, *solution.warnings],
            method=self._method,
            predicted_objective=None if predicted is None else problem.sense * float(predicted),
            worst_violation=None,
            worst_limit=None,
            worst_time=None,
            time=[],
            states={},
            costates={},
            knots=[],
            stages=[],
            switches=[],
            elements=solution.elements,
            iterations=solution.iterations,
            feedback=solution.feedback,
            progress=solution.progress,
        )
        if verification is None:
            return bare
        return replace(bare, **self._series(solution, verification), **self._limits(solution, verification))

    def _series(self, solution: OcpSolution, verification: Verification) -> dict[str, Any]:
        problem, trace = self._problem, verification.trace
        plan, knots, count = trace.plan, trace.plan.knots.tolist(), len(problem.states)
        stride = next((s for s in (1, 2, 4) if len(trace.mesh) * 8 // s <= _ENOUGH_SAMPLES), 8)
        states, progress = trace.states[:, ::stride], PROGRESS[::stride]
        outputs = self._outputs(states, trace.algebraics[:, ::stride], trace.inputs, plan.shared, progress)
        times = np.maximum.accumulate(trace.times[:, ::stride].ravel())
        values = np.concatenate([states, outputs], axis=2).reshape(len(times), -1)
        with np.errstate(invalid="ignore"):
            steps = np.abs(np.diff(values, axis=0)) > _NO_STEP * np.fmax.reduce(np.abs(values))
        is_kept = np.append((np.diff(times) > 1e-12 * times[-1]) | steps.any(axis=1), True)
        series = values[is_kept].T.tolist()
        names = [state.name for state in problem.states]
        others: dict[str, Any] = dict(zip(problem.outputs, series[count:], strict=True))
        others |= named((each.name for each in problem.invariants), plan.invariants)
        others |= named(problem.summaries, verification.summaries)
        costates = {}
        if solution.costates is not None and problem.cost is not None:
            inside = trace.mesh.times(plan, np.clip(progress, 1e-9, 1 - 1e-9)).ravel()[is_kept]
            gradients = problem.sense * interpolated(*solution.costates, inside) + 0.0
            sizes = magnitudes(np.abs(states).max(axis=(0, 1)))
            gradients[np.abs(gradients) * sizes < _NOISE * verification.cost_size] = 0.0
            costates = dict(zip(names, gradients.T.tolist(), strict=True))
        return {
            "time": times[is_kept].tolist(),
            "states": dict(zip(names, series[:count], strict=True)),
            "setpoints": {name: others.pop(name) for name in self._setpoints},
            "variables": others,
            "costates": costates,
            "knots": knots,
            "stages": [
                Visit(name=problem.stages[plan.stages[first]].name, start=knots[first], end=knots[last])
                for first, last in itertools.pairwise(plan.openings)
                if problem.has_stages
            ],
            "switches": list(self._changeovers(trace)),
        }

    def _changeovers(self, trace: Trace) -> Iterator[Changeover]:
        is_on = trace.mesh.first_switches.astype(bool)
        starts = np.append(trace.times[:, 0], trace.times[-1, -1]).tolist()
        for element, crossing in trace.mesh.crossings:
            if crossing.switch is not None:
                is_on[crossing.switch] ^= True
                switch = self._problem.switches[crossing.switch]
                if element or switch.name in self._problem.outputs:  # how an if_else begins is no change
                    yield Changeover(time=starts[element], name=switch.name, on=bool(is_on[crossing.switch]))

    def _limits(self, solution: OcpSolution, verification: Verification) -> dict[str, Any]:
        nearest: dict[str, Excess] = {}
        for excess in verification.excesses:
            if excess.name not in nearest or excess.value > nearest[excess.name].value:
                nearest[excess.name] = excess
        reached_bounds = [e for e in nearest.values() if e.is_bound and e.relative > -_ACTIVE]
        worst = verification.worst if verification.worst and verification.worst.value > 0 else None
        return {
            "objective": None if self._problem.cost is None else self._problem.sense * verification.cost,
            "constraints": {n: self._status(e, solution) for n, e in nearest.items() if not e.is_bound},
            "bounds": {e.name: self._status(e, solution) for e in reached_bounds},
            "worst_violation": float(worst.value) if worst else 0.0,
            "worst_limit": worst.name if worst else None,
            "worst_time": float(worst.time) if worst and worst.time is not None else None,
        }

    def _status(self, excess: Excess, solution: OcpSolution) -> ConstraintStatus:
        relative = excess.relative
        status = "violated" if relative > self._tolerance else "active" if relative > -_ACTIVE else "inactive"
        known = solution.multipliers if self._problem.cost is not None else None
        multiplier = None if known is None else 0.0 if status == "inactive" else known.get(excess.name)
        return ConstraintStatus(margin=0.0 - float(excess.value), status=status, multiplier=multiplier)


def _ignored_keys(application: Compiled) -> Iterator[str]:
    """A warning for the keys of a set point that a plan does not keep."""
    assert application.problem is not None
    setpoints = {d.name: d.entry for d in application.declarations if isinstance(d.entry, Setpoint)}
    main = application.origins.main
    if stepped := [name for name, entry in setpoints.items() if entry.least_move]:
        yield f"{main}: a plan does not keep the min_move or resolution of {listed(stepped)}. A run does."
    controls = application.problem.controls
    if loose := [c.name for c in controls if setpoints[c.name].max_move and c.max_move == np.inf]:
        remedy = "Give those, or a max_rate."
        yield f"{main}: the max_move of {listed(loose)} applies only with horizon.intervals. {remedy}"
