"""Raise InputError for a problem with a feature that the method lacks, or with a DAE index above 1."""

import math
from collections.abc import Callable
from itertools import compress

import casadi
import numpy as np

from rto.errors import InputError, listed
from rto.model.control_problem import ControlProblem, depends
from rto.vectors import Matrix

_SINGULAR = 1e-11
_MAX_ALGEBRAICS = 1500  # for a dense SVD


def _has_finals_beyond_states(problem: ControlProblem) -> bool:
    others = problem.instant.algebraics, problem.instant.controls
    return any(term.kind == "final" and depends(term.value, *others) for term in problem.terms)


_FEATURES: dict[str, Callable[[ControlProblem], bool]] = {
    "stages": lambda problem: problem.has_stages,
    "switches": lambda problem: bool(problem.switches),
    "switches with jumps": lambda problem: any(switch.jump is not None for switch in problem.switches),
    "a free length": lambda problem: not problem.stages[0].length.is_fixed,
    "an endless horizon": lambda problem: problem.length.lower == math.inf,
    "free intervals": lambda problem: problem.has_free_intervals,
    "a free start": lambda problem: any(state.is_free for state in problem.states),
    "invariant set points": lambda problem: bool(problem.invariants),
    "rate limits": lambda problem: any(control.has_rate_limits for control in problem.controls),
    "at()": lambda problem: any(term.kind == "at" for term in problem.terms),
    "final() of more than states": _has_finals_beyond_states,
    "no objective": lambda problem: problem.cost is None,
    "no set point that changes over time": lambda problem: not problem.controls,
}


def refuse(problem: ControlProblem, method: str, *features: str, instead: str = "collocation") -> None:
    if found := [feature for feature in features if _FEATURES[feature](problem)]:
        raise InputError(
            f"{problem.origins.main}: {method} does not take a problem with {listed(found)}. Use {instead}."
        )


def refuse_all_but(problem: ControlProblem, method: str, *supported: str) -> None:
    features = [feature for feature in _FEATURES if feature not in supported]
    if "switches" in features:  # which says it all
        features.remove("switches with jumps")
    refuse(problem, method, *features)


def require_index_one(problem: ControlProblem) -> None:
    """The residuals must fix the algebraics by themselves, in every stage (Fikar 12.1.4)."""
    count, instant = len(problem.states), problem.instant
    if not 0 < len(problem.algebraics) <= _MAX_ALGEBRAICS:
        return
    unknowns = casadi.vertcat(instant.states, instant.algebraics)
    function = problem.function(casadi.jacobian(casadi.vertcat(problem.rates, problem.residuals), unknowns))
    for stage in range(len(problem.stages)):
        singular = None
        for distance in (0.013, 0.11, -0.017):
            jacobian = function(*problem.start_instant(stage).beside(distance)).full()
            if np.isfinite(jacobian[count:, count:]).all():
                left, values, right = np.linalg.svd(_equilibrated(jacobian[count:, count:]))
                if values[-1] > _SINGULAR:
                    break
                singular = jacobian, left[:, values <= _SINGULAR].T, right[values <= _SINGULAR]
        else:
            if singular:
                raise InputError(_diagnosis(problem, stage, *singular))


def _diagnosis(problem: ControlProblem, stage: int, jacobian: Matrix, left: Matrix, right: Matrix) -> str:
    names = [algebraic.name for algebraic in problem.algebraics]
    equations, variables = (listed(compress(names, np.abs(n).max(axis=0) > 1e-6)) for n in (left, right))
    during = f" during {problem.stages[stage].name}" if problem.stages[stage].name else ""
    where = f"{problem.origins.main}: the residual of {equations} does not fix {variables}{during}"
    index = _index(np.nan_to_num(jacobian), len(problem.states))
    if index is None:
        return f"{where}, and no derivative of it does: an equation is missing or is given twice. Correct it."
    times = "once" if index == 2 else f"{index - 1} times"
    return (
        f"{where}, but ties the states to each other. The model has index {index}, and it must be 1. "
        f"Replace that residual by its time derivative, taken {times}, or make a tied state an equation."
    )


def _index(jacobian: Matrix, states: int) -> int | None:
    """Of the linearisation, by Luenberger's shuffle: differentiate the algebraic rows until none is left."""
    jacobian = _equilibrated(jacobian)
    mass = np.diag(np.arange(len(jacobian)) < states).astype(float)
    for index in range(min(states, 8) + 2):
        left, values, _ = np.linalg.svd(mass)
        is_algebraic = values < 1e-9
        if not is_algebraic.any():
            return index
        mass, jacobian = left.T @ mass, left.T @ jacobian
        mass[is_algebraic], jacobian[is_algebraic] = jacobian[is_algebraic], 0.0
    return None


def _equilibrated(matrix: Matrix) -> Matrix:
    for axis in (1, 0):
        largest = np.abs(matrix).max(axis=axis, keepdims=True)
        matrix = matrix / np.where(largest > 0, largest, 1.0)
    return matrix
