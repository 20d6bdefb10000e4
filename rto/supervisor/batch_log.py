"""Tell from the plant's signal where each batch begins and ends, and keep what it showed."""

from pydantic import Field

from rto.estimation.measurement_window import MeasurementWindow
from rto.vectors import Data, Vector

_MOST_BATCHES = 20
_ELEMENTS = 24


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

    def add(
        self,
        time: float,
        signal: float | None,
        inputs: list[float],
        fresh: list[tuple[float, int, float]],
        length: float,
        sample: float,
        notable: Vector,
        periods: list[float],
    ) -> list[tuple[float, int, float]]:
        """One sample. Returns those of the `fresh` results that are of the running batch, on its clock.

        A signal that cannot be read is taken to stay as it was. `periods` are the measurements'.
        """
        is_timely = self.signal is not None and 0 < time - self.seen_at <= 2.5 * sample
        has_changed = signal is not None and signal != self.signal
        if signal is not None:
            self.signal, self.seen_at = signal, time
        if self.current is not None:
            elapsed = min(time - self.start, length)
            is_in_time = elapsed > max(
                [self.current.knots[-1], *(row[0] for row in self.current.samples[-1:])]
            )
            if is_in_time and (is_timely or not has_changed):
                self.current.samples.append([elapsed, *inputs])
            if has_changed or not is_in_time or elapsed >= length - sample / 2:
                made = FinishedBatch(
                    number=self.number, start=self.start, window=self.so_far(length, notable)
                )
                self.made, self.current = [*self.made[1 - _MOST_BATCHES :], made], None
        if has_changed and signal and is_timely:
            self.number, self.start = self.number + 1, time
            self.current = MeasurementWindow.starting(-1e-4 * sample, len(inputs), len(periods))
            self.current.samples.append([0.0, *inputs])
        own, late = [], []
        for moment, name, value in fresh:
            elapsed = _on_schedule(moment - self.start, periods[name], length, sample)
            if self.current is not None and elapsed >= 0:
                own.append((elapsed, name, value))
            elif self.made:
                elapsed = _on_schedule(moment - self.made[-1].start, periods[name], length, sample)
                if 0 <= elapsed <= self.made[-1].window.knots[-1] + sample / 2:
                    late.append((elapsed, name, value))
        if self.current is not None:
            self.current.readings += own
        if late:
            self.made[-1].window = (
                self.made[-1].window.model_copy(update={"readings": late}).closed(length, notable)
            )
        return own

    def so_far(self, length: float, notable: Vector) -> MeasurementWindow:
        assert self.current is not None
        return self.current.closed(length / _ELEMENTS, notable)

    def records(self) -> list[MeasurementWindow]:
        return [each.window for each in self.made]


def _on_schedule(elapsed: float, period: float, length: float, sample: float) -> float:
    """A batch's start and a slow result are each seen up to a sample late.

    So one within a sample of the batch's end, or of a whole number of periods, was taken then.
    """
    if period <= sample:
        return elapsed
    nearest = min(round(elapsed / period) * period, length, key=lambda due: abs(due - elapsed))
    return nearest if abs(nearest - elapsed) < sample * (1 - 1e-6) else elapsed
