"""The commands that run a plant: the service, and the simulator that may stand in for it."""

from pathlib import Path
from typing import Annotated

import typer

from rto.cli import history_commands, terminal, web_commands
from rto.cli.arguments import (
    AllowHost,
    App,
    HistoryKeys,
    Journal,
    Json,
    Method,
    Until,
    WarmStart,
    Web,
    history_keys,
)
from rto.errors import InputError

_SEED_HELP = "The simulator's random seed.  [default: 0]"


def run(
    application: App,
    method: Method = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help=_SEED_HELP)] = None,
    moves: Annotated[
        int | None, typer.Option(metavar="N", help="Make at most N changes, probes included.")
    ] = None,
    until: Until = None,
    journal: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Record here, or resume from here.  [default: a new file in runs/]"
        ),
    ] = None,
    web: Web = None,
    allow_host: AllowHost = None,
    speed: Annotated[
        float | None, typer.Option(metavar="X", help="Run the simulator at X times real time.")
    ] = None,
    log: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Add a line of JSON for each decision and event. - is stderr."),
    ] = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Solve a hierarchical method's units in N processes.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Solve them on this Dask cluster instead.")
    ] = None,
    warm_start: WarmStart = None,
    history: HistoryKeys = None,
    json: Json = False,
) -> None:
    """Optimise the plant, simulated or real.

    A simulation ends at convergence unless a limit is given.
    A real plant, or a simulation with a console, is followed until a limit or Ctrl-C.
    """
    with terminal.reporting(json):
        from rto.cli import progress, summaries
        from rto.cli.json_log import JsonLog
        from rto.cli.process import ProcessWatcher, leaving_a_solver_behind
        from rto.model.application import compiled
        from rto.runtime.ending import FAILURES
        from rto.runtime.history.files import paths_of, with_settings
        from rto.runtime.job import Job, new_journal_path
        from rto.runtime.service import serve

        loaded, past = with_settings(compiled(application), history_keys(history)), paths_of(warm_start or [])
        if loaded.capabilities.is_recorded:
            if web is not None or speed is not None:
                raise InputError(
                    f"{'speed' if web is None else 'web'}: a back-test cannot be watched. "
                    "Give it --journal, and open that with `rto console` afterwards."
                )
            history_commands.run_backtest(loaded, [], method, journal, json, until, past)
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
            web_commands.beside_a_job(journal, web, allow_host, json),
            terminal.stop_on_signal() as should_stop,
            progress.RunProgress(job, quiet=json) as shown,
        ):
            result = serve(job, ProcessWatcher([*logs, shown], should_stop))
        failed = result.status in FAILURES
        with leaving_a_solver_behind(exit_code=int(failed)):
            terminal.show(result, json, lambda: summaries.of_run(result, loaded), failed=failed)


def reload(journal: Journal, json: Json = False) -> None:
    """Have the service that runs a journal read its application again.

    Prices, limits, the schedule and the mode can change in this way. The change is journalled.
    """
    with terminal.reporting(json):
        from rto.runtime.operator.requests import reload

        answer = reload(journal)
        terminal.show({"status": "ok", "message": answer}, json, lambda: [answer])


def simulate(
    application: App,
    opcua: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Where to listen. Port 0 takes a free one.")
    ] = "127.0.0.1:4840",
    speed: Annotated[float, typer.Option(metavar="X", help="Plant seconds for each real second.")] = 1.0,
    seed: Annotated[int, typer.Option(metavar="N", help=_SEED_HELP, show_default=False)] = 0,
    watchdog: Annotated[
        str, typer.Option(metavar="TIME", help="Real time without a heartbeat that withdraws the enable.")
    ] = "15s",
    auto_return: Annotated[
        bool, typer.Option("--auto-return", help="Give the enable back when the heartbeat returns.")
    ] = False,
    json: Json = False,
) -> None:
    """Serve the simulated plant over OPC UA, until Ctrl-C."""
    with terminal.reporting(json):
        from rto.jobs.simulate import ServedSimulator
        from rto.model.application import compiled

        serving = ServedSimulator(compiled(application), opcua, speed, seed, watchdog, auto_return)
        terminal.warn(serving.warnings)

        def announce(url: str) -> None:
            line = f"Serving {serving.name} at {url}, at {speed:g} times real time. Ctrl-C stops it."
            terminal.show(
                {"status": "serving", "url": url, "speed": speed, "tags": serving.tags}, json, lambda: [line]
            )

        with terminal.stop_on_signal() as should_stop:
            serving.run(announce, should_stop)
