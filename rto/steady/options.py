"""The keys of [optimizer] that belong to the methods. A key left out is chosen from the data."""

from typing import Literal

from rto.model.tables import Fraction, NonNegative, Positive, Table


class StepOptions(Table):
    gain: Fraction | None = None
    convexification: NonNegative | None = None
    backoff: NonNegative = 1.5
    tolerance: Positive = 1e-6
    min_gain: NonNegative = 0.0


class LearningOptions(Table):
    backoff: NonNegative = 1.5
    tolerance: Positive = 1e-4
    min_gain: NonNegative = 0.0
    exploration: NonNegative = 1.0


class ProbeOptions(StepOptions):
    gradient: Literal["forward", "central", "broyden", "dual"] = "forward"
    probe_size: Fraction | None = None
    filter: Fraction | None = None
