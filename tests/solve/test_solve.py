import math
import threading
import tomllib

import casadi
import numpy as np
import pytest
from book_problems import DYNAMIC_EXAMPLES
from support import LIVE_EXAMPLES, PUBLISHED, STEADY_EXAMPLES, WILLIAMS_OTTO_OPTIMUM, one_knob, williams_otto
from tiers import first_quick

import rto
from rto.config.examples import example_files
from rto.errors import DeadlineError
from rto.solve.deadline import Deadline
from rto.solve.nlp import Bounds, Iterate, Nlp, NlpRequest, SolveStatus


def solved(setpoints, minimize, **tables):
    return rto.optimize(rto.Application(setpoints=setpoints, objective={"minimize": minimize}, **tables))


def test_every_shipped_example_has_a_published_answer():
    assert set(example_files()) == STEADY_EXAMPLES | DYNAMIC_EXAMPLES | LIVE_EXAMPLES


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_shipped_plants_have_the_published_optima(name):
    tables = tomllib.loads(example_files()[name].read_text("utf-8"))
    truth = tables.pop("plant")["equations"]
    for unit in tables["subsystems"].values():
        unit["equations"] = {output: truth[output] for output in unit["equations"]}
    result = rto.optimize(rto.Application(**tables))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(PUBLISHED[name][0], abs=1e-6)


def test_the_williams_otto_model_misleads_as_published():
    profit, _, waste = williams_otto(**rto.optimize("williams-otto").setpoints)
    assert (profit, waste) == (pytest.approx(59.45, abs=0.01), pytest.approx(0.161, abs=1e-3))
    assert williams_otto(4.38936, 80.4948)[0] == pytest.approx(WILLIAMS_OTTO_OPTIMUM, abs=1e-3)


def test_multipliers_are_in_the_users_units():
    # Easing x + y <= 2 by one unit gains 2*(3 - x) = 3, and the bound on y gains 2*(5 - 0.5) - 3 = 6.
    result = solved(
        {"x": {"start": 0}, "y": {"start": 0, "min": -100, "max": 0.5}},
        "(x - 3)^2 + (y - 5)^2",
        constraints={"total": "1000*(x + y) <= 2000", "spare": "-1 <= x <= 2"},
    )
    assert result.setpoints == pytest.approx({"x": 1.5, "y": 0.5})
    assert vars(result.constraints["total"]) == pytest.approx(
        {"margin": 0, "status": "active", "multiplier": 3e-3}, abs=1e-5
    )
    assert vars(result.constraints["spare"]) == pytest.approx(
        {"margin": 0.5, "status": "inactive", "multiplier": 0}
    )
    assert {name: bound.multiplier for name, bound in result.bounds.items()} == pytest.approx({"y.max": 6})


def test_states_algebraics_loops_and_equalities():
    # At rest x = 2u, so z^3 + z = 10 gives z = 2 at u = 5; the loop gives a = 2z.
    result = solved(
        {"u": {"start": 1}, "v": {"start": 0}},
        "(a - 4)^2",
        states={"x": {"start": 0, "rate": "(2*u - x)/100"}},
        algebraics={"z": {"start": 1, "residual": "z^3 + z - x"}},
        equations={"a": "b + z", "b": "a/2"},
        constraints={"ratio": "v == 2*u"},
    )
    assert result.setpoints == pytest.approx({"u": 5, "v": 10})
    assert result.variables == pytest.approx({"x": 10, "z": 2, "a": 4, "b": 2})


def test_a_states_bound_is_a_limit():
    result = solved({"u": 1}, "-u", states={"h": {"start": 0.1, "min": 0, "max": 4, "rate": "u - sqrt(h)"}})
    assert result.setpoints == pytest.approx({"u": 2})
    assert result.bounds["h.max"].multiplier == pytest.approx(0.25)


def test_the_stable_steady_state_is_the_one_taken():
    # Newton from 0.1 would find the unstable root at zero.
    result = solved(
        {"u": {"start": 1, "min": 1, "max": 4}}, "-x", states={"x": {"start": 0.1, "rate": "x*(u - x)"}}
    )
    assert result.variables["x"] == pytest.approx(4)


def test_subsystem_objectives_add_up_whatever_their_sense():
    units = {"buy": {"objective": {"minimize": "c^2"}}}
    result = rto.optimize(
        rto.Application(setpoints={"c": 0}, objective={"maximize": "4*c"}, subsystems=units)
    )
    assert (result.objective, result.setpoints["c"]) == pytest.approx((4, 2))


@pytest.mark.parametrize("size", [1e-9, 1e-4, 1e5, 1e9])
@pytest.mark.parametrize("money", [1e-9, 1e9])
def test_units_do_not_matter(size, money):
    result = solved(
        {"u": {"start": size, "min": 0, "max": 10 * size}},
        f"{money}*(x*{size} - 8)^2",
        states={"x": {"start": 1 / size, "rate": f"(u/{size})^2/{size} - x"}},
        constraints={"top": f"x <= {4 / size}"},
    )
    assert result.setpoints["u"] / size == pytest.approx(2, rel=1e-6)


def test_a_start_on_a_maximum_is_not_called_optimal():
    assert solved({"x": {"start": 0, "min": -2, "max": 2}}, "(x^2 - 1)^2").objective == pytest.approx(
        0, abs=1e-9
    )


def test_only_the_conflicting_limits_are_named():
    result = solved(
        {"x": {"start": 0, "max": 1}, "y": {"start": 0}, "z": {"start": 0, "min": -1}},
        "x + y + z",
        constraints={"demand": "x + y >= 5", "supply": "y <= 2", "innocent": "z <= 3", "other": "x >= -4"},
    )
    assert (result.status, set(result.conflict)) == ("infeasible", {"demand", "supply", "x.max"})
    assert "demand, supply and x.max" in result.message


