"""Expected failures. Their messages are written for the user and need no traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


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


_MOST_LISTED = 20


def raise_mistakes(mistakes: list[str]) -> None:
    """Report the mistakes found so far together, so that one edit can mend them all."""
    if not mistakes:
        return
    distinct = list(dict.fromkeys(mistakes))
    lines = distinct[:_MOST_LISTED]
    if len(distinct) > _MOST_LISTED:
        lines.append(f"... and {len(distinct) - _MOST_LISTED} more.")
    raise InputError("\n".join(lines))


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
