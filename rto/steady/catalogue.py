"""The methods by name."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from typing import Any

from rto.model.application import Compiled
from rto.model.method_choice import AUTO, known_method, options_of
from rto.model.tables import Table
from rto.solve.steady_model import SteadyModel
from rto.steady import corrections
from rto.steady.learned.method import learned_correction
from rto.steady.method import Method
from rto.steady.options import LearningOptions, ProbeOptions, StepOptions
from rto.steady.probing import ProbingMethod
from rto.steady.two_step import TwoStep

# The first of these that has all the options in the file, so that such a file outlives a change of the first.
_AUTO_PICKS = ("learned-correction", "modifier-adaptation")


@dataclass(frozen=True)
class Listing:
    summary: str
    source: str
    options: type[Table]
    build: Callable[[SteadyModel, Any], Method]


METHODS = {
    "learned-correction": Listing(
        "Learns each unit's error from all the steady states so far, and explores only where it pays",
        "ISOPE's condition, met by Gaussian processes",
        LearningOptions,
        learned_correction,
    ),
    "two-step": Listing(
        "Fits the parameters, then optimises the model. No probes, but a wrong model misses the optimum",
        "Hendawy 6.2.1",
        StepOptions,
        TwoStep,
    ),
    "isope": Listing(
        "The modified two-step method: probes give one modifier, on the cost",
        "Hendawy 6.2.2",
        ProbeOptions,
        partial(ProbingMethod, corrections.ISOPE),
    ),
    "linear-model": Listing(
        "Replaces the measured variables by the plant's probed tangent plane",
        "Hendawy 6.2.3",
        ProbeOptions,
        partial(ProbingMethod, corrections.LINEAR_MODEL),
    ),
    "modifier-adaptation": Listing(
        "Gives the cost and each constraint the plant's value and probed slopes",
        "Zeroth- and first-order modifiers",
        ProbeOptions,
        partial(ProbingMethod, corrections.MODIFIER_ADAPTATION),
    ),
}


def build_method(application: Compiled, steady: SteadyModel, name: str | None = None) -> tuple[str, Method]:
    """The file's method, or `name` in its place. `auto` is resolved to the method that it picks."""
    settings, origins = application.file.optimizer, application.origins
    given = settings.model_extra or {}
    in_file = _resolve(settings.method, origins.locate(("optimizer", "method")), given)
    chosen = in_file if name is None else _resolve(name, "method", {})
    near = ProbeOptions.model_fields if settings.method == AUTO else ()
    options = options_of(
        application, {key: each.options for key, each in METHODS.items()}, in_file, chosen, near
    )
    return chosen, METHODS[chosen].build(steady, options)


def _resolve(name: str, where: str, options: Collection[str]) -> str:
    if name == AUTO:
        return max(_AUTO_PICKS, key=lambda pick: len(METHODS[pick].options.model_fields.keys() & options))
    return known_method(name, where, METHODS)
