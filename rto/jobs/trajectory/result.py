"""Put what a dynamic method has found in the user's names."""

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


class Describer:
    """`problem` is the application's, as the method has rewritten it."""

    def __init__(self, application: Compiled, problem: ControlProblem, method: str, tolerance: float) -> None:
        self._application = application
        self._problem = problem
        self._method = method
        self._tolerance = tolerance
        self._outputs = Sampler(problem, list(problem.outputs.values()))
        self._setpoints = [d.name for d in application.declarations if d.table == "setpoints"]
        self._warnings = [*application.warnings, *unused_keys(application)]

    def __call__(self, finding: OcpSolution, parameters: Vector) -> Trajectory:
        problem, predicted = self._problem, finding.predicted_cost
        main = self._application.origins.main
        is_fine = finding.status in ("optimal", "feasible")
        bare = Trajectory(
            status=finding.status,
            message=finding.message
            if is_fine or finding.message.startswith(main)
            else f"{main}: {finding.message}",
            objective=None,
            setpoints={},
            parameters=named((each.name for each in problem.parameters), parameters),
            variables={},
            constraints={},
            bounds={},
            conflict=finding.conflict,
            warnings=[*self._warnings, *finding.warnings],
            method=self._method,
            predicted_objective=None
            if predicted is None or problem.cost is None
            else problem.sense * float(predicted),
            worst_violation=None,
            worst_limit=None,
            worst_time=None,
            time=[],
            states={},
            costates={},
            knots=[],
            stages=[],
            switches=[],
            elements=finding.elements,
            iterations=finding.iterations,
            feedback=finding.details.get("feedback"),
            progress=finding.details.get("progress", []),
        )
        if finding.verdict is None:
            return bare
        return replace(
            bare, **self._series(finding, finding.verdict), **self._standing(finding, finding.verdict)
        )

    def _series(self, finding: OcpSolution, verdict: Verification) -> dict[str, Any]:
        problem, trace = self._problem, verdict.trace
        plan, count = trace.plan, len(problem.states)
        stride = next((s for s in (1, 2, 4) if len(trace.mesh) * 8 // s <= _ENOUGH_SAMPLES), 8)
        states = trace.states[:, ::stride]
        algebraics = trace.algebraics[:, ::stride]
        progress = PROGRESS[::stride]
        outputs = self._outputs(states, algebraics, trace.inputs, plan.shared, progress)
        times = np.maximum.accumulate(trace.times[:, ::stride].ravel())
        values = np.concatenate([states, outputs], axis=2).reshape(len(times), -1)
        with np.errstate(invalid="ignore"):
            steps = np.abs(np.diff(values, axis=0)) > _NO_STEP * np.fmax.reduce(np.abs(values))
        is_kept = np.append((np.diff(times) > 1e-12 * times[-1]) | steps.any(axis=1), True)
        series = values[is_kept].T.tolist()
        names = [state.name for state in problem.states]
        others: dict[str, Any] = dict(zip(problem.outputs, series[count:], strict=True))
        others |= named((each.name for each in problem.invariants), plan.invariants)
        others |= named(problem.summaries, verdict.summaries)
        costates = {}
        if finding.costates is not None and problem.cost is not None:
            inside = trace.mesh.times(plan, np.clip(progress, 1e-9, 1 - 1e-9)).ravel()[is_kept]
            slopes = problem.sense * interpolated(*finding.costates, inside) + 0.0
            sizes = magnitudes(np.abs(states).max(axis=(0, 1)))
            slopes[np.abs(slopes) * sizes < _NOISE * verdict.cost_size] = 0.0
            costates = dict(zip(names, slopes.T.tolist(), strict=True))
        return {
            "time": times[is_kept].tolist(),
            "states": dict(zip(names, series[:count], strict=True)),
            "setpoints": {name: others.pop(name) for name in self._setpoints},
            "variables": others,
            "costates": costates,
            "knots": plan.knots.tolist(),
            "stages": [
                Visit(
                    name=problem.stages[plan.stages[first]].name,
                    start=float(plan.knots[first]),
                    end=float(plan.knots[last]),
                )
                for first, last in zip(plan.openings, plan.openings[1:], strict=False)
                if problem.has_stages
            ],
            "switches": list(self._changeovers(trace)),
        }

    def _changeovers(self, trace: Trace) -> Iterator[Changeover]:
        is_on = trace.mesh.first_switches.astype(bool)
        starts = np.append(trace.times[:, 0], trace.times[-1, -1])
        for element, crossing in trace.mesh.crossings:
            if crossing.switch is not None:
                is_on[crossing.switch] ^= True
                switch = self._problem.switches[crossing.switch]
                if element or switch.name in self._problem.outputs:  # how an if_else begins is no change
                    yield Changeover(
                        time=float(starts[element]), name=switch.name, on=bool(is_on[crossing.switch])
                    )

    def _standing(self, finding: OcpSolution, verdict: Verification) -> dict[str, Any]:
        nearest: dict[str, Excess] = {}
        for excess in verdict.excesses:
            if excess.name not in nearest or excess.value > nearest[excess.name].value:
                nearest[excess.name] = excess
        worst = verdict.worst if verdict.worst and verdict.worst.value > 0 else None
        return {
            "objective": None if self._problem.cost is None else self._problem.sense * verdict.cost,
            "constraints": {n: self._status(e, finding) for n, e in nearest.items() if not e.is_bound},
            "bounds": {
                n: self._status(e, finding) for n, e in nearest.items() if e.is_bound and e.share > -_ACTIVE
            },
            "worst_violation": float(worst.value) if worst else 0.0,
            "worst_limit": worst.name if worst else None,
            "worst_time": float(worst.time) if worst and worst.time is not None else None,
        }

    def _status(self, excess: Excess, finding: OcpSolution) -> ConstraintStatus:
        status = (
            "violated"
            if excess.share > self._tolerance
            else "active"
            if excess.share > -_ACTIVE
            else "inactive"
        )
        known = finding.multipliers if self._problem.cost is not None else None
        multiplier = None if known is None else 0.0 if status == "inactive" else known.get(excess.name)
        return ConstraintStatus(margin=0.0 - float(excess.value), status=status, multiplier=multiplier)


def unused_keys(application: Compiled) -> Iterator[str]:
    """Those of a set point that a plan does not keep."""
    assert application.problem is not None
    setpoints = {d.name: d.entry for d in application.declarations if isinstance(d.entry, Setpoint)}
    main = application.origins.main
    if stepped := [name for name, entry in setpoints.items() if entry.least_move]:
        yield f"{main}: a plan does not keep the min_move or resolution of {listed(stepped)}. A run does."
    controls = application.problem.controls
    if loose := [c.name for c in controls if setpoints[c.name].max_move and c.max_move == np.inf]:
        yield (
            f"{main}: the max_move of {listed(loose)} applies only with horizon.intervals. Give those, or a "
            "max_rate."
        )
