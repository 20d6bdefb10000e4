"""The arguments that several commands take."""

import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from rto.errors import InputError, excerpt


def option(metavar: str, text: str, *names: str) -> Any:
    """An option that takes a value. Without `names`, it has that of its argument."""
    return typer.Option(*names, metavar=metavar, help=text)


App = Annotated[
    str, typer.Argument(metavar="APP", help="An application file, or a name from `rto examples`.")
]
Journal = Annotated[Path, typer.Argument(metavar="JOURNAL", help="The journal of a run.")]
Method = Annotated[str | None, option("M", "Use this method instead; see `rto methods`.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Until = Annotated[str | None, option("TIME", "End after this much plant time, such as 24h.")]
WarmStart = Annotated[list[Path] | None, option("DATA", "Learn from this historian file first. Repeat it.")]
Web = Annotated[
    str | None,
    option("HOST:PORT", "Serve the console here. A port alone is on loopback."),
]
AllowHost = Annotated[
    list[str] | None,
    option("NAME", "A host name by which the console is reached. Repeat it."),
]
HistoryKeys = Annotated[
    list[str] | None,
    option(
        "KEY=VALUE", "A key of [history], such as date_order=dmy or columns.T=TI101. Repeat it.", "--history"
    ),
]

_NOT_TEXT = ("header_row", "missing", "states", "max_gap", "held", "exclude")


def history_keys(given: list[str] | None) -> dict[str, Any]:
    """The --history options as a [history] table."""
    settings: dict[str, Any] = {}
    for each in given or ():
        key, has_value, text = each.partition("=")
        table, _, name = key.strip().partition(".")
        if not has_value:
            raise InputError(
                f"history: '{excerpt(each)}' has no value. Write KEY=VALUE, as in date_order=dmy."
            )
        value: Any = text[1:-1] if len(text) > 2 and text[0] == text[-1] == '"' else text
        if table in _NOT_TEXT:
            toml = f"[{text.strip('[]')}]" if table == "missing" else text
            with suppress(ValueError):
                value = tomllib.loads(f"v = {toml}")["v"]
        earlier = settings.get(table)
        settings[table] = (earlier if isinstance(earlier, dict) else {}) | {name: value} if name else value
    return settings
