"""How far the model and the instruments are trusted, from [estimator] and from the model's own response."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rto.config.horizon import Estimator
from rto.errors import suggestion
from rto.estimation.response import ModelResponse
from rto.model.augmented_model import AugmentedModel
from rto.model.scaling import magnitudes
from rto.vectors import Indices, Vector, flat

_LEAST_NOISE = 1e-4  # of a measurement's range
# As shares of a scale: the standard deviation at the start, and what is added to it in one span.
_STATE, _PARAMETER, _OFFSET, _SHIFT, _GAIN = (0.25, 0.01), (1, 0.02), (0.1, 0.05), (0.01, 0.005), (0.3, 0.02)
_LEAST_GAIN, _MOST_GAIN = 0.3, 5.0  # of the model's
# What is left of a deviation, where earlier batches have identified the model's errors. With more, a plan
# chases the noise of each sample. A real misfit widens it again.
_BATCH_SHARE = 0.005


class _Unknown(NamedTuple):
    scale: float
    start_std: float
    wander: float
    lower: float = -math.inf
    upper: float = math.inf
    widens: bool = True
    per_time: bool = False  # the file gives it in its own unit of time


@dataclass(frozen=True)
class MheTuning:
    """The estimated vector is the states, the estimated parameters, and the augmented model's errors."""

    start_std: Vector
    process_noise: Vector  # the variance gained in a second
    lower: Vector
    upper: Vector
    scale: Vector
    widens: Vector  # 1 for what takes up a misfit: the states and the offsets
    noise: Vector
    least_noise: Vector

    @classmethod
    def of(
        cls,
        augmented: AugmentedModel,
        response: ModelResponse,
        settings: Estimator,
        is_batch: bool,
        learns_gains: bool,
    ) -> "MheTuning":
        """Raises InputError for a name in the settings that nothing estimated has."""
        model = augmented.model
        names = [*model.states, *augmented.estimated, *augmented.error_names]
        cause = "nothing of this name is estimated."
        remedy = 'Name a state, a parameter, or an error such as "y.offset".'
        model.origins.refuse(
            (("estimator", table, name), f"{cause} {suggestion(name, names, remedy)}")
            for table in ("start_std", "wander")
            for name in getattr(settings, table)
            if name not in names
        )
        rows = np.array(list(_rows(augmented, response)), dtype=float)
        scale, start, wander, lower, upper, widens, per_time = rows.T
        start, process_noise = start * scale, (wander * scale) ** 2 / response.span
        if is_batch:  # whose charge is known
            start[: augmented.state_count] = 0.0
            start[augmented.state_count + len(augmented.estimated) :] *= _BATCH_SHARE
            process_noise *= _BATCH_SHARE**2
        if not learns_gains:  # a steady layer supplies them, and does not take a slow loop for a weak one
            gains = slice(len(start) - len(augmented.with_gain_error), None)
            start[gains] = process_noise[gains] = 0.0
        if not model.measurements:  # the model is then taken at its word
            start, process_noise = 0 * start, 0 * process_noise
        for index, name in enumerate(names):
            unit = model.time_unit if per_time[index] else 1.0
            if name in settings.start_std:
                start[index] = settings.start_std[name] / unit
            if name in settings.wander:
                process_noise[index] = (settings.wander[name] / unit) ** 2 / model.time_unit
        noise = np.array([entry.noise for entry in model.measurements.values()])
        least_noise = _LEAST_NOISE * response.scales.outputs
        return cls(start, process_noise, lower, upper, scale, widens, noise, least_noise)

    def variances(self, names: Indices, counts: Vector) -> Vector:
        """Of the means of that many readings of those measurements."""
        return np.asarray(self.noise[names] ** 2 / counts + self.least_noise[names] ** 2)


def _rows(augmented: AugmentedModel, response: ModelResponse) -> Iterator[_Unknown]:
    model = augmented.model
    bandwidths = dict(zip(model.states, response.bandwidths, strict=True))
    sources = [model.upstream([name], list(model.states)) & set(model.states) for name in model.measurements]
    for index, (name, state) in enumerate(model.states.items()):
        is_measured = {name} in sources
        lower = -math.inf if is_measured and _may_be_passed(augmented, response, index, -1) else state.min
        upper = math.inf if is_measured and _may_be_passed(augmented, response, index, 1) else state.max
        yield _Unknown(response.state_ranges[index], *_STATE, lower, upper)
    for entry in (model.parameters[name] for name in augmented.estimated):
        choices = np.array([entry.prior_std or 0.0, (entry.max - entry.min) / 4, 0.3 * entry.value])
        yield _Unknown(magnitudes(*choices[:, None])[0], *_PARAMETER, entry.min, entry.max, widens=False)
    for name, scale in zip(model.measurements, response.scales.outputs, strict=True):
        yield _Unknown(scale * bandwidths.get(name, 1.0), *_OFFSET, per_time=name in bandwidths)
    if augmented.with_gain_error:
        gain = _Unknown(1.0, *_GAIN, _LEAST_GAIN - 1, _MOST_GAIN - 1, widens=False)
        yield from (_Unknown(scale, *_SHIFT) for scale in augmented.space.scale)
        yield from [gain] * len(augmented.with_gain_error)


def _may_be_passed(augmented: AugmentedModel, response: ModelResponse, index: int, side: int) -> bool:
    """Whether a state's bound is a limit that the plant can break, which the estimate must not hide."""
    model = augmented.model
    name, state = list(model.states.items())[index]
    key, bound = ("min", state.min) if side < 0 else ("max", state.max)
    if not math.isfinite(bound) or f"{name}.{key}" in augmented.natural_bounds:
        return False
    unknowns = model.start_unknowns()
    unknowns[index] = bound + side * response.state_ranges[index]
    given = model.start_setpoints, unknowns, model.start_parameters, model.start_conditions
    return all(np.isfinite(flat(function(*given))).all() for function in (model.residuals, model.outputs))
