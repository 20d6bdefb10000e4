"""Recompute a recorded run from its readings."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rto.errors import InputError, listed
from rto.journal.reader import JournalReader, Sample
from rto.journal.schema import reading
from rto.journal.times import JournalTimes, TimeLike
from rto.journal.writer import library_versions
from rto.model.application import ApplicationLike, Compiled, compiled
from rto.records.checkpoint import Checkpoint
from rto.records.cycle import Cycle
from rto.records.move import Write
from rto.records.results import Decision, DecisionPair, Difference, ReplayResult
from rto.records.run import Run
from rto.runtime.assembly import Assembly, assemble
from rto.runtime.resume import application_of, connected_as_in, supervisor_at
from rto.runtime.revision import structural_changes
from rto.solve.deadline import Deadline
from rto.supervisor.supervisor import Approval, Supervisor
from rto.version import __version__

TOLERANCE = 1e-6  # on one machine a replay is exact, and this allows for another's rounding
_RELATIVE_TOLERANCE = 1e-3  # as a share of `tolerance`. A solver magnifies rounding, an average does not
_SECONDS_ALLOWED = 3600.0
_WHAT_IF_WARNING = (
    "The readings are those of the recorded moves. What the plant would have done after another move is not "
    "known, so each replayed decision is only what that choice would have made of the plant as it was."
)

Value = float | str | None
Fields = Mapping[str, Value]
Scales = dict[str, float]


def replay(
    journal: str | Path,
    *,
    application: ApplicationLike | None = None,
    method: str | None = None,
    start: TimeLike | None = None,
    end: TimeLike | None = None,
    tolerance: float = TOLERANCE,
) -> ReplayResult:
    """Make every decision again from the recorded readings, and compare those from `start` to `end`.

    It stops at the first that differs. With another `application` or `method` it goes on, and lists them all.
    """
    other = None if application is None else compiled(application)
    return Replay(Path(journal), other, method, start, end, tolerance).run(ReplayWatcher())


class ReplayWatcher:
    """Is told how a replay is going. This one does nothing with it."""

    def sampled(self, time: float, share: float, is_in_range: bool) -> None:
        """Before each sample. `share` is how much of the journal has been replayed, from 0 to 1."""

    def decided(self, recorded: Cycle | None, replayed: Cycle | None, differs: bool) -> None:
        """After each cycle in the range. A side that decided nothing is None."""


@dataclass(frozen=True)
class Replay:
    """The arguments of `replay`. `tolerance` is the share of its scale by which a result may differ."""

    path: Path
    application: Compiled | None
    method: str | None
    start: TimeLike | None
    end: TimeLike | None
    tolerance: float

    def __post_init__(self) -> None:
        if not 0 <= (given := self.tolerance) < 1:
            raise InputError(f"tolerance: {given:g} is not a share of a scale. Give one such as 1e-4.")

    def run(self, watcher: ReplayWatcher) -> ReplayResult:
        with reading(self.path) as connection:
            return _Replayer(self, JournalReader(connection), watcher).run()


class _Replayer:
    """What was learned before the range counts within it, so it always starts from the beginning."""

    def __init__(self, job: Replay, journal: JournalReader, watcher: ReplayWatcher) -> None:
        self._job, self._journal, self._watcher = job, journal, watcher
        self._is_what_if = job.application is not None or job.method is not None
        self._runs, self._anchor = journal.runs(), journal.anchor()
        self._start = self._anchor.sample if self._anchor else 0
        self._unreplayed = journal.cycle_numbers(after=self._start)
        self._from_time, self._to_time = JournalTimes(job.path, journal).between(job.start, job.end)
        self._decisions, self._warnings = 0, list[str]()
        self._first: Difference | None = None
        self._pairs: list[DecisionPair] = []

    def run(self) -> ReplayResult:
        self._replay_samples()
        if self._first is None:
            self._check_unreplayed()
        if self._first and (others := {run.version for run in self._runs.values()} - {__version__}):
            self._warnings.append(
                f"{self._job.path}: another version wrote this journal: plant-rto {listed(sorted(others))}. "
                f"This is {__version__}, whose methods may decide differently. "
                "To check the record itself, replay it with the version that wrote it."
            )
        if self._is_what_if and self._pairs:
            self._warnings.append(_WHAT_IF_WARNING)
        return ReplayResult(
            identical=self._first is None,
            decisions=self._decisions,
            first_difference=self._first,
            differences=self._pairs,
            tolerance=self._job.tolerance,
            warnings=list(dict.fromkeys(self._warnings)),
        )

    def _check_unreplayed(self) -> None:
        """A recorded cycle in the range that no sample led to is a difference."""
        for number in self._unreplayed.values():
            cycle = self._journal.cycle(number)
            if self._from_time <= cycle.time <= self._to_time:
                self._differs(number, cycle.time, "action", cycle.action, None)
                return

    def _differs(self, cycle: int | None, time: float, field: str, old: Value, new: Value) -> None:
        if self._first is None:
            self._first = Difference(cycle=cycle, time=time, field=field, recorded=old, replayed=new)

    def _replay_samples(self) -> None:
        runs, current = self._supervisors(), 0
        count = self._journal.last_sample().sample - self._start
        for sample in self._journal.samples(after=self._start):
            if sample.run not in self._runs or sample.time > self._to_time:
                return
            while current < sample.run:
                current, supervisor, assembly = next(runs)
                tags, scales = assembly.application.tag_names, _scales_of(assembly)
            if missing := [name for name in tags if name not in sample.readings]:
                self._differs(None, sample.time, f"readings.{missing[0]}", None, "a reading")
                return
            share = (sample.number - self._start) / count
            self._watcher.sampled(sample.time, share, sample.time >= self._from_time)
            self._compare(sample, supervisor, scales, assembly.timing.expiry)
            if self._first and not self._is_what_if:
                return

    def _supervisors(self) -> Iterator[tuple[int, Supervisor, Assembly]]:
        """For each run in turn, one that has taken over from the last."""
        anchor, last = self._anchor, None
        for number, run in self._runs.items():
            if anchor and number < anchor.run:
                continue
            self._check_library_versions(number)
            if last is None:
                assembly = self._assembly(run)
                if anchor:
                    supervisor = self._resumed(anchor, assembly)
                else:
                    supervisor = assembly.supervisor(run.move_limit)
                    supervisor.learn_from(self._journal.warm_start())
            else:
                was = assembly.application
                assembly = assembly if run.is_like(last) else self._assembly(run)
                supervisor = assembly.take_over(supervisor, was, run.move_limit, run.orders)
            last, supervisor.is_a_shadow = run, True
            yield number, supervisor, assembly

    def _assembly(self, run: Run) -> Assembly:
        recorded, other = application_of(run), self._job.application
        if other is None:
            return assemble(recorded, self._job.method or run.method)
        other = connected_as_in(run, other)
        if missing := [name for name in other.tag_names if name not in recorded.tag_names]:
            remedy = "Replay it with an application that reads the same tags."
            raise InputError(f"{self._job.path}: it has no readings of {listed(missing)}. {remedy}")
        if recorded.capabilities.is_recorded:  # a back-test sets these by the file
            given = {table: run.application[table] for table in ("connector", "schedule")}
            other = other.with_keys(other.origins.main, **given)
        unchanged = other.file.optimizer.method == recorded.file.optimizer.method
        return assemble(other, self._job.method or (run.method if unchanged else None))

    def _resumed(self, anchor: Checkpoint, assembly: Assembly) -> Supervisor:
        run = self._runs[anchor.run]
        recorded = assemble(application_of(run), run.method)
        pruned = f"{self._job.path}: journal.keep_samples has removed its first readings"
        if assembly.method_name != run.method or structural_changes(
            recorded.application, assembly.application
        ):
            remedy = "Replay it with the same method, variables and equations."
            raise InputError(f"{pruned}, so a replay starts from what the run had learned. {remedy}")
        self._warnings.append(f"{pruned}, so only the decisions since then are replayed.")
        supervisor = supervisor_at(anchor, recorded, self._journal)
        return assembly.take_over(supervisor, recorded.application, run.move_limit, run.orders)

    def _check_library_versions(self, run: int) -> None:
        now = library_versions()
        if changed := [
            f"{name} {version} (now {now.get(name)})"
            for name, version in self._journal.versions(run).items()
            if version != now.get(name) and name != "plant-rto"
        ]:
            self._warnings.append(
                f"{self._job.path}: it was recorded with {listed(changed)}. Other versions may round "
                f"differently, which the tolerance of {self._job.tolerance:g} allows for up to a point."
            )

    def _compare(self, sample: Sample, supervisor: Supervisor, scales: Scales, expiry: float) -> None:
        number, tolerance = self._unreplayed.pop(sample.number, None), self._job.tolerance
        recorded = None if number is None else self._journal.cycle(number)
        # Lateness, approvals and what became of the writes are not computed, so they come from the record.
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
        before = dict(_fields_of(recorded)) | {f"writes.{name}": w.value for name, w in writes.items()}
        after = dict(_fields_of(replayed)) | {f"writes.{name}": value for name, value in wanted.items()}
        fields = list(_differing(before, after, scales, tolerance))
        writes_differ = any(field.startswith("writes.") for field in fields)
        _impose_writes(supervisor, recorded, writes, wanted if writes_differ else None)
        if sample.time < self._from_time:
            return
        self._decisions += 1
        if fields:
            self._differs(number, sample.time, fields[0], before.get(fields[0]), after.get(fields[0]))
        has_move = any(cycle and cycle.proposal for cycle in (recorded, replayed))
        move_differs = has_move and any(f == "action" or f.startswith("proposal.") for f in fields)
        if move_differs:
            old, new = _decision(recorded), _decision(replayed)
            self._pairs.append(DecisionPair(cycle=number, time=sample.time, recorded=old, replayed=new))
        self._watcher.decided(recorded, replayed, move_differs)


def _impose_writes(
    supervisor: Supervisor, recorded: Cycle | None, writes: dict[str, Write], unsent: dict[str, float] | None
) -> None:
    """The plant had the recorded writes. The supervisor's own are `unsent`, if they were others."""
    if recorded is not None and writes:
        present = recorded.setpoints | recorded.proposal
        if present.keys() >= set(names := supervisor.space.names):
            supervisor.expect(recorded.time, np.array([present[name] for name in names]), writes)
    time = max((write.time for write in writes.values()), default=-math.inf)
    if unsent:
        supervisor.withdraw()
        cancelled = {name: Write(time, value, None, "cancelled") for name, value in unsent.items()}
        supervisor.writes.last_writes = cancelled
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


