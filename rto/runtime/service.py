"""Start a job where its journal left off, take it through its samples, and give its result."""

import sqlite3
import time as wall
from contextlib import ExitStack, closing

from rto.errors import RtoError
from rto.journal.ownership import owning
from rto.journal.reader import JournalReader
from rto.journal.schema import open_for_writing, reporting_failures
from rto.journal.writer import JournalWriter
from rto.records.cycle import BatchMark, Cycle
from rto.records.move import Write
from rto.records.results import Alarm, Batch, Move, Price, RunResult
from rto.records.run import Severity
from rto.runtime.assembly import Assembly, of_kind
from rto.runtime.connecting import link_expiries
from rto.runtime.dispatcher import Dispatcher
from rto.runtime.ending import FAILURES, Ending, EndRule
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
from rto.runtime.timekeeper import Timekeeper
from rto.runtime.watcher import Watcher
from rto.supervisor.alarms import AlarmCondition
from rto.supervisor.limits import unknown_statuses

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
        assembly = connect(job.connector, job.assembly)
        if job.path is not None and not has_journal:
            cleanup.enter_context(owning(job.path))
        connection = open_for_writing(job.path, survives_power_loss=job.application.capabilities.is_real)
        cleanup.enter_context(closing(connection))
        inbox = cleanup.enter_context(inbox_of(job.path))
        with reporting_failures(job.path):
            service = _Service(job, assembly, connection, inbox, watcher)
            cleanup.callback(service.close)
            return service.run()


