"""HTML pages of Plotly charts that need no network."""

import html
import json
import os
from contextlib import suppress
from importlib.resources import files
from importlib.resources.abc import Traversable
from pathlib import Path
from string import Template

from rto.errors import InputError, RtoError, excerpt

# After Okabe and Ito, so that they differ to every eye.
COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#8c6d31"]
_HEAD = """\
<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; \
img-src data: blob:">"""


def check_plot_path(path: Path, argument: str = "plot") -> Path:
    """Before the work, so that a slip does not cost it."""
    if path.suffix.lower() not in (".html", ".htm"):
        remedy = "Give a name that ends in .html."
        raise InputError(f"{argument}: '{excerpt(str(path))}' is not a web page. {remedy}")
    return check_writable(path, argument)


def check_writable(path: Path, argument: str) -> Path:
    with suppress(OSError, ValueError):
        is_in_a_folder = not path.is_dir() and path.parent.is_dir()
        if is_in_a_folder and os.access(path if path.exists() else path.parent, os.W_OK):
            return path
    remedy = "Name a file in a folder that exists."
    raise InputError(f"{argument}: '{excerpt(str(path), 200)}' cannot be written. {remedy}")


def write_page(path: Path, template: Traversable, figures: object, **fields: object) -> None:
    """The caller escapes the `fields`."""
    from plotly.offline import get_plotlyjs

    data = json.dumps(figures).replace("<", "\\u003c")
    fields |= {"head": _HEAD, "plotly": get_plotlyjs(), "figures": data}
    page = Template(template.read_text("utf-8")).substitute(fields)
    try:
        path.write_text(page, encoding="utf-8")
    except OSError as error:
        raise RtoError(f"{path}: cannot be written ({error.strerror}). Give the page another name.") from None


def write_charts(path: Path, sections: object, *, table: str = "", **texts: str) -> None:
    """A grid of small charts for each section, under those texts and a `table` in HTML."""
    escaped = {field: html.escape(text) for field, text in texts.items()}
    write_page(path, files(__package__).joinpath("charts.html"), sections, table=table, **escaped)


def label(words: str) -> str:
    """Plotly reads tags and links in every label."""
    return html.escape(words, quote=False)
