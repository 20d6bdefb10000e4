"""The methods by name."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from rto.errors import InputError, excerpt, listed, raise_mistakes, suggestion
from rto.model.application import Compiled
from rto.model.tables import Table, validate
from rto.solve.steady_model import SteadyModel
from rto.steady import corrections
from rto.steady.method import Method
from rto.steady.options import ProbeOptions, StepOptions
from rto.steady.probing import ProbingMethod
from rto.steady.two_step import TwoStep

AUTO = "auto"
# Level with linear-model when the model is linear, and ahead otherwise: see docs/benchmarks.md.
_AUTO_PICKS = "modifier-adaptation"


@dataclass(frozen=True)
class Listing:
    summary: str
    source: str
    options: type[Table]
    build: Callable[[SteadyModel, Any], Method]


METHODS = {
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
        "description": f"The best all-round method, which in this release is {_AUTO_PICKS}",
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
    in_file = _resolve(settings.method, origins.locate(("optimizer", "method")))
    given = settings.model_extra or {}
    known = [*type(settings).model_fields, *METHODS[in_file].options.model_fields]
    raise_mistakes(
        [
            f"{origins.locate(('optimizer', key))}: unknown key for this method. "
            + suggestion(key, known, f"{settings.method} takes {listed(known)}.")
            for key in given
            if key not in known
        ]
    )
    chosen = in_file if name is None else _resolve(name, "method")
    listing = METHODS[chosen]
    kept = {key: value for key, value in given.items() if key in listing.options.model_fields}
    return chosen, listing.build(steady, validate(listing.options, kept, origins, ("optimizer",)))


def _resolve(name: str, where: str) -> str:
    if name == AUTO:
        return _AUTO_PICKS
    if name not in METHODS:
        hint = suggestion(name, [AUTO, *METHODS], "`rto methods` lists them.")
        raise InputError(f"{where}: there is no method '{excerpt(name)}'. {hint}")
    return name
