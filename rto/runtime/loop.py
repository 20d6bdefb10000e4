"""The run's loop: read, decide, record, recheck, write, read back."""

import math
import time as wall
from collections.abc import Callable
from dataclasses import dataclass, field

from rto.estimation.validation import Readings
from rto.journal.writer import JournalWriter
from rto.records.cycle import Cycle
from rto.records.move import Objection, Write, WrittenMove
from rto.records.run import Status
from rto.runtime.assembly import Assembly
from rto.runtime.dispatcher import Dispatcher
from rto.runtime.ending import Ending, EndRule
from rto.runtime.link import Link
from rto.runtime.operator.open_advice import OpenAdvice
from rto.runtime.operator.requests import OPERATOR, Inbox
from rto.runtime.reporter import Reporter
from rto.runtime.timekeeper import Pace, Timekeeper
from rto.runtime.watcher import Watcher
from rto.solve.deadline import Deadline, time_to_hang
from rto.supervisor import alarms
from rto.supervisor.alarms import AlarmCondition
from rto.supervisor.modes import ModeStatus
from rto.supervisor.supervisor import Supervisor

_COMMIT_EVERY = 1.0  # seconds of wall time: at most this much of raw samples is lost in a crash
_STOPPED = Ending("stopped", "The run was stopped, and the plant keeps its last set points.")


class _Abandoned(Exception):
    """A request to stop came during a solve."""


