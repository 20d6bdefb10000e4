"""The commands that help to set up an OPC UA link."""

import signal
from pathlib import Path
from typing import Annotated

import typer

from rto.cli import terminal
from rto.cli.arguments import Json, option
from rto.errors import InputError

_FOLDER = Path("certificates")


def browse(
    server: Annotated[
        str,
        typer.Argument(
            metavar="SERVER", help="An opc.tcp url, or a file whose [connector] gives security and a login."
        ),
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
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Where to put the files.")] = _FOLDER,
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
