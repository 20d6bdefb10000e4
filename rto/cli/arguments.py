"""The arguments that several commands take."""

from pathlib import Path
from typing import Annotated, Any

import typer


def option(metavar: str, text: str, *names: str) -> Any:
    """An option that takes a value. Without `names`, it has that of its argument."""
    return typer.Option(*names, metavar=metavar, help=text)


def argument(metavar: str, text: str) -> Any:
    return typer.Argument(metavar=metavar, help=text)


App = Annotated[str, argument("APP", "An application file, or a name from `rto examples`.")]
Journal = Annotated[Path, argument("JOURNAL", "The journal of a run.")]
Method = Annotated[str | None, option("M", "Use this method instead; see `rto methods`.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Web = Annotated[str | None, option("HOST:PORT", "Serve the console here. A port alone is on loopback.")]
AllowHost = Annotated[
    list[str] | None, option("NAME", "A host name by which the console is reached. Repeat it.")
]
Listen = Annotated[str, option("HOST:PORT", "Where to listen. Port 0 takes a free one.")]
