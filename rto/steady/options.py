"""The keys of [optimizer] that belong to the methods. A key left out is chosen from the data."""

from typing import Literal, NamedTuple, Self

from pydantic import Field, model_validator

from rto.config.tables import Fraction, NonNegative, Positive, Table, mistake_in_table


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


class _GradientOptions(StepOptions):
    probe_size: Fraction | None = None
    filter: Fraction | None = None


class ProbeOptions(_GradientOptions):
    gradient: Literal["forward", "central", "broyden", "dual"] = "forward"


class Gains(NamedTuple):
    """What a hierarchical method was given of the publications' gains. None leaves one to the method."""

    balance_tolerance: float
    price_gain: float | None = None
    multiplier_gain: float | None = None
    gain: float | None = None
    penalty: float | None = None


class _CoordinationOptions(Table):
    price_gain: Positive | None = None
    multiplier_gain: Positive | None = None
    balance_tolerance: Positive = Field(default=1e-8, le=1e-3)

    @property
    def gains(self) -> Gains:
        return Gains(**{key: value for key, value in self if key in Gains._fields})

    @model_validator(mode="after")
    def _check_gains(self) -> Self:
        if self.multiplier_gain and not self.price_gain:
            raise mistake_in_table("multiplier_gain goes with price_gain. Give both, or neither.")
        return self


class PriceOptions(_CoordinationOptions):
    backoff: NonNegative = 1.5
    tolerance: Positive = 2e-5
    min_gain: NonNegative = 0.0


class ShiftOptions(PriceOptions):
    gain: Fraction | None = None


class AugmentedPriceOptions(PriceOptions):
    penalty: Positive | None = None

    @model_validator(mode="after")
    def _check_penalty(self) -> Self:
        if self.price_gain and not self.penalty:
            raise mistake_in_table("here price_gain is a share of penalty. Give both, or remove price_gain.")
        return self


class AugmentedShiftOptions(ShiftOptions, AugmentedPriceOptions):
    pass


class IsopeOptions(_CoordinationOptions, _GradientOptions):
    gradient: Literal["forward", "central", "broyden", "dual", "learned"] = "forward"
    exploration: NonNegative = 1.0

    @property
    def for_probing(self) -> ProbeOptions:
        given = self.model_dump(include=set(ProbeOptions.model_fields))
        return ProbeOptions.model_validate({k: v for k, v in given.items() if v != "learned"})

    @property
    def for_learning(self) -> LearningOptions:
        return LearningOptions(**self.model_dump(include=set(LearningOptions.model_fields)))

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        probing = ("gain", "convexification", "probe_size", "filter")
        for key in probing if self.gradient == "learned" else ("exploration",):
            if key in self.model_fields_set:
                raise mistake_in_table(f'{key} has no effect with gradient = "{self.gradient}". Remove one.')
        return self


class AugmentedIsopeOptions(IsopeOptions):
    penalty: Positive | None = None
