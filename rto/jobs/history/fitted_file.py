"""Fitted values, as a file for an application to include."""

import json
import tomllib
from pathlib import Path

from rto.config.schema import FORMAT_VERSION
from rto.errors import InputError, RtoError, excerpt
from rto.jobs.history.results import EstimateResult
from rto.jobs.pages import check_writable
from rto.model.model import Model


def check_output(path: Path) -> Path:
    """Only an earlier fit is replaced."""
    if check_writable(path, "output").exists():
        try:
            with path.open(encoding="utf-8-sig") as file:
                tables = tomllib.loads(file.read(1_000_000))
        except (OSError, ValueError, RecursionError):
            tables = {"unreadable": True}
        if tables.keys() - {"format", "fitted"}:
            raise InputError(f"{path}: exists, and is not an earlier fit. Give --output another name.")
    return path


def write_fitted(path: Path, result: EstimateResult, model: Model, source: str) -> None:
    """A state's start is written only if it has free_start, and the fit has just one span."""
    starts = result.periods[0].states if len(result.periods) == 1 else {}
    values = result.parameters | {
        name: each for name, each in starts.items() if model.states[name].free_start
    }
    lines = [
        f"# A {result.fit} fit to {result.rows_used:,} rows of {excerpt(source, 200)}, with 95% intervals.",
        f"# To use it: include = [{json.dumps(excerpt(path.name, 200), ensure_ascii=False)}]",
        f"format = {FORMAT_VERSION}",
        "",
        "[fitted]",
    ]
    for name, each in values.items():
        remark = f"{each.low:.6g} to {each.high:.6g}" + f", {each.status}" * (each.status != "determined")
        key = name if name.isascii() else f'"{name}"'
        lines.append(f"{key} = {each.value!r}  # {remark}")
    try:
        path.write_text("\n".join([*lines, ""]), encoding="utf-8")
    except OSError as error:
        raise RtoError(f"{path}: cannot be written ({error.strerror}). Give --output another name.") from None
