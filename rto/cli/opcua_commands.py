"""The commands that help to set up an OPC UA link."""

import signal
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rto.cli import terminal
from rto.cli.arguments import Json
from rto.errors import InputError, excerpt

if TYPE_CHECKING:
    from connectors.opcua.browse import ListedVariable
    from rto.jobs.opcua_setup import BrowseResult, CertificateResult

_FOLDER = Path("certificates")
_WIDEST_COLUMN = 60


def browse(
    server: Annotated[
        str,
        typer.Argument(
            metavar="SERVER", help="An opc.tcp url, or a file whose [connector] gives security and a login."
        ),
    ],
    containing: Annotated[
        str,
        typer.Option(
            "--filter",
            metavar="TEXT",
            help="Only those with this in the path or address.",
            show_default=False,
        ),
    ] = "",
    under: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Only those below this node.")] = None,
    limit: Annotated[int, typer.Option(metavar="N", help="List at most N variables.")] = 500,
    json: Json = False,
) -> None:
    """List an OPC UA server's tags. Writes nothing."""
    with terminal.reporting(json):
        from rto.jobs.opcua_setup import browse_server

        signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the session is closed
        result = browse_server(server, under, containing, limit)
        terminal.show(result, json, lambda: ["\n".join(_listing(result))])
        terminal.warn(result.warnings)


def certificate(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Where to put the files.")] = _FOLDER,
    years: Annotated[
        float | None, typer.Option(metavar="N", help="How long it is valid.  [default: 5]")
    ] = None,
    uri: Annotated[
        str | None,
        typer.Option("--uri", metavar="URI", help="Its application URI.  [default: urn:HOST:plant-rto]"),
    ] = None,
    server: Annotated[
        str | None, typer.Option(metavar="URL", help="Fetch this server's certificate instead, to pin it.")
    ] = None,
    json: Json = False,
) -> None:
    """Make the OPC UA client's certificate, or fetch a server's.

    No file is ever overwritten.
    """
    with terminal.reporting(json):
        from rto.jobs.opcua_setup import fetch_certificate, make_certificate

        if server is None:
            made = make_certificate(folder, years, uri)
            terminal.show(made, json, lambda: _of_made(made))
        elif years is not None or uri is not None:
            raise InputError("--server fetches a certificate and makes none. Leave out --years and --uri.")
        else:
            fetched = fetch_certificate(folder, server)
            terminal.show(fetched, json, lambda: _of_fetched(fetched))


def _listing(result: "BrowseResult") -> Iterator[str]:
    """Plain lines with the address last, because a table would fold it and spoil the copy."""
    if not result.variables:
        yield "No variables were found."
        return
    rows = [("Path", "Type", "Access", "Value", "Quality", "Address")]
    rows += [
        (v.path, v.type, v.access, _value(v), v.quality, _toml_string(v.address)) for v in result.variables
    ]
    widths = [min(max(map(len, column)), _WIDEST_COLUMN) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()


def _value(variable: "ListedVariable") -> str:
    match value := variable.value:
        case None:
            return ""
        case bool():
            return str(value).lower()
        case float():
            return f"{value:.7g}"
    return excerpt(str(value), 24)


def _of_made(result: "CertificateResult") -> Iterator[str]:
    yield f"Wrote {result.connector['certificate']} and its secret key, {result.connector['private_key']}."
    yield from _particulars(result)
    yield "Have the server trust the certificate. To pin the server's own: rto certificate --server URL"


def _of_fetched(result: "CertificateResult") -> Iterator[str]:
    yield f"The server's certificate is in {result.connector['server_certificate']}."
    yield from _particulars(result)
    yield "It came over an open link. Before you use it, compare the thumbprint with the one on the server."


def _particulars(result: "CertificateResult") -> Iterator[str]:
    facts = {
        "Subject": result.subject,
        "Application URI": result.application_uri,
        "Expires": result.expires,
        "Thumbprint": result.thumbprint,
        "SHA-256": result.sha256,
        "Security offered": ", ".join(result.offered),
    }
    yield ""
    yield from (f"  {name:18}{fact}" for name, fact in facts.items() if fact)
    yield "\nPut these under [connector], in a file in the current folder:\n"
    yield from (f"{key} = {_toml_string(value)}" for key, value in result.connector.items())
    yield ""


def _toml_string(text: str) -> str:
    """As it is written in an application file, with nothing that could steer a terminal."""
    if text.isprintable() and "'" not in text and ('"' in text or "\\" in text):
        return f"'{text}'"
    escaped = (f"\\{c}" if c in '"\\' else c if c.isprintable() else f"\\U{ord(c):08X}" for c in text)
    return f'"{"".join(escaped)}"'
