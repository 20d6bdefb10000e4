"""The commands that work on a run's journal, the console and the report among them."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rto.cli import terminal
from rto.cli.arguments import AllowHost, Journal, Json, Listen, Method, Web, argument, option
from rto.errors import InputError

if TYPE_CHECKING:
    from rto.web.console import Console

_BESIDE = "[default: beside the journal]"
_TIME_HELP = 'Since the start, as in 6h, or a date with its zone, as in "2027-03-01 06:00Z".'


def replay(
    journal: Journal,
    application: Annotated[str | None, option("APP", "Use this application instead.", "--app")] = None,
    method: Method = None,
    start: Annotated[str | None, option("TIME", _TIME_HELP, "--from")] = None,
    end: Annotated[str | None, option("TIME", "Compare up to this time.", "--to")] = None,
    speed: Annotated[
        float | None, option("X", "Show each decision in its turn, at X times real time.")
    ] = None,
    tolerance: Annotated[float, option("X", "The share of its scale by which a result may differ.")] = 1e-6,
    web: Web = None,
    allow_host: AllowHost = None,
    json: Json = False,
) -> None:
    """Recompute every decision of a run from its readings.

    With --app or --method, set the decisions of that choice beside the recorded ones.
    With --web, the console follows the replay, and stays until Ctrl-C.
    """
    from rto.cli.display.journal import INITIAL_STATE, ReplayDisplay, of_replay
    from rto.jobs.replay import Replay
    from rto.model.application import compiled

    other = None if application is None else compiled(application)
    job = Replay(journal, other, method, start, end, tolerance)
    with optional_console(journal, web, allow_host, json, INITIAL_STATE) as served:
        with terminal.progress(quiet=json) as on_progress:
            display = ReplayDisplay(speed, json, on_progress, served)
            result = job.run(display)
        with terminal.stop_on_signal() as should_stop:
            terminal.show(result, json, of_replay(result))
            terminal.warn(result.warnings)  # last, since they may explain a long table of differences
            display.finish(result, should_stop)
    raise typer.Exit(0 if result.identical else 1)


def explain(
    journal: Journal,
    move: Annotated[int | None, argument("MOVE", "Its number, from 1.  [default: the last]")] = None,
    at: Annotated[str | None, option("TIME", f"The last decision by then. {_TIME_HELP}")] = None,
    json: Json = False,
) -> None:
    """Say why one move was made, and what came of it."""
    from rto.cli.display.journal import of_explanation
    from rto.jobs.explain import explain_move

    result, application = explain_move(journal, move, at)
    terminal.show(result, json, of_explanation(result, application))


def export(
    journal: Journal,
    output: Annotated[
        Path | None, option("PATH", f"A folder, or a workbook.  {_BESIDE}", "--output", "-o")
    ] = None,
    kind: Annotated[
        str | None, option("csv|xlsx|parquet", "[default: by --output, or csv]", "--format")
    ] = None,
    json: Json = False,
) -> None:
    """Write a journal's tables as CSV, XLSX or Parquet."""
    from rto.journal.export import export

    with terminal.progress(quiet=json) as on_progress:
        files = export(journal, output, kind, lambda activity: on_progress(activity, None))
    paths = {table: str(path) for table, path in files.items()}
    terminal.show({"status": "ok", "files": paths}, json, dict.fromkeys(paths.values()))


def console(
    journal: Journal,
    web: Listen = "127.0.0.1:8050",
    allow_host: AllowHost = None,
    json: Json = False,
) -> None:
    """Serve the console over a journal, until Ctrl-C.

    While a service runs that journal, the console can act on it.
    """
    from rto.journal.schema import open_for_reading
    from rto.web.console import Console

    open_for_reading(journal).close()
    with Console(journal, web, allow_host or ()) as served, terminal.stop_on_signal() as should_stop:
        terminal.warn(served.warnings)
        line = f"Console: {served.url}\nCtrl-C stops it."
        terminal.show({"status": "serving", "url": served.url}, json, [line])
        while not should_stop():
            time.sleep(0.1)


def report(
    journal: Journal,
    output: Annotated[Path | None, option("FILE.html", _BESIDE, "--output", "-o")] = None,
    json: Json = False,
) -> None:
    """Write a run's report, as one HTML page that needs nothing else."""
    from rto.web.report import write_report

    with terminal.working("Writing the report", quiet=json):
        path = write_report(journal, output)
    terminal.show({"status": "ok", "file": str(path)}, json, [f"Wrote {path}."])


@contextmanager
def optional_console(
    journal: Path, web: Web, names: AllowHost, as_json: bool, replay: dict[str, Any] | None = None
) -> "Iterator[Console | None]":
    """A console beside a run or a replay, if --web asks for one."""
    if web is None:
        if names:
            raise InputError("allow-host: there is no console to reach. Add --web, or leave this out.")
        yield None
        return
    from rto.web.console import Console

    with Console(journal, web, names or (), replay) as served:
        terminal.warn(served.warnings)
        print(f"Console: {served.url}", file=sys.stderr if as_json else sys.stdout, flush=True)
        yield served
