"""Tell from the plant's signal where each batch begins and ends, and keep what it showed."""

from typing import NamedTuple

from pydantic import Field

from rto.estimation.measurement_window import MeasurementWindow
from rto.estimation.mhe_feed import TimedMeasurement
from rto.vectors import Data, Vector

_MOST_BATCHES = 20
_ELEMENTS = 24


class BatchSampling(NamedTuple):
    """How a batch is sampled. The times are in seconds."""

    length: float
    sample: float
    periods: list[float]  # of each measurement
    thresholds: Vector  # the change of each input that starts a new element

    def on_schedule(self, elapsed: float, measurement: int) -> float:
        """A batch's start and a slow result are each seen up to a sample late.

        So one within a sample of the batch's end, or of a whole number of periods, was taken then.
        """
        if (period := self.periods[measurement]) <= self.sample:
            return elapsed
        nearest = min(round(elapsed / period) * period, self.length, key=lambda due: abs(due - elapsed))
        return nearest if abs(nearest - elapsed) < self.sample * (1 - 1e-6) else elapsed


class FinishedBatch(Data):
    number: int
    start: float
    window: MeasurementWindow


class BatchLog(Data):
    """The signal is zero between batches. A batch begins when it takes a new value other than zero."""

    signal: float | None = None
    seen_at: float = 0.0
    number: int = 0
    start: float = 0.0
    current: MeasurementWindow | None = None
    made: list[FinishedBatch] = Field(default_factory=list)

    def add(self, time: float, signal: float | None, inputs: list[float], batch: BatchSampling) -> None:
        """A signal that cannot be read is taken to stay as it was."""
        is_timely = self.signal is not None and 0 < time - self.seen_at <= 2.5 * batch.sample
        has_changed = signal is not None and signal != self.signal
        if signal is not None:
            self.signal, self.seen_at = signal, time
        if (window := self.current) is not None:
            elapsed = min(time - self.start, batch.length)
            is_in_time = elapsed > max([window.knots[-1], *(row[0] for row in window.samples[-1:])])
            if is_in_time and (is_timely or not has_changed):
                window.samples.append([elapsed, *inputs])
            if has_changed or not is_in_time or elapsed >= batch.length - batch.sample / 2:
                made = FinishedBatch(number=self.number, start=self.start, window=self.so_far(batch))
                self.made, self.current = [*self.made[1 - _MOST_BATCHES :], made], None
        if has_changed and signal and is_timely:
            self.number, self.start = self.number + 1, time
            self.current = MeasurementWindow.starting(-1e-4 * batch.sample, len(inputs), len(batch.periods))
            self.current.samples.append([0.0, *inputs])

    def add_results(self, fresh: list[TimedMeasurement], batch: BatchSampling) -> list[TimedMeasurement]:
        """Returns those that are of the running batch, on its clock. A late one goes to the batch before."""
        own, late = [], []
        for time, measurement, value in fresh:
            elapsed = batch.on_schedule(time - self.start, measurement)
            if self.current is not None and elapsed >= 0:
                own.append((elapsed, measurement, value))
            elif self.made:
                elapsed = batch.on_schedule(time - self.made[-1].start, measurement)
                if 0 <= elapsed <= self.made[-1].window.knots[-1] + batch.sample / 2:
                    late.append((elapsed, measurement, value))
        if self.current is not None:
            self.current.readings += own
        if late:
            window = self.made[-1].window.model_copy(update={"readings": late})
            self.made[-1].window = window.closed(batch.length, batch.thresholds)
        return own

    def so_far(self, batch: BatchSampling) -> MeasurementWindow:
        assert self.current is not None
        return self.current.closed(batch.length / _ELEMENTS, batch.thresholds)

    def windows(self) -> list[MeasurementWindow]:
        return [each.window for each in self.made]
