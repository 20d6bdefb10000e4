"""The [schedule] table, with its defaults worked out from the model."""

from dataclasses import dataclass

from rto.config.horizon import Estimator
from rto.errors import InputError
from rto.model.application import Compiled

_USUAL_SAMPLES = 20
_USUAL_WINDOW = 6  # samples, of the moving-horizon estimator
_MOST_SAMPLES = 100_000
_TIMEOUT_IN_CYCLES = 2
_LEAST_EXPIRY = 900.0


@dataclass(frozen=True)
class Timing:
    """Of the steady-state cycle. Every time is in seconds."""

    sample: float
    settle: float
    samples: int  # in the window that is tested and averaged
    estimate: float | None  # None: before every optimisation
    optimize: float
    readback: float
    timeout: float  # a wait this long for a steady state is recorded, with its cause
    expiry: float  # advice can be approved and written until it is this old

    @classmethod
    def of(cls, application: Compiled, time_constant: float) -> "Timing":
        """`time_constant` is the model's, in seconds. Raises InputError for a window that is too long."""
        given = application.file.schedule.model_copy(update={"sample": application.sample})
        settle = max(5 * time_constant, 6 * given.sample) if given.settle is None else given.settle
        readback = min(given.sample / 2, settle) if given.readback is None else given.readback
        settle = max(settle, readback)
        if given.window is None:
            samples = min(max(_USUAL_SAMPLES, round(2 * time_constant / given.sample)), _MOST_SAMPLES)
        elif given.window > _MOST_SAMPLES * given.sample:
            raise InputError(
                f"{application.origins.locate(('schedule', 'window'))}: it holds more than "
                f"{_MOST_SAMPLES:,} samples. Shorten it, or sample less often."
            )
        else:
            samples = max(1, round(given.window / given.sample))
        measurements = application.model.measurements.values()
        slowest = max((entry.delay + (entry.period or 0.0) for entry in measurements), default=0.0)
        cycle = max(settle + samples * given.sample + slowest, given.optimize)
        timeout = given.timeout or _TIMEOUT_IN_CYCLES * cycle
        expiry = given.expiry or max(cycle, _LEAST_EXPIRY)
        return cls(given.sample, settle, samples, given.estimate, given.optimize, readback, timeout, expiry)

    @property
    def window(self) -> float:
        return self.samples * self.sample

    @property
    def cycle(self) -> float:
        """The shortest time from one move to the next."""
        return max(self.settle + self.window, self.optimize)

    @property
    def longest_gap(self) -> float:
        """Between two samples, beyond which the plant may have been through anything."""
        return max(self.window, 10 * self.sample)

    @property
    def interruption(self) -> float:
        """Time out of closed loop after which the plant may have drifted from a round of probes."""
        return max(3 * self.cycle, 600.0)


@dataclass(frozen=True)
class MpcTiming:
    """Of estimates and plans, in seconds. `span` is the length of a whole plan."""

    sample: float
    readback: float
    span: float
    plan: float
    estimate: float
    window: float
    patience: float  # with a tag that gives nothing usable

    @classmethod
    def of(cls, application: Compiled, timing: Timing, span: float, interval: float) -> "MpcTiming":
        """`interval` is the length of a plan's shortest piece, in seconds."""
        given, sample = application.file.schedule, timing.sample
        plan = max(given.plan or interval, sample)
        delay = max((entry.delay for entry in application.model.measurements.values()), default=0.0)
        window = (application.file.estimator or Estimator()).window or _USUAL_WINDOW * sample
        estimate = max(given.estimate or plan, sample)
        patience = given.timeout or max(span, 3 * sample)
        return cls(sample, timing.readback, span, plan, estimate, max(window, delay + sample), patience)

    @property
    def longest_gap(self) -> float:
        """Between two samples, beyond which a plan is no longer followed."""
        return max(self.plan, 2.5 * self.sample)

    @property
    def longest_record(self) -> float:
        """Of samples that await an estimate. Beyond it the estimator starts again."""
        return 3 * max(self.span, self.estimate)
