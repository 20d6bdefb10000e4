"""Biegler's reactor and the column, written for do-mpc, for GEKKO and as a plain CasADi script.

Each contender is a function that builds its solver, and returns a function from a parameter to the optimum.
All use three Radau points on each interval and constant controls.
"""

import warnings
from dataclasses import dataclass
from functools import cache

import casadi
import numpy as np
from scipy.integrate import solve_ivp


@dataclass(frozen=True)
class Problem:
    """`rates(x, u, p)` gives a list. The last state, times `sense`, is minimised at the end."""

    rates: object
    start: list
    controls: list  # the start, min and max of each
    length: float
    intervals: int
    sense: float
    last_controls: list | None = None


def reactor(intervals):
    def rates(x, u, waste):
        return [-(u[0] + waste * u[0] ** 2) * x[0], u[0] * x[0]]

    return Problem(rates, [1, 0], [(1, 0, 5)], 1, intervals, -1)


FEED = 2.5 * np.array([1.68, 30.02, 17.42, 50.61, 0.27]) / [30.07, 44.097, 58.123, 58.123, 72.15]
ALPHA = (np.array([7, 2.5, 1.25, 1, 0.42]) ** 0.757064333).tolist()


def column_rates(x, u, target, keep=lambda value: value):
    """The last state adds up the cost. `keep` names a value that is used many times."""
    feed, liquid = float(FEED.sum()), 0.5118635
    reflux = keep(u[0] * 10000 / 2640)
    boilup = keep(reflux + u[1] * 1250 / 2640)
    top, bottom = keep(boilup + (1 - liquid) * feed), keep(reflux + liquid * feed)
    stages = [[x[4 * j + i] for i in range(4)] for j in range(42)]
    flows = [[(top - reflux) * each for each in stages[0]]]
    for j in range(41):
        below, (up, down) = stages[j + 1], (top, reflux) if j < 20 else (boilup, bottom)
        mean = keep(ALPHA[4] + sum((ALPHA[i] - ALPHA[4]) * below[i] for i in range(4)))
        flows.append([keep(up * ALPHA[i] * below[i] / mean - down * stages[j][i]) for i in range(4)])
    flows.append([(boilup - bottom) * each for each in stages[41]])
    rates = [
        (flows[j + 1][i] - flows[j][i] + (float(FEED[i]) if j == 20 else 0)) / (10 if j in (0, 41) else 1)
        for j in range(42)
        for i in range(4)
    ]
    errors = 100 * (stages[0][2] + stages[0][3]) - target, 100 * stages[41][1] - target
    return [*rates, (errors[0] ** 2 + errors[1] ** 2) / 60]


@cache
def column():
    x = casadi.SX.sym("x", 168)
    rates = casadi.vertcat(*column_rates(x, [1.82, -0.98], 0)[:-1])
    slope, jacobian = (casadi.Function("f", [x], [each]) for each in (rates, casadi.jacobian(rates, x)))
    rest = solve_ivp(
        lambda t, x: slope(x).full().ravel(),
        (0, 1e5),
        np.tile(FEED[:4] / FEED.sum(), 42),
        "BDF",
        jac=lambda t, x: jacobian(x).sparse(),
        rtol=1e-8,
        atol=1e-14,
    ).y[:, -1]
    return Problem(
        column_rates, [*rest, 0], [(1.82, 0.6, 2), (-0.98, -2, 3.5)], 60, 10, 1, [1.8429513, -1.0471059]
    )


