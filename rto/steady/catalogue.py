"""The methods by name."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from typing import Any

from rto.errors import InputError, excerpt, listed, raise_mistakes, suggestion
from rto.model.application import Compiled
from rto.model.tables import Table, validate
from rto.solve.steady_model import SteadyModel
from rto.steady import corrections
from rto.steady.learned.method import learned_correction
from rto.steady.method import Method
from rto.steady.options import LearningOptions, ProbeOptions, StepOptions
from rto.steady.probing import ProbingMethod
from rto.steady.two_step import TwoStep

AUTO = "auto"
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


def describe_methods() -> list[dict[str, str]]:
    auto = {
        "name": AUTO,
        "description": f"The best all-round method, which in this release is {_AUTO_PICKS[0]}",
        "source": "",
    }
    return [
        auto,
        *(
            {"name": name, "description": each.summary, "source": each.source}
            for name, each in METHODS.items()
        ),
    ]


def build_method(application: Compiled, steady: SteadyModel, name: str | None = None) -> tuple[str, Method]:
    """The file's method, or `name` in its place. `auto` is resolved to the method that it picks."""
    settings, origins = application.file.optimizer, application.origins
    given = settings.model_extra or {}
    in_file = _resolve(settings.method, origins.locate(("optimizer", "method")), given)
    known = [*type(settings).model_fields, *METHODS[in_file].options.model_fields]
    near = [*known, *ProbeOptions.model_fields] if settings.method == AUTO else known
    raise_mistakes(
        [
            f"{origins.locate(('optimizer', key))}: unknown key for this method. "
            + (_owners(key) or suggestion(key, near, f"{settings.method} takes {listed(known)}."))
            for key in given
            if key not in known
        ]
    )
    chosen = in_file if name is None else _resolve(name, "method", {})
    listing = METHODS[chosen]
    kept = {key: value for key, value in given.items() if key in listing.options.model_fields}
    return chosen, listing.build(steady, validate(listing.options, kept, origins, ("optimizer",)))


def _owners(key: str) -> str:
    names = [name for name, listing in METHODS.items() if key in listing.options.model_fields]
    return f"It is an option of {listed(names)}: name that as `method`, or remove the key." if names else ""


def _resolve(name: str, where: str, options: Collection[str]) -> str:
    if name == AUTO:
        return max(_AUTO_PICKS, key=lambda pick: len(METHODS[pick].options.model_fields.keys() & options))
    if name not in METHODS:
        hint = suggestion(name, [AUTO, *METHODS], "`rto methods` lists them.")
        raise InputError(f"{where}: there is no method '{excerpt(name)}'. {hint}")
    return name
