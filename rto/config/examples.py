"""The applications that ship with the package."""

import tomllib
from pathlib import Path
from typing import Any

from rto.errors import InputError, excerpt, suggestion


def example_files() -> dict[str, Path]:
    package = Path(__file__).parent.parent
    # A wheel carries them inside the package, a checkout beside it.
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.toml"), key=lambda path: path.stem)}


def example_file(name: str) -> Path:
    files = example_files()
    if name not in files:
        remedy = suggestion(name, files, "`rto examples` lists them.")
        raise InputError(f"There is no example '{excerpt(name)}'. {remedy}")
    return files[name]


def command_for(name: str) -> str:
    """The command that suits an example. One with a horizon and no plant of its own is to be solved."""
    tables = _table_names(name)
    return "solve" if "horizon" in tables and "plant" not in tables else "run"


def describe_examples() -> list[dict[str, str]]:
    rows = [
        {"name": n, "command": command_for(n), "description": _tables(n)["description"]}
        for n in example_files()
    ]
    return sorted(rows, key=lambda row: row["command"])


def _table_names(name: str) -> set[str]:
    tables = _tables(name)
    return set(tables).union(*map(_table_names, tables.get("include", [])))


def _tables(name: str) -> dict[str, Any]:
    return tomllib.loads(example_file(name).read_text("utf-8"))
