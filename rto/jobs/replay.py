"""Recompute a recorded run from its readings."""

import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rto.errors import InputError, listed
from rto.jobs.cycle_fields import differing, fields_of, scales_of
from rto.journal.moments import JournalTimes, Moment
from rto.journal.reader import JournalReader, Sample
from rto.journal.schema import open_for_reading, reporting_failures
from rto.journal.writer import library_versions
from rto.model.application import ApplicationLike, Compiled, compiled
from rto.records.checkpoint import Checkpoint
from rto.records.cycle import Cycle
from rto.records.move import Write
from rto.records.results import Decision, Difference, Parting, ReplayResult
from rto.records.run import Run
from rto.runtime.assembly import Assembly, assemble
from rto.runtime.resume import application_of, connected_as_in, supervisor_at
from rto.runtime.revision import structural_changes
from rto.solve.deadline import Deadline
from rto.supervisor.supervisor import Approval, Supervisor
from rto.version import __version__

TOLERANCE = 1e-6  # on one machine a replay is exact, and this allows for another's rounding
_SECONDS_ALLOWED = 3600.0
_UNKNOWN = (
    "The readings are those of the recorded moves. What the plant would have done after another move is not "
    "known, so each replayed decision is only what that choice would have made of the plant as it was."
)


def replay(
    journal: str | Path,
    *,
    application: ApplicationLike | None = None,
    method: str | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
    tolerance: float = TOLERANCE,
) -> ReplayResult:
    """Make every decision again from the recorded readings, and compare those from `start` to `end`.

    It stops at the first that differs. With another `application` or `method` it goes on, and lists them all.
    """
    other = None if application is None else compiled(application)
    return replay_journal(Path(journal), other, method, Scope(start, end, tolerance), Audience())


@dataclass(frozen=True)
class Scope:
    start: Moment | None
    end: Moment | None
    tolerance: float

    def __post_init__(self) -> None:
        if not 0 <= self.tolerance < 1:
            raise InputError(
                f"tolerance: {self.tolerance:g} is not a share of a scale. Give one such as 1e-4."
            )


class Audience:
    """Is told how a replay is going. This one does nothing with it."""

    def sampled(self, time: float, share: float, is_in_range: bool) -> None:
        pass

    def decided(self, recorded: Cycle | None, replayed: Cycle | None, differs: bool) -> None:
        """Within the range."""


def replay_journal(
    path: Path, application: Compiled | None, method: str | None, scope: Scope, audience: Audience
) -> ReplayResult:
    with closing(open_for_reading(path)) as connection, reporting_failures(path):
        return _Replayer(path, JournalReader(connection), application, method, scope, audience).run()


