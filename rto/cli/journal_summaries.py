"""Replays and single moves as an engineer reads them."""

from collections.abc import Iterator

from rto.cli.summaries import MOST_ROWS
from rto.cli.terminal import table
from rto.errors import listed
from rto.jobs.explain import Explanation
from rto.jobs.formatting import count_of, number, with_std
from rto.journal.times import format_time
from rto.model.application import Compiled
from rto.records.results import Decision, ReplayResult


def of_replay(result: ReplayResult) -> Iterator[object]:
    difference = result.first_difference
    if difference is None:
        same = count_of(result.decisions, "decision")
        yield f"Identical: the recorded readings give the same {same}, to within {result.tolerance:g}."
        return
    cycle = "" if difference.cycle is None else f"cycle {difference.cycle}, "
    yield f"Different, first at {cycle}time {format_time(difference.time)}, in {difference.field}:"
    for label, value in (("recorded", difference.recorded), ("replayed", difference.replayed)):
        yield f"  {label}: {'nothing' if value is None else value}"
    if difference.field == "readings.checksum":
        yield "The decision is the same, but a reading before it is not the one that the run saw."
    if result.differences:
        rows = [
            [format_time(each.time), *_side(each.recorded), *_side(each.replayed)]
            for each in result.differences[:MOST_ROWS]
        ]
        yield ""
        yield f"The move differs in {len(result.differences):,} of {count_of(result.decisions, 'decision')}:"
        yield table(
            ["Time", "Recorded", "Predicted gain", "Replayed", "Predicted gain"], rows, numeric=(0, 2, 4)
        )
    if len(result.differences) > MOST_ROWS:
        yield "--json lists them all, and --from shows later ones."


def _side(decision: Decision | None) -> tuple[str, str]:
    if decision is None:
        return "no decision", ""
    values = listed((f"{name} = {number(value)}" for name, value in decision.setpoints.items()), most=4)
    return f"{decision.action} {values}".strip(), number(decision.predicted_gain, 4)


def of_explanation(result: Explanation, application: Compiled) -> Iterator[object]:
    units = application.model.units
    title = f"Move {result.move}" if result.move else f"No change ({result.action})"
    yield f"{title} at {format_time(result.time)}, cycle {result.cycle}, {result.mode}."
    yield f"Why: {result.reason}"
    steps = [
        [name, number(step.before), number(step.proposed), number(step.readback), units[name], step.outcome]
        for name, step in result.setpoints.items()
    ]
    readings, estimates = (
        [
            [name, number(each.value), number(each.std or None, 2), units.get(name, ""), each.status]
            for name, each in values.items()
        ]
        for values in (result.readings, result.estimates)
    )
    limits = []
    for name in result.limits | result.limits_after:
        now, after = result.limits.get(name), result.limits_after.get(name)
        limits.append(
            [
                name,
                *(
                    [now.status, number(now.margin, 3), number(now.multiplier or None, 4)]
                    if now
                    else [""] * 3
                ),
                *([after.status, number(after.margin, 3)] if after else [""] * 2),
            ]
        )
    limits.sort(key=lambda row: not row[3])
    for headings, rows, numeric in (
        (["Set point", "Before", "Proposed", "Read back", "Unit", "Write"], steps, (1, 2, 3)),
        (["Reading", "Value", "Std", "Unit", ""], readings, (1, 2)),
        (["Estimate", "Value", "Std", "Unit", ""], estimates, (1, 2)),
        (["Limit", "Before", "Margin", "Shadow price", "After", "Margin"], limits, (2, 3, 5)),
    ):
        if rows:
            yield ""
            yield table(headings, rows[:MOST_ROWS], numeric)
            yield from [f"--json lists all {len(rows)}."] * (len(rows) > MOST_ROWS)
    if binding := [name for name, limit in result.limits.items() if limit.multiplier]:
        yield f"The solve was bound by {listed(binding)}."
    yield ""
    for label, text in (
        (
            "Objective",
            " to ".join(number(v) for v in (result.objective, result.objective_after) if v is not None),
        ),
        ("Predicted gain", with_std(result.predicted_gain, result.predicted_gain_std)),
        ("Realised gain", with_std(result.realised_gain, result.realised_gain_std)),
    ):
        if text:
            yield f"{label:<16}{text} {application.objective_unit}".rstrip()
    yield from result.remarks
