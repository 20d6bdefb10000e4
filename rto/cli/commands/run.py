"""The commands that run the optimiser, on a plant, its simulator or its history, and their companions."""

import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from rto.cli import terminal
from rto.cli.arguments import AllowHost, App, Journal, Json, Listen, Method, Web, argument, option
from rto.cli.commands.journal import optional_console
from rto.errors import InputError, excerpt

_SEED_HELP = "The simulator's random seed.  [default: 0]"
_HISTORY_HELP = "A key of [history], such as date_order=dmy or columns.T=TI101. Repeat it."
_NOT_TEXT = ("header_row", "missing", "states", "max_gap", "held", "exclude")  # keys of [history]

Until = Annotated[str | None, option("TIME", "End after this much plant time, such as 24h.")]
WarmStart = Annotated[list[Path] | None, option("DATA", "Learn from this historian file first. Repeat it.")]
HistoryKeys = Annotated[list[str] | None, option("KEY=VALUE", _HISTORY_HELP, "--history")]
Files = Annotated[list[Path], argument("DATA", "Historian files: CSV, TSV, XLSX or Parquet.")]


def run(
    application: App,
    method: Method = None,
    seed: Annotated[int | None, option("N", _SEED_HELP)] = None,
    moves: Annotated[int | None, option("N", "Make at most N changes, probes included.")] = None,
    until: Until = None,
    journal: Annotated[
        Path | None, option("FILE", "Record here, or resume from here.  [default: a new file in runs/]")
    ] = None,
    web: Web = None,
    allow_host: AllowHost = None,
    speed: Annotated[float | None, option("X", "Run the simulator at X times real time.")] = None,
    log: Annotated[
        Path | None, option("FILE", "Add a line of JSON for each decision and event. - is stderr.")
    ] = None,
    workers: Annotated[int | None, option("N", "Solve a hierarchical method's units in N processes.")] = None,
    scheduler: Annotated[str | None, option("ADDRESS", "Solve them on this Dask cluster instead.")] = None,
    warm_start: WarmStart = None,
    history: HistoryKeys = None,
    json: Json = False,
) -> None:
    """Optimise the plant, simulated or real.

    A simulation ends at convergence unless a limit is given.
    A real plant, or a simulation with a console, is followed until a limit or Ctrl-C.
    """
    from rto.cli.display.run import JsonLog, RunProgress, of_run
    from rto.cli.process import ProcessWatcher, show_despite_solver
    from rto.model.application import compiled
    from rto.runtime.ending import FAILURES
    from rto.runtime.history.files import paths_of, with_settings
    from rto.runtime.job import Job, new_journal_path
    from rto.runtime.service import serve

    loaded, past = with_settings(compiled(application), _history_keys(history)), paths_of(warm_start or [])
    if loaded.capabilities.is_recorded:
        if web is not None or speed is not None:
            remedy = "Give it --journal, and open that with `rto console` afterwards."
            raise InputError(f"{'speed' if web is None else 'web'}: a back-test cannot be watched. {remedy}")
        # With no files, a back-test reads those of the connector.
        backtest(application, [], method, until, warm_start, history, journal, json)
        return
    terminal.quieten_dask(scheduler)
    journal = journal or new_journal_path(loaded)
    with terminal.progress(quiet=json) as on_progress:
        job = Job(
            loaded,
            method,
            seed,
            moves,
            until,
            journal,
            None,
            workers,
            scheduler,
            past,
            on_progress,
            speed=speed,
            has_console=web is not None,
        )
    logs = [] if log is None else [JsonLog(log, job.path)]
    terminal.warn(job.warnings)
    with (
        optional_console(journal, web, allow_host, json),
        terminal.stop_on_signal() as should_stop,
        RunProgress(job, quiet=json) as shown,
    ):
        result = serve(job, ProcessWatcher([*logs, shown], should_stop))
    show_despite_solver(result, json, of_run(result, loaded), result.status in FAILURES)


def reload(journal: Journal, json: Json = False) -> None:
    """Have the service that runs a journal read its application again.

    Prices, limits, the schedule and the mode can change in this way. The change is journalled.
    """
    from rto.runtime.operator.requests import reload

    answer = reload(journal)
    terminal.show({"status": "ok", "message": answer}, json, [answer])


