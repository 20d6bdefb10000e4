"""Read historian files for an application."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from connectors.handshake import BATCH
from connectors.history import FileOptions, History, HistoryError, Notes, joined, read_history
from connectors.history.series import sample_times
from rto.errors import InputError, excerpt, listed, raise_mistakes, suggestion
from rto.estimation.offline.trends import InputFiller
from rto.model.application import Compiled
from rto.model.model import Model
from rto.runtime.history.screening import Extent, screened
from rto.runtime.watcher import Progress

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

Experiment = tuple[str, History]  # with the names of its files


def paths_of(data: Paths) -> list[Path]:
    paths = [Path(each) for each in ([data] if isinstance(data, str | os.PathLike) else data)]
    return list(dict.fromkeys(paths))


def with_settings(application: Compiled, settings: Mapping[str, Any] | None) -> Compiled:
    """With those keys of [history] overridden."""
    return application.with_keys("the options", history=settings) if settings else application


class Histories:
    """Historian files, read and screened. Raises InputError.

    Files that overlap in time are one of the `experiments`, as when each holds other tags.
    `remarks` gathers what was assumed and dropped, here and by those who use the data.
    """

    def __init__(self, application: Compiled, model: Model, paths: list[Path], on_progress: Progress) -> None:
        if not paths:
            raise InputError("data: no file is given. Name at least one.")
        self._application, self.model, self.remarks = application, model, Notes()
        self.name = listed(map(str, paths), most=3)
        wanted, files = self._wanted(), []
        options = self._options(wanted)
        with _explained():
            histories = [
                read_history(path, wanted, options, partial(on_progress, f"Reading {path.name}"))
                for path in paths
            ]
        for path, history in zip(paths, histories, strict=True):
            for kind, remarks in vars(self.remarks).items():
                remarks += [f"{path}: {text}" for text in getattr(history, kind)]
            covered = _covered(history, histories)
            files.append((str(path), screened(str(path), history, covered, application, model, self.remarks)))
        self.experiments = list(self._grouped(files))

    @property
    def rows(self) -> int:
        """A row is one time, so that the layouts of one table count alike."""
        total = 0
        for _, history in self.experiments:
            count, read = len(sample_times(history.series.values())), history.rows_read
            total += max(count, read) if read <= count + history.rows_dropped else count
        return total

    @property
    def time_kinds(self) -> set[str]:
        return {history.time_kind for _, history in self.experiments}

    @property
    def filling(self) -> InputFiller:
        settings = self._application.file.history
        return InputFiller(self.model, self._application.forecasts, settings.max_gap, settings.held)

    def require(self, *, every_measurement: bool) -> None:
        """Refuses files that lack a set point or measurements. A missing disturbance is the application's."""
        model = self.model
        for file, history in self.experiments:
            absent = [name for name in model.measurements if name not in history.series]
            is_needed = every_measurement or len(absent) == len(model.measurements)
            missing = [name for name in model.setpoints if name not in history.series] + absent * is_needed
            if missing:
                others = listed(repr(excerpt(column, 40)) for column in history.unmatched)
                others = others and f" It also has {others}."
                message = (
                    f"{file}: it has no data for {listed(missing)}.{others} Name each column under "
                    f"[history.columns], or give --history columns.{missing[0]}=COLUMN."
                )
                raise InputError("\n".join([message, *self.remarks.warnings]))
            unusable = [name for name, own in history.series.items() if np.isnan(own.values).all()]
            are_needed = every_measurement or set(model.measurements) <= {*unusable, *absent}
            if needed := [name for name in unusable if name not in model.measurements or are_needed]:
                message = f"{file}: it has no usable value of {listed(needed)}. Check that column."
                raise InputError("\n".join([message, *self.remarks.dropped]))
            if absent:
                self.remarks.assume(f"{file}: it has no {listed(absent)}, which is left out.")
            for name in (name for name in model.disturbances if name not in history.series):
                entry = model.disturbances[name]
                given = "its forecast" if entry.forecast else f"{entry.value:g} throughout"
                self.remarks.warn(f"{file}: it has no {name}, which is taken to be {given}.")

    def join_all(self) -> History:
        """From now on they are one experiment."""
        self.experiments = [self._joined(self.experiments)]
        return self.experiments[0][1]

    def _wanted(self) -> dict[str, list[str]]:
        file, model = self._application.file, self.model
        addresses = {name: [tag.read, tag.write] for name, tag in (file.connector.tags or {}).items()}
        names = (*model.setpoints, *model.measurements, *model.disturbances)
        wanted = {name: [address for address in addresses.get(name, []) if address] for name in names}
        return wanted | ({BATCH: ["batch", *filter(None, [file.batches.tag])]} if file.batches else {})

    def _options(self, wanted: Mapping[str, Sequence[str]]) -> FileOptions:
        application = self._application
        settings, locate = application.file.history, application.origins.locate
        raise_mistakes(
            [
                f"{locate(('history', table, name))}: this is not a set point, a measurement or a "
                f"disturbance. {suggestion(name, wanted, 'Put a variable before the = sign.')}"
                for table in ("columns", "held")
                for name in getattr(settings, table)
                if name not in wanted
            ]
        )
        given = settings.model_dump(exclude={"warm_start", "max_gap", "held", "exclude"})
        given["missing"] = tuple(settings.missing)
        try:
            return FileOptions(**given, bare_time_unit=application.time_unit or "s")
        except HistoryError as error:
            raise InputError(f"{locate(('history', error.option))}: {error}") from None

    def _joined(self, experiments: list[Experiment]) -> Experiment:
        name = listed((file for file, _ in experiments), most=3)
        with _explained():
            history = joined([each for _, each in experiments])
        known = {warning for _, each in experiments for warning in each.warnings}
        self.remarks.warnings += [f"{name}: {text}" for text in history.warnings if text not in known]
        return name, history

    def _grouped(self, files: list[Experiment]) -> Iterator[Experiment]:
        """Files of one time that disagree are experiments side by side."""
        groups: list[list[Experiment]] = []
        dated = [(file, history) for file, history in files if history.time_kind == "dates"]
        for file, history in sorted(dated, key=lambda each: extent(each[1])):
            for group in groups:
                overlaps = any(extent(history)[0] < extent(other)[1] for _, other in group)
                if overlaps and all(_agree(history, other, self.model) for _, other in group):
                    group.append((file, history))
                    break
            else:
                groups.append([(file, history)])
        for group in groups:
            name, history = self._joined(group)
            if len(group) > 1:
                self.remarks.assume(f"{name} overlap in time, and are read as one.")
            yield name, history
        yield from (each for each in files if each[1].time_kind != "dates")


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except HistoryError as error:
        key = "columns.NAME=COLUMN" if error.option == "columns" else f"{error.option}=VALUE"
        raise InputError(f"{error}{f' On the command line: --history {key}.' * bool(error.option)}") from None


def extent(history: History) -> Extent:
    """The times of its first and last samples."""
    series = history.series.values()
    return float(min(each.times[0] for each in series)), float(max(each.times[-1] for each in series))


def _covered(history: History, histories: list[History]) -> Extent:
    """By it and the files of its time, since one of set points alone may end at their last change."""
    first, last = extent(history)
    dated = [extent(each) for each in histories if each.time_kind == history.time_kind == "dates"]
    overlapping = [(start, end) for start, end in dated if start < last and first < end]
    starts, ends = zip((first, last), *overlapping, strict=True)
    return min(starts), max(ends)


def _agree(one: History, other: History, model: Model) -> bool:
    """Whether each measurement that both have at one time is mostly the same in both."""
    for name in one.series.keys() & other.series.keys() & model.measurements.keys():
        first, second = one.series[name], other.series[name]
        if first.times[0] < second.times[-1] and second.times[0] < first.times[-1]:
            _, here, there = np.intersect1d(
                first.times, second.times, assume_unique=True, return_indices=True
            )
            if 2 * np.isclose(first.values[here], second.values[there], 1e-4, 0, True).sum() <= len(here):
                return False
    return True
