"""Send a recorded move, and follow each of its writes until the plant shows what became of it."""

from connectors import ConnectorError
from rto.estimation.validation import Readings
from rto.journal.writer import JournalWriter
from rto.model.scaling import SetpointSpace
from rto.records.move import Objection, Outcome, Write, WrittenMove
from rto.runtime.link import Link
from rto.runtime.reporter import Reporter
from rto.supervisor.timing import Timing

_FINAL: tuple[Outcome, ...] = ("confirmed", "refused", "cancelled")
_OUTCOMES_IN_WORDS: dict[Outcome, str] = {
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
        self._link, self._journal, self._reporter = link, journal, reporter
        self._move: WrittenMove | None = None
        self._has_watched = True  # without a break since the writes, so what the plant shows is their doing

    def inherit(self, move: WrittenMove) -> None:
        """Follow the last move of a run that has ended."""
        self._move = move
        pending = {name: write for name, write in move.writes.items() if write.outcome == "pending"}
        detail = "the run ended as it was being sent"
        self._record({n: write._replace(outcome="unknown", detail=detail) for n, write in pending.items()})

    def send(self, move: WrittenMove, objection: Objection | None) -> None:
        """Keeps `move.writes` up to date from now on, until `close`."""
        self._move, self._has_watched = move, True
        values = {name: write.value for name, write in move.writes.items()}
        outcomes: dict[str, tuple[Outcome, str]]
        if objection is not None:
            self._journal.add_objection(move.cycle, objection)
            outcomes = dict.fromkeys(values, ("cancelled", objection.message))
        else:
            try:
                refused = self._link.write(dict(values))  # a connector must not alter what is recorded
                outcomes = {n: ("refused", refused[n]) if n in refused else ("sent", "") for n in values}
            except ConnectorError as error:
                outcomes = dict.fromkeys(values, ("unknown", str(error)))
        time = self._link.connector.clock.now()
        self._record({name: Write(time, values[name], None, *outcome) for name, outcome in outcomes.items()})
        self._journal.commit()

    def read_back(self, time: float, readings: Readings, space: SetpointSpace, timing: Timing) -> None:
        """Judge each write that is still open by one sample's readings."""
        if self._move is None:
            return
        age = time - next(iter(self._move.writes.values())).time
        self._has_watched &= self._link.fault is None and 0 <= age <= timing.readback + timing.longest_gap
        if 0 <= age < timing.readback:
            return
        judged = {
            name: self._judged(write, readings[name].value, self._move.previous[name], space, name)
            for name, write in self._move.writes.items()
            if write.outcome not in _FINAL and readings[name].usable
        }
        self._record({name: write for name, write in judged.items() if write is not None})

    def close(self) -> None:
        """A decision has been made from the outcomes, so a replay must find them as they are now."""
        self._move = None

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
        move = self._move
        if move is None or not writes:
            return
        self._journal.update_writes(move.cycle, writes)
        for name, write in writes.items():
            was, move.writes[name] = move.writes[name].outcome, write
            if write.outcome not in (was, "sent") and (was, write.outcome) != ("sent", "confirmed"):
                self._report(name, write)

    def _report(self, name: str, write: Write) -> None:
        message = f"The write of {name} = {write.value:.6g} {_OUTCOMES_IN_WORDS[write.outcome]}"
        if write.outcome == "confirmed":
            self._reporter.note("info", "write", f"{message}.")
        else:
            evidence = write.detail if write.readback is None else f"it reads {write.readback:.6g}"
            self._reporter.note("warning", "write", f"{message}: {evidence.rstrip('.')}.")
