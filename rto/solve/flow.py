"""Integrate a control problem over consecutive elements, with error control."""

import contextlib
from collections.abc import Sequence
from functools import lru_cache
from typing import Any
from weakref import WeakKeyDictionary

import casadi
import numpy as np

from rto.errors import SolveError
from rto.model.control_problem import ControlProblem
from rto.solve.muting import muted_stderr
from rto.solve.native import Native
from rto.vectors import Matrix, Vector, column, symbols

PROGRESS = np.linspace(0, 1, 9)  # where each element is sampled
_ONE_STEP = ("rosenbrock", "erk")  # which lose nothing by a restart
_MAX_EXPLICIT = 20  # states. A larger model is nearly always stiff


class Element:
    """The symbols of a part of an interval, over which no mode changes.

    `progress` runs from 0 to 1 across it. `inputs` are its own, and all elements have one `shared`.
    """

    def __init__(self, problem: ControlProblem) -> None:
        instant = problem.instant
        self.coefficients = symbols(problem.coefficient_count)
        self.knots = symbols(2)  # the times at which its interval begins and ends
        self.fractions = symbols(2)  # and the part of that interval which it covers
        self.progress = symbols(1)
        span, share = self.knots[1] - self.knots[0], self.fractions[1] - self.fractions[0]
        fraction = self.fractions[0] + share * self.progress
        self.length = span * share
        self._replaced = casadi.vertcat(instant.controls, instant.time)
        controls = problem.controls_at(self.coefficients, fraction)
        self._by = casadi.vertcat(controls, self.knots[0] + span * fraction)
        self.inputs = casadi.vertcat(self.coefficients, self.knots, self.fractions, instant.modes)
        self.shared = casadi.vertcat(instant.invariants, instant.parameters)

    def rewritten(self, expressions: Sequence[casadi.SX]) -> casadi.SX:
        """With the controls and the time as functions of the progress."""
        return casadi.densify(casadi.substitute(column(expressions), self._replaced, self._by))


_ELEMENTS: WeakKeyDictionary[ControlProblem, Element] = WeakKeyDictionary()


def element_of(problem: ControlProblem) -> Element:
    if problem not in _ELEMENTS:
        _ELEMENTS[problem] = Element(problem)
    return _ELEMENTS[problem]


def _equations(problem: ControlProblem, element: Element, scale: casadi.SX) -> dict[str, casadi.SX]:
    """For CasADi's integrators, in the element's progress. `scale` has the states, integrals and algebraics.

    The integrals are states too, so that their error is controlled.
    """
    instant, count = problem.instant, len(problem.states) + len(problem.integrals)
    scaled = symbols(scale.numel())
    values = scaled * scale
    rows = element.rewritten([problem.rates, *(term.value for term in problem.integrals), problem.residuals])
    unknowns = casadi.vertcat(values[: len(problem.states)], values[count:, 0])
    rows = casadi.substitute(rows, casadi.vertcat(instant.states, instant.algebraics), unknowns)
    ode = element.length * rows[:count] / scale[:count]
    return {"x": scaled[:count], "z": scaled[count:, 0], "ode": ode, "alg": rows[count:, 0]}


def stepper(problem: ControlProblem, accuracy: float) -> casadi.Function:
    """One element, by a Rosenbrock method whose sensitivities and adjoints are exact for its steps.

    Its parameters are the element's inputs, what is shared, and the scale.
    """
    element = element_of(problem)
    scale = symbols(len(problem.states) + len(problem.integrals) + len(problem.algebraics))
    dae = _equations(problem, element, scale)
    dae |= {"t": element.progress, "p": casadi.vertcat(element.inputs, element.shared, scale)}
    return casadi.integrator("step", "rosenbrock", dae, 0, 1, integrator_options("rosenbrock", accuracy))


