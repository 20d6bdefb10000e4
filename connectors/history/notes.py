"""What the user is told about a file that could be read."""

from collections.abc import Callable
from dataclasses import dataclass, field

Progress = Callable[[float], None]


@dataclass
class Notes:
    assumed: list[str] = field(default_factory=list)
    dropped: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def part_of(progress: Progress, start: float, end: float) -> Progress:
    return lambda share: progress(start + share * (end - start))
