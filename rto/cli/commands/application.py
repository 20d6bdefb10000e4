"""The commands that help to write an application and to set up its OPC UA link. None writes to a plant."""

import signal
from pathlib import Path
from typing import Annotated

import typer

from rto.cli import terminal
from rto.cli.arguments import App, Json, Method, argument, option
from rto.errors import InputError, file_errors

_FOLDER = Path("certificates")


def solve(
    application: App,
    method: Method = None,
    plot: Annotated[Path | None, option("FILE.html", "Draw the trajectory on this page.")] = None,
    csv: Annotated[Path | None, option("FILE.csv", "Write the trajectory as a table.")] = None,
    json: Json = False,
) -> None:
    """Find the model's own optimum, without a plant: a steady state, or with [horizon] a trajectory."""
    from rto.cli.display.application import of_solution
    from rto.cli.process import show_despite_solver
    from rto.jobs.optimize import optimize
    from rto.model.application import compiled, load

    loaded = load(application)
    with terminal.working("Solving", quiet=json):
        result = optimize(loaded, method=method, plot=plot, csv=csv)
    terminal.warn(result.warnings)
    failed = result.status not in ("optimal", "feasible")
    show_despite_solver(result, json, of_solution(result, compiled(loaded), [plot, csv]), failed)


def check(application: App, json: Json = False) -> None:
    """Check the file, the model and the tags. Writes nothing."""
    from rto.cli.display.application import of_check
    from rto.jobs.check import check
    from rto.model.application import compiled, load

    loaded = load(application)
    result = check(loaded)
    terminal.warn(result.warnings)
    terminal.show(result, json, of_check(result, compiled(loaded)))


def init(
    file: Annotated[Path, argument("FILE", "The file to make.")] = Path("app.toml"),
    example: Annotated[str | None, option("NAME", "Start from this shipped example.")] = None,
    json: Json = False,
) -> None:
    """Write a starting application file."""
    from rto.config.examples import command_for, example_file

    source = Path(__file__).with_name("starter.toml") if example is None else example_file(example)
    text = source.read_bytes()
    file = file / "app.toml" if file.is_dir() else file
    with file_errors(f"{file}: cannot be made", "Give another name: rto init FILE."):
        file.parent.mkdir(parents=True, exist_ok=True)
        with file.open("xb") as new:
            new.write(text)
    verb = "run" if example is None else command_for(example)
    line = f"Wrote {file}. Edit it, or try it as it is: rto {verb} {file}"
    terminal.show({"status": "ok", "file": str(file)}, json, [line])


def examples(json: Json = False) -> None:
    """List the applications that ship with rto."""
    from rto.config.examples import describe_examples

    rows = describe_examples()
    hint = (
        "Try one with its command, as in `rto run williams-otto`, or copy it with `rto init --example NAME`."
    )
    terminal.show({"examples": rows}, json, [terminal.listing(rows), "", hint])


def methods(json: Json = False) -> None:
    """List the optimisation methods."""
    from rto.runtime.catalogue import describe_methods

    rows = describe_methods()
    terminal.show({"methods": rows}, json, [terminal.listing(rows)])


def schema(json: Annotated[bool, typer.Option("--json", hidden=True)] = True) -> None:
    """Print the application file's JSON Schema, for editors."""
    from rto.config.schema import ApplicationFile

    terminal.show(ApplicationFile.model_json_schema(), True, [])


def browse(
    server: Annotated[
        str, argument("SERVER", "An opc.tcp url, or a file whose [connector] gives security and a login.")
    ],
    containing: Annotated[
        str | None, option("TEXT", "Only those with this in the path or address.", "--filter")
    ] = None,
    under: Annotated[str | None, option("ADDRESS", "Only those below this node.")] = None,
    limit: Annotated[int, option("N", "List at most N variables.")] = 500,
    json: Json = False,
) -> None:
    """List an OPC UA server's tags. Writes nothing."""
    from rto.cli.display.opcua import of_variables
    from rto.jobs.opcua_setup import browse_server

    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the session is closed
    result = browse_server(server, under, containing or "", limit)
    terminal.show(result, json, of_variables(result))
    terminal.warn(result.warnings)


def certificate(
    folder: Annotated[Path, argument("FOLDER", "Where to put the files.")] = _FOLDER,
    years: Annotated[float | None, option("N", "How long it is valid.  [default: 5]")] = None,
    uri: Annotated[
        str | None, option("URI", "Its application URI.  [default: urn:HOST:plant-rto]", "--uri")
    ] = None,
    server: Annotated[
        str | None, option("URL", "Fetch this server's certificate instead, to pin it.")
    ] = None,
    json: Json = False,
) -> None:
    """Make the OPC UA client's certificate, or fetch a server's.

    No file is ever overwritten.
    """
    from rto.cli.display.opcua import of_new_certificate, of_server_certificate
    from rto.jobs.opcua_setup import fetch_certificate, make_certificate

    if server is None:
        made = make_certificate(folder, years, uri)
        terminal.show(made, json, of_new_certificate(made))
    elif years is not None or uri is not None:
        raise InputError("--server fetches a certificate and makes none. Leave out --years and --uri.")
    else:
        fetched = fetch_certificate(folder, server)
        terminal.show(fetched, json, of_server_certificate(fetched))