def simulate(
    application: App,
    opcua: Listen = "127.0.0.1:4840",
    speed: Annotated[float, option("X", "Plant seconds for each real second.")] = 1.0,
    seed: Annotated[int, typer.Option(metavar="N", help=_SEED_HELP, show_default=False)] = 0,
    watchdog: Annotated[
        str, option("TIME", "Real time without a heartbeat that withdraws the enable.")
    ] = "15s",
    auto_return: Annotated[
        bool, typer.Option("--auto-return", help="Give the enable back when the heartbeat returns.")
    ] = False,
    json: Json = False,
) -> None:
    """Serve the simulated plant over OPC UA, until Ctrl-C."""
    from rto.jobs.simulate import ServedSimulator
    from rto.model.application import compiled

    serving = ServedSimulator(compiled(application), opcua, speed, seed, watchdog, auto_return)
    terminal.warn(serving.warnings)

    def announce(url: str) -> None:
        line = f"Serving {serving.name} at {url}, at {speed:g} times real time. Ctrl-C stops it."
        terminal.show({"status": "serving", "url": url, "speed": speed, "tags": serving.tags}, json, [line])

    with terminal.stop_on_signal() as should_stop:
        serving.run(announce, should_stop)


def compare(
    application: App,
    method: Annotated[
        list[str] | None,
        option(
            "M",
            "A method, or a variant such as isope:gradient=central. Repeat it, or use commas.  "
            "[default: all but the hierarchical ones]",
        ),
    ] = None,
    seeds: Annotated[
        int | None, option("N", "Runs for each method.  [default: 10, or 1 if nothing is random]")
    ] = None,
    moves: Annotated[int | None, option("N", "Allow each run N changes, and sum its loss over N.")] = None,
    until: Annotated[str | None, option("TIME", "Run each for this much plant time, such as 24h.")] = None,
    limit_tolerance: Annotated[
        float, option("X", "A limit counts as broken beyond this, in its own units.")
    ] = 1e-3,
    workers: Annotated[int | None, option("N", "Local processes.  [default: one for each core]")] = None,
    scheduler: Annotated[str | None, option("ADDRESS", "Run on this Dask cluster instead.")] = None,
    plot: Annotated[Path | None, option("FILE.html", "Write charts to this page.")] = None,
    json: Json = False,
) -> None:
    """Compare methods on the simulator, by the plant's true optimum.

    It never connects to a real plant, whatever the file says.
    """
    from rto.cli.display.compare import counting_runs, of_comparison
    from rto.jobs.comparison.compare import Comparison

    terminal.quieten_dask(scheduler)
    comparison = Comparison(application, method or None, seeds, moves, until, limit_tolerance, plot)
    terminal.warn(comparison.warnings)
    with terminal.stop_on_signal() as should_stop, counting_runs(comparison.run_count) as on_progress:
        result = comparison.run(workers, scheduler, on_progress, should_stop)
    terminal.show(result, json, of_comparison(result, comparison.unit, plot), result.status != "ok")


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
        job = Estimation(application, data, fit, loss, known_start, _history_keys(history), on_progress)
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
    from rto.cli.display.history import of_backtest
    from rto.cli.process import show_despite_solver
    from rto.jobs.history.backtest import Backtest
    from rto.model.application import compiled
    from rto.runtime.ending import FAILURES
    from rto.runtime.history.files import paths_of, with_settings
    from rto.runtime.job import new_journal_path

    loaded = with_settings(compiled(application), _history_keys(history))
    paths, past, journal = paths_of(data), paths_of(warm_start or []), journal or new_journal_path(loaded)
    with terminal.progress(quiet=json) as on_progress:
        job = Backtest(loaded, paths, method, journal, on_progress, until, past)
        with terminal.stop_on_signal() as should_stop:
            result = job.run(should_stop)
    terminal.warn(result.warnings)
    show_despite_solver(result, json, of_backtest(result, loaded), result.status in FAILURES)


def _history_keys(given: list[str] | None) -> dict[str, Any]:
    """The --history options as a [history] table."""
    settings: dict[str, Any] = {}
    for each in given or ():
        key, has_value, text = each.partition("=")
        table, _, name = key.strip().partition(".")
        if not has_value:
            remedy = "Write KEY=VALUE, as in date_order=dmy."
            raise InputError(f"history: '{excerpt(each)}' has no value. {remedy}")
        value: Any = text[1:-1] if len(text) > 2 and text[0] == text[-1] == '"' else text
        if table in _NOT_TEXT:
            toml = f"[{text.strip('[]')}]" if table == "missing" else text
            with suppress(ValueError):
                value = tomllib.loads(f"v = {toml}")["v"]
        earlier = settings.get(table)
        settings[table] = (earlier if isinstance(earlier, dict) else {}) | {name: value} if name else value
    return settings
