"""Results as an engineer reads them."""

from collections.abc import Iterator, Mapping

from rto.cli.terminal import table
from rto.config.durations import format_duration
from rto.errors import listed
from rto.jobs.formatting import count_of, number
from rto.model.application import Compiled
from rto.model.units import limit_units, per
from rto.records.cycle import Cycle
from rto.records.results import CheckResult, ConstraintStatus, Price, RunResult, Solution
from rto.records.run import BATCH_TO_BATCH, RECEDING_HORIZON

MOST_ROWS = 30


def in_words(cycle: Cycle, setpoints: Mapping[str, float]) -> str:
    """Its reason, after those set points if there are any."""
    values = listed((f"{name} = {number(value)}" for name, value in setpoints.items()), most=8)
    return f"{cycle.action.capitalize()} {values}. {cycle.full_reason}" if values else cycle.full_reason


def of_run(result: RunResult, application: Compiled) -> Iterator[object]:
    model, unit = application.model, application.objective_unit
    is_steady = result.method not in (RECEDING_HORIZON, BATCH_TO_BATCH)
    probes = sum(move.probe for move in result.moves)
    yield ""
    yield f"{application.name}: {result.status}. {result.message}"
    changes = f"{count_of(result.setpoint_changes, 'set-point change')} "
    changes += f"({count_of(probes, 'probe')}) " if not application.uses_mhe else ""
    changes += (
        f"over {len(result.batches)} batch{'es' * (len(result.batches) != 1)} " if result.batches else ""
    )
    count = result.coordination_rounds
    rounds = f", and {count_of(count, 'coordination round')}" if count else ""
    yield f"{changes}in {format_duration(result.elapsed)} of plant time{rounds}."
    advice = result.advice or {}
    rows = [
        [
            name,
            number(result.start_setpoints.get(name)),
            number(value),
            number(advice.get(name)),
            model.units[name],
        ]
        for name, value in result.setpoints.items()
    ]
    if result.objective is not None:
        label = "Objective" if is_steady else "Batch's objective" if result.batches else "Plan's objective"
        rows.append([label, number(result.start_objective), number(result.objective), "", unit])
    if rows:
        yield ""
        yield table(["", "Start", "Now", "Advised", "Unit"], rows, numeric=(1, 2, 3))
    if (
        is_steady
        and result.moves
        and result.objective is not None
        and result.start_objective not in (None, result.objective)
    ):
        gain = model.sense * ((result.start_objective or 0.0) - result.objective)
        yield ""
        amount = f"{number(abs(gain))} {unit}".strip()
        yield f"The measured objective is {amount} {'better' if gain >= 0 else 'worse'} than at the start."
        if model.disturbances:
            yield f"That includes the effect of any change in {listed(model.disturbances, most=4)}."
        if result.true_objective is not None:
            yield f"Its true value in the simulator is now {number(result.true_objective)}."
    yield from of_limits(result.constraints | result.bounds, application)
    yield from of_prices(result.prices, application)
    if alarms := [alarm.message for alarm in result.alarms if alarm.kind not in ("limit", "solve")]:
        yield ""
        yield from (f"Alarm: {message}" for message in alarms if message not in result.message)
    yield ""
    yield f"Journal: {result.journal}"


def of_solution(result: Solution, application: Compiled) -> Iterator[object]:
    model = application.model
    message = result.message or "This is the optimum of the model, which may not be that of the plant."
    yield f"{application.name}: {result.status}. {message}"
    if result.objective is None:
        return
    rows = [
        [n, number(model.setpoints[n].start), number(v), model.units[n]] for n, v in result.setpoints.items()
    ]
    rows += [
        [n, "", number(result.variables[n]), model.units[n]] for n in list(model.measurements)[:MOST_ROWS]
    ]
    rows.append(["Objective", "", number(result.objective), model.objective_unit])
    yield ""
    yield table(
        ["", "Start", "Optimum" if result.status == "optimal" else "Least violation", "Unit"],
        rows,
        numeric=(1, 2),
    )
    yield from of_limits(result.constraints | result.bounds, application)
    yield from of_prices(result.prices, application)


def of_check(result: CheckResult, application: Compiled) -> Iterator[object]:
    model = application.model
    counts: dict[str, Mapping[str, object]] = {
        "set point": model.setpoints,
        "measurement": model.measurements,
        "disturbance": model.disturbances,
        "state": model.states,
        "equation": model.equations | model.algebraics,
        "constraint": result.constraints,
    }
    simulator = (
        "simulated" if application.file.plant else "simulated as the model itself, since there is no [plant]"
    )
    yield f"{result.name}: no mistakes found."
    yield ""
    yield f"Model     {', '.join(count_of(len(items), noun) for noun, items in counts.items() if items)}"
    real = f"{application.plant_name}, where every tag was found"
    yield f"Plant     {simulator if application.simulated else real}"
    yield f"Method    {result.method}, {result.mode}"
    if fitted := application.file.fitted:
        yield f"Fitted    {listed(f'{name} = {number(value)}' for name, value in fitted.items())}"
    yield from of_schedule(result)
    yield f"Start     the model's objective is {number(result.objective)} {model.objective_unit}".rstrip()
    yield from of_limits(result.constraints, application)


def of_schedule(result: CheckResult) -> Iterator[object]:
    times = {key: format_duration(value) for key, value in result.schedule.items()}
    phrases = {
        "sample": "read every {sample}",
        "estimate": "estimate every {estimate}",
        "plan": "plan {horizon} ahead every {plan}",
        "settle": "after a move, wait {settle} and average for {window}",
    }
    if times:
        yield f"Schedule  {'; '.join(text.format(**times) for key, text in phrases.items() if key in times)}"


def of_limits(limits: Mapping[str, ConstraintStatus], application: Compiled) -> Iterator[object]:
    units = limit_units(application)
    binding = {name: limit for name, limit in limits.items() if limit.status != "inactive"}
    shown = limits if len(limits) <= MOST_ROWS else binding
    rows = [
        [
            name,
            limit.status,
            number(limit.margin, 3),
            units.get(name, ""),
            number(limit.multiplier or None, 4),
        ]
        for name, limit in shown.items()
    ]
    if rows:
        yield ""
        yield table(["Limit", "Status", "Margin", "Unit", "Shadow price"], rows, numeric=(2, 4))
    if len(shown) < len(limits):
        yield f"{len(limits) - len(shown)} more are inactive."
    if any(limit.multiplier for limit in shown.values()):
        yield "A shadow price is what the objective would gain for each unit by which the limit is eased."
        if any(
            "==" in vars(d.entry)["expression"] for d in application.declarations if d.table == "constraints"
        ):
            yield "For a == b, that is each unit added to b."


def of_prices(prices: list[Price], application: Compiled) -> Iterator[object]:
    if not prices:
        return
    model, rows = application.model, []
    for each in prices[:MOST_ROWS]:
        unit = per(model.objective_unit, model.units[each.name])
        rows.append(
            [
                each.name,
                each.seller or "(top level)",
                each.buyer or "(top level)",
                number(each.price, 4),
                unit,
            ]
        )
    yield ""
    yield table(["Stream", "From", "To", "Price", "Unit"], rows, numeric=(3,))
    if len(prices) > MOST_ROWS:
        yield f"--json lists all {len(prices)} streams."
    yield "Price is what one more unit of the stream is worth to the unit that takes it."