def _differing(before: Fields, after: Fields, scales: Scales, tolerance: float) -> Iterator[str]:
    relative = _RELATIVE_TOLERANCE * tolerance
    for field in {**before, **after}:
        first, second = before.get(field), after.get(field)
        if isinstance(first, float) and isinstance(second, float):
            scale = scales.get(field, scales.get(field.rpartition(".")[0], 1e-6))
            if not math.isclose(first, second, rel_tol=relative, abs_tol=tolerance * scale):
                yield field
        elif first != second:
            yield field


def _fields_of(cycle: Cycle | None) -> Iterator[tuple[str, Value]]:
    """A cycle's content, decisions first. The reason is left out, since its wording may improve."""
    yield "action", cycle.action if cycle else None
    if cycle is None:
        return
    yield from (("status", cycle.status), ("mode", cycle.mode), ("held", listed(cycle.held)))
    for table in ("proposal", "setpoints"):
        yield from ((f"{table}.{name}", value) for name, value in getattr(cycle, table).items())
    for table in ("measurements", "reconciled", "constraints", "estimates", "states"):
        for name, record in getattr(cycle, table).items():
            yield from ((f"{table}.{name}.{key}", value) for key, value in record._asdict().items())
    counts = Counter[str]()
    for piece in cycle.plan:
        counts[piece.name] += 1
        yield f"plan.{piece.name}.{counts[piece.name]}", piece.value
        yield f"plan_times.{piece.name}.{counts[piece.name]}", piece.end - cycle.time
    yield "batch", cycle.batch and str(cycle.batch.number)
    for each in cycle.coordination.prices if cycle.coordination else ():
        yield f"prices.{each.name}.{each.buyer}", each.price
    yield from (("objective", cycle.objective), ("predicted_gain", cycle.predicted_gain))
    yield "readings.checksum", str(cycle.checksum)


def _scales_of(assembly: Assembly) -> Scales:
    """The scale of each field that comes from a solver."""
    space = assembly.space
    sizes: Scales = {}
    for name, scale in zip(space.names, space.scale, strict=True):
        sizes |= dict.fromkeys([f"proposal.{name}", f"writes.{name}", f"plan.{name}"], scale)
    if assembly.steady_layer is not None:
        model, scales = assembly.application.model, assembly.steady_layer.steady.scales
        sizes["predicted_gain"] = scales.cost
        for name, scale in zip(space.names, space.scale, strict=True):
            sizes |= {f"constraints.{name}.{side}.multiplier": scales.cost / scale for side in ("min", "max")}
        for limit, scale in zip(model.limits, scales.limits, strict=True):
            sizes[f"constraints.{limit.name}.multiplier"] = scales.cost / scale
        for name, scale in zip(model.variable_names, scales.variables, strict=True):
            sizes[f"prices.{name}"] = scales.cost / scale
    return sizes
