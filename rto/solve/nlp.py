"""A nonlinear programme (NLP) solved by IPOPT, with a warm start, a cold retry and a deadline.

Its `givens` are what CasADi calls its parameters: all that may change between solves, but is not solved for.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cache
from typing import Any, Protocol

import casadi
import numpy as np

from rto.errors import DeadlineError
from rto.solve.deadline import Deadline
from rto.vectors import Data, Vector, flat

ACTIVE_MULTIPLIER = 1e-8  # a scaled multiplier above this marks an active constraint


class SolveStatus(StrEnum):
    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    UNDEFINED = "undefined"
    FAILED = "failed"


_STATUSES = {
    "Solve_Succeeded": SolveStatus.OPTIMAL,
    "Solved_To_Acceptable_Level": SolveStatus.OPTIMAL,
    "Feasible_Point_Found": SolveStatus.OPTIMAL,
    "Infeasible_Problem_Detected": SolveStatus.INFEASIBLE,
    "Diverging_Iterates": SolveStatus.UNBOUNDED,
    "Invalid_Number_Detected": SolveStatus.UNDEFINED,
}
_COLD = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # an ipopt.opt in the working directory must not change a decision
    "tol": 1e-10,
    "acceptable_tol": 1e-7,
    "acceptable_constr_viol_tol": 1e-8,
    "acceptable_compl_inf_tol": 1e-7,
    "bound_relax_factor": 0.0,  # a bound may guard a log or a root
    # CasADi already reports a NaN as a failed evaluation. With this check on, IPOPT then crashes the process.
    "check_derivatives_for_naninf": "no",
    "diverging_iterates_tol": 1e12,
    "max_iter": 500,
}
_WARM = _COLD | {
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-6,
    "warm_start_slack_bound_push": 1e-6,
    "warm_start_mult_bound_push": 1e-6,
    "mu_init": 1e-6,
    "max_iter": 60,
}


@dataclass(frozen=True)
class SolverSettings:
    """A solver, and its options for each kind of start. `near` is for a guess that is almost the answer."""

    solver: str
    cold: Mapping[str, Any]
    warm: Mapping[str, Any]
    near: Mapping[str, Any] | None = None


SMALL = SolverSettings("ipopt", _COLD, _WARM)


class Iterate(Data):
    """A primal and dual point. The caller keeps it, so a solve depends on its arguments alone."""

    variables: Vector
    bound_multipliers: Vector  # above zero at an upper bound, and below zero at a lower one
    row_multipliers: Vector  # likewise


@dataclass(frozen=True)
class Bounds:
    lower: Vector  # of the variables
    upper: Vector
    row_lower: Vector  # of the constraints
    row_upper: Vector


@dataclass(frozen=True)
class NlpRequest:
    """A solver tries from `warm`, and from `guess` if there is none or it fails."""

    guess: Vector
    givens: Vector
    bounds: Bounds
    warm: Iterate | None = None
    is_near: bool = False  # whether the guess is almost the answer


@dataclass(frozen=True)
class NlpResult:
    status: SolveStatus
    iterate: Iterate
    cost: float
    iterations: int
    warm: bool  # whether it came from a warm start
    solver_status: str


class NlpSolver(Protocol):
    """An Nlp, or what stands in for one."""

    def prepare(self, start: str, seconds: float) -> Any: ...

    def solve(self, request: NlpRequest, deadline: Deadline) -> NlpResult: ...


class FallbackSolver:
    """The first solver, and the second for when that one breaks down."""

    def __init__(self, first: NlpSolver, second: Callable[[], NlpSolver]) -> None:
        self._first, self._second = first, cache(second)

    def prepare(self, start: str, seconds: float) -> None:
        self._first.prepare(start, seconds)

    def solve(self, request: NlpRequest, deadline: Deadline) -> NlpResult:
        outcome = self._first.solve(request, deadline)
        if outcome.status in (SolveStatus.FAILED, SolveStatus.UNDEFINED):
            return self._second().solve(replace(request, warm=None, is_near=False), deadline)
        return outcome


class Nlp:
    """Minimise `cost` over `variables` with `rows` inside their bounds. Built once, solved often."""

    def __init__(
        self,
        variables: casadi.SX,
        givens: casadi.SX,
        cost: casadi.SX,
        rows: casadi.SX,
        settings: SolverSettings = SMALL,
        derivatives: Mapping[str, casadi.Function] | None = None,
    ) -> None:
        """`derivatives` replace those that CasADi would work out, under the names of its options."""
        self._problem = {"x": variables, "p": givens, "f": casadi.densify(cost), "g": casadi.densify(rows)}
        self._settings = settings
        self._derivatives = dict(derivatives or {})
        self._solvers: dict[tuple[str, float], Any] = {}

    def prepare(self, start: str, seconds: float) -> Any:
        """The solver for that kind of start ("cold", "warm" or "near") and that deadline."""
        if (start, seconds) not in self._solvers:
            self._solvers[start, seconds] = self._build(start, seconds)
        return self._solvers[start, seconds]

    def solve(self, request: NlpRequest, deadline: Deadline) -> NlpResult:
        """Raises DeadlineError."""
        starts = ["warm"] if request.warm else []
        starts += ["near"] if request.is_near and self._settings.near else []
        for start in [*starts, "cold"]:
            if (outcome := self._attempt(start, request, deadline)).status is SolveStatus.OPTIMAL:
                break
        return outcome

    def _attempt(self, start: str, request: NlpRequest, deadline: Deadline) -> NlpResult:
        bounds, warm = request.bounds, request.warm
        arguments = {"x0": request.guess, "p": request.givens, "lbx": bounds.lower, "ubx": bounds.upper}
        arguments |= {"lbg": bounds.row_lower, "ubg": bounds.row_upper}
        if warm and start == "warm":
            arguments.update(x0=warm.variables, lam_x0=warm.bound_multipliers, lam_g0=warm.row_multipliers)
        deadline.check()
        solver = self.prepare(start, deadline.seconds)
        try:
            result = deadline.run(lambda: solver(**arguments))
        except DeadlineError:
            del self._solvers[start, deadline.seconds]  # the abandoned thread still uses it
            raise
        try:
            statistics = solver.stats()
        except RuntimeError:  # CasADi's SQP sets no status when it meets a NaN
            statistics = {"return_status": "Invalid_Number_Detected"}
        solver_status = statistics["return_status"]
        if solver_status == "Maximum_WallTime_Exceeded":
            raise deadline.missed()
        variables, of_bounds, of_rows, rows = (flat(result[key]) for key in ("x", "lam_x", "lam_g", "g"))
        iterate = Iterate(variables=variables, bound_multipliers=of_bounds, row_multipliers=of_rows)
        status, cost = _STATUSES.get(solver_status, SolveStatus.FAILED), float(result["f"])
        if status is SolveStatus.OPTIMAL and not np.isfinite([cost, *variables, *rows]).all():
            status = SolveStatus.UNDEFINED
        iterations = statistics.get("iter_count", 0)
        return NlpResult(status, iterate, cost, iterations, start == "warm", solver_status)

    def _build(self, start: str, seconds: float) -> Any:
        options = dict(getattr(self._settings, start))
        if self._settings.solver == "ipopt":
            # IPOPT's own limit ends a solve that has been abandoned.
            options = {"ipopt": options | {"max_wall_time": seconds}}
        options |= {
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
            "no_nlp_grad": True,
            "inputs_check": False,
            "error_on_fail": False,
        }
        return casadi.nlpsol("nlp", self._settings.solver, self._problem, options | self._derivatives)
