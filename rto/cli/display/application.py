"""The check of an application, and its optimum: a steady state or a trajectory."""

import bisect
import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from rto.cli.display.common import MOST_ROWS, assignments, of_limits, of_prices, section
from rto.config.durations import format_duration
from rto.errors import listed
from rto.jobs.formatting import count_of, number, quantity
from rto.model.application import Compiled
from rto.records.results import CheckResult, Solution, Trajectory

_ROWS = 12
_COLUMNS = 8
_SCHEDULE = {
    "sample": "read every {sample}",
    "estimate": "estimate every {estimate}",
    "plan": "plan {horizon} ahead every {plan}",
    "settle": "after a move, wait {settle} and average for {window}",
}


def of_check(result: CheckResult, application: Compiled) -> Iterator[object]:
    model, problem = application.model, application.problem
    yield f"{result.name}: no mistakes found."
    yield ""
    yield f"Model     {', '.join(count_of(n, noun) for noun, n in _counts(result, application).items() if n)}"
    if problem:
        length = problem.length
        horizon = "endless" if length.lower == math.inf else quantity(length.start, application.time_unit)
        yield f"Horizon   {horizon}{'' if length.is_fixed else ' at first'}"
    elif not application.simulated:
        yield f"Plant     {application.plant_name}, where every tag was found"
    elif application.file.plant:
        yield "Plant     simulated"
    else:
        yield "Plant     simulated as the model itself, since there is no [plant]"
    yield f"Method    {result.method}{f', {result.mode}' if result.schedule or not problem else ''}"
    if not problem and application.file.fitted:
        yield f"Fitted    {assignments(application.file.fitted)}"
    if times := {key: format_duration(value) for key, value in result.schedule.items()}:
        phrases = (text.format(**times) for key, text in _SCHEDULE.items() if key in times)
        yield f"Schedule  {'; '.join(phrases)}"
    if not problem:
        yield f"Start     the model's objective is {quantity(result.objective, model.objective_unit)}"
    elif not math.isnan(result.objective):
        objective = quantity(result.objective, application.objective_unit)
        yield f"Start     with the start values the objective is {objective}"
    yield from of_limits(result.constraints, application)


def _counts(result: CheckResult, application: Compiled) -> dict[str, int]:
    model, problem = application.model, application.problem
    if problem:
        return {
            "set point": len(result.setpoints),
            "state": len(model.states),
            "algebraic": len(problem.algebraics),
            "stage": len(application.file.stages),
            "constraint": len({each.name for each in (*problem.paths, *problem.totals) if not each.is_bound}),
        }
    return {
        "set point": len(model.setpoints),
        "measurement": len(model.measurements),
        "disturbance": len(model.disturbances),
        "state": len(model.states),
        "equation": len(model.equations | model.algebraics),
        "constraint": len(result.constraints),
    }


def of_solution(result: Solution, application: Compiled, files: list[Path | None]) -> Iterator[object]:
    """`files` are those to which a trajectory was written."""
    if isinstance(result, Trajectory):
        yield from _of_trajectory(result, application, files)
        return
    model, units = application.model, application.model.units
    message = result.message or "This is the optimum of the model, which may not be that of the plant."
    yield f"{application.name}: {result.status}. {message}"
    if result.objective is None:
        return
    rows = [[n, number(model.setpoints[n].start), number(v), units[n]] for n, v in result.setpoints.items()]
    rows += [[n, "", number(result.variables[n]), units[n]] for n in list(model.measurements)[:MOST_ROWS]]
    rows.append(["Objective", "", number(result.objective), model.objective_unit])
    heading = "Optimum" if result.status == "optimal" else "Least violation"
    yield from section(["", "Start", heading, "Unit"], rows, numeric=(1, 2))
    yield from of_limits(result.constraints | result.bounds, application)
    yield from of_prices(result.prices, application)