class _Service:
    def __init__(
        self, job: Job, assembly: Assembly, connection: sqlite3.Connection, inbox: Inbox, watcher: Watcher
    ) -> None:
        reader, writer = JournalReader(connection), JournalWriter(connection)
        if list(reader.runs().values()) != job.earlier_runs:
            raise RtoError(f"{job.path}: another service has just used this journal. Give the command again.")
        self._job, self._reader = job, reader
        self._certificates_seen = wall.monotonic()  # the job's warnings cover them
        last = reader.last_sample()
        if job.simulator:
            catch_up(job.simulator, reader)
        clock = job.connector.clock
        time = Timekeeper(clock, assembly.timing.sample, last.elapsed, is_resumed=last.sample > 0)
        reporter = Reporter(writer, watcher, time)
        link = Link(job.connector, reporter)
        last_event = last_scheduled_time(job.first_application) if job.simulator else None
        writes_to_a_round = (len(assembly.space.names) + 1) * assembly.writes_to_a_move
        rule = EndRule(job.moves, job.until, last_event, writes_to_a_round, assembly.usual_duration)
        predecessor = job.predecessor or assembly
        supervisor = last_supervisor(predecessor, reader) or assembly.supervisor(job.moves)
        learned = supervisor.learn_from(job.past.states)
        writer.add_past(job.past.states)
        dispatcher = Dispatcher(link, writer, reporter)
        self._loop = Loop(
            predecessor, supervisor, link, dispatcher, writer, reporter, time, rule, watcher, inbox, job.pace
        )
        self._handover = Handover(job, self._loop)
        self._requests = RequestHandler(self._loop, self._handover)
        self._resume_last_cycle()
        changes = self._handover.start_run(assembly)
        opening = "The run resumes its journal" if job.earlier_runs else "The run starts"
        reporter.note("info", "start", f"{opening}: {assembly.method_name}, {assembly.application.mode}.")
        if job.past.states:
            for message in job.past.remarks:
                reporter.note("info", "history", message)
            reporter.note("info", "history", f"The run starts from {learned} steady state(s) of the history.")
        if changes:
            reporter.note("info", "change", f"Changed since the last run: {changes}.")
        for warning in job.warnings:
            reporter.note("warning", "start", warning)
        self._loop.commit()

    def run(self) -> RunResult:
        loop = self._loop
        ending = loop.run(self._between_samples)
        self._report_workers()
        level: Severity = "error" if ending.status in FAILURES else "info"
        loop.reporter.note(level, "end", f"{ending.status}: {ending.message}")
        loop.commit()
        return self._result(ending)

    def close(self) -> None:
        """A reload may have put another connector in place of the job's."""
        self._loop.link.use_writer(None)
        if self._loop.link.connector is not self._job.connector:
            self._loop.link.connector.close()

    def _resume_last_cycle(self) -> None:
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
        self._report_workers()
        self._requests.handle_pending()
        if wall.monotonic() >= self._certificates_seen + _SECONDS_BETWEEN_CERTIFICATE_CHECKS:
            self._check_certificates()

    def _report_workers(self) -> None:
        while (pool := self._job.pool) and not pool.warnings.empty():
            self._loop.reporter.note("warning", "workers", pool.warnings.get())

    def _check_certificates(self) -> None:
        """One that expires in mid-run would otherwise show only when the link next fails to open."""
        self._certificates_seen, application = wall.monotonic(), self._loop.assembly.application
        alarms = [
            AlarmCondition(text, text, f"connector.{key} is in order again.")
            for key, text in link_expiries(application).items()
        ]
        self._loop.reporter.update({"certificate": alarms})

    def _result(self, ending: Ending) -> RunResult:
        job, loop, journal = self._job, self._loop, self._reader
        application, is_steady = loop.assembly.application, loop.assembly.steady_layer is not None
        # The simulator works out the objective with the prices that it was built with.
        is_revised = moves_the_optimum(job.first_application.tables, application.tables)
        truth = job.simulator.truth() if job.simulator and is_steady and not is_revised else {}
        first, last = journal.steady_cycles() or (None, None)
        limits = last.constraints if last else unknown_statuses(application.model)
        advised = loop.rule.latest if application.file.batches else last
        parameters, states = application.model.parameters, journal.latest_states()
        estimates = {n: found for n, found in journal.latest_estimates().items() if parameters[n].estimate}
        changes = list(journal.changes())
        start = first
        # A plan may have moved the plant before it was first seen at rest.
        if changes and application.uses_mhe and (not first or changes[0][0].time < first.time):
            start = changes[0][0]
        is_comparable = start is first or not is_steady
        return RunResult(
            status=ending.status,
            message=ending.message,
            method=loop.assembly.method_name,
            mode=application.mode,
            actual_mode=loop.supervisor.mode_status.mode,
            objective=last.objective if last else None,
            setpoints=loop.setpoints or (last.setpoints if last else {}),
            start_objective=first.objective if first and is_comparable else None,
            start_setpoints=start.setpoints if start else _first_read(journal, loop.setpoints),
            true_objective=truth.get(TRUE_OBJECTIVE),
            setpoint_changes=len(changes),
            constraints=of_kind("constraint", limits),
            bounds=of_kind("bound", limits),
            parameters={name: estimates.get(name, entry).value for name, entry in parameters.items()},
            parameter_std={name: estimate.std for name, estimate in estimates.items()},
            states={name: states[name].value for name in states if name in application.model.states},
            batches=[_batch(cycle, cycle.batch) for cycle in journal.batches() if cycle.batch],
            prices=[Price(**price._asdict()) for price in journal.latest_prices()],
            coordination_rounds=journal.coordination_rounds(),
            advice=advised.proposal if advised and advised.proposal and advised.mode == "advisory" else None,
            moves=[_move(cycle, writes) for cycle, writes in changes],
            alarms=[
                Alarm(kind=kind, message=alarm.raised)
                for kind, standing_alarms in loop.reporter.alarms.items()
                for alarm in standing_alarms.values()
            ],
            elapsed=loop.time.elapsed,
            journal=None if job.path is None else str(job.path),
            warnings=self._handover.warnings,
        )


def _move(cycle: Cycle, writes: dict[str, Write]) -> Move:
    time = next(iter(writes.values())).time
    setpoints = cycle.setpoints | {name: write.value for name, write in writes.items()}
    return Move(time=time, setpoints=setpoints, reason=cycle.reason, probe=cycle.action == "probe")


def _batch(cycle: Cycle, mark: BatchMark) -> Batch:
    number, start, is_trial = mark
    limits = of_kind("constraint", cycle.constraints)
    return Batch(number=number, start=start, objective=cycle.objective, constraints=limits, probe=is_trial)


def _first_read(journal: JournalReader, last: dict[str, float]) -> dict[str, float]:
    first = next(journal.samples(after=0), None)
    readings = first.readings if first else {}
    return last | {name: readings[name].value for name in last if name in readings and readings[name].usable}
