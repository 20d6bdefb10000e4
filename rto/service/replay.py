"""Recompute a recorded run from its readings."""

import json
import math
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path

from rto.errors import InputError, listed
from rto.journal.reader import JournalReader
from rto.journal.records import Checkpoint, Cycle, Run, Sample
from rto.journal.schema import open_for_reading, reporting_failures
from rto.journal.writer import library_versions
from rto.model.application import ApplicationLike, Compiled, compiled
from rto.service.assembly import Assembly, assemble
from rto.service.results import Difference, ReplayResult
from rto.service.resume import application_of, supervisor_at
from rto.service.revision import structural_changes
from rto.solve.deadline import Deadline
from rto.supervisor.supervisor import Supervisor

_TOLERANCE = 1e-9  # relative: on one machine a replay is exact, and this allows for another's rounding
_SOLVED_TOLERANCE = 1e-6  # of their scale, for the answers of a search, which magnifies that rounding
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
        replayer = _Replayer(path, JournalReader(connection), application, method)
        difference = replayer.first_difference(on_progress)
    return ReplayResult(
        identical=difference is None,
        decisions=replayer.decisions,
        first_difference=difference,
        warnings=list(dict.fromkeys(replayer.warnings)),
    )


class _Replayer:
    def __init__(
        self, path: Path, journal: JournalReader, other: Compiled | None, method: str | None
    ) -> None:
        self.decisions = 0
        self.warnings: list[str] = []
        self._path = path
        self._journal = journal
        self._other = other
        self._method = method
        self._runs = journal.runs()
        self._anchor = journal.anchor()
        self._start = self._anchor.sample if self._anchor else 0
        self._unreplayed = journal.cycle_numbers(after=self._start)

    def first_difference(self, on_progress: Callable[[float], None]) -> Difference | None:
        runs, current = self._supervisors(), 0
        count = self._journal.last_sample().sample - self._start
        for sample in self._journal.samples(after=self._start):
            if sample.run not in self._runs:
                break
            while current < sample.run:
                current, supervisor, optimiser = next(runs)
                tags, slack = optimiser.application.tag_names, _slack(optimiser)
            if missing := [name for name in tags if name not in sample.readings]:
                field = f"readings.{missing[0]}"
                return Difference(
                    cycle=None, time=sample.time, field=field, recorded=None, replayed="a reading"
                )
            decisions = self.decisions
            if difference := self._compare(sample, supervisor, slack):
                return difference
            if self.decisions > decisions:
                on_progress((sample.number - self._start) / count)
        for number in self._unreplayed.values():
            cycle = self._journal.cycle(number)
            return Difference(
                cycle=number, time=cycle.time, field="action", recorded=cycle.action, replayed=None
            )
        return None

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
                supervisor = self._from(anchor, optimiser) if anchor else optimiser.supervisor(run.move_limit)
            else:
                last_run, predecessor, supervisor = last
                is_same = json.dumps(last_run.application) == json.dumps(run.application)
                optimiser = predecessor if is_same else self._optimiser(run)
                supervisor = optimiser.take_over(supervisor, predecessor.application, run.move_limit)
            last = run, optimiser, supervisor
            yield number, supervisor, optimiser

    def _optimiser(self, run: Run) -> Assembly:
        recorded, other = application_of(run), self._other
        if other is None:
            return assemble(recorded, self._method or run.method)
        if missing := [name for name in other.tag_names if name not in recorded.tag_names]:
            raise InputError(
                f"{self._path}: it has no readings of {listed(missing)}. "
                "Replay it with an application that reads the same tags."
            )
        if run.connector == "custom":
            other = other.on_custom_connector()
        unchanged = other.file.optimizer.method == recorded.file.optimizer.method
        return assemble(other, self._method or (run.method if unchanged else None))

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
        self.warnings.append(
            f"{self._path}: journal.keep_samples has removed its first readings, "
            "so only the decisions since then are replayed."
        )
        supervisor = supervisor_at(anchor, recorded, self._journal)
        return optimiser.take_over(supervisor, recorded.application, run.move_limit)

    def _note_versions(self, run: int) -> None:
        if (versions := self._journal.versions(run)) != library_versions():
            made_with = listed(f"{name} {version}" for name, version in versions.items())
            self.warnings.append(
                f"{self._path}: it was recorded with {made_with}. Other versions may round differently."
            )

    def _compare(self, sample: Sample, supervisor: Supervisor, slack: dict[str, float]) -> Difference | None:
        number = self._unreplayed.pop(sample.number, None)
        recorded = None if number is None else self._journal.cycle(number)
        # Lateness and what became of the writes are facts about the day, so they come from the record.
        seconds = 0.0 if recorded is not None and recorded.status == "late" else _SECONDS_ALLOWED
        replayed = supervisor.observe(sample.time, sample.readings, lambda: Deadline(seconds))
        if recorded is None and replayed is None:
            return None
        self.decisions += 1
        before, after = dict(_fields(recorded)), dict(_fields(replayed))
        if number is not None and replayed is not None:
            if writes := self._journal.writes(number):
                supervisor.last_writes = writes
            before |= {f"writes.{name}": write.value for name, write in writes.items()}
            after |= {f"writes.{name}": value for name, value in supervisor.to_write(replayed).items()}
        for field in before | after:
            if not _same(
                before.get(field),
                after.get(field),
                slack.get(field, slack.get(field.rpartition(".")[0], 1e-12)),
            ):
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


def _slack(optimiser: Assembly) -> dict[str, float]:
    space = optimiser.space
    sizes: dict[str, float] = {}
    for name, scale in zip(space.names, space.scale, strict=True):
        sizes |= dict.fromkeys([f"proposal.{name}", f"writes.{name}", f"plan.{name}"], scale)
    if optimiser.steady_layer is not None:
        model, scales = optimiser.application.model, optimiser.steady_layer.steady.scales
        sizes["predicted_gain"] = scales.cost
        for name, scale in zip(space.names, space.scale, strict=True):
            sizes |= {f"constraints.{name}.{side}.multiplier": scales.cost / scale for side in ("min", "max")}
        for limit, scale in zip(model.limits, scales.limits, strict=True):
            sizes[f"constraints.{limit.name}.multiplier"] = scales.cost / scale
        for name, scale in zip(model.variable_names, scales.variables, strict=True):
            sizes[f"prices.{name}"] = scales.cost / scale
    return {field: _SOLVED_TOLERANCE * size for field, size in sizes.items()}


def _same(first: object, second: object, slack: float) -> bool:
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=_TOLERANCE, abs_tol=slack)
    return first == second
