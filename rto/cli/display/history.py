"""Fits and back-tests on a plant's history."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rto.cli.display.common import MOST_ROWS, section
from rto.cli.terminal import table
from rto.config.durations import format_duration
from rto.errors import listed
from rto.jobs.formatting import count_of, number, with_std
from rto.jobs.history.results import Advice, BacktestResult, EstimateResult
from rto.journal.times import format_time
from rto.model.application import Compiled
from rto.model.scaling import SetpointSpace

_STRONG = 0.9  # a correlation
_SAME_ADVICE = 0.03  # of a set point's scale


def of_estimate(
    result: EstimateResult, application: Compiled, output: Path | None, plot: Path | None
) -> Iterator[object]:
    units, noun = application.model.units, "steady state" if result.fit == "steady" else "span"
    usage = f"{result.rows_used:,} rows were used, and {result.rows_dropped:,} dropped."
    yield f"{application.name}: a {result.fit} fit to {count_of(len(result.periods), noun)}. {usage}"
    fitted = [(name, name, each) for name, each in result.parameters.items()]
    starts = [
        (f"{name} at the start" + f" of span {index}" * (len(result.periods) > 1), name, each)
        for index, period in enumerate(result.periods, 1)
        for name, each in period.states.items()
    ]
    rows = []
    for label, name, each in fitted + starts[:MOST_ROWS]:
        interval = f"{number(each.low)} to {number(each.high)}"
        status = "" if each.status == "determined" else each.status
        rows.append([label, number(each.value, 6), number(each.std, 2), interval, units[name], status])
    yield from section(["Fitted", "Value", "Std", "95% interval", "Unit", "Status"], rows, numeric=(1, 2))
    strong = [each for each in result.correlations if abs(each.value) >= _STRONG]
    if pairs := [f"{each.name} with {each.other} ({each.value:+.3f})" for each in strong]:
        yield f"Strongly correlated: {listed(pairs, most=6)}."
    rows = []
    for name, fit in list(result.measurements.items())[:MOST_ROWS]:
        errors = number(fit.error, 3), number(fit.held_out_error, 3)
        rows.append([name, f"{fit.readings:,}", f"{fit.outliers:,}", *errors, units[name]])
    yield ""
    yield table(["Measured", "Values", "Outliers", "Error", "Held out", "Unit"], rows, numeric=(1, 2, 3, 4))
    if any(each.held_out_error is not None for each in result.measurements.values()):
        yield "Errors are root mean squares. Held out is that of the last quarter, from a fit to the rest."
    else:
        yield "Errors are root mean squares. There are too few values to hold any out."
    yield from _remarks(result.assumed, result.dropped)
    has_values = output and result.status == "ok"
    if plot or has_values:
        yield ""
    if plot:
        yield f"Plot: {plot}"
    if has_values:
        yield f"Values: {output}. To use them, add it to include = [...] at the top of the application."


def of_backtest(result: BacktestResult, application: Compiled) -> Iterator[object]:
    unit = application.objective_unit
    yield f"{application.name}: a back-test over {format_duration(result.elapsed)}. {result.message}"
    steady = f", at {count_of(result.steady_states, 'steady state')}" if result.steady_states else ""
    yield f"It advised a move {count_of(len(result.advised), 'time')}{steady}."
    groups, rows = _group_similar(result.advised, application), []
    for group in groups[:MOST_ROWS]:
        first = group[0]
        moves = [f"{n} {number(first.present[n], 4)} to {number(v, 4)}" for n, v in first.setpoints.items()]
        gain = with_std(first.predicted_gain, first.predicted_gain_std)
        rows.append([format_time(first.time), str(len(group)), ", ".join(moves[:4]), gain])
    yield from section(["From", "Times", "Advice", "Predicted gain"], rows, numeric=(1, 3))
    if len(groups) > MOST_ROWS:
        yield f"{len(groups) - MOST_ROWS:,} more follow. --json lists them all."
    if result.predicted_gain is not None and result.advised:
        caveat = "" if result.predicted_gain_std is not None else " This method does not say how sure it is."
        gain = f"{with_std(result.predicted_gain, result.predicted_gain_std)} {unit}".rstrip()
        yield ""
        yield f"Predicted gain, not measured: {gain}.{caveat}"
        yield "That is the mean for one move from each steady state. The plant's answer to them is not known."
    yield from _remarks(result.assumed, result.dropped)
    yield ""
    yield f"Journal: {result.journal}"


def _group_similar(advised: list[Advice], application: Compiled) -> list[list[Advice]]:
    """Runs of advice that lead from about the same place to about the same place."""
    space, groups = SetpointSpace.of(application.model.setpoints), list[list[Advice]]()

    def is_near(one: dict[str, float], other: dict[str, float]) -> bool:
        return space.distance(np.array([*one.values()]), np.array([*other.values()])) <= _SAME_ADVICE

    for each in advised:
        first = groups[-1][0] if groups else None
        if first and is_near(each.setpoints, first.setpoints) and is_near(each.present, first.present):
            groups[-1].append(each)
        else:
            groups.append([each])
    return groups


def _remarks(assumed: list[str], dropped: list[str]) -> Iterator[str]:
    for title, remarks in (("Assumed", assumed), ("Dropped", dropped)):
        if remarks:
            yield f"\n{title}:"
            yield from (f"  {remark}" for remark in remarks[:MOST_ROWS])
        if len(remarks) > MOST_ROWS:
            yield f"  --json lists {len(remarks) - MOST_ROWS} more."
