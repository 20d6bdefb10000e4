"""Expected failures. Their messages are written for the user and need no traceback."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

_MOST_LISTED = 20


class RtoError(Exception):
    """A job could not be done."""


class InputError(RtoError):
    """A file, table or argument is wrong. The message gives where, why and the remedy."""


class SolveError(RtoError):
    """A numerical solve gave no answer that can be trusted."""


class DeadlineError(SolveError):
    """A solve did not finish in the time allowed."""


class HungError(DeadlineError):
    """A solve that missed its deadline has not given up either."""


class DualityGapError(SolveError):
    """No prices balance the streams between a plant's units, and this method cannot mend that."""


@contextmanager
def unless_it_fails() -> Iterator[None]:
    """Go on past a solve that fails, unless another try would be no use."""
    try:
        yield
    except (DeadlineError, DualityGapError):
        raise
    except SolveError:
        pass


@contextmanager
def reported(caught: type[Exception], kind: type[RtoError] = RtoError, where: str = "") -> Iterator[None]:
    """Raise a `caught` error again as one of that `kind`, with its message after `where`."""
    try:
        yield
    except caught as error:
        raise kind(f"{where}: {error}" if where else str(error)) from error


@contextmanager
def file_errors(what: str, remedy: str) -> Iterator[None]:
    """Raise an OSError again as an InputError, with the system's reason between `what` and the `remedy`."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{what} ({error.strerror or error}). {remedy}") from None


def raise_mistakes(mistakes: list[str]) -> None:
    """Report the mistakes found so far together, so that one edit can mend them all."""
    lines = list(dict.fromkeys(mistakes))
    if len(lines) > _MOST_LISTED:
        lines[_MOST_LISTED:] = [f"... and {len(lines) - _MOST_LISTED} more."]
    if lines:
        raise InputError("\n".join(lines))


def checked_count(name: str, value: int | None, most: int) -> int | None:
    if value is None:
        return None
    if not hasattr(value, "__index__") or not 1 <= value <= most:
        given = excerpt(repr(value))
        raise InputError(f"{name}: {given} is not a whole number from 1 to {most:,}. Give one.")
    return int(value)


def suggestion(word: str, known: Iterable[str], otherwise: str) -> str:
    """A sentence that offers the known word nearest to `word`, or `otherwise` if none is near."""
    by_lower_case = {name.lower(): name for name in known}
    nearest = get_close_matches(word[:100].lower(), by_lower_case, n=1, cutoff=0.6)
    return f"Did you mean '{by_lower_case[nearest[0]]}'?" if nearest else otherwise


def listed(words: Iterable[str], most: int = 12) -> str:
    """`a, b and c`, cut short when there are many."""
    items = list(words)
    if len(items) > most:
        items = [*items[:most], f"{len(items) - most} more"]
    return " and ".join([", ".join(items[:-1]), items[-1]]) if len(items) > 1 else "".join(items)


def excerpt(text: str, most: int = 70) -> str:
    """User text on one printable line, short enough for a message."""
    line = "".join(c if c.isprintable() else "?" for c in " ".join(text[: 4 * most].split()))
    return line if len(line) <= most else line[: most - 3] + "..."
