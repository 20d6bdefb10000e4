"""What the user is told: why a file cannot be read, or what was assumed and dropped in reading it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

_MOST_LISTED = 6
Progress = Callable[[float], None]  # is told the share done, from 0 to 1


@dataclass
class Notes:
    """Sentences about a file that could be read."""

    assumed: list[str] = field(default_factory=list)
    dropped: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def assume(self, note: str) -> None:
        self.assumed.append(note)

    def drop(self, note: str) -> None:
        self.dropped.append(note)

    def warn(self, note: str) -> None:
        self.warnings.append(note)


@dataclass(eq=False)
class HistoryError(Exception):
    """`option` names the field of `FileOptions` that settles the matter, if one does."""

    cause: str
    remedy: str = ""
    option: str = ""
    place: str = ""
    path: str = ""

    def __str__(self) -> str:
        where = ", ".join(part for part in (self.path, self.place) if part)
        return f"{where}{': ' if where else ''}{self.cause} {self.remedy}".strip()


class NoTableError(HistoryError):
    """The data may yet be on another sheet."""


def quoted(text: object, most: int = 60) -> str:
    """One bounded line that cannot steer a terminal."""
    whole = str(text)
    cut = whole if len(whole) <= most else whole[: most - 3] + "..."
    return "'" + "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in cut) + "'"


def listed(texts: Iterable[object]) -> str:
    every = list(texts)
    shown = ", ".join(quoted(text) for text in every[:_MOST_LISTED])
    return shown if len(every) <= _MOST_LISTED else f"{shown} and {len(every) - _MOST_LISTED:,} more"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def too_large(what: str, most: str) -> HistoryError:
    return HistoryError(f"{what} is past the limit of {most}.", "Export a shorter period or fewer tags.")


def damaged(kind: str, error: BaseException) -> HistoryError:
    cause = f"The {kind} is damaged or incomplete: {quoted(error, 120)}."
    return HistoryError(cause, "Save or copy it again.")


def part_of(progress: Progress, start: float, end: float) -> Progress:
    return lambda share: progress(start + share * (end - start))
