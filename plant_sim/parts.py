"""Descriptions of a plant's parts. Times are seconds, and rates are per second."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

Vector = NDArray[np.float64]
SensorFaultKind = Literal["stuck", "bad-quality", "uncertain-quality", "nan", "spike"]
WriteFaultKind = Literal["refuse", "ignore", "clamp"]


@dataclass
class InputPath:
    """Between two events, each input is `level + slope*s + decay*exp(-s/lag)`, `s` seconds from now.

    Each array has one value for each input. Steps, ramps, drift and first-order lags all have this form, so
    they are followed exactly.
    """

    level: Vector
    slope: Vector
    decay: Vector
    lag: Vector

    def at(self, elapsed: float) -> Vector:
        return self.level + self.slope * elapsed + self.decay * np.exp(-elapsed / self.lag)


@dataclass(frozen=True, kw_only=True)
class Dynamics:
    """The process, as plain callables of `(time, state, inputs)`.

    `inputs` gives the names, order and first values of the inputs. `observe` returns one value for
    each of `outputs`. A process with a state gives its `start` and either `rates`, which SciPy
    integrates, or its own integrator `advance(time, state, duration, path)`.
    """

    inputs: Mapping[str, float]
    outputs: Sequence[str]
    observe: Callable[[float, Vector, Vector], ArrayLike]
    start: Sequence[float] = ()
    rates: Callable[[float, Vector, Vector], ArrayLike] | None = None
    advance: Callable[[float, Vector, float, InputPath], Vector] | None = None

    def __post_init__(self) -> None:
        if len(self.start) and self.rates is None and self.advance is None:
            raise ValueError("a process with a state needs `rates` or `advance`")


@dataclass(frozen=True, kw_only=True)
class Actuator:
    """A regulatory loop. After the dead time it nears its set point as a rate-limited first-order lag."""

    lag: float = 0.0
    rate_limit: float = math.inf
    dead_time: float = 0.0
    min: float = -math.inf
    max: float = math.inf

    def __post_init__(self) -> None:
        if not (self.lag >= 0 and self.dead_time >= 0 and self.rate_limit > 0 and self.min <= self.max):
            raise ValueError(f"{self} needs times of zero or more, a rate limit above zero and min <= max")


@dataclass(frozen=True, kw_only=True)
class Sensor:
    """Samples every `period` and reports after `delay`.

    `noise` is a standard deviation. With a `correlation_time` it is filtered noise, not white.
    """

    period: float
    noise: float = 0.0
    correlation_time: float = 0.0
    bias: float = 0.0
    drift: float = 0.0
    delay: float = 0.0

    def __post_init__(self) -> None:
        if not (self.period > 0 and self.delay >= 0 and self.noise >= 0 and self.correlation_time >= 0):
            raise ValueError(f"{self} needs a period above zero, and other times and noise of zero or more")


@dataclass(frozen=True)
class Change:
    """Takes an input to `value`, at once or as a ramp that lasts `over`."""

    name: str
    _: KW_ONLY
    at: float
    value: float
    over: float = 0.0


@dataclass(frozen=True)
class Drift:
    """Moves an input steadily, from the start."""

    name: str
    _: KW_ONLY
    rate: float


@dataclass(frozen=True)
class Wander:
    """Adds a random, mean-reverting (Ornstein-Uhlenbeck) offset to an input."""

    name: str
    _: KW_ONLY
    std: float
    correlation_time: float

    def __post_init__(self) -> None:
        if not self.correlation_time > 0:
            raise ValueError(f"{self} needs a correlation time above zero")


@dataclass(frozen=True)
class SensorFault:
    """A sensor fault. Without a duration a spike of `size` lasts one sample, and the others for good."""

    name: str
    _: KW_ONLY
    at: float
    kind: SensorFaultKind
    duration: float | None = None
    size: float = 0.0

    def __post_init__(self) -> None:
        if self.kind not in get_args(SensorFaultKind):
            raise ValueError(f"{self} needs one of the kinds {get_args(SensorFaultKind)}")


@dataclass(frozen=True)
class WriteFault:
    """Writes to a set point are refused, accepted to no effect, or clamped to `min` and `max`."""

    name: str
    _: KW_ONLY
    at: float
    kind: WriteFaultKind
    duration: float | None = None
    min: float = -math.inf
    max: float = math.inf

    def __post_init__(self) -> None:
        if self.kind not in get_args(WriteFaultKind):
            raise ValueError(f"{self} needs one of the kinds {get_args(WriteFaultKind)}")


@dataclass(frozen=True, kw_only=True)
class Takeover:
    """The operator puts `loops` in manual, or without any withdraws the enable, and enters `set`."""

    at: float
    duration: float | None = None
    loops: Sequence[str] = ()
    set: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Follow:
    """Adds `offset(time)` to an input, anew every `period`."""

    name: str
    _: KW_ONLY
    offset: Callable[[float], float]
    period: float

    def __post_init__(self) -> None:
        if not self.period > 0:
            raise ValueError(f"{self} needs a period above zero")


@dataclass(frozen=True, kw_only=True)
class Batches:
    """After each `turnaround` a batch starts from the first state, runs for `length`, and then stands still.

    `start_std` scatters that state, with one value for each of its parts. Sensors sample from each start.
    """

    length: float
    turnaround: float
    start_std: Sequence[float] = ()

    def __post_init__(self) -> None:
        if not (self.length > 0 and self.turnaround > 0):
            raise ValueError(f"{self} needs a length and a turnaround above zero")


Event = Change | Drift | Wander | Follow | SensorFault | WriteFault | Takeover | Batches
