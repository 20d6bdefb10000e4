"""The commands that work on a run's journal."""

from pathlib import Path
from typing import Annotated

import typer

from rto.cli import terminal, web_commands
from rto.cli.arguments import AllowHost, Journal, Json, Method, Web

_TIME_HELP = 'Since the start, as in 6h, or a date with its zone, as in "2027-03-01 06:00Z".'


def replay(
    journal: Journal,
    application: Annotated[
        str | None, typer.Option("--app", metavar="APP", help="Use this application instead.")
    ] = None,
    method: Method = None,
    start: Annotated[str | None, typer.Option("--from", metavar="TIME", help=_TIME_HELP)] = None,
    end: Annotated[str | None, typer.Option("--to", metavar="TIME", help="Compare up to this time.")] = None,
    speed: Annotated[
        float | None, typer.Option(metavar="X", help="Show each decision in its turn, at X times real time.")
    ] = None,
    tolerance: Annotated[
        float, typer.Option(metavar="X", help="The share of its scale by which a result may differ.")
    ] = 1e-6,
    web: Web = None,
    allow_host: AllowHost = None,
    json: Json = False,
) -> None:
    """Recompute every decision of a run from its readings.

    With --app or --method, set the decisions of that choice beside the recorded ones.
    With --web, the console follows the replay, and stays until Ctrl-C.
    """
    with terminal.reporting(json):
        from rto.cli.journal_summaries import of_replay
        from rto.cli.replay_display import AT_FIRST, ReplayDisplay
        from rto.jobs.replay import ReplayScope, replay_journal
        from rto.model.application import compiled

        other, scope = (
            None if application is None else compiled(application),
            ReplayScope(start, end, tolerance),
        )
        with web_commands.beside_a_job(journal, web, allow_host, json, AT_FIRST) as served:
            with terminal.progress(quiet=json) as on_progress:
                display = ReplayDisplay(speed, json, on_progress, served)
                result = replay_journal(journal, other, method, scope, display)
            terminal.warn(result.warnings)
            with terminal.stop_on_signal() as should_stop:
                terminal.show(result, json, lambda: of_replay(result))
                display.finish(result, should_stop)
        raise typer.Exit(0 if result.identical else 1)


def explain(
    journal: Journal,
    move: Annotated[
        int | None, typer.Argument(metavar="MOVE", help="Its number, from 1.  [default: the last]")
    ] = None,
    at: Annotated[
        str | None, typer.Option(metavar="TIME", help=f"The last decision by then. {_TIME_HELP}")
    ] = None,
    json: Json = False,
) -> None:
    """Say why one move was made, and what came of it."""
    with terminal.reporting(json):
        from rto.cli.journal_summaries import of_explanation
        from rto.jobs.explain import explain_move

        result, application = explain_move(journal, move, at)
        terminal.show(result, json, lambda: of_explanation(result, application))


def export(
    journal: Journal,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="PATH", help="A folder, or a workbook.  [default: beside the journal]"
        ),
    ] = None,
    kind: Annotated[
        str | None,
        typer.Option("--format", metavar="csv|xlsx|parquet", help="[default: by --output, or csv]"),
    ] = None,
    json: Json = False,
) -> None:
    """Write a journal's tables as CSV, XLSX or Parquet."""
    with terminal.reporting(json):
        from rto.journal.export import export

        with terminal.progress(quiet=json) as on_progress:
            files = export(journal, output, kind, lambda activity: on_progress(activity, None))
        paths = {table: str(path) for table, path in files.items()}
        terminal.show({"status": "ok", "files": paths}, json, lambda: dict.fromkeys(paths.values()))
