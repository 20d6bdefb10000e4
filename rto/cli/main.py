"""The list of commands, and what becomes of their errors."""

import functools
import io
import json
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer

from rto.cli.commands import application, journal, run
from rto.errors import InputError, RtoError
from rto.version import __version__

app = typer.Typer(
    help="Drive a process plant to its true optimum, although its model is wrong.",
    epilog="Try: rto run williams-otto",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):  # a degree sign must not crash a terminal that cannot show it
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    try:
        app(prog_name="rto")
    except SystemExit as leaving:
        if leaving.code == 2 and "--json" in sys.argv and not isinstance(leaving, _ReportedExit):
            _print_error_as_json("The command line is wrong. Standard error says how.")
        raise


class _ReportedExit(SystemExit):
    """An exit whose cause has been printed, as JSON too if that was asked for."""


def _reporting_errors(command: Callable[..., None]) -> Callable[..., None]:
    """An expected failure becomes its message, with exit code 2 for bad input and 1 for a failed job."""

    @functools.wraps(command)
    def reporting(**arguments: Any) -> None:
        try:
            command(**arguments)
        except RtoError as error:
            print(f"Error: {error}", file=sys.stderr)
            if arguments["json"]:
                _print_error_as_json(str(error))
            raise _ReportedExit(2 if isinstance(error, InputError) else 1) from None

    return reporting


def _print_error_as_json(message: str) -> None:
    print(json.dumps({"status": "error", "message": message}))


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"plant-rto {__version__}")
        raise typer.Exit


_VERSION = typer.Option("--version", help="Show the version.", callback=_print_version, is_eager=True)


@app.callback()
def _options(version: Annotated[bool, _VERSION] = False) -> None:
    pass


# In the order of the help.
for _command in (
    *(application.init, application.check, application.solve),
    *(run.run, run.reload),
    *(journal.console, journal.report, journal.explain, journal.replay, journal.export),
    *(run.estimate, run.backtest, run.compare, run.simulate),
    *(application.browse, application.certificate),
    *(application.examples, application.methods, application.schema),
):
    app.command()(_reporting_errors(_command))
