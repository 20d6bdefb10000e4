"""Start a job where its journal left off, take it through its samples, and end it."""

import sqlite3
import time as wall
from contextlib import ExitStack, closing

from rto.errors import RtoError
from rto.journal.ownership import owning
from rto.journal.reader import JournalReader
from rto.journal.schema import open_for_writing, reporting_failures
from rto.journal.writer import JournalWriter
from rto.records.results import RunResult
from rto.records.run import Severity
from rto.runtime.assembly import Assembly
from rto.runtime.connecting import link_expiries
from rto.runtime.dispatcher import Dispatcher
from rto.runtime.ending import FAILURES, EndRule
from rto.runtime.handover import Handover, connect
from rto.runtime.job import Job
from rto.runtime.link import Link
from rto.runtime.loop import Loop
from rto.runtime.operator.handler import RequestHandler
from rto.runtime.operator.requests import Inbox, inbox_of
from rto.runtime.reporter import Reporter
from rto.runtime.resume import catch_up, last_supervisor
from rto.runtime.revision import moves_the_optimum
from rto.runtime.simulated_plant import TRUE_OBJECTIVE, last_scheduled_time
from rto.runtime.summary import summarise
from rto.runtime.timekeeper import Timekeeper
from rto.runtime.watcher import Watcher
from rto.supervisor.alarms import AlarmCondition

_SECONDS_BETWEEN_CERTIFICATE_CHECKS = 3600.0


def serve(job: Job, watcher: Watcher) -> RunResult:
    """Raises RtoError if the plant cannot be reached at the start, or the journal is taken or fails."""
    with ExitStack() as cleanup:
        # A second service must not touch the plant, and a plant that is not there must leave no file.
        has_journal = job.path is not None and job.path.exists()
        if job.path is not None and has_journal:
            cleanup.enter_context(owning(job.path))
        if job.pool is not None:
            cleanup.callback(job.pool.close)
            job.pool.open(len(job.application.file.subsystems) + 1)
        cleanup.callback(job.connector.close)
        optimiser = connect(job.connector, job.optimiser)
        if job.path is not None and not has_journal:
            cleanup.enter_context(owning(job.path))
        connection = open_for_writing(job.path, survives_power_loss=job.application.capabilities.is_real)
        cleanup.enter_context(closing(connection))
        inbox = cleanup.enter_context(inbox_of(job.path))
        with reporting_failures(job.path):
            service = _Service(job, optimiser, connection, inbox, watcher)
            cleanup.callback(service.close)
            return service.run()


class _Service:
    def __init__(
        self, job: Job, optimiser: Assembly, connection: sqlite3.Connection, inbox: Inbox, watcher: Watcher
    ) -> None:
        reader, writer = JournalReader(connection), JournalWriter(connection)
        if list(reader.runs().values()) != job.earlier_runs:
            raise RtoError(f"{job.path}: another service has just used this journal. Give the command again.")
        self._job = job
        self._reader = reader
        self._certificates_seen = wall.monotonic()  # the job's warnings cover them
        position = reader.last_sample()
        if job.simulator:
            catch_up(job.simulator, reader)
        time = Timekeeper(
            job.connector.clock, optimiser.timing.sample, position.elapsed, is_resumed=position.sample > 0
        )
        reporter = Reporter(writer, watcher, time)
        link = Link(job.connector, reporter)
        last_event = last_scheduled_time(job.first_application) if job.simulator else None
        writes_to_a_round = (len(optimiser.space.names) + 1) * optimiser.writes_to_a_move
        rule = EndRule(job.moves, job.until, last_event, writes_to_a_round, optimiser.usual_duration)
        predecessor = job.predecessor or optimiser
        supervisor = last_supervisor(predecessor, reader) or optimiser.supervisor(job.moves)
        learned = supervisor.learn_from(job.past.states)
        writer.add_past(job.past.states)
        dispatcher = Dispatcher(link, writer, reporter)
        self._loop = Loop(
            predecessor, supervisor, link, dispatcher, writer, reporter, time, rule, watcher, inbox, job.pace
        )
        self._handover = Handover(job, self._loop)
        self._requests = RequestHandler(self._loop, self._handover)
        self._pick_up_the_thread()
        changes = self._handover.start_run(optimiser)
        opening = "The run resumes its journal" if job.earlier_runs else "The run starts"
        reporter.note("info", "start", f"{opening}: {optimiser.method_name}, {optimiser.application.mode}.")
        if job.past.states:
            for remark in [
                *job.past.remarks,
                f"The run starts from {learned} steady state(s) of the history.",
            ]:
                reporter.note("info", "history", remark)
        if changes:
            reporter.note("info", "change", f"Changed since the last run: {changes}.")
        for warning in job.warnings:
            reporter.note("warning", "start", warning)
        self._loop.commit()

    def run(self) -> RunResult:
        job, loop = self._job, self._loop
        ending = loop.run(self._between_samples)
        self._pass_on_news()
        level: Severity = "error" if ending.status in FAILURES else "info"
        loop.reporter.note(level, "end", f"{ending.status}: {ending.message}")
        loop.commit()
        # The simulator works out the objective with the prices that it was built with.
        is_revised = moves_the_optimum(job.first_application.tables, loop.optimiser.application.tables)
        truth = (
            job.simulator.truth()[TRUE_OBJECTIVE]
            if job.simulator and not is_revised and loop.optimiser.steady_layer
            else None
        )
        path = None if job.path is None else str(job.path)
        return summarise(
            ending, loop, self._reader, path=path, true_objective=truth, warnings=self._handover.warnings
        )

    def close(self) -> None:
        """A reload may have put another connector in place of the job's."""
        self._loop.link.lend(None)
        if self._loop.link.connector is not self._job.connector:
            self._loop.link.connector.close()

    def _pick_up_the_thread(self) -> None:
        loop, reader = self._loop, self._reader
        if (latest := reader.last_cycle(other_than="estimate")) is not None:
            loop.rule.latest = reader.cycle(latest)
        change = reader.last_change(reader.last_sample().sample)
        if change is None or change.cycle != reader.last_cycle(other_than="wait"):
            return
        # A simulator died with the run, so the new one is known not to have had a write that was pending.
        # An approval does not outlive its service, though.
        cycle = reader.cycle(change.cycle)
        is_pending = any(write.outcome == "pending" for write in change.writes.values())
        if self._job.simulator and is_pending and cycle.approves is None:
            loop.send(cycle, change)
        else:
            loop.supervisor.writes.last_writes = change.writes
            loop.dispatcher.inherit(change)

    def _between_samples(self) -> None:
        self._pass_on_news()
        self._requests.handle_pending()
        if wall.monotonic() >= self._certificates_seen + _SECONDS_BETWEEN_CERTIFICATE_CHECKS:
            self._check_certificates()

    def _pass_on_news(self) -> None:
        while (pool := self._job.pool) and not pool.warnings.empty():
            self._loop.reporter.note("warning", "workers", pool.warnings.get())

    def _check_certificates(self) -> None:
        """One that expires in mid-run would otherwise show only when the link next fails to open."""
        self._certificates_seen, application = wall.monotonic(), self._loop.optimiser.application
        alarms = [
            AlarmCondition(text, text, f"connector.{key} is in order again.")
            for key, text in link_expiries(application).items()
        ]
        self._loop.reporter.update({"certificate": alarms})