@dataclass
class Loop:
    """The parts of a running service. A `Handover` replaces the assembly and the supervisor."""

    assembly: Assembly
    supervisor: Supervisor
    link: Link
    dispatcher: Dispatcher
    journal: JournalWriter
    reporter: Reporter
    time: Timekeeper
    rule: EndRule
    watcher: Watcher
    inbox: Inbox
    pace: Pace
    advice: OpenAdvice = field(default_factory=OpenAdvice)
    setpoints: dict[str, float] = field(default_factory=dict)  # as last read

    def __post_init__(self) -> None:
        self._commit_due = 0.0
        self._is_solving = False
        self._activity = ""
        self._last_observer: Supervisor | None = None
        self._last_read: tuple[float, Readings] = 0.0, {}
        self._reconciled: Cycle | None = None

    def run(self, between_samples: Callable[[], None]) -> Ending:
        try:
            ending = self._run(between_samples)
        except _Abandoned:
            ending = _STOPPED
        self._note_setpoints(self.link.read(self.assembly.space.names))
        return ending

    def wait_for(self, seconds: float) -> Deadline:
        """For work on another thread, during which the heartbeat goes on and a stop is heard."""
        return Deadline(seconds, self._while_waiting)

    def commit(self) -> None:
        self.journal.post(self._status())
        self.journal.commit()
        self._commit_due = wall.monotonic() + _COMMIT_EVERY

    def send(self, cycle: Cycle, move: WrittenMove) -> None:
        self.supervisor.writes.last_writes = move.writes
        self.dispatcher.send(move, self._recheck(cycle))

    def _run(self, between_samples: Callable[[], None]) -> Ending:
        while not self.watcher.should_stop():
            if not self.pace.goes_on and (ending := self.rule.at(self.time.elapsed)):
                return ending if self.link.fault is None else Ending("unreachable", self.link.fault)
            self.link.maintain()
            between_samples()
            now = self.time.wait(self.pace.speed(bool(self.supervisor.modes.idle)))
            if now is not None and (ending := self._take_sample(now)):
                return ending
            if wall.monotonic() >= self._commit_due:
                self.commit()
        return _STOPPED

    def _take_sample(self, now: float) -> Ending | None:
        assembly, supervisor = self.assembly, self.supervisor
        while self.time.warnings:
            self.reporter.note("warning", *self.time.warnings.pop(0))
        readings = self.link.read(assembly.application.tag_names)
        self._note_setpoints(readings)
        self.dispatcher.read_back(now, readings, assembly.space, assembly.timing)
        try:
            cycle = supervisor.observe(now, readings, self._start_solving)
        finally:
            if self._is_solving:
                self._is_solving = False
                self.watcher.solving(None)
        # Only now, so that no commit can hold a sample without the cycle that it led to.
        self.journal.add_sample(now, self.time.elapsed, readings)
        if self.link.fault is None:
            self.reporter.update(alarms.of_sample(supervisor))
        self.advice.expire(now)
        self._last_observer, self._last_read = supervisor, (now, readings)
        self._activity = supervisor.activity if cycle is None else "a decision has just been made"
        if cycle is None:
            self.link.use_writer(None)
            self.watcher.sampled(self.time.elapsed, supervisor.mode_status, supervisor.activity)
            return None
        self._carry_out(cycle)
        if supervisor.is_hung:
            return Ending("hung", cycle.reason)
        ending = self.rule.after_cycle(cycle, supervisor.writes.state.moves_made, supervisor.is_restrained)
        if cycle.action != "estimate":
            is_over = bool(ending or self.rule.at(self.time.elapsed))
            self.pace.after_decision(awaits_operator=bool(self.advice.newest), is_over=is_over)
            if self.pace.speed(is_idle=False) < math.inf:  # someone may be watching
                self._commit_due = 0.0
        return None if self.pace.goes_on else ending

    def _carry_out(self, cycle: Cycle) -> None:
        supervisor = self.supervisor
        writes = {name: Write(cycle.time, value) for name, value in supervisor.to_write(cycle).items()}
        number = self.journal.add_cycle(cycle, writes, supervisor.checkpoint)
        if cycle.action != "wait":
            self.dispatcher.close()
        if writes:
            self.send(cycle, WrittenMove(number, cycle.setpoints, writes))
        self.link.use_writer(None)
        if supervisor.modes.requested == "advisory":
            self.advice.follow(number, cycle, supervisor.space, self.assembly.timing.expiry)
        if cycle.approves is not None and cycle.objection:
            message = f"The approved move was not written: {cycle.objection.message}."
            alarm = AlarmCondition(str(number), message, "The operator has acted since.")
            self.reporter.update({OPERATOR: [alarm]})
        self.watcher.decided(self.time.elapsed, cycle, writes)
        self.reporter.update(alarms.of_cycle(supervisor, cycle, self._reconciled))
        if cycle.reconciled:
            self._reconciled = cycle

    def _recheck(self, cycle: Cycle) -> Objection | None:
        """The solve and the commit took time, so look at the plant once more."""
        readings = self.link.read(self.assembly.application.tag_names)
        if self.link.fault is not None:
            return Objection("link-down", "the link is down")
        if self.watcher.should_stop():
            return Objection("stopped", "the run was stopped")
        if self.inbox.has_restricting_request:
            return Objection("order-waiting", "an operator's order is waiting")
        return self.supervisor.pre_write_check(cycle, self.time.clock.now(), readings)

    def _start_solving(self) -> Deadline:
        seconds = self.assembly.application.file.schedule.deadline
        self._is_solving = True
        self.watcher.solving(time_to_hang(seconds))
        return self.wait_for(seconds)

    def _while_waiting(self) -> None:
        if self.watcher.should_stop():
            raise _Abandoned
        self.link.beat()
        if wall.monotonic() >= self._commit_due + _COMMIT_EVERY:  # a quick solve need not be announced
            self.commit()

    def _status(self) -> Status:
        # An order shows at once, though the supervisor meets it only at the next sample.
        supervisor, modes = self.supervisor, self.supervisor.modes
        has_observed = supervisor is self._last_observer
        mode_status = ModeStatus("off") if modes.idle else supervisor.mode_status
        activity = modes.idle or (self._activity if has_observed else "a sample is awaited")
        advice, due = supervisor.approval or self.advice.newest, supervisor.next_due
        return Status(
            mode=mode_status.mode,
            why=mode_status.why if mode_status.mode != modes.requested else "",
            held=mode_status.held if has_observed else (),
            activity="a decision is being worked out" if self._is_solving else activity,
            due=due if math.isfinite(due) and mode_status.mode != "off" else None,
            link_fault=self.link.fault,
            advice=advice and advice.cycle,
            expires=advice and advice.expires,
            is_approved=supervisor.approval is not None,
            obstacle=supervisor.permission(*self._last_read, is_approved=True).why if advice else "",
        )

    def _note_setpoints(self, readings: Readings) -> None:
        for name in self.assembly.space.names:
            if readings[name].usable:
                self.setpoints[name] = readings[name].value
