"""Send a recorded move, and follow each of its writes until the plant shows what became of it."""

from collections.abc import Mapping

from connectors import ConnectorError, Reading
from rto.journal.writer import JournalWriter
from rto.model.scaling import SetpointSpace
from rto.records.move import Objection, Outcome, Write, WrittenMove
from rto.runtime.link import Link
from rto.runtime.reporter import Reporter
from rto.supervisor.timing import Timing

_FINAL: tuple[Outcome, ...] = ("confirmed", "refused", "cancelled")
_STORIES: dict[Outcome, str] = {
    "confirmed": "has taken effect after all",
    "differs": "was changed by the plant",
    "ignored": "was accepted, but had no effect",
    "refused": "was refused",
    "cancelled": "was called off",
    "lost": "never arrived",
    "unknown": "may or may not have arrived",
}


class Dispatcher:
    """Nothing is sent twice, and nothing is undone: the next decision starts from what the plant holds."""

    def __init__(self, link: Link, journal: JournalWriter, reporter: Reporter) -> None:
        self._link = link
        self._journal = journal
        self._reporter = reporter
        self._change: WrittenMove | None = None
        self._has_watched = True  # without a break since the writes, so what the plant shows is their doing

    def inherit(self, change: WrittenMove) -> None:
        """Follow the last move of a run that has ended."""
        self._change = change
        detail = "the run ended as it was being sent"
        self._record(
            {
                name: write._replace(outcome="unknown", detail=detail)
                for name, write in change.writes.items()
                if write.outcome == "pending"
            }
        )

    def send(self, change: WrittenMove, objection: Objection | None) -> None:
        """Keeps `change.writes` up to date from now on, until `close`."""
        self._change, self._has_watched = change, True
        outcomes: dict[str, tuple[Outcome, str]]
        if objection is not None:
            self._journal.add_objection(change.cycle, objection)
            outcomes = dict.fromkeys(change.writes, ("cancelled", objection.message))
        else:
            try:
                refused = self._link.write({name: write.value for name, write in change.writes.items()})
                outcomes = {
                    n: ("refused", refused[n]) if n in refused else ("sent", "") for n in change.writes
                }
            except ConnectorError as error:
                outcomes = dict.fromkeys(change.writes, ("unknown", str(error)))
        time = self._link.connector.clock.now()
        self._record(
            {
                name: Write(time, change.writes[name].value, None, *outcome)
                for name, outcome in outcomes.items()
            }
        )
        self._journal.commit()

    def read_back(
        self, time: float, readings: Mapping[str, Reading], space: SetpointSpace, timing: Timing
    ) -> None:
        if self._change is None:
            return
        age = time - next(iter(self._change.writes.values())).time
        self._has_watched &= self._link.fault is None and 0 <= age <= timing.readback + timing.longest_gap
        if 0 <= age < timing.readback:
            return
        judged = {
            name: self._judged(write, readings[name].value, self._change.previous[name], space, name)
            for name, write in self._change.writes.items()
            if write.outcome not in _FINAL and readings[name].usable
        }
        self._record({name: write for name, write in judged.items() if write is not None})

    def close(self) -> None:
        """A decision has been made from the outcomes, so a replay must find them as they are now."""
        self._change = None

    def _judged(
        self, write: Write, readback: float, previous: float, space: SetpointSpace, name: str
    ) -> Write | None:
        """A verdict stands, unless the write turns out to have been slow."""
        rounding = space.rounding(readback)[space.names.index(name)]
        is_unmoved = abs(readback - previous) <= rounding
        if abs(readback - write.value) <= rounding:
            return write._replace(readback=readback, outcome="confirmed")
        if write.readback is not None and (write.outcome != "ignored" or is_unmoved):
            return None
        if write.outcome == "unknown":
            return write._replace(readback=readback, outcome="lost" if is_unmoved else "unknown")
        if not self._has_watched:
            detail = "it was accepted, but could not be read back in time"
            return write._replace(readback=readback, outcome="unknown", detail=detail)
        return write._replace(readback=readback, outcome="ignored" if is_unmoved else "differs")

    def _record(self, writes: dict[str, Write]) -> None:
        change = self._change
        if change is None or not writes:
            return
        self._journal.update_writes(change.cycle, writes)
        for name, write in writes.items():
            was, change.writes[name] = change.writes[name].outcome, write
            if write.outcome not in (was, "sent") and (was, write.outcome) != ("sent", "confirmed"):
                self._tell(name, write)

    def _tell(self, name: str, write: Write) -> None:
        message = f"The write of {name} = {write.value:.6g} {_STORIES[write.outcome]}"
        if write.outcome == "confirmed":
            self._reporter.note("info", "write", f"{message}.")
        else:
            evidence = write.detail if write.readback is None else f"it reads {write.readback:.6g}"
            self._reporter.note("warning", "write", f"{message}: {evidence.rstrip('.')}.")
