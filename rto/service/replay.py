"""Recompute a recorded run from its readings."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path

from rto.errors import InputError, listed
from rto.journal.reader import JournalReader
from rto.journal.records import Cycle, Run, Sample
from rto.journal.schema import open_for_reading, reporting_failures
from rto.journal.writer import library_versions
from rto.model.application import ApplicationLike, Compiled, compiled
from rto.model.files import read_tables
from rto.service.assembly import Optimiser
from rto.service.results import Difference, ReplayResult
from rto.supervisor.supervisor import Supervisor

_TOLERANCE = 1e-9  # relative: on one machine a replay is exact, and this allows for another's rounding
_SECONDS_ALLOWED = 3600.0


def replay(
    journal: str | Path, *, application: ApplicationLike | None = None, method: str | None = None
) -> ReplayResult:
    """Make every decision again from the recorded readings, and stop at the first that differs.

    With another `application` or `method`, that is where the two would have parted.
    """
    return replay_journal(
        Path(journal), None if application is None else compiled(application), method, lambda share: None
    )


def replay_journal(
    path: Path, application: Compiled | None, method: str | None, on_progress: Callable[[float], None]
) -> ReplayResult:
    with closing(open_for_reading(path)) as connection, reporting_failures(path):
        journal = JournalReader(connection)
        replayer = _Replayer(journal, on_progress)
        warnings, checkpoint, difference = [], None, None
        for number, run in journal.runs().items():
            if (versions := journal.versions(number)) != library_versions():
                made_with = listed(f"{name} {version}" for name, version in versions.items())
                warnings.append(
                    f"{path}: it was recorded with {made_with}. Other versions may round differently."
                )
            optimiser, tags = _optimiser(run, application, method, path)
            supervisor = optimiser.supervisor(run, checkpoint)
            if difference := replayer.first_difference(number, supervisor, tags):
                break
            checkpoint = supervisor.decider.checkpoint
        difference = difference or replayer.cycle_without_readings()
    return ReplayResult(
        identical=difference is None,
        decisions=replayer.decisions,
        first_difference=difference,
        warnings=list(dict.fromkeys(warnings)),
    )


def _optimiser(
    run: Run, other: Compiled | None, method: str | None, path: Path
) -> tuple[Optimiser, list[str]]:
    recorded = Compiled(read_tables(run.application, run.source))
    if other is None:
        return Optimiser(recorded, method or run.method), recorded.tag_names
    if missing := [name for name in other.tag_names if name not in recorded.tag_names]:
        raise InputError(
            f"{path}: it has no readings of {listed(missing)}. "
            "Replay it with an application that reads the same tags."
        )
    unchanged = other.file.optimizer.method == recorded.file.optimizer.method
    return Optimiser(other, method or (run.method if unchanged else None)), other.tag_names


class _Replayer:
    def __init__(self, journal: JournalReader, on_progress: Callable[[float], None]) -> None:
        self.decisions = 0
        self._journal = journal
        self._on_progress = on_progress
        self._unreplayed = journal.cycle_numbers()
        self._samples = journal.sample_count()

    def first_difference(self, run: int, supervisor: Supervisor, tags: list[str]) -> Difference | None:
        for sample in self._journal.samples(run):
            if missing := [name for name in tags if name not in sample.readings]:
                return Difference(
                    cycle=None,
                    time=sample.time,
                    field=f"readings.{missing[0]}",
                    recorded=None,
                    replayed="a reading",
                )
            if difference := self._compare(sample, supervisor):
                return difference
        return None

    def cycle_without_readings(self) -> Difference | None:
        for number in self._unreplayed.values():
            cycle = self._journal.cycle(number)
            return Difference(
                cycle=number, time=cycle.time, field="action", recorded=cycle.action, replayed=None
            )
        return None

    def _compare(self, sample: Sample, supervisor: Supervisor) -> Difference | None:
        number = self._unreplayed.pop(sample.number, None)
        recorded = None if number is None else self._journal.cycle(number)
        # Lateness is a fact about the day of the run, so it is taken from the record.
        late = recorded is not None and recorded.status == "late"
        replayed = supervisor.observe(sample.time, sample.readings, 0.0 if late else _SECONDS_ALLOWED)
        if recorded is None and replayed is None:
            return None
        self.decisions += 1
        self._on_progress(sample.number / self._samples)
        before, after = dict(_fields(recorded)), dict(_fields(replayed))
        if number is not None and replayed is not None:
            before |= {f"writes.{name}": write.value for name, write in self._journal.writes(number).items()}
            after |= {f"writes.{name}": value for name, value in supervisor.to_write(replayed).items()}
        for field in before | after:
            if not _same(before.get(field), after.get(field)):
                return Difference(
                    cycle=number,
                    time=sample.time,
                    field=field,
                    recorded=before.get(field),
                    replayed=after.get(field),
                )
        return None


def _fields(cycle: Cycle | None) -> Iterator[tuple[str, float | str | None]]:
    """A cycle's content, decisions first. The reason is left out, since its wording may improve."""
    yield "action", cycle.action if cycle else None
    if cycle is None:
        return
    yield "status", cycle.status
    for table in ("proposal", "setpoints"):
        yield from ((f"{table}.{name}", value) for name, value in getattr(cycle, table).items())
    for table in ("measurements", "constraints"):
        for name, record in getattr(cycle, table).items():
            yield from ((f"{table}.{name}.{key}", value) for key, value in record._asdict().items())
    yield from ((f"estimates.{name}", value) for name, value in cycle.estimates.items())
    yield from (("objective", cycle.objective), ("predicted_gain", cycle.predicted_gain))
    yield "readings.checksum", str(cycle.checksum)


def _same(first: object, second: object) -> bool:
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=_TOLERANCE, abs_tol=1e-12)
    return first == second
