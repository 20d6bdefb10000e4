"""The methods by name."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from rto.config.tables import Table
from rto.model.application import Compiled
from rto.model.method_choice import AUTO, known_method, options_of
from rto.solve.steady_model import SteadyModel
from rto.steady import options
from rto.steady.coordination import schemes
from rto.steady.coordination.schemes import CoordinationScheme
from rto.steady.learned.method import learned_correction
from rto.steady.method import Method
from rto.steady.probing import corrections
from rto.steady.probing.method import ProbingMethod
from rto.steady.two_step import TwoStep

if TYPE_CHECKING:
    from rto.steady.coordination.subproblems import PoolFactory

# The first of these that has all the options in the file, so that such a file outlives a change of the first.
_AUTO_PICKS = ("learned-correction", "modifier-adaptation")


@dataclass(frozen=True)
class Listing:
    summary: str
    source: str
    options: type[Table]
    build: Callable[[SteadyModel, Any], Method] | CoordinationScheme  # a hierarchical method has a recipe

    @property
    def is_hierarchical(self) -> bool:
        return isinstance(self.build, CoordinationScheme)


METHODS = {
    "learned-correction": Listing(
        "Learns each unit's error from all the steady states so far, and explores only where it pays",
        "ISOPE's condition, met by Gaussian processes",
        options.LearningOptions,
        learned_correction,
    ),
    "two-step": Listing(
        "Fits the parameters, then optimises the model. No probes, but a wrong model misses the optimum",
        "Hendawy 6.2.1",
        options.StepOptions,
        TwoStep,
    ),
    "isope": Listing(
        "The modified two-step method: probes give one modifier, on the cost",
        "Hendawy 6.2.2",
        options.ProbeOptions,
        partial(ProbingMethod, corrections.ISOPE),
    ),
    "linear-model": Listing(
        "Replaces the measured variables by the plant's probed tangent plane",
        "Hendawy 6.2.3",
        options.ProbeOptions,
        partial(ProbingMethod, corrections.LINEAR_MODEL),
    ),
    "modifier-adaptation": Listing(
        "Gives the cost and each constraint the plant's value and probed slopes",
        "Zeroth- and first-order modifiers",
        options.ProbeOptions,
        partial(ProbingMethod, corrections.MODIFIER_ADAPTATION),
    ),
    "price": Listing(
        "The units find the model's optimum by pricing their streams. No feedback",
        "Hendawy 4.2",
        options.PriceOptions,
        schemes.PRICE,
    ),
    "price-feedback": Listing(
        "Corrects the prices at each steady state, until the units' plans match the plant",
        "Hendawy 4.3",
        options.PriceOptions,
        schemes.PRICE_FEEDBACK,
    ),
    "price-shift-balance": Listing(
        "Shifts each stream's balance by the plant's error, and prices it on the model",
        "Hendawy 4.4.1",
        options.ShiftOptions,
        schemes.SHIFTED_BALANCE,
    ),
    "price-shift-output": Listing(
        "Shifts each unit's outputs by the plant's error, and prices them on the model",
        "Hendawy 4.4.3",
        options.ShiftOptions,
        schemes.SHIFTED_OUTPUTS,
    ),
    "augmented-price-feedback": Listing(
        "price-feedback for non-convex units",
        "Hendawy 4.5",
        options.AugmentedPriceOptions,
        schemes.AUGMENTED_FEEDBACK,
    ),
    "augmented-price-shift": Listing(
        "price-shift-output for non-convex units",
        "Hendawy 5.2",
        options.AugmentedShiftOptions,
        schemes.AUGMENTED_SHIFT,
    ),
    "isope-single-loop": Listing(
        "Hierarchical ISOPE that updates prices, multipliers and set points together",
        "Hendawy 6.3.2 and 7",
        options.IsopeOptions,
        schemes.SINGLE_LOOP,
    ),
    "isope-double-loop": Listing(
        "Hierarchical ISOPE that balances the streams on the model before each move",
        "Hendawy 6.3.3",
        options.IsopeOptions,
        schemes.DOUBLE_LOOP,
    ),
    "isope-linear-double-loop": Listing(
        "The double loop on the plant's tangent plane, with priced limits",
        "Hendawy 8",
        options.AugmentedIsopeOptions,
        schemes.LINEAR_DOUBLE_LOOP,
    ),
    "isope-augmented": Listing(
        "The double loop for non-convex units",
        "The augmented paper, AMDIS1",
        options.AugmentedIsopeOptions,
        schemes.AUGMENTED,
    ),
    "isope-augmented-relaxed": Listing(
        "isope-augmented with the modifiers held during the inner loop",
        "The augmented paper, AMDIS2",
        options.AugmentedIsopeOptions,
        schemes.AUGMENTED_RELAXED,
    ),
}


def choose_method(application: Compiled, name: str | None = None) -> tuple[str, Any]:
    """The file's method, or `name` in its place, and its options. `auto` gives the method that it picks."""
    settings, origins = application.file.optimizer, application.origins
    given = settings.model_extra or {}
    if application.problem is not None and settings.method not in METHODS:  # the keys are a plan's
        chosen = _resolve(name or AUTO, "method", {})
        return chosen, METHODS[chosen].options()
    in_file = _resolve(settings.method, origins.locate(("optimizer", "method")), given)
    chosen = in_file if name is None else _resolve(name, "method", {})
    near = options.ProbeOptions.model_fields if settings.method == AUTO else ()
    tables = {key: each.options for key, each in METHODS.items()}
    return chosen, options_of(application, tables, in_file, chosen, near)


def build_method(name: str, given: Any, steady: SteadyModel, hire: "PoolFactory | None" = None) -> Method:
    """`hire` says where a hierarchical method solves its local problems."""
    build = METHODS[name].build
    if not isinstance(build, CoordinationScheme):
        return build(steady, given)
    from rto.steady.coordination.method import Hierarchical  # slow to import

    return Hierarchical(build, steady, given, hire)


def _resolve(name: str, where: str, keys: Collection[str]) -> str:
    if name == AUTO:
        return max(_AUTO_PICKS, key=lambda pick: len(METHODS[pick].options.model_fields.keys() & keys))
    return known_method(name, where, METHODS)
