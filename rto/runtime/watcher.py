"""How a run tells the outside world what it is doing."""

from collections.abc import Callable, Mapping

from rto.records.cycle import Cycle
from rto.records.move import Write
from rto.records.run import Event
from rto.supervisor.modes import ModeStatus

Progress = Callable[[str, float | None], None]  # what is being done, and the share of it if that is known


def silently(activity: str, share: float | None) -> None:
    pass


class Watcher:
    """Follows a run, and may stop it. This one does neither. `elapsed` is the run's time in seconds."""

    def sampled(self, elapsed: float, mode_status: ModeStatus, activity: str) -> None:
        """After each sample that led to no cycle."""

    def solving(self, longest: float | None) -> None:
        """Before a decision, with the seconds after which it counts as hung. After it, with None."""

    def decided(self, elapsed: float, cycle: Cycle, writes: Mapping[str, Write]) -> None:
        """After each cycle and its writes."""

    def noted(self, elapsed: float, event: Event) -> None:
        """After each event."""

    def should_stop(self) -> bool:
        return False
