"""The commands that work on a plant's history."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rto.cli import terminal
from rto.cli.arguments import App, HistoryKeys, Json, Method, Until, WarmStart, history_keys, option

if TYPE_CHECKING:
    from rto.model.application import Compiled

Files = Annotated[
    list[Path], typer.Argument(metavar="DATA", help="Historian files: CSV, TSV, XLSX or Parquet.")
]


def estimate(
    application: App,
    data: Files,
    fit: Annotated[
        str | None,
        option(
            "steady|dynamic",
            "Fit the model at rest, or in motion.  "
            "[default: dynamic with a [horizon] or without a steady period]",
        ),
    ] = None,
    loss: Annotated[str, option("robust|squares", "A robust one sets outliers aside.")] = "robust",
    known_start: Annotated[
        bool, typer.Option("--known-start", help="In a dynamic fit, take the states' start as APP gives it.")
    ] = False,
    history: HistoryKeys = None,
    output: Annotated[
        Path | None, option("FILE.toml", "Write the values, for APP to include.", "--output", "-o")
    ] = None,
    plot: Annotated[Path | None, option("FILE.html", "Draw the fit on this page.")] = None,
    json: Json = False,
) -> None:
    """Fit the model's parameters to the plant's history."""
    from rto.cli.display.history import of_estimate
    from rto.jobs.history.estimate import Estimation

    with terminal.progress(quiet=json) as on_progress:
        job = Estimation(application, data, fit, loss, known_start, history_keys(history), on_progress)
        result = job.run(output, plot)
    terminal.warn(result.warnings)
    terminal.show(result, json, of_estimate(result, job.application, output, plot), result.status != "ok")


def backtest(
    application: App,
    data: Files,
    method: Method = None,
    until: Until = None,
    warm_start: WarmStart = None,
    history: HistoryKeys = None,
    journal: Annotated[Path | None, option("FILE", "Record here.  [default: a new file in runs/]")] = None,
    json: Json = False,
) -> None:
    """See what the optimiser would have advised over the plant's history. The plant is not touched."""
    from rto.model.application import compiled
    from rto.runtime.history.files import paths_of, with_settings

    loaded = with_settings(compiled(application), history_keys(history))
    run_backtest(loaded, paths_of(data), method, journal, json, until, paths_of(warm_start or []))


def run_backtest(
    application: "Compiled",
    paths: list[Path],
    method: str | None,
    journal: Path | None,
    json: bool,
    until: str | None,
    warm_start: Sequence[Path],
) -> None:
    """Also for `rto run`, when the application's connector is a history."""
    from rto.cli.display.history import of_backtest
    from rto.cli.process import exit_despite_solver
    from rto.jobs.history.backtest import Backtest
    from rto.runtime.ending import FAILURES
    from rto.runtime.job import new_journal_path

    journal = journal or new_journal_path(application)
    with terminal.progress(quiet=json) as on_progress:
        job = Backtest(application, paths, method, journal, on_progress, until, warm_start)
        with terminal.stop_on_signal() as should_stop:
            result = job.run(should_stop)
    terminal.warn(result.warnings)
    failed = result.status in FAILURES
    with exit_despite_solver(failed):
        terminal.show(result, json, of_backtest(result, application), failed)
