"""Solve a model's implicit equations: Newton's method first, IPOPT when that strays."""

from functools import cached_property

import casadi
import numpy as np

from rto.errors import raise_mistakes
from rto.model.model import Model
from rto.model.scaling import magnitudes
from rto.solve.deadline import Deadline
from rto.solve.nlp import Bounds, Nlp, NlpRequest
from rto.vectors import Vector, flat, symbols

# Tried in turn for equations in a loop that give no start value.
LOOP_GUESSES = (1.0, 0.1, 0.0, 100.0)
_TOLERANCE = 1e-9  # of the residuals, against the size of their terms


class RootFinder:
    """Solves for the model's unknowns from index `first` on, and holds those before it.

    With `first` 0 that is a steady state. With the number of states it is the algebraics and
    loops of a plant in motion. `reference` (set points, unknowns, parameters, conditions)
    and `scale` say what size things have.
    """

    def __init__(self, model: Model, first: int, reference: list[Vector], scale: Vector) -> None:
        self._first = first
        self._scale = scale[first:]
        self._lower, self._upper = (bound[first:] / self._scale for bound in model.unknown_bounds)
        self.residual_scale = np.zeros(0)
        if not len(self._scale):
            return
        setpoints, _, parameters, conditions = model.new_symbols()
        held, self._sought = symbols(first), symbols(len(self._scale))
        self._givens = casadi.vertcat(setpoints, held, parameters, conditions)
        unknowns = casadi.vertcat(held, self._sought * self._scale)
        residuals = model.residuals(setpoints, unknowns, parameters, conditions)[first:]
        jacobian = casadi.sparsify(casadi.jacobian(residuals, self._sought))
        _require_determined(model, first, jacobian.sparsity())

        inputs = [self._sought, self._givens]
        row_sizes = casadi.Function("row_sizes", inputs, [casadi.sum2(casadi.fabs(jacobian))])
        self.residual_scale = magnitudes(flat(row_sizes(*self._split(*reference))))
        self._residuals = residuals / self.residual_scale
        # Judged against the terms' size at the answer, which may be far from the reference.
        size = casadi.fabs(jacobian) @ (1 + casadi.fabs(self._sought))
        size = casadi.if_else(casadi.logic_and(size > 0, size < np.inf), size, self.residual_scale)
        self._errors = casadi.Function("errors", inputs, [residuals / size])
        options = {"error_on_fail": False, "abstol": 0, "abstolStep": 1e-12, "max_iter": 30}
        function = casadi.Function("residuals", inputs, [self._residuals])
        self._newton = casadi.rootfinder("newton", "fast_newton", function, options)

    def newton(self, *arguments: Vector) -> Vector | None:
        """All the unknowns, or None. The unknowns among the arguments are the guess."""
        if not len(self._scale):
            return arguments[1]
        guess, givens = self._split(*arguments)
        return self._accepted(flat(self._newton(guess, givens)), givens, arguments[1])

    def search(self, *arguments: Vector, deadline: Deadline) -> Vector | None:
        """Like `newton`, but damped and kept inside the bounds, and so slower."""
        guess, givens = self._split(*arguments)
        zeros = np.zeros(len(guess))
        request = NlpRequest(guess, givens, Bounds(self._lower, self._upper, zeros, zeros))
        found = self._nlp.solve(request, deadline).iterate.variables
        polished = self._accepted(flat(self._newton(found, givens)), givens, arguments[1])
        return self._accepted(found, givens, arguments[1]) if polished is None else polished

    @cached_property
    def _nlp(self) -> Nlp:
        return Nlp(self._sought, self._givens, casadi.SX(0), self._residuals)

    def _split(self, setpoints: Vector, unknowns: Vector, *others: Vector) -> tuple[Vector, Vector]:
        held, sought = unknowns[: self._first], unknowns[self._first :]
        return sought / self._scale, np.concatenate([setpoints, held, *others])

    def _accepted(self, found: Vector, givens: Vector, unknowns: Vector) -> Vector | None:
        # CasADi's Newton solvers report success on a NaN, so the answer is checked here.
        if np.isfinite(found).all() and (np.abs(flat(self._errors(found, givens))) <= _TOLERANCE).all():
            return np.concatenate([unknowns[: self._first], found * self._scale])
        return None

    def within_bounds(self, unknowns: Vector) -> bool:
        scaled = unknowns[self._first :] / self._scale
        return bool(((self._lower - 1e-9 <= scaled) & (scaled <= self._upper + 1e-9)).all())


def _require_determined(model: Model, first: int, pattern: casadi.Sparsity) -> None:
    """Name the unknowns that no choice of values could pin down."""
    if casadi.sprank(pattern) == pattern.size1():
        return
    # The last blocks of the Dulmage-Mendelsohn form have more unknowns than equations.
    _, _, columns, _, _, _, coarse_blocks = pattern.btf()
    mistakes = []
    for index in sorted(columns[coarse_blocks[2] :]):
        name = model.unknowns[first + index]
        remedy = (
            "Make a rate depend on it, as an outflow depends on a level, or model its controller."
            if name in model.states
            else "Make its residual depend on it, or write it under [equations]."
        )
        where = model.origins.locate(model.definitions[name].owner.key)
        mistakes.append(f"{where}: an equation is missing: nothing fixes the value of '{name}'. {remedy}")
    raise_mistakes(mistakes)