def test_of_two_separate_conflicts_one_is_named_whole():
    limits = {"a": "x >= 2", "b": "x <= 1", "c": "y >= 2", "d": "y <= 1"}
    assert solved({"x": 0, "y": 0}, "x + y", constraints=limits).conflict in (["a", "b"], ["c", "d"])


def test_an_unbounded_problem_names_the_set_point():
    result = solved({"x": 0, "y": 0}, "x^2 - y")
    assert result.status == "unbounded"
    assert "as y runs off" in result.message


def test_a_nan_on_the_way_names_its_equation():
    result = solved({"x": {"start": 1, "min": -1, "max": 2}}, "x + head", equations={"head": "sqrt(x)"})
    assert result.status == "failed"
    assert 'equations.head: "sqrt(x)"' in result.message


def test_a_bound_that_guards_a_root_is_enough():
    result = solved({"x": {"start": 0, "min": 0, "max": 9}}, "x - 4*sqrt(x)")
    assert result.setpoints == pytest.approx({"x": 4})


@pytest.mark.parametrize(
    ("residual", "root"),
    [("sqrt(x) - 0.1*m", 0.04), ("log(x) + m", math.exp(-2)), ("x^0.3 - 0.25*m", 0.5 ** (1 / 0.3))],
)
def test_a_trial_point_outside_a_residuals_domain(residual, root):
    result = solved(
        {"m": {"start": 1, "min": 1, "max": 2}}, "-m", algebraics={"x": {"start": 5, "residual": residual}}
    )
    assert result.variables["x"] == pytest.approx(root)


def test_a_trial_point_outside_a_constraints_domain():
    assert solved({"x": 5}, "x", constraints={"floor": "log(x) >= -6"}).setpoints["x"] == pytest.approx(
        math.exp(-6)
    )


def test_a_heat_exchanger_loop_agrees_with_its_closed_form():
    equations = {
        "hot_out": {"expression": "150 - duty/(2.2*hot)", "start": 60},
        "cold_out": {"expression": "25 + duty/80", "start": 45},
        "duty": {
            "expression": "60*(175 - cold_out - hot_out)/log((150 - cold_out)/(hot_out - 25))",
            "start": 1500,
        },
    }
    result = solved({"hot": {"start": 8, "min": 2, "max": 20}}, "-hot", equations=equations)
    ratio = 44 / 80
    decay = math.exp(-60 / 44 * (1 - ratio))
    assert result.variables["duty"] == pytest.approx(44 * 125 * (1 - decay) / (1 - ratio * decay))


def rosenbrock():
    x, shift = casadi.SX.sym("x", 2), casadi.SX.sym("shift")
    nlp = Nlp(
        x,
        shift,
        (shift - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2 + 1e-12 * casadi.log(x[0] + 5),
        x[0] + x[1],
    )
    return nlp, Bounds(np.full(2, -np.inf), np.full(2, np.inf), np.array([-np.inf]), np.array([100.0]))


def test_a_warm_start_saves_iterations():
    nlp, bounds = rosenbrock()
    guess = np.array([-1.2, 1])
    cold = nlp.solve(NlpRequest(guess, np.array([1.0]), bounds), Deadline())
    warm = nlp.solve(NlpRequest(guess, np.array([1.01]), bounds, cold.iterate), Deadline())
    assert warm.iterate.variables == pytest.approx([1.01, 1.01**2])
    assert warm.warm and warm.iterations < cold.iterations / 3


def test_a_failed_warm_start_is_retried_cold():
    nlp, bounds = rosenbrock()
    poisoned = Iterate(variables=[-9, 0], bound_multipliers=[0, 0], row_multipliers=[0])
    outcome = nlp.solve(NlpRequest(np.zeros(2), np.array([1.0]), bounds, poisoned), Deadline())
    assert (outcome.status, outcome.warm) == (SolveStatus.OPTIMAL, False)
    assert outcome.iterate.variables == pytest.approx([1, 1])


def test_the_deadline_does_not_wait_for_work_that_hangs():
    release = threading.Event()
    with pytest.raises(DeadlineError):
        Deadline(0.05).run(release.wait)
    release.set()


def test_the_deadline_cuts_a_real_solve_short():
    size = 3000  # a chain this long takes IPOPT thousands of iterations
    x = casadi.SX.sym("x", size)
    nlp = Nlp(
        x, casadi.SX(0, 1), casadi.sumsqr(1 - x) + 100 * casadi.sumsqr(x[1:] - x[:-1] ** 2), casadi.SX(0, 1)
    )
    free, none = np.full(size, math.inf), np.zeros(0)
    for _ in range(2):  # the first time, building the solver uses up the allowance
        with pytest.raises(DeadlineError):
            nlp.solve(NlpRequest(np.full(size, -1.2), none, Bounds(-free, free, none, none)), Deadline(0.02))


def test_a_missed_deadline_is_a_failed_job():
    result = rto.optimize(one_knob(schedule={"deadline": 1e-9}))
    assert (result.status, result.objective) == ("failed", None)
    assert "schedule.deadline" in result.message


@pytest.mark.parametrize("size", first_quick(1e-4, 1, 1e4))
@pytest.mark.parametrize("cost", ["abs(x - 3) + 0.01*x^2", "max(x - 3, 0, -9)*10 - x", "-min(x, 6 - x)"])
def test_an_optimum_on_a_corner(cost, size):
    result = solved(
        {"c": {"start": 0, "min": -5 * size, "max": 5 * size}}, cost, equations={"x": f"c/{size}"}
    )
    assert (result.status, result.variables["x"]) == ("optimal", pytest.approx(3, abs=1e-4))
