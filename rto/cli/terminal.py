"""What every command shares: output as text or JSON, progress, and signals."""

import json
import logging
import signal
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import typer

from rto.errors import excerpt
from rto.jobs.formatting import strict_json

if TYPE_CHECKING:
    from rich.console import Console
    from rich.table import Table

_PAUSE_ON_A_TERMINAL, _PAUSE_IN_A_LOG = 0.2, 5.0


def printer() -> "Console":
    from rich.console import Console

    # Markup is off, so that a user's names and units stay text. A log file is not wrapped.
    return Console(markup=False, highlight=False, emoji=False, width=None if sys.stdout.isatty() else 200)


@contextmanager
def working(activity: str, quiet: bool) -> Iterator[None]:
    """A sign of life on a terminal. Ctrl-C ends the process at once, as nothing else stops native code."""
    earlier, is_shown = signal.signal(signal.SIGINT, signal.SIG_DFL), not quiet and sys.stderr.isatty()
    try:
        print(f"{activity}...\r" * is_shown, end="", file=sys.stderr, flush=True)
        yield
    finally:
        print(f"{' ' * len(activity)}   \r" * is_shown, end="", file=sys.stderr, flush=True)
        signal.signal(signal.SIGINT, earlier)


@contextmanager
def progress(quiet: bool) -> Iterator[Callable[[str, float | None], None]]:
    """One line that a terminal overwrites, and an empty activity clears. A log gets a line now and then."""
    is_terminal, width = sys.stderr.isatty(), 0
    pause = _PAUSE_ON_A_TERMINAL if is_terminal else _PAUSE_IN_A_LOG
    due = time.monotonic() + pause

    def show(activity: str, share: float | None) -> None:
        nonlocal due, width
        if (activity and time.monotonic() < due) or (quiet and not is_terminal):
            return
        due, line = time.monotonic() + pause, excerpt(activity) + ("" if share is None else f": {share:.0%}")
        if is_terminal:
            print(f"{line:<{width}}\r", end="", file=sys.stderr, flush=True)
            width = len(line)
        elif line:
            print(line, file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        show("", None)


def quieten_dask(scheduler: str | None) -> None:
    """It logs tracebacks for a lost scheduler, which the commands report in words."""
    if scheduler is not None:
        logging.disable()


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"Warning: {warning}", file=sys.stderr)


def show(result: Any, as_json: bool, summary: Iterable[object], failed: bool = False) -> None:
    """The result as JSON, or else the lines and tables of its `summary`. If it `failed`, exit with 1."""
    if as_json:
        print(json.dumps(strict_json(result), indent=2), flush=True)
    else:
        out = printer()
        for part in summary:
            out.print(part, soft_wrap=isinstance(part, str))
    if failed:
        raise typer.Exit(1)


def table(headings: Sequence[str], rows: Iterable[Sequence[str]], numeric: Sequence[int] = ()) -> "Table":
    """Columns that are empty throughout are left out."""
    from rich.table import Table

    rows = list(rows)
    filled = [index for index in range(len(headings)) if any(row[index] for row in rows)]
    result = Table(box=None, pad_edge=False, header_style="bold")
    for index in filled:
        result.add_column(headings[index], justify="right" if index in numeric else "left", overflow="fold")
    for row in rows:
        result.add_row(*(row[index] for index in filled))
    return result


def listing(rows: Sequence[Mapping[str, str]]) -> "Table":
    result = table([key.capitalize() for key in rows[0]], [list(row.values()) for row in rows])
    result.columns[0].no_wrap = True
    return result


@contextmanager
def stop_on_signal() -> Iterator[Callable[[], bool]]:
    """The first Ctrl-C, SIGTERM or hang-up asks for a clean stop. The second has its usual effect."""
    received: list[int] = []

    def note(number: int, _frame: object) -> None:
        received.append(number)
        signal.signal(number, signal.SIG_DFL)

    numbers = [signal.SIGINT, signal.SIGTERM]
    # Windows has no hang-up, and nohup has it ignored.
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    earlier = {number: signal.signal(number, note) for number in numbers}
    try:
        yield lambda: bool(received)
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
