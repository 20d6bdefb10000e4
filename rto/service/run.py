"""Run an application against its plant."""

import re
import secrets
from contextlib import closing
from datetime import datetime
from pathlib import Path

import plant_sim
from connectors import Connector, ConnectorError
from rto.errors import InputError, RtoError, excerpt
from rto.journal.reader import JournalReader
from rto.journal.records import Run
from rto.journal.schema import open_for_reading, open_for_writing, reporting_failures
from rto.journal.writer import JournalWriter
from rto.model.application import ApplicationLike, Compiled, compiled
from rto.model.durations import parse_duration
from rto.service.advice import warnings_about
from rto.service.assembly import Optimiser, of_kind
from rto.service.ending import Ending, EndRule
from rto.service.loop import Loop, Watcher
from rto.service.opcua_link import build_opcua
from rto.service.plants import TRUE_OBJECTIVE, build_simulator, checked_seed, last_scheduled_time
from rto.service.results import Move, RunResult
from rto.service.resume import catch_up, require_same_job
from rto.supervisor.limits import unknown_statuses


def run(
    application: ApplicationLike,
    *,
    method: str | None = None,
    seed: int | None = None,
    moves: int | None = None,
    until: float | str | None = None,
    journal: str | Path | None = None,
    connector: Connector | None = None,
) -> RunResult:
    """Drive the plant to its optimum.

    A simulation ends at convergence, unless `moves` or `until` is given. A real plant is
    followed until one of those limits. An existing `journal` is resumed, and the limits then count
    from its beginning. Without one, a simulation leaves no file and a real plant's record goes to `runs/`.

    `connector` replaces the application's own. It counts as a real plant, so nothing is written
    to it unless the application says `mode = "closed-loop"`.
    """
    job = Job(
        compiled(application),
        method,
        seed,
        moves,
        until,
        None if journal is None else Path(journal),
        connector,
    )
    return job.run(Watcher())


def new_journal_path(application: Compiled) -> Path:
    name = re.sub(r"\W+", "-", application.name.lower()).strip("-")[:60] or "run"
    # The random part keeps apart two runs that start in the same second.
    return Path("runs", f"{name}-{datetime.now():%Y%m%d-%H%M%S}-{secrets.token_hex(2)}.sqlite")


class Job:
    """A run that has passed every check that needs no plant."""

    def __init__(
        self,
        application: Compiled,
        method: str | None,
        seed: int | None,
        moves: int | None,
        until: float | str | None,
        journal: Path | None,
        connector: Connector | None = None,
    ) -> None:
        self.application = application = (
            application if connector is None else application.on_custom_connector()
        )
        self.path = (
            new_journal_path(application) if journal is None and not application.simulated else journal
        )
        if moves is not None and not 0 <= moves < 2**63:
            raise InputError(f"moves: {moves} cannot be a count of moves. Give zero or more.")
        try:
            seconds = None if until is None else parse_duration(until)
        except ValueError as error:
            raise InputError(f'until: "{excerpt(str(until))}" {error}') from None
        earlier = self._earlier_run()
        self.resumed = earlier is not None
        # A resumed run keeps its method, whatever `auto` would pick today.
        if earlier and (method or application.file.optimizer.method) == "auto":
            method = earlier.method
        self.optimiser = Optimiser(application, method)
        seed = checked_seed(seed if seed is not None else earlier.seed if earlier else 0)
        self._record = Run(
            dict(application.tables),
            application.origins.main,
            self.optimiser.method_name,
            application.mode,
            application.connector_kind,
            seed,
            moves,
        )
        if earlier:
            require_same_job(earlier, self._record, application, self.path)
        self._simulator = build_simulator(application, seed) if application.simulated else None
        self._connector = connector or self._simulator or build_opcua(application)
        last_event = last_scheduled_time(application) if application.simulated else None
        self._rule = EndRule(moves, seconds, last_event, len(application.model.setpoints))
        self.warnings = warnings_about(application, self.optimiser)

    def run(self, watcher: Watcher) -> RunResult:
        """Raises RtoError if the plant cannot be reached at the start, or the journal fails."""
        try:
            with (
                self._connector,
                closing(open_for_writing(self.path)) as connection,
                reporting_failures(self.path),
            ):
                journal = JournalReader(connection)
                if self._simulator and self.resumed:
                    catch_up(self._simulator, journal)
                loop = Loop(
                    self._connector,
                    self.application.tag_names,
                    self.optimiser.steady.space,
                    self.optimiser.supervisor(self._record, journal.checkpoint()),
                    JournalWriter(connection, self._record),
                    self._rule,
                    watcher,
                    self.optimiser.timing.sample,
                    self.application.file.schedule.deadline,
                    (journal.last_time() or 0.0) if self._simulator else journal.running_time(),
                )
                return self._result(loop.run(self.resumed), loop, journal)
        except ConnectorError as error:
            raise RtoError(str(error)) from error

    def _earlier_run(self) -> Run | None:
        if self.path is None or not self.path.is_file() or self.path.stat().st_size == 0:
            return None
        with closing(open_for_reading(self.path)) as connection, reporting_failures(self.path):
            return next(reversed(JournalReader(connection).runs().values()), None)

    def _result(self, ending: Ending, loop: Loop, journal: JournalReader) -> RunResult:
        first, last = journal.steady_cycles() or (None, None)
        limits = last.constraints if last else unknown_statuses(self.application.model)
        moves = [
            Move(
                time=next(iter(writes.values())).time,
                setpoints=cycle.setpoints
                | {name: w.value for name, w in writes.items() if w.outcome != "refused"},
                reason=cycle.reason,
                probe=cycle.action == "probe",
            )
            for cycle, writes in journal.changes()
        ]
        parameters = {name: entry.value for name, entry in self.application.model.parameters.items()}
        return RunResult(
            status=ending.status,
            message=ending.message,
            method=self._record.method,
            mode=self._record.mode,
            objective=last.objective if last else None,
            setpoints=loop.setpoints
            or (last.proposal if last and last.writes else last.setpoints if last else {}),
            start_objective=first.objective if first else None,
            start_setpoints=first.setpoints if first else loop.setpoints,
            true_objective=_true_objective(self._simulator),
            setpoint_changes=len(moves),
            constraints=of_kind("constraint", limits),
            bounds=of_kind("bound", limits),
            parameters=parameters | journal.latest_estimates(),
            advice=last.proposal if last and last.proposal and self._record.mode == "advisory" else None,
            moves=moves,
            elapsed=loop.elapsed,
            journal=None if self.path is None else str(self.path),
            warnings=self.warnings,
        )


def _true_objective(simulator: plant_sim.Simulator | None) -> float | None:
    return None if simulator is None else simulator.truth()[TRUE_OBJECTIVE]
