"""The dynamic methods by name."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from rto.dynamic.direct.collocation import collocation
from rto.dynamic.direct.shooting import multiple_shooting, single_shooting
from rto.dynamic.indirect.boundary_iteration import BoundaryIteration
from rto.dynamic.indirect.control_iteration import ControlIteration
from rto.dynamic.linear.lq import Lq
from rto.dynamic.linear.projection import Projection
from rto.dynamic.options import (
    CollocationOptions,
    ControlIterationOptions,
    DirectOptions,
    IterationOptions,
    LqOptions,
    Options,
    ProjectionOptions,
    SingleShootingOptions,
)
from rto.dynamic.requirements import refuse
from rto.dynamic.solution import DynamicMethod
from rto.dynamic.verify.verifier import SimulationOnly, has_choices
from rto.errors import InputError, listed
from rto.model.application import Compiled
from rto.model.control_problem import ControlProblem
from rto.model.method_choice import AUTO, BATCH_TO_BATCH, RECEDING_HORIZON, known_method, options_of
from rto.steady import catalogue as steady


@dataclass(frozen=True)
class DynamicListing:
    """`build` takes the problem, the options, the parameters, the start and a deadline."""

    summary: str
    source: str
    options: type[Options]
    build: Callable[..., DynamicMethod]


METHODS = {
    "collocation": DynamicListing(
        "Solves the model while it optimises. The fastest, and it takes every kind of problem",
        "Biegler; Fikar 4",
        CollocationOptions,
        collocation,
    ),
    "single-shooting": DynamicListing(
        "Control vector parameterisation: every iterate is a full simulation",
        "Fikar 3",
        SingleShootingOptions,
        single_shooting,
    ),
    "multiple-shooting": DynamicListing(
        "Simulates each element by itself, and joins them as it optimises",
        "Fikar 3.2",
        DirectOptions,
        multiple_shooting,
    ),
    "control-iteration": DynamicListing(
        "Corrects the controls down the slope of the Hamiltonian. It keeps no path limits",
        "Fikar 2.2.2",
        ControlIterationOptions,
        ControlIteration,
    ),
    "boundary-iteration": DynamicListing(
        "Shoots on the first costates. Very accurate on small, mild problems without path limits",
        "Fikar 2.2.1",
        IterationOptions,
        BoundaryIteration,
    ),
    "lq": DynamicListing(
        "A feedback law for a linear model, or a linearisation, with a quadratic cost",
        "Fikar 1.4 and 1.5",
        LqOptions,
        Lq,
    ),
    "projection": DynamicListing(
        "Any trajectory of a linear model that keeps its limits, or the least distance from one",
        "Owens and Jones",
        ProjectionOptions,
        Projection,
    ),
}


def choose_method(application: Compiled, name: str | None) -> tuple[str, Options]:
    """The file's method, or `name` in its place, and its options. `auto` is resolved."""
    problem, settings = application.problem, application.file.optimizer
    assert problem is not None

    def resolved(method: str, where: str) -> str:
        if method == AUTO:
            return "lq" if problem.length.lower == math.inf else "collocation"
        if method in (RECEDING_HORIZON, BATCH_TO_BATCH):
            raise InputError(f"{where}: {method} drives a plant. Use it with `rto run`, or use auto.")
        if method in steady.METHODS:
            raise InputError(
                f"{where}: {method} seeks a steady state, and this application has a [horizon]. "
                f"Remove that, or use {listed(METHODS).replace(' and ', ' or ')}."
            )
        return known_method(method, where, METHODS)

    # These are for a run, so a plan in open loop has its defaults.
    if settings.method in (RECEDING_HORIZON, BATCH_TO_BATCH) or (
        settings.method in steady.METHODS and application.model.objectives
    ):
        chosen = resolved(name or AUTO, "method")
        return chosen, METHODS[chosen].options()
    in_file = resolved(settings.method, problem.where("optimizer", "method"))
    chosen = in_file if name is None else resolved(name, "method")
    return chosen, options_of(
        application, {key: each.options for key, each in METHODS.items()}, in_file, chosen
    )


def build_method(name: str, problem: ControlProblem, options: Options, *rest: Any) -> DynamicMethod:
    """`rest` is the parameters, the start and a deadline. Raises InputError if the method does not fit."""
    if name != "lq":
        refuse(problem, name, "an endless horizon", instead="lq, or give the horizon a length")
        if not has_choices(problem):
            return SimulationOnly(problem, options)
    return METHODS[name].build(problem, options, *rest)
