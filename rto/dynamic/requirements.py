"""Refuse, by name, the features of a problem that a method does not support."""

import math
from collections.abc import Callable

from rto.errors import InputError, listed
from rto.model.control_problem import ControlProblem, depends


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
    """Raises InputError if the problem has any of the features."""
    if found := [feature for feature in features if _FEATURES[feature](problem)]:
        raise InputError(
            f"{problem.origins.main}: {method} does not take a problem with {listed(found)}. Use {instead}."
        )
