"""A trajectory as an engineer reads it."""

import bisect
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from rto.cli.summaries import MOST_ROWS, of_limits, of_schedule
from rto.cli.terminal import table
from rto.errors import listed
from rto.jobs.formatting import count_of, number
from rto.model.application import Compiled
from rto.records.results import CheckResult, Trajectory

_ROWS = 12
_COLUMNS = 8


def of_trajectory(
    result: Trajectory, application: Compiled, files: Sequence[Path | None]
) -> Iterator[object]:
    message = result.message or "This is the plan for the model, which may not be the best for the plant."
    yield f"{application.name}: {result.status}. {message.removeprefix(f'{application.origins.main}: ')}"
    if not result.time:
        return
    yield ""
    yield from _facts(result, application)
    yield ""
    yield _course(result, application)
    yield from _gains(result.feedback)
    yield from of_limits(result.constraints | result.bounds, application)
    yield ""
    written = [str(path) for path in files if path]
    yield (
        f"Wrote {listed(written)}."
        if written
        else "For the whole trajectory, add --plot plan.html or --csv plan.csv."
    )


def of_check(result: CheckResult, application: Compiled) -> Iterator[object]:
    problem = application.problem
    assert problem is not None
    counts = {
        "set point": len(result.setpoints),
        "state": len(application.model.states),
        "algebraic": len(problem.algebraics),
        "stage": len(application.file.stages),
        "constraint": len({limit.name for limit in (*problem.paths, *problem.totals) if not limit.is_bound}),
    }
    length = (
        "endless"
        if problem.length.lower == math.inf
        else number(problem.length.start) + _time_unit(application)
    )
    yield f"{result.name}: no mistakes found."
    yield ""
    yield f"Model     {', '.join(count_of(count, noun) for noun, count in counts.items() if count)}"
    yield f"Horizon   {length}{'' if problem.length.is_fixed else ' at first'}"
    yield f"Method    {result.method}{f', {result.mode}' if result.schedule else ''}"
    yield from of_schedule(result)
    if not math.isnan(result.objective):
        objective = f"{number(result.objective)} {application.objective_unit}".rstrip()
        yield f"Start     with the start values the objective is {objective}"
    yield from of_limits(result.constraints, application)


def _time_unit(application: Compiled) -> str:
    return f" {application.time_unit}".rstrip()


def _facts(result: Trajectory, application: Compiled) -> Iterator[str]:
    unit, units = _time_unit(application), application.model.units
    facts = {}
    if result.objective is not None:
        facts["Objective"] = (
            f"{number(result.objective, 7)} {application.objective_unit}".rstrip() + " when simulated"
        )
        if result.predicted_objective is not None:
            facts["Objective"] += f"; the method expected {number(result.predicted_objective, 7)}"
    when = "" if result.worst_time is None else f" at time {number(result.worst_time)}{unit}"
    facts["Violation"] = (
        f"at worst {number(result.worst_violation, 2)}, of {result.worst_limit}{when}"
        if result.worst_limit
        else "none"
    )
    limits = result.constraints | result.bounds
    if result.worst_limit and all(limit.status != "violated" for limit in limits.values()):
        facts["Violation"] += ", which is within the tolerance"
    facts["Horizon"] = f"{number(result.time[-1], 7)}{unit} in {count_of(len(result.knots) - 1, 'interval')}"
    facts["Method"] = result.method + (
        f", {count_of(result.iterations, 'iteration')}" if result.iterations else ""
    )
    if result.stages:
        facts["Stages"] = listed(
            (f"{visit.name} for {number(visit.end - visit.start)}{unit}" for visit in result.stages), 4
        )
    if result.switches:
        changes = (f"{s.name} {'on' if s.on else 'off'} at {number(s.time)}{unit}" for s in result.switches)
        facts["Switches"] = listed(changes, 4)
    constants = [(n, v) for n, v in (result.setpoints | result.variables).items() if not isinstance(v, list)]
    rows = [
        *facts.items(),
        *((n, f"{number(v, 7)} {units.get(n, '')}".rstrip()) for n, v in constants[:MOST_ROWS]),
    ]
    width = max(len(name) for name, _ in rows)
    return (f"{name:{width}}  {text}" for name, text in rows)


def _course(result: Trajectory, application: Compiled) -> object:
    """At the knots if they are few, and else at even times. A set point is shown as it goes on from there."""
    series = {
        name: values
        for name, values in (result.variables | result.states | result.setpoints).items()
        if isinstance(values, list)
    }
    names = [*result.setpoints, *application.model.measurements, *result.states]
    names = [name for name in dict.fromkeys(names) if name in series][:_COLUMNS]
    end = result.time[-1]
    times = result.knots if 2 < len(result.knots) <= _ROWS else [end * step / 10 for step in range(11)]
    rows = dict.fromkeys(bisect.bisect_right(result.time, time + 1e-9 * end) - 1 for time in times)
    largest = {name: max(map(abs, series[name])) for name in names}

    def shown(name: str, row: int) -> str:
        return number(series[name][row] if abs(series[name][row]) > 1e-7 * largest[name] else 0.0)

    cells = [[number(result.time[row]), *(shown(name, row) for name in names)] for row in rows]
    return table(["t", *names], cells, numeric=range(len(names) + 1))


def _gains(feedback: dict[str, Any] | None) -> Iterator[str]:
    if feedback is None:
        return
    yield ""
    yield "The feedback law" + (
        ":" if len(feedback["time"]) == 1 else " at the start. --json has it at all times:"
    )
    for name, gains in feedback["gains"].items():
        terms = [f"{'-' if gain[0] > 0 else '+'} {number(abs(gain[0]), 7)}*{x}" for x, gain in gains.items()]
        offset = number(feedback["offsets"][name][0], 7)
        yield f"  {name} = {offset} {' '.join(terms[:MOST_ROWS])}{' ...' if len(terms) > MOST_ROWS else ''}"