class Flow:
    """`accuracy` is relative to the scale. With `avoid_rosenbrock` it is independent of `stepper`."""

    def __init__(self, problem: ControlProblem, accuracy: float, avoid_rosenbrock: bool = False) -> None:
        element = element_of(problem)
        self._accuracy = accuracy
        self._integrated = len(problem.states) + len(problem.integrals)
        scale, clock, first = symbols(self._integrated + len(problem.algebraics)), symbols(1), symbols(1)
        self._dae = _equations(problem, element, scale)
        for key in ("ode", "alg"):
            self._dae[key] = casadi.substitute(self._dae[key], element.progress, clock - first)
        inputs, shared = casadi.vertcat(element.inputs, first), casadi.vertcat(element.shared, scale)
        self._dae |= {"t": clock, "u": inputs, "p": shared}
        kinds = integrator_kinds(len(problem.states), bool(problem.algebraics))
        self._kinds = [kind for kind in kinds if kind != "rosenbrock" or not avoid_rosenbrock]
        self._integrator = lru_cache(8)(self._build)

    def run(self, start: Vector, inputs: Matrix, shared: Vector, scale: Vector) -> Matrix:
        """Returns (elements, samples, states + integrals + algebraics). Raises SolveError.

        `start` and `scale` hold the three too, and the algebraics of `start` are a guess. `inputs` has a row
        of `Element.inputs` for each element, and `shared` is `Element.shared`. All is in the file's units.
        """
        count, scaled = len(inputs), start / scale
        inputs = np.column_stack([inputs, np.arange(count)])
        for kind in self._kinds:
            held = inputs if kind in _ONE_STEP else np.repeat(inputs, len(PROGRESS), axis=0)
            with contextlib.suppress(SolveError), muted_stderr():
                parts = self._integrator(kind, count)(
                    scaled[: self._integrated], scaled[self._integrated :], np.append(shared, scale), held
                )
                shape = (count, len(PROGRESS), -1)
                values: Matrix = np.concatenate([part.reshape(shape) for part in parts[:2]], axis=2) * scale
                if np.isfinite(values).all():
                    return values
        raise SolveError(
            "The model could not be integrated: a state runs away, or leaves the range of a log, root or "
            "division. Give the set points other start values, or shorten the horizon."
        )

    def _build(self, kind: str, count: int) -> Native:
        grid = (np.arange(count)[:, None] + PROGRESS).ravel().tolist()
        options = integrator_options(kind, self._accuracy)
        if kind in _ONE_STEP:
            options["control_group_size"] = [len(PROGRESS)] * count
        return Native(casadi.integrator("flow", kind, self._dae, 0, grid, options))


class Sampler:
    """Evaluates expressions at the samples of consecutive elements."""

    def __init__(self, problem: ControlProblem, expressions: Sequence[casadi.SX]) -> None:
        element, instant = element_of(problem), problem.instant
        inputs = [instant.states, instant.algebraics, element.progress, element.inputs, element.shared]
        self._function = casadi.Function("sample", inputs, [element.rewritten(expressions)])
        self._mapped = lru_cache(8)(self._build)

    def __call__(
        self, states: Matrix, algebraics: Matrix, inputs: Matrix, shared: Vector, progress: Vector = PROGRESS
    ) -> Matrix:
        """Returns (elements, samples, expressions). `states` and `algebraics` are laid out alike."""
        (values,) = self._mapped(len(progress), len(inputs))(states, algebraics, progress, inputs, shared)
        return values.reshape(len(inputs), len(progress), self._function.nnz_out(0))

    def _build(self, samples: int, count: int) -> Native:
        one_element = self._function.map(samples, [False, False, False, True, True], [False])
        return Native(one_element.map(count, [False, False, True, False, True], [False]))


def integrator_kinds(states: int, has_algebraics: bool) -> list[str]:
    """The next one takes over where the model is stiff, or where its Jacobian is infinite."""
    if has_algebraics:
        return ["rosenbrock", "idas"]
    return ["erk", "rosenbrock", "cvodes"] if states <= _MAX_EXPLICIT else ["rosenbrock", "cvodes"]


def integrator_options(kind: str, accuracy: float) -> dict[str, Any]:
    options: dict[str, Any] = {"reltol": accuracy, "abstol": accuracy, "show_eval_warnings": False}
    if kind == "rosenbrock":
        return options | {"init_max_iter": 100, "init_tol": 0.1, "step0": 0.5}
    if kind == "erk":
        return options | {"max_num_steps": 60, "step0": 1.0}
    # A multistep method gathers more error than it is asked to.
    options |= {"reltol": accuracy / 300, "abstol": accuracy / 1000, "disable_internal_warnings": True}
    return options | ({"suppress_algebraic": True} if kind == "idas" else {})