def _of_trajectory(result: Trajectory, application: Compiled, files: list[Path | None]) -> Iterator[object]:
    message = result.message or "This is the plan for the model, which may not be the best for the plant."
    yield f"{application.name}: {result.status}. {message.removeprefix(f'{application.origins.main}: ')}"
    if not result.time:
        return
    yield ""
    yield from _facts(result, application)
    yield from _trajectory_table(result, application)
    yield from _feedback_law(result.feedback)
    yield from of_limits(result.constraints | result.bounds, application)
    yield ""
    if written := [str(path) for path in files if path]:
        yield f"Wrote {listed(written)}."
    else:
        yield "For the whole trajectory, add --plot plan.html or --csv plan.csv."


def _facts(result: Trajectory, application: Compiled) -> Iterator[str]:
    facts, time = {}, partial(quantity, unit=application.time_unit)
    if result.objective is not None:
        facts["Objective"] = f"{quantity(result.objective, application.objective_unit, 7)} when simulated"
        if result.predicted_objective is not None:
            facts["Objective"] += f"; the method expected {number(result.predicted_objective, 7)}"
    facts["Violation"] = "none"
    if result.worst_limit:
        when = "" if result.worst_time is None else f" at time {time(result.worst_time)}"
        facts["Violation"] = f"at worst {number(result.worst_violation, 2)}, of {result.worst_limit}{when}"
        if all(limit.status != "violated" for limit in (result.constraints | result.bounds).values()):
            facts["Violation"] += ", which is within the tolerance"
    intervals = count_of(len(result.knots) - 1, "interval")
    facts["Horizon"] = f"{time(result.time[-1], digits=7)} in {intervals}"
    facts["Method"] = result.method
    if result.iterations:
        facts["Method"] += f", {count_of(result.iterations, 'iteration')}"
    if stages := [f"{s.name} for {time(s.end - s.start)}" for s in result.stages]:
        facts["Stages"] = listed(stages, 4)
    if switches := [f"{s.name} {'on' if s.on else 'off'} at {time(s.time)}" for s in result.switches]:
        facts["Switches"] = listed(switches, 4)
    constants = [(n, v) for n, v in (result.setpoints | result.variables).items() if not isinstance(v, list)]
    units = application.model.units
    rows = [*facts.items(), *((n, quantity(v, units.get(n, ""), 7)) for n, v in constants[:MOST_ROWS])]
    width = max(len(name) for name, _ in rows)
    return (f"{name:{width}}  {text}" for name, text in rows)


def _trajectory_table(result: Trajectory, application: Compiled) -> list[object]:
    """At the knots if they are few, and else at even times. A set point is shown as it goes on from there."""
    series = result.variables | result.states | result.setpoints
    names = [*result.setpoints, *application.model.measurements, *result.states]
    names = [name for name in dict.fromkeys(names) if isinstance(series.get(name), list)][:_COLUMNS]
    end = result.time[-1]
    times = result.knots if 2 < len(result.knots) <= _ROWS else [end * step / 10 for step in range(11)]
    rows = dict.fromkeys(bisect.bisect_right(result.time, time + 1e-9 * end) - 1 for time in times)
    largest = {name: max(map(abs, series[name])) for name in names}

    def shown(name: str, row: int) -> str:
        return number(series[name][row] if abs(series[name][row]) > 1e-7 * largest[name] else 0.0)

    cells = [[number(result.time[row]), *(shown(name, row) for name in names)] for row in rows]
    return section(["t", *names], cells, numeric=range(len(names) + 1))


def _feedback_law(feedback: dict[str, Any] | None) -> Iterator[str]:
    if feedback is None:
        return
    yield ""
    is_constant = len(feedback["time"]) == 1
    yield "The feedback law:" if is_constant else "The feedback law at the start. --json has it at all times:"
    for name, gains in feedback["gains"].items():
        terms = [f"{'-' if gain[0] > 0 else '+'} {number(abs(gain[0]), 7)}*{x}" for x, gain in gains.items()]
        offset = number(feedback["offsets"][name][0], 7)
        yield f"  {name} = {offset} {' '.join(terms[:MOST_ROWS])}{' ...' if len(terms) > MOST_ROWS else ''}"
