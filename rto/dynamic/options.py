"""The keys of [optimizer] that belong to the dynamic methods."""

from typing import Annotated, Literal

from pydantic import Field, StrictBool

from rto.config.horizon import Count
from rto.config.tables import NonNegative, Positive, Table


class Options(Table):
    tolerance: Annotated[Positive, Field(ge=1e-9, le=0.1)] = 1e-6


class DirectOptions(Options):
    elements: Annotated[Count, Field(le=1000)] | None = None
    solver: Literal["interior-point", "sqp"] = "interior-point"
    path_constraints: Literal["points", "interval-ends", "integral", "integral-and-ends", "slack"] = "points"
    penalty_form: Literal["squared", "smoothed", "plain"] = "squared"
    allowance: Positive = 1e-5
    smoothing: Positive = 1e-3


class CollocationOptions(DirectOptions):
    scheme: Literal["radau", "legendre"] = "radau"
    points: Annotated[Count, Field(le=30)] = 3


class SingleShootingOptions(DirectOptions):
    gradient: Literal["adjoint", "sensitivity", "differences"] = "sensitivity"


class IterationOptions(Options):
    max_iterations: Count = 1000


class ControlIterationOptions(IterationOptions):
    step: Positive | None = None


class LqOptions(Options):
    integral_action: dict[str, Positive] = Field(default_factory=dict)


class ProjectionOptions(IterationOptions):
    weights: dict[str, NonNegative] = Field(default_factory=dict)
    extrapolate: StrictBool = True
    reset: Positive = 1e3
