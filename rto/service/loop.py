"""The live loop: read, decide, record, write, read back."""

import math
import time as wall
from collections.abc import Mapping
from dataclasses import dataclass

from connectors import Connector, ConnectorError, Reading
from rto.journal.records import Cycle, Write
from rto.journal.writer import JournalWriter
from rto.model.scaling import SetpointSpace
from rto.service.ending import Ending, EndRule
from rto.supervisor.supervisor import Supervisor

_COMMIT_EVERY = 1.0  # seconds of wall time: at most this much of raw samples is lost in a crash


class Watcher:
    """Is told how a run is going, and may stop it. This one does neither."""

    def sampled(self, elapsed: float, activity: str) -> None:
        """After each sample that led to no cycle."""

    def decided(self, elapsed: float, cycle: Cycle, writes: Mapping[str, Write]) -> None:
        """After each cycle and its writes."""

    def should_stop(self) -> bool:
        return False


@dataclass
class Loop:
    connector: Connector
    tags: list[str]
    space: SetpointSpace
    supervisor: Supervisor
    journal: JournalWriter
    rule: EndRule
    watcher: Watcher
    sample: float
    seconds_allowed: float
    elapsed: float  # plant time so far, earlier runs of the journal included

    def __post_init__(self) -> None:
        self.setpoints: dict[str, float] = {}  # as last read

    def run(self, resumed: bool) -> Ending:
        try:
            return self._run(resumed)
        except ConnectorError as error:
            return Ending("unreachable", str(error))
        finally:
            self.journal.commit()

    def _run(self, resumed: bool) -> Ending:
        clock = self.connector.clock
        now = clock.now()
        origin, committed = now - self.elapsed, wall.monotonic()
        due = self._next_sample(now) if resumed else now
        while not self.watcher.should_stop():
            if ending := self.rule.at(self.elapsed):
                return ending
            clock.wait(due)
            now = clock.now()
            if now < due:
                continue
            self.elapsed = now - origin
            if ending := self._take_sample(now):
                return ending
            due = self._next_sample(now)
            if wall.monotonic() - committed >= min(_COMMIT_EVERY, self.sample / 2):
                self.journal.commit()
                committed = wall.monotonic()
        return Ending("stopped", "The run was stopped, and the plant keeps its last set points.")

    def _next_sample(self, now: float) -> float:
        """Samples fall on a fixed grid, and those that were missed are not made up."""
        return (math.floor(now / self.sample + 1e-6) + 1) * self.sample

    def _take_sample(self, now: float) -> Ending | None:
        readings = self.connector.read(self.tags)
        self._note_setpoints(readings)
        self.journal.add_sample(now, readings)
        cycle = self.supervisor.observe(now, readings, self.seconds_allowed)
        if cycle is None:
            self.watcher.sampled(self.elapsed, self.supervisor.activity)
            return None
        sent_at = self.connector.clock.now() if cycle.writes else now
        writes = {name: Write(sent_at, value) for name, value in self.supervisor.to_write(cycle).items()}
        self.journal.add_cycle(cycle, writes, self.supervisor.decider.checkpoint)
        if writes:
            writes = self._send(writes)
        self.watcher.decided(self.elapsed, cycle, writes)
        return self.rule.after_cycle(cycle, self.supervisor.decider.moves_made)

    def _send(self, writes: dict[str, Write]) -> dict[str, Write]:
        try:
            refused = self.connector.write({name: write.value for name, write in writes.items()})
            readings = self.connector.read(list(writes))
        except ConnectorError as error:
            self.journal.complete_writes(
                {name: w._replace(outcome="unknown", detail=str(error)) for name, w in writes.items()}
            )
            raise
        self._note_setpoints(readings)
        writes = {
            name: self._confirmed(name, write, readings[name], refused.get(name))
            for name, write in writes.items()
        }
        self.journal.complete_writes(writes)
        return writes

    def _confirmed(self, name: str, write: Write, reading: Reading, refusal: str | None) -> Write:
        readback = reading.value if reading.usable else None
        if refusal is not None:
            return write._replace(readback=readback, outcome="refused", detail=refusal)
        if readback is None:
            return write._replace(outcome="unknown", detail="the read-back is not usable")
        rounding = self.space.rounding(write.value)[self.space.names.index(name)]
        taken = abs(readback - write.value) <= rounding
        return write._replace(readback=readback, outcome="confirmed" if taken else "differs")

    def _note_setpoints(self, readings: Mapping[str, Reading]) -> None:
        self.setpoints |= {
            name: readings[name].value
            for name in self.space.names
            if name in readings and readings[name].usable
        }
