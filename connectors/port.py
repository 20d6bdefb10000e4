"""All that an optimiser may know of a plant: a clock, readings and writes."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from types import TracebackType
from typing import Self

# Real waits are cut into pieces this long, so that a request to stop is seen promptly.
LONGEST_SLEEP = 0.2


class ConnectorError(Exception):
    """The plant cannot be reached, or lacks the tags that were asked for."""


class Quality(StrEnum):
    """`forced` is a good value that someone has put in place of the instrument's."""

    GOOD = "good"
    FORCED = "forced"
    UNCERTAIN = "uncertain"
    BAD = "bad"


@dataclass(frozen=True, slots=True)
class Reading:
    """One value of one tag. `time` is the source's own stamp, where it gives one."""

    value: float
    quality: Quality = Quality.GOOD
    time: float | None = None

    @property
    def usable(self) -> bool:
        """Servers do send NaN with good quality."""
        return self.quality in (Quality.GOOD, Quality.FORCED) and math.isfinite(self.value)


class Clock(ABC):
    """The plant's time in seconds, which may run faster than the wall's."""

    @abstractmethod
    def now(self) -> float: ...

    @abstractmethod
    def wait(self, until: float) -> None:
        """Let time pass towards `until`. It may return early, so call it in a loop."""


class WallClock(Clock):
    """Unix time that never steps, even when the system's clock is set."""

    def __init__(self) -> None:
        self._offset = time.time() - time.monotonic()

    def now(self) -> float:
        return time.monotonic() + self._offset

    def wait(self, until: float) -> None:
        time.sleep(min(max(until - self.now(), 0.0), LONGEST_SLEEP))


class Connector(ABC):
    """A link to a plant, open inside a `with` block, and used from one thread.

    Its methods raise ConnectorError if the link fails. The caller may then close it and open it again.
    Its clock runs on through all of that.
    """

    clock: Clock

    @abstractmethod
    def read(self, names: Sequence[str]) -> dict[str, Reading]:
        """The latest reading of each tag. A failed sensor is a reading of bad quality, not an error."""

    @abstractmethod
    def write(self, values: Mapping[str, float]) -> dict[str, str]:
        """Write set points. Returns the reason for each one that the plant refused.

        After a ConnectorError, any of them may have been taken, or may yet be.
        """

    def whole_numbers(self) -> dict[str, tuple[int, int]]:
        """The writable tags that hold only whole numbers, each with its least and greatest value."""
        return {}

    def open(self) -> None:  # noqa: B027 - optional for subclasses
        """Connect, and check the tags."""

    def close(self) -> None:  # noqa: B027 - optional for subclasses
        """Disconnect."""

    def __enter__(self) -> Self:
        self.open()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close()
