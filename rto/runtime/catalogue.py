"""Every method by name, and the choice of one for an application.

To add a method, write its class and the table of its options, and list it here.
"""

import math
from collections.abc import Callable, Collection
from functools import partial
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, NamedTuple

from rto.config.tables import Table, validate
from rto.dynamic import options as dynamic_options
from rto.errors import InputError, excerpt, listed, raise_mistakes, suggestion
from rto.model.application import Compiled
from rto.model.control_problem import ControlProblem
from rto.records.run import AUTO, BATCH_TO_BATCH, RECEDING_HORIZON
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
    from rto.dynamic.solution import DynamicMethod
    from rto.steady.coordination.subproblems import PoolFactory

# The first of these that has all the options in the file, so that such a file outlives a change of the first.
_AUTO_PICKS = ("learned-correction", "modifier-adaptation")


class Listing(NamedTuple):
    """`options` is the table of the method's keys under [optimizer]."""

    summary: str
    source: str
    options: type[Table] = Table
    build: Callable[..., Any] | CoordinationScheme | None = None

    @property
    def is_hierarchical(self) -> bool:
        return isinstance(self.build, CoordinationScheme)


def _lazily(name: str) -> Callable[..., Any]:
    """For a method that is slow to import."""
    return lambda *arguments: resolve_name(name)(*arguments)


