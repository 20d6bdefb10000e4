"""Record events, and alarms as they come and go."""

from collections.abc import Iterable, Mapping

from rto.journal.writer import JournalWriter
from rto.records.run import Event, Severity
from rto.runtime.timekeeper import Timekeeper
from rto.runtime.watcher import Watcher
from rto.supervisor.alarms import AlarmCondition


class Reporter:
    def __init__(self, journal: JournalWriter, watcher: Watcher, time: Timekeeper) -> None:
        self.alarms: dict[str, dict[str, AlarmCondition]] = {}  # those that stand, by kind and subject
        self._numbers: dict[tuple[str, str], int] = {}
        self._journal, self._watcher, self._time = journal, watcher, time
        journal.clear_all_alarms(time.clock.now())

    def note(self, level: Severity, kind: str, message: str) -> Event:
        event = Event(self._time.clock.now(), level, kind, message)
        self._journal.add_event(event)
        self._watcher.noted(self._time.elapsed, event)
        return event

    def update(self, found: Mapping[str, Iterable[AlarmCondition]]) -> None:
        """All the alarms of some kinds. Those of other kinds stay as they were."""
        for kind, alarms in found.items():
            before, now = self.alarms.get(kind, {}), {alarm.subject: alarm for alarm in alarms}
            self.alarms[kind] = now
            for subject, alarm in before.items():
                if subject not in now:
                    self._journal.clear_alarm(self._numbers.pop((kind, subject)), self._time.clock.now())
                    if alarm.cleared not in {each.cleared for each in now.values()}:
                        self.note("info", kind, alarm.cleared)
            for subject, alarm in now.items():
                if subject not in before:
                    event = self.note("warning", kind, alarm.raised)
                    lasting = event._replace(message=alarm.lasting or alarm.raised)
                    self._numbers[kind, subject] = self._journal.raise_alarm(lasting)
