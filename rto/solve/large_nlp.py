"""The solvers for a discretised trajectory: IPOPT, or SQP with an active-set QP."""

from typing import Literal, NamedTuple

import casadi

from rto.solve.nlp import SMALL, Nlp, SolverSettings


class Settings(NamedTuple):
    """Along a flat valley, as free intervals make, it is enough that the cost has stopped falling."""

    solver: Literal["interior-point", "sqp"]
    tolerance: float
    has_flat_valleys: bool = False


def large_nlp(
    values: casadi.Function,
    first_order: casadi.Function,
    second_order: casadi.Function | None,
    settings: Settings,
) -> Nlp:
    """From functions of the scaled variables and the parameters, as those of a `Separable`.

    Without `second_order` the Hessian is a limited-memory quasi-Newton one.
    """
    inputs = variables, givens = [casadi.MX.sym(name, values.nnz_in(i)) for i, name in enumerate("xp")]
    cost, rows = _split(values(*inputs))
    (first_cost, first_rows), (gradient, jacobian) = map(_split, first_order(*inputs))
    gradient = casadi.densify(gradient.T)
    if settings.solver == "sqp":
        outputs = {"jac_fg": [first_cost, gradient, first_rows, jacobian]}
    else:
        outputs = {"grad_f": [first_cost, gradient], "jac_g": [first_rows, jacobian]}
    derivatives = {name: casadi.Function(name, inputs, each) for name, each in outputs.items()}
    if second_order is not None:
        multipliers = [casadi.MX.sym("cost"), casadi.MX.sym("rows", rows.numel())]
        hessian = second_order(*inputs, casadi.vertcat(*multipliers))
        hessian = hessian if settings.solver == "sqp" else casadi.triu(hessian)
        derivatives["hess_lag"] = casadi.Function("hess_lag", [*inputs, *multipliers], [hessian])
    tuning = _sqp if settings.solver == "sqp" else _interior_point
    return Nlp(variables, givens, cost, rows, tuning(settings, second_order is not None), derivatives)


def _split(matrix: casadi.MX) -> list[casadi.MX]:
    """The cost's row, and the constraints' rows."""
    return list(casadi.vertsplit(matrix, [0, 1, matrix.size1()]))


def _interior_point(settings: Settings, has_hessian: bool) -> SolverSettings:
    tolerance = settings.tolerance
    cold = {
        **SMALL.cold,
        "tol": tolerance,
        "constr_viol_tol": tolerance,
        "acceptable_tol": 100 * tolerance,
        "acceptable_constr_viol_tol": 10 * tolerance,
        "acceptable_compl_inf_tol": 100 * tolerance,
        "bound_relax_factor": tolerance / 10,  # a state may have to rest on its bound
        "honor_original_bounds": "yes",
        "max_iter": 600,
        "diverging_iterates_tol": 1e9,
        "mumps_pivot_order": 0,  # AMD. The default's time grows faster than the mesh
        "mumps_permuting_scaling": 0,  # with it, a warm start stalls on a long mesh
    }
    if settings.has_flat_valleys:
        cold.update(acceptable_tol=1e4 * tolerance, acceptable_obj_change_tol=tolerance, acceptable_iter=5)
    if not has_hessian:
        cold |= {"hessian_approximation": "limited-memory", "limited_memory_max_history": 50}
    pushes = dict.fromkeys(["bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac"], 1e-5)
    near = cold | pushes | {"mu_init": 1e-5, "bound_mult_init_method": "mu-based", "max_iter": 300}
    warm = cold | {key: value for key, value in SMALL.warm.items() if key.startswith(("warm", "mu_"))}
    return SolverSettings("ipopt", cold, warm | {"max_iter": 100}, near)


def _sqp(settings: Settings, has_hessian: bool) -> SolverSettings:
    tolerance = settings.tolerance
    quiet = dict.fromkeys(["print_header", "print_iteration", "print_status"], False)
    options = quiet | {
        "qpsol": "qrqp",
        "qpsol_options": dict.fromkeys(["print_header", "print_iter", "print_info", "error_on_fail"], False),
        "tol_pr": tolerance,
        "tol_du": 10 * tolerance,
        "max_iter": 300,
        "max_iter_ls": 20,
    }
    if has_hessian:
        options["convexify_strategy"] = "eigen-reflect"
    else:
        options["hessian_approximation"] = "limited-memory"
    return SolverSettings("sqpmethod", options, options)