# `build` takes a SteadyModel and the options, and gives a steady.method.Method.
# A hierarchical method has its coordination scheme there.
STEADY = {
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
# Of the OCP in open loop. `build` takes the arguments of `build_open_loop_method` after its first.
OPEN_LOOP = {
    "collocation": Listing(
        "Solves the model while it optimises. The fastest, and it takes every kind of problem",
        "Biegler; Fikar 4",
        dynamic_options.CollocationOptions,
        _lazily("rto.dynamic.direct.collocation:collocation"),
    ),
    "single-shooting": Listing(
        "Control vector parameterisation: every iterate is a full simulation",
        "Fikar 3",
        dynamic_options.SingleShootingOptions,
        _lazily("rto.dynamic.direct.shooting:single_shooting"),
    ),
    "multiple-shooting": Listing(
        "Simulates each element by itself, and joins them as it optimises",
        "Fikar 3.2",
        dynamic_options.DirectOptions,
        _lazily("rto.dynamic.direct.shooting:multiple_shooting"),
    ),
    "control-iteration": Listing(
        "Corrects the controls down the slope of the Hamiltonian. It keeps no path limits",
        "Fikar 2.2.2",
        dynamic_options.ControlIterationOptions,
        _lazily("rto.dynamic.indirect.control_iteration:ControlIteration"),
    ),
    "boundary-iteration": Listing(
        "Shoots on the first costates. Very accurate on small, mild problems without path limits",
        "Fikar 2.2.1",
        dynamic_options.IterationOptions,
        _lazily("rto.dynamic.indirect.boundary_iteration:BoundaryIteration"),
    ),
    "lq": Listing(
        "A feedback law for a linear model, or a linearisation, with a quadratic cost",
        "Fikar 1.4 and 1.5",
        dynamic_options.LqOptions,
        _lazily("rto.dynamic.linear.lq:Lq"),
    ),
    "projection": Listing(
        "Any trajectory of a linear model that keeps its limits, or the least distance from one",
        "Owens and Jones",
        dynamic_options.ProjectionOptions,
        _lazily("rto.dynamic.linear.projection:Projection"),
    ),
}
# These plan in closed loop. runtime/assembly/mpc.py builds them, with their estimator and supervisor.
CLOSED_LOOP = {
    RECEDING_HORIZON: Listing(
        "Economic MPC: estimates the states, plans the horizon and sends its first piece, again and again",
        "Fikar 3, with a moving-horizon estimator (MHE)",
    ),
    BATCH_TO_BATCH: Listing(
        "Learns the model's errors from each batch, and corrects the next recipe",
        "ISOPE's condition, on trajectories",
    ),
}
METHODS = STEADY | OPEN_LOOP | CLOSED_LOOP


def describe_methods() -> list[dict[str, str]]:
    """The rows of `rto methods`."""
    auto = "The best all-round method: learned-correction, or with [horizon] collocation"
    return [{"name": AUTO, "description": auto, "source": "", "for": "both"}] + [
        {"name": name, "description": listing.summary, "source": listing.source, "for": kind}
        for kind, methods in (("steady", STEADY), ("horizon", OPEN_LOOP), ("loop", CLOSED_LOOP))
        for name, listing in methods.items()
    ]


def choose_steady_method(application: Compiled, name: str | None = None) -> tuple[str, Any]:
    """The file's method, or `name` in its place, and its options. `auto` gives the method that it picks."""
    settings = application.file.optimizer

    def resolved(method: str, where: str, keys: Collection[str] = ()) -> str:
        if method == AUTO:
            return max(_AUTO_PICKS, key=lambda pick: len(STEADY[pick].options.model_fields.keys() & keys))
        if method in METHODS and method not in STEADY:
            raise InputError(f"{where}: {method} plans a trajectory. Add a [horizon] table, or use auto.")
        return _known(method, where, STEADY)

    if application.problem is not None and settings.method not in STEADY:  # the keys are a plan's
        chosen = resolved(name or AUTO, "method")
        return chosen, STEADY[chosen].options()
    in_file = resolved(settings.method, _where(application), settings.model_extra or {})
    chosen = in_file if name is None else resolved(name, "method")
    near = options.ProbeOptions.model_fields if settings.method == AUTO else ()
    return chosen, _options(application, STEADY, in_file, chosen, near)


def choose_open_loop_method(application: Compiled, name: str | None) -> tuple[str, Any]:
    """The same, for `rto solve` on an application with a horizon."""
    problem, method = application.problem, application.file.optimizer.method
    assert problem is not None

    def resolved(method: str, where: str) -> str:
        if method == AUTO:
            return "lq" if problem.length.lower == math.inf else "collocation"
        if method in CLOSED_LOOP:
            raise InputError(f"{where}: {method} drives a plant. Use it with `rto run`, or use auto.")
        if method in STEADY:
            raise InputError(
                f"{where}: {method} seeks a steady state, and this application has a [horizon]. "
                f"Remove that, or use {listed(OPEN_LOOP).replace(' and ', ' or ')}."
            )
        return _known(method, where, OPEN_LOOP)

    if method in CLOSED_LOOP or (method in STEADY and application.model.objectives):  # the keys are a run's
        chosen = resolved(name or AUTO, "method")
        return chosen, OPEN_LOOP[chosen].options()
    in_file = resolved(method, _where(application))
    chosen = in_file if name is None else resolved(name, "method")
    return chosen, _options(application, OPEN_LOOP, in_file, chosen)


def choose_closed_loop_method(application: Compiled, name: str | None) -> tuple[str, str]:
    """For a run with a horizon: auto, a steady method or a closed-loop one, and where it was named."""
    settings, locate = application.file.optimizer, application.origins.locate
    in_file, keys = settings.method, settings.model_extra or {}
    if in_file in CLOSED_LOOP:
        places = [locate(("optimizer", key)) for key in keys]
        raise_mistakes([f"{place}: {in_file} has no options here. Remove it." for place in places])
    elif in_file not in STEADY:
        choose_open_loop_method(application, None)  # it serves `rto solve`, but a mistake is still one
        in_file = AUTO
    wanted, where = (in_file, _where(application)) if name is None else (name, "method")
    own = BATCH_TO_BATCH if application.file.batches else RECEDING_HORIZON
    if wanted not in (AUTO, own, *STEADY):
        _known(wanted, where, METHODS)
        raise InputError(f"{where}: {wanted} cannot run this application. Use auto or {own}.")
    return wanted, where


def build_steady_method(name: str, given: Any, steady: SteadyModel, pools: "PoolFactory | None") -> Method:
    """`pools` says where a hierarchical method solves its local problems."""
    if isinstance(build := STEADY[name].build, CoordinationScheme):
        from rto.steady.coordination.method import Hierarchical  # slow to import

        return Hierarchical(build, steady, given, pools)
    assert build is not None
    method: Method = build(steady, given)
    return method


def build_open_loop_method(name: str, problem: ControlProblem, given: Any, *rest: Any) -> "DynamicMethod":
    """`rest` is the parameters, the start and a deadline. Raises InputError if the method does not fit."""
    from rto.dynamic.requirements import refuse  # slow to import
    from rto.dynamic.verify.verifier import SimulationOnly, has_choices

    if name != "lq":
        refuse(problem, name, "an endless horizon", instead="lq, or give the horizon a length")
        if not has_choices(problem):
            return SimulationOnly(problem, given)
    build = OPEN_LOOP[name].build
    assert callable(build)
    method: DynamicMethod = build(problem, given, *rest)
    return method


def _where(application: Compiled) -> str:
    return application.origins.locate(("optimizer", "method"))


def _known(name: str, where: str, methods: Collection[str]) -> str:
    if name not in methods:
        hint = suggestion(name, [AUTO, *methods], "`rto methods` lists them.")
        raise InputError(f"{where}: there is no method '{excerpt(name)}'. {hint}")
    return name


def _options(
    application: Compiled, methods: dict[str, Listing], in_file: str, chosen: str, near: Collection[str] = ()
) -> Table:
    """The file's keys must suit the file's method. The `chosen` one takes those that it has too."""
    settings, origins = application.file.optimizer, application.origins
    given, table = settings.model_extra or {}, methods[chosen].options
    known = [*type(settings).model_fields, *methods[in_file].options.model_fields]

    def mistake(key: str) -> str:
        if owners := [name for name, listing in methods.items() if key in listing.options.model_fields]:
            remedy = f"It is an option of {listed(owners)}: name that as `method`, or remove the key."
        else:
            remedy = suggestion(key, [*known, *near], f"{settings.method} takes {listed(known)}.")
        return f"{origins.locate(('optimizer', key))}: unknown key for this method. {remedy}"

    raise_mistakes([mistake(key) for key in given if key not in known])
    kept = {key: value for key, value in given.items() if key in table.model_fields}
    return validate(table, kept, origins, ("optimizer",))