class _Replayer:
    """What was learned before the range counts within it, so it always starts from the beginning."""

    def __init__(
        self,
        path: Path,
        journal: JournalReader,
        other: Compiled | None,
        method: str | None,
        scope: Scope,
        audience: Audience,
    ) -> None:
        self._path, self._journal, self._other, self._method = path, journal, other, method
        self._scope, self._audience = scope, audience
        self._is_what_if = other is not None or method is not None
        self._runs, self._anchor = journal.runs(), journal.anchor()
        self._start = self._anchor.sample if self._anchor else 0
        self._unreplayed = journal.cycle_numbers(after=self._start)
        self._from_time, self._to_time = JournalTimes(path, journal).between(scope.start, scope.end)
        self._decisions, self._warnings = 0, list[str]()
        self._first: Difference | None = None
        self._partings: list[Parting] = []

    def run(self) -> ReplayResult:
        self._follow()
        first = self._first or self._left_over()
        if first and (others := {run.version for run in self._runs.values()} - {__version__}):
            self._warnings.append(
                f"{self._path}: another version wrote this journal: plant-rto {listed(sorted(others))}. "
                f"This is {__version__}, whose methods may decide differently. "
                "To check the record itself, replay it with the version that wrote it."
            )
        return ReplayResult(
            identical=first is None,
            decisions=self._decisions,
            first_difference=first,
            differences=self._partings,
            tolerance=self._scope.tolerance,
            warnings=list(dict.fromkeys(self._warnings))
            + [_UNKNOWN] * (self._is_what_if and bool(self._partings)),
        )

    def _left_over(self) -> Difference | None:
        """A recorded cycle in the range that no sample led to."""
        for number in self._unreplayed.values():
            cycle = self._journal.cycle(number)
            if self._from_time <= cycle.time <= self._to_time:
                return Difference(
                    cycle=number, time=cycle.time, field="action", recorded=cycle.action, replayed=None
                )
        return None

    def _follow(self) -> None:
        runs, current = self._supervisors(), 0
        count = self._journal.last_sample().sample - self._start
        for sample in self._journal.samples(after=self._start):
            if sample.run not in self._runs or sample.time > self._to_time:
                return
            while current < sample.run:
                current, supervisor, optimiser = next(runs)
                tags, scales = optimiser.application.tag_names, scales_of(optimiser)
            if missing := [name for name in tags if name not in sample.readings]:
                field = f"readings.{missing[0]}"
                self._first = self._first or Difference(
                    cycle=None, time=sample.time, field=field, recorded=None, replayed="a reading"
                )
                return
            self._audience.sampled(
                sample.time, (sample.number - self._start) / count, sample.time >= self._from_time
            )
            self._compare(sample, supervisor, scales, optimiser.timing.expiry)
            if self._first and not self._is_what_if:
                return

    def _supervisors(self) -> Iterator[tuple[int, Supervisor, Assembly]]:
        """For each run in turn, one that has taken over from the last."""
        anchor = self._anchor
        last: tuple[Run, Assembly, Supervisor] | None = None
        for number, run in self._runs.items():
            if anchor and number < anchor.run:
                continue
            self._note_versions(number)
            if last is None:
                optimiser = self._optimiser(run)
                supervisor = self._from(anchor, optimiser) if anchor else self._fresh(run, optimiser)
            else:
                last_run, predecessor, supervisor = last
                optimiser = predecessor if run.is_like(last_run) else self._optimiser(run)
                supervisor = optimiser.take_over(
                    supervisor, predecessor.application, run.move_limit, run.orders
                )
            last, supervisor.is_a_shadow = (run, optimiser, supervisor), True
            yield number, supervisor, optimiser

    def _optimiser(self, run: Run) -> Assembly:
        recorded, other = application_of(run), self._other
        if other is None:
            return assemble(recorded, self._method or run.method)
        other = connected_as_in(run, other)
        if missing := [name for name in other.tag_names if name not in recorded.tag_names]:
            raise InputError(
                f"{self._path}: it has no readings of {listed(missing)}. "
                "Replay it with an application that reads the same tags."
            )
        if recorded.capabilities.is_recorded:  # a back-test sets these by the file
            given = {table: run.application[table] for table in ("connector", "schedule")}
            other = other.with_keys(other.origins.main, **given)
        unchanged = other.file.optimizer.method == recorded.file.optimizer.method
        return assemble(other, self._method or (run.method if unchanged else None))

    def _fresh(self, run: Run, optimiser: Assembly) -> Supervisor:
        supervisor = optimiser.supervisor(run.move_limit)
        supervisor.learn_from(self._journal.past())
        return supervisor

    def _from(self, anchor: Checkpoint, optimiser: Assembly) -> Supervisor:
        run = self._runs[anchor.run]
        recorded = assemble(application_of(run), run.method)
        if optimiser.method_name != run.method or structural_changes(
            recorded.application, optimiser.application
        ):
            raise InputError(
                f"{self._path}: journal.keep_samples has removed its first readings, so a replay starts from "
                "what the run had learned. Replay it with the same method, variables and equations."
            )
        self._warnings.append(
            f"{self._path}: journal.keep_samples has removed its first readings, "
            "so only the decisions since then are replayed."
        )
        supervisor = supervisor_at(anchor, recorded, self._journal)
        return optimiser.take_over(supervisor, recorded.application, run.move_limit, run.orders)

    def _note_versions(self, run: int) -> None:
        now = library_versions()
        if changed := [
            f"{name} {version} (now {now.get(name)})"
            for name, version in self._journal.versions(run).items()
            if version != now.get(name) and name != "plant-rto"
        ]:
            self._warnings.append(
                f"{self._path}: it was recorded with {listed(changed)}. Other versions may round "
                f"differently, which the tolerance of {self._scope.tolerance:g} allows for up to a point."
            )

    def _compare(
        self, sample: Sample, supervisor: Supervisor, scales: dict[str, float], expiry: float
    ) -> None:
        number, tolerance = self._unreplayed.pop(sample.number, None), self._scope.tolerance
        recorded = None if number is None else self._journal.cycle(number)
        # Lateness, approvals and what became of the writes are facts about the day, so they are given.
        seconds = 0.0 if recorded is not None and recorded.status == "late" else _SECONDS_ALLOWED
        if recorded is not None and recorded.approves is not None:
            advice = self._journal.cycle(recorded.approves)
            if list(advice.setpoints) == supervisor.space.names:
                supervisor.approval = Approval(recorded.approves, advice, advice.time + expiry)
        replayed = supervisor.observe(sample.time, sample.readings, lambda: Deadline(seconds))
        if recorded is None and replayed is None:
            return
        writes = {} if number is None else self._journal.writes(number)
        wanted = {} if replayed is None else supervisor.to_write(replayed)
        before = dict(fields_of(recorded)) | {f"writes.{name}": write.value for name, write in writes.items()}
        after = dict(fields_of(replayed)) | {f"writes.{name}": value for name, value in wanted.items()}
        fields = list(differing(before, after, scales, tolerance))
        _tell(supervisor, recorded, writes, wanted if any(f.startswith("writes.") for f in fields) else None)
        if sample.time < self._from_time:
            return
        self._decisions += 1
        if fields and self._first is None:
            self._first = Difference(
                cycle=number,
                time=sample.time,
                field=fields[0],
                recorded=before.get(fields[0]),
                replayed=after.get(fields[0]),
            )
        acts = any(cycle and cycle.proposal for cycle in (recorded, replayed))
        if parts := acts and any(field == "action" or field.startswith("proposal.") for field in fields):
            self._partings.append(
                Parting(
                    cycle=number, time=sample.time, recorded=_decision(recorded), replayed=_decision(replayed)
                )
            )
        self._audience.decided(recorded, replayed, parts)


def _tell(
    supervisor: Supervisor, recorded: Cycle | None, writes: dict[str, Write], unsent: dict[str, float] | None
) -> None:
    """The plant had the recorded writes. The supervisor's own are `unsent`, if they were others."""
    if recorded is not None and writes:
        present = recorded.setpoints | recorded.proposal
        if present.keys() >= set(supervisor.space.names):
            supervisor.expect(
                recorded.time, np.array([present[name] for name in supervisor.space.names]), writes
            )
    time = max((write.time for write in writes.values()), default=-math.inf)
    if unsent:
        supervisor.withdraw()
        supervisor.writes.last_writes = {
            name: Write(time, value, None, "cancelled") for name, value in unsent.items()
        }
    elif writes and unsent is None:
        supervisor.writes.last_writes = writes


def _decision(cycle: Cycle | None) -> Decision | None:
    if cycle is None:
        return None
    return Decision(
        action=cycle.action,
        setpoints=cycle.proposal,
        predicted_gain=cycle.predicted_gain,
        reason=cycle.full_reason,
    )
