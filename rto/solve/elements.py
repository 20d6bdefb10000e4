"""A control problem on one element: a part of an interval, over which no mode changes."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import casadi

from rto.model.control_problem import ControlProblem
from rto.vectors import column, symbols


class Element:
    """Its symbols. `progress` runs from 0 to 1 across it. `inputs` are its own, and all have one `shared`."""

    def __init__(self, problem: ControlProblem) -> None:
        self.instant = instant = problem.instant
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

    def rewritten(self, expressions: casadi.SX | Sequence[casadi.SX]) -> casadi.SX:
        """With the controls and the time as functions of the progress."""
        vector = expressions if isinstance(expressions, casadi.SX) else column(expressions)
        return casadi.densify(casadi.substitute(vector, self._replaced, self._by))


_ELEMENTS: WeakKeyDictionary[ControlProblem, Element] = WeakKeyDictionary()


def element_of(problem: ControlProblem) -> Element:
    if problem not in _ELEMENTS:
        _ELEMENTS[problem] = Element(problem)
    return _ELEMENTS[problem]
