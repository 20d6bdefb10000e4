"""Start a job where its journal left off, take it through reloads, and end it."""

import time as wall
from collections.abc import Collection
from contextlib import ExitStack, closing

from connectors import Connector, ConnectorError
from connectors.handshake import HEARTBEAT
from rto.errors import RtoError
from rto.journal.ownership import owning
from rto.journal.reader import JournalReader
from rto.journal.records import Severity
from rto.journal.schema import open_for_writing, reporting_failures
from rto.journal.writer import JournalWriter
from rto.service.advice import warnings_about
from rto.service.assembly import Assembly, assemble
from rto.service.dispatcher import Dispatcher
from rto.service.ending import FAILURES, EndRule
from rto.service.job import Job
from rto.service.link import Link
from rto.service.loop import Loop
from rto.service.opcua_link import build_opcua, certificate_warnings
from rto.service.plants import TRUE_OBJECTIVE, last_scheduled_time
from rto.service.reload import RELOAD, ReloadRequests
from rto.service.reporter import Reporter
from rto.service.results import RunResult
from rto.service.resume import catch_up, last_supervisor
from rto.service.revision import describe_changes, moves_the_optimum
from rto.service.summary import summarise
from rto.service.timekeeper import Timekeeper
from rto.service.watcher import Watcher
from rto.supervisor.alarms import Alarm

_SECONDS_TO_COMPILE = 300.0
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
        optimiser = _connect(job.connector, job.optimiser)
        if job.path is not None and not has_journal:
            cleanup.enter_context(owning(job.path))
        connection = open_for_writing(job.path, survives_power_loss=job.is_real)
        cleanup.enter_context(closing(connection))
        with reporting_failures(job.path):
            service = _Service(job, optimiser, JournalReader(connection), JournalWriter(connection), watcher)
            cleanup.callback(service.close)
            return service.run()


def _connect(connector: Connector, optimiser: Assembly) -> Assembly:
    """Opens it, and returns an optimiser that suits its tags."""
    try:
        connector.open()
    except ConnectorError as error:
        raise RtoError(str(error)) from error
    return _suited(optimiser, connector.whole_numbers())


def _suited(optimiser: Assembly, whole_numbers: Collection[str]) -> Assembly:
    application = optimiser.application.with_whole_setpoints(whole_numbers)
    return (
        optimiser
        if application is optimiser.application
        else assemble(application, optimiser.method_name, optimiser.hire)
    )


class _Service:
    def __init__(
        self, job: Job, optimiser: Assembly, reader: JournalReader, writer: JournalWriter, watcher: Watcher
    ) -> None:
        if list(reader.runs().values()) != job.earlier_runs:
            raise RtoError(f"{job.path}: another service has just used this journal. Give the command again.")
        self._job = job
        self._reader = reader
        self._requests = ReloadRequests(job.path)
        self._warnings = job.warnings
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
        self._loop = Loop(predecessor, supervisor, link, dispatcher, writer, reporter, time, rule, watcher)
        self._pick_up_the_thread()
        changes = self._start_run(optimiser)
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
        writer.commit()

    def run(self) -> RunResult:
        job, loop = self._job, self._loop
        ending = loop.run(self._between_samples)
        self._pass_on_news()
        level: Severity = "error" if ending.status in FAILURES else "info"
        loop.reporter.note(level, "end", f"{ending.status}: {ending.message}")
        loop.journal.commit()
        # The simulator works out the objective with the prices that it was built with.
        is_revised = moves_the_optimum(job.first_application.tables, loop.optimiser.application.tables)
        truth = (
            job.simulator.truth()[TRUE_OBJECTIVE]
            if job.simulator and not is_revised and loop.optimiser.steady_layer
            else None
        )
        path = None if job.path is None else str(job.path)
        return summarise(ending, loop, self._reader, path=path, true_objective=truth, warnings=self._warnings)

    def close(self) -> None:
        """A reload may have put another connector in place of the job's."""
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
        if self._job.simulator and any(write.outcome == "pending" for write in change.writes.values()):
            loop.send(reader.cycle(change.cycle), change)
        else:
            loop.supervisor.last_writes = change.writes
            loop.dispatcher.inherit(change)

    def _start_run(self, optimiser: Assembly) -> str:
        """Put that optimiser in charge, and say what has changed."""
        loop, application = self._loop, optimiser.application
        was = loop.optimiser.application
        loop.optimiser = optimiser
        loop.supervisor = optimiser.take_over(loop.supervisor, was, self._job.moves)
        beats = application.mode == "closed-loop" and HEARTBEAT in application.wiring.targets
        loop.link.beat_period = application.wiring.beat_period if beats else None
        record, keep = self._job.record(optimiser), application.file.journal.keep_samples
        loop.journal.start_run(record, loop.supervisor.checkpoint, keep)
        return describe_changes(was.tables, application.tables)

    def _between_samples(self) -> None:
        self._pass_on_news()
        if self._requests.take():
            self._reload()
        if wall.monotonic() >= self._certificates_seen + _SECONDS_BETWEEN_CERTIFICATE_CHECKS:
            self._check_certificates()

    def _pass_on_news(self) -> None:
        while (pool := self._job.pool) and not pool.news.empty():
            self._loop.reporter.note("warning", "workers", pool.news.get())

    def _check_certificates(self) -> None:
        """One that expires in mid-run would otherwise show only when the link next fails to open."""
        self._certificates_seen, application = wall.monotonic(), self._loop.optimiser.application
        if application.connector_kind == "opcua":
            found = certificate_warnings(application.file.connector, application.origins)
            alarms = [Alarm(text, text, f"connector.{key} is in order again.") for key, text in found.items()]
            self._loop.reporter.update({"certificate": alarms})

    def _reload(self) -> None:
        loop = self._loop
        try:
            optimiser, warnings = loop.wait_for(_SECONDS_TO_COMPILE).run(self._reread)
            optimiser = self._reconnected(optimiser)
        except RtoError as error:
            loop.reporter.note("error", RELOAD, f"{error}\nThe run goes on as it was.")
        else:
            changes = self._start_run(optimiser)
            loop.time.reschedule(loop.link.connector.clock, optimiser.timing.sample)
            news = [warning for warning in warnings if warning not in self._warnings]
            self._warnings = warnings
            answer = f"Changed: {changes}." if changes else "The file has not changed."
            loop.reporter.note("info", RELOAD, "\n".join([answer, *news]))
        loop.journal.commit()

    def _reread(self) -> tuple[Assembly, list[str]]:
        optimiser = self._job.reread()
        return optimiser, warnings_about(optimiser.application, optimiser)

    def _reconnected(self, optimiser: Assembly) -> Assembly:
        """A link that was made for advisory mode cannot write, so a change of mode needs a new one."""
        link, was, now = self._loop.link, self._loop.optimiser.application, optimiser.application
        is_same_plant = was.tables.get("connector") == now.tables.get("connector")
        if now.connector_kind != "opcua" or (is_same_plant and was.mode == now.mode):
            return _suited(optimiser, link.whole_numbers)
        # To stop writing must not depend on the plant being reachable, or having a session to spare.
        if is_same_plant and now.mode != "closed-loop":
            optimiser = _suited(optimiser, link.whole_numbers)
            link.switch_to(build_opcua(now))
            return optimiser
        with ExitStack() as unless_it_works:
            connector = build_opcua(now)
            unless_it_works.callback(connector.close)
            optimiser = _connect(connector, optimiser)
            unless_it_works.pop_all()
        link.replace(connector)
        return optimiser