def plain_casadi(problem):
    count, points = len(problem.start), casadi.collocation_points(3, "radau")
    slopes = casadi.collocation_coeff(points)[0]
    x, u, p = casadi.SX.sym("x", count), casadi.SX.sym("u", len(problem.controls)), casadi.SX.sym("p")
    rates = casadi.Function("f", [x, u, p], [casadi.vertcat(*problem.rates(x, u, p))])
    first, lower, upper = map(list, zip(*problem.controls, strict=True))
    variables, rows, guess, least, most, state = [], [], [], [], [], casadi.SX(casadi.DM(problem.start))
    for interval in range(problem.intervals):
        control, inner = casadi.SX.sym("u", len(first)), casadi.SX.sym("x", count, 3)
        held = problem.last_controls if interval == problem.intervals - 1 else None
        variables += [control, casadi.vec(inner)]
        guess += [*first, *problem.start * 3]
        least += [*(held or lower), *[-np.inf] * 3 * count]
        most += [*(held or upper), *[np.inf] * 3 * count]
        step = problem.length / problem.intervals
        rows.append(casadi.vec(casadi.horzcat(state, inner) @ slopes - step * rates(inner, control, p)))
        state = inner[:, 2]
    nlp = {
        "x": casadi.vertcat(*variables),
        "p": p,
        "f": problem.sense * state[-1],
        "g": casadi.vertcat(*rows),
    }
    cold = {"print_level": 0, "sb": "yes", "mumps_permuting_scaling": 0}
    warm = cold | {"warm_start_init_point": "yes", "mu_init": 1e-8}
    warm |= dict.fromkeys(
        ["warm_start_bound_push", "warm_start_mult_bound_push", "warm_start_slack_bound_push"], 1e-8
    )
    solver = casadi.nlpsol("plain", "ipopt", nlp, {"ipopt": cold, "print_time": False})
    shared = {name: solver.get_function(f"nlp_{short}") for name, short in DERIVATIVES.items()}
    again = casadi.nlpsol("plain", "ipopt", nlp, {"ipopt": warm, "print_time": False} | shared)
    bounds, last = {"lbx": casadi.DM(least), "ubx": casadi.DM(most), "lbg": 0, "ubg": 0}, {"x0": guess}

    def solve(value):
        used = again if "lam_g0" in last else solver
        found = used(p=value, **bounds, **last)
        assert used.stats()["success"]
        last.update(x0=found["x"], lam_x0=found["lam_x"], lam_g0=found["lam_g"])
        return problem.sense * float(found["f"])

    return solve


DERIVATIVES = {"grad_f": "grad_f", "jac_g": "jac_g", "hess_lag": "hess_l"}


def with_do_mpc(problem):
    warnings.simplefilter("ignore")
    import do_mpc

    model = do_mpc.model.Model("continuous")
    x = model.set_variable("_x", "x", (len(problem.start), 1))
    u = model.set_variable("_u", "u", (len(problem.controls), 1))
    p = model.set_variable("_p", "p")
    model.set_rhs("x", casadi.vertcat(*problem.rates(x, u, p)))
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.set_param(n_horizon=problem.intervals, t_step=problem.length / problem.intervals, collocation_deg=3)
    mpc.settings.supress_ipopt_output()
    mpc.set_objective(mterm=problem.sense * model.x["x"][-1], lterm=casadi.DM(0))
    mpc.set_rterm(u=0)
    first, lower, upper = map(np.array, zip(*problem.controls, strict=True))
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = lower, upper
    values = mpc.get_p_template(1)
    mpc.set_p_fun(lambda time: values)
    mpc.setup()
    if problem.last_controls:
        mpc.lb_opt_x["_u", -1, 0] = mpc.ub_opt_x["_u", -1, 0] = np.array(problem.last_controls)
    mpc.x0, mpc.u0 = np.array(problem.start, float), first.astype(float)
    mpc.set_initial_guess()

    def solve(value):
        values["_p", 0] = value
        mpc.make_step(np.array(problem.start, float))
        assert mpc.solver_stats["success"]
        return float(mpc.opt_x_num["_x", -1, 0, -1][-1])

    return solve


def with_gekko(problem):
    """It writes the model out and reads it again at every solve, so its build is nearly all in the solves."""
    from gekko import GEKKO

    model = GEKKO(remote=False)
    model.time = np.linspace(0, problem.length, problem.intervals + 1)
    p, is_last = model.Param(0), model.Param([0] * problem.intervals + [1])
    u = [model.MV(*control) for control in problem.controls]
    for index, control in enumerate(u):
        control.STATUS, control.DCOST = 1, 0
        model.free_initial(control)
        if problem.last_controls:
            model.fix_final(control, problem.last_controls[index])
    x = [model.Var(float(value)) for value in problem.start]
    named = [model.Intermediate] if problem.last_controls else []
    model.Equations([each.dt() == rate for each, rate in zip(x, problem.rates(x, u, p, *named), strict=True)])
    model.Minimize(problem.sense * x[-1] * is_last)
    model.options.IMODE, model.options.NODES, model.options.TIME_SHIFT, model.options.MAX_TIME = 6, 4, 0, 120

    def solve(value):
        p.value = value
        model.solve(disp=False)
        return x[-1].value[-1]

    return solve
