"""A comparison on the terminal: its progress, and then its tables."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, SpinnerColumn, TimeElapsedColumn
from rich.table import Table

from rto.cli.terminal import table
from rto.errors import listed
from rto.jobs.comparison.scores import LEVELS, Arrival, CompareResult, MethodScore, RunScore, Spread
from rto.jobs.formatting import number, quantity

_WIDTH = 100
_MOST_FAILURES = 5


@contextmanager
def counting_runs(total: int) -> Iterator[Callable[[int], None]]:
    if not sys.stderr.isatty():
        yield lambda finished: None
        return
    columns = (SpinnerColumn("line"), "Comparing", BarColumn(), MofNCompleteColumn(), "runs")
    with Progress(*columns, TimeElapsedColumn(), console=Console(stderr=True), transient=True) as progress:
        task = progress.add_task("", total=total)
        yield lambda finished: progress.update(task, completed=finished)


def of_comparison(result: CompareResult, unit: str, plot: Path | None) -> Iterator[object]:
    stopped = f"Stopped after {len(result.runs)} run(s). " if result.status == "stopped" else ""
    yield f"{stopped}{result.name}: the plant's true optimum is {quantity(result.optimum, unit)}."
    if not result.methods:
        return
    if result.gap_scale > abs(result.optimum):
        yield f"That is near zero, so percentages are of {number(result.gap_scale)} instead."
    several = any(method.runs > 1 for method in result.methods)
    yield ""
    yield "Set-point changes to come near it" + (": median (worst), runs that got there" if several else "")
    headings = ["Method", *(f"Within {level}" for level in LEVELS), "In all"]
    yield _table(headings, [_arrival_row(method, several) for method in result.methods])
    yield ""
    yield f"Gap at the end, and loss over {result.horizon} change(s){': median (worst)' if several else ''}"
    headings = ["Method", "Final gap", "Loss", "Over a limit", "Worst excess"]
    yield _table(headings, [_cost_row(method, several) for method in result.methods])
    yield ""
    yield "A run may come near the optimum and leave it again, so read the final gap too."
    yield f"A change is over a limit when it truly breaks one by more than {result.limit_tolerance:g}."
    for method in result.methods:
        if method.ended_over_limit:
            yield f"* {method.method}: {method.ended_over_limit} of {method.runs} run(s) ended over a limit."
    yield from _failures(result)
    if plot is not None:
        yield f"Plot: {plot}"


def _table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> Table:
    """A long variant folds, so that the figures never do."""
    result = table(headings, rows, numeric=range(1, len(headings)))
    figures = sum(2 + max(map(len, cells)) for cells in list(zip(headings, *rows, strict=True))[1:])
    result.columns[0].max_width = _WIDTH - figures - 1
    for column in result.columns[1:]:
        column.no_wrap = True
    return result


def _arrival_row(method: MethodScore, several: bool) -> list[str]:
    def cell(arrival: Arrival) -> str:
        counts = _spread(arrival, number, several, "never") if arrival.reached else "never"
        share = f"{arrival.reached}/{method.runs}".rjust(2 * len(str(method.runs)) + 1)
        return f"{counts} {share}" if several else counts

    total = _spread(method.setpoint_changes, number, several)
    return [method.method, *map(cell, method.changes_to.values()), total]


def _cost_row(method: MethodScore, several: bool) -> list[str]:
    is_scored = method.loss.median is not None
    return [
        method.method,
        ("* " if method.ended_over_limit else "") + _spread(method.final_gap, _percent, several),
        _spread(method.loss, lambda loss: number(loss, 4), several),
        _percent(method.share_over_limit) if is_scored else "-",
        number(method.worst_excess, 2) if is_scored else "-",
    ]


def _spread(spread: Spread, show: Callable[[float], str], several: bool, missing: str = "-") -> str:
    median, worst = (missing if value is None else show(value) for value in (spread.median, spread.worst))
    return f"{median} ({worst})" if several and spread.median is not None else median


def _percent(share: float) -> str:
    return "<0.001%" if 0 < share < 1e-5 else f"{number(100 * share, 2)}%"


def _failures(result: CompareResult) -> Iterator[str]:
    """One line for each method and way of failing, with the first such run's message."""
    groups: dict[tuple[str, str], list[RunScore]] = {}
    for run in result.runs:
        if run.has_failed:
            groups.setdefault((run.method, run.status), []).append(run)
    for (method, status), runs in groups.items():
        seeds = listed((str(run.seed) for run in runs), _MOST_FAILURES)
        yield f"{method}, seed {seeds}: {status}. {runs[0].message}"
