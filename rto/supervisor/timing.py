"""The [schedule] table, with its defaults worked out from the model."""

from dataclasses import dataclass

from rto.errors import InputError
from rto.model.application import Compiled

_USUAL_SAMPLES = 20
_MOST_SAMPLES = 100_000


@dataclass(frozen=True)
class Timing:
    sample: float
    settle: float
    samples: int  # in the window that is tested and averaged
    estimate: float | None  # None: before every optimisation
    optimize: float

    @classmethod
    def of(cls, application: Compiled, time_constant: float) -> "Timing":
        given = application.file.schedule
        settle = max(5 * time_constant, 6 * given.sample) if given.settle is None else given.settle
        if given.window is None:
            samples = min(max(_USUAL_SAMPLES, round(2 * time_constant / given.sample)), _MOST_SAMPLES)
        elif given.window > _MOST_SAMPLES * given.sample:
            raise InputError(
                f"{application.origins.locate(('schedule', 'window'))}: it holds more than "
                f"{_MOST_SAMPLES:,} samples. Shorten it, or sample less often."
            )
        else:
            samples = max(1, round(given.window / given.sample))
        return cls(given.sample, settle, samples, given.estimate, given.optimize)

    @property
    def window(self) -> float:
        return self.samples * self.sample

    @property
    def cycle(self) -> float:
        """The shortest time from one move to the next."""
        return max(self.settle + self.window, self.optimize)
