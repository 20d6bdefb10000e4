"""The methods agree with each other, and each does what only it can."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from support import DIRECT_METHODS, INDIRECT_METHODS, variant
from tiers import first_quick

import rto
from rto.dynamic.direct.collocation import scheme_of
from rto.dynamic.linear.projection import AffineSet, DiscreteModel

ALL = [*DIRECT_METHODS, *INDIRECT_METHODS]
SMOOTH = {"setpoints": {"u": {"profile": "cubic"}}, "horizon": {"intervals": 4}}


@pytest.mark.parametrize("method", [*ALL, "lq"])
def test_all_find_the_same_control_and_costate(method):
    result = rto.optimize(variant("lq-free", **SMOOTH), method=method)
    left = 1 - np.array(result.time)
    assert (result.status, result.objective) == ("optimal", pytest.approx(math.tanh(1), rel=1e-6))
    assert result.setpoints["u"] == pytest.approx(-np.sinh(left) / math.cosh(1), abs=5e-4)
    assert result.costates["x"] == pytest.approx(2 * np.sinh(left) / math.cosh(1), abs=1e-3)


def test_legendre_points_give_the_costate_too():
    result = rto.optimize(variant("lq-free", **SMOOTH, optimizer={"scheme": "legendre"}))
    assert result.costates["x"] == pytest.approx(
        2 * np.sinh(1 - np.array(result.time)) / math.cosh(1), abs=1e-4
    )


@pytest.mark.parametrize("method", ALL)
def test_an_end_condition_and_its_multiplier(method):
    """The cost is ((1 + b^2) cosh 1 - 2b)/sinh 1 for an end at b."""
    result = rto.optimize(variant("lq-free", **SMOOTH, constraints={"end": "final(x) >= 1"}), method=method)
    assert (result.status, result.objective) == ("optimal", pytest.approx(2 * math.tanh(0.5), rel=2e-6))
    assert result.constraints["end"].multiplier == pytest.approx(2 * math.tanh(0.5), rel=1e-3)


@pytest.mark.parametrize("method", first_quick(*ALL[1:]))
def test_a_dae_with_a_bound(method):
    application = variant(
        "batch-dae", horizon={"intervals": [1, 2, 4, 8, 16, 32, 64]}, optimizer={"tolerance": 1e-5}
    )
    result, peer = rto.optimize(application, method=method), rto.optimize(application)
    # Boundary iteration does not keep the intervals.
    expected = 0.610803 if method == "boundary-iteration" else peer.objective
    assert (result.status, result.objective) == ("optimal", pytest.approx(expected, rel=1e-5))


@pytest.mark.parametrize("method", first_quick(*DIRECT_METHODS[1:]))
def test_shooting_through_a_stage_and_a_switch(method):
    assert rto.optimize("hybrid-tanks", method=method).objective == pytest.approx(1.4839653, rel=1e-6)


@pytest.mark.parametrize("method", INDIRECT_METHODS)
def test_a_free_end_time_by_an_indirect_method(method):
    """To cover a distance of 1 costs 1/T + T, which is least at T = 1."""
    application = variant(
        "lq-free",
        horizon={"length": {"start": 2}, "intervals": 2},
        constraints={"end": "final(x) == 0"},
        objective={"minimize": "integral(u^2 + 1)"},
    )
    result = rto.optimize(application, method=method)
    assert (result.status, result.objective, result.time[-1]) == (
        "optimal",
        pytest.approx(2, rel=1e-5),
        pytest.approx(1, rel=1e-3),
    )


def test_boundary_iteration_finds_a_bang_bang_control():
    result = rto.optimize(
        variant("second-order-min-time", optimizer={"tolerance": 1e-4}), method="boundary-iteration"
    )
    assert (result.status, result.objective) == ("optimal", pytest.approx(2.3932806, rel=1e-4))


def test_a_fixed_step_of_control_iteration():
    def status(step):
        optimizer = {"method": "control-iteration", "step": step, "max_iterations": 30}
        return rto.optimize(variant("lq-free", horizon={"intervals": 4}, optimizer=optimizer)).status

    assert (status(0.3), status(0.001)) == ("optimal", "not-converged")


@pytest.mark.parametrize("method", [*INDIRECT_METHODS, "lq"])
def test_a_limit_that_a_method_cannot_see_is_still_reported(method):
    result = rto.optimize(variant("lq-free", **SMOOTH, constraints={"floor": "x >= 0.7"}), method=method)
    assert (result.status, result.worst_limit, result.worst_time) == (
        "outside-limits",
        "floor",
        pytest.approx(1),
    )
    assert result.worst_violation == pytest.approx(0.7 - 1 / math.cosh(1), rel=1e-3)


@pytest.mark.parametrize(
    ("method", "options"),
    first_quick(
        ("single-shooting", {"gradient": "adjoint"}),
        ("single-shooting", {"gradient": "differences"}),
        *((method, {"solver": "sqp"}) for method in DIRECT_METHODS),
    ),
    ids=str,
)
def test_the_options_change_the_way_and_not_the_answer(method, options):
    changes = {"horizon": {"intervals": 10}, "optimizer": {"method": method, "elements": 1, **options}}
    result = rto.optimize(variant("interior-point", **changes))
    assert (result.status, result.objective) == ("optimal", pytest.approx(0.935878795, rel=1e-6))


@pytest.mark.parametrize("form", ["integral-and-ends", "interval-ends", "slack"])
@pytest.mark.slow
def test_shooting_takes_the_other_forms_of_a_path_limit(form):
    optimizer = {"path_constraints": form, "tolerance": 1e-4}
    application = variant("jacobson-lele", horizon={"intervals": 3}, optimizer=optimizer)
    expected = rto.optimize(application).objective
    assert rto.optimize(application, method="single-shooting").objective == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize("name", ["radau", "legendre"])
@pytest.mark.parametrize("count", [1, 2, 5, 30])
def test_a_scheme_is_exact_for_its_polynomials(name, count):
    scheme, degree = scheme_of(name, count), 2 * count - 1 - (name == "radau")
    values = np.append(0, scheme.points) ** count
    assert scheme.weights @ scheme.points**degree == pytest.approx(1 / (degree + 1))
    assert scheme.differentiation @ values == pytest.approx(count * scheme.points ** (count - 1), abs=1e-9)
    assert scheme.end @ values == pytest.approx(1)


def gains(result):
    return {state: values[0] for state, values in result.feedback["gains"]["u"].items()}


def test_the_lq_regulator_in_full():
    feedback = rto.optimize("hx2-lqr").feedback
    assert feedback["riccati"]["x2"] == pytest.approx({"x1": -0.0412514, "x2": 0.4991492}, abs=1e-7)
    assert np.array(feedback["poles"]) == pytest.approx(
        np.array([[-1.3993776, 0], [-1.0206578, 0]]), abs=1e-7
    )
    assert gains(rto.optimize("hx2-integral")) == pytest.approx(
        {"x1": 0.5491933, "x2": -1, "x2.integral": -1}
    )
    tracking = rto.optimize("hx2-tracking")
    assert tracking.feedback["offsets"]["u"][0] == pytest.approx(-0.8961409)
    assert [tracking.costates[x][0] for x in ("x1", "x2")] == pytest.approx([0.8961409, -6.908257])
    servo = rto.optimize("hx2-servo")
    assert (
        servo.states["x2"][-1] == pytest.approx(0.8 * 0.1, rel=1e-4) and "never settles" in servo.warnings[0]
    )


def test_lq_with_a_reference_that_steps_an_end_cost_and_an_algebraic():
    changes = {
        "algebraics": {"z": {"start": 0, "residual": "2*z - x2 - 0.01*u"}},
        "objective": {
            "minimize": "integral(100*(if_else(t < 2, 0, 0.1) - 2*z)^2 + u^2 + u*x1) + final(x1 - 1)^2"
        },
        "setpoints": {"u": {"profile": "cubic"}},
        "horizon": {"intervals": 20},
    }
    law, direct = (rto.optimize(variant("hx2-tracking", **changes), method=m) for m in ("lq", "collocation"))
    assert (law.status, law.objective) == ("optimal", pytest.approx(direct.objective, rel=2e-6))


def test_lq_on_a_linearisation_holds_an_unstable_model():
    """About x = 1 the model is x' = 2x + u, whose gain is 2 + sqrt(5)."""
    states = {"x": {"start": 1.1, "rate": "x^2 + u"}}
    objective = {"minimize": "integral((x - 1)^2 + (u + 1)^2)"}
    result = rto.optimize(
        variant("hx-open-loop", states=states, setpoints={"u": {"start": -1}}, objective=objective)
    )
    assert result.status == "feasible" and "linearisation" in result.message
    assert (gains(result)["x"], result.states["x"][-1]) == pytest.approx((2 + math.sqrt(5), 1), rel=1e-5)
    assert result.objective > result.predicted_objective == pytest.approx(0.01 * (2 + math.sqrt(5)))


def test_a_clipped_law_is_not_called_optimal():
    result = rto.optimize(variant("hx-open-loop", setpoints={"u": {"min": -0.1}}))
    assert (result.status, min(result.setpoints["u"])) == ("feasible", -0.1)


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_the_riccati_recursion_gives_the_nearest_trajectory(seed):
    random, knots = np.random.default_rng(seed), 4
    model = DiscreteModel(
        random.normal(size=2), random.normal(size=(knots, 2, 6)), random.normal(size=(knots, 1, 6))
    )
    weights, (point, condition) = random.uniform(0.1, 3, (knots, 5)), random.normal(size=(2, knots, 5))

    def residuals(flat):
        rows = np.column_stack([flat.reshape(knots, 5), np.ones(knots)])
        following = np.vstack([model.start, np.einsum("kij,kj->ki", model.steps, rows)[:-1]])
        return np.concatenate(
            [
                (rows[:, :2] - following).ravel(),
                np.einsum("kij,kj->k", model.equalities, rows),
                [flat @ condition.ravel() - 1],
            ]
        )

    constant = residuals(np.zeros(20))
    matrix = np.transpose([residuals(unit) - constant for unit in np.eye(20)])
    root = np.sqrt(weights.ravel())
    expected = point.ravel() - np.linalg.lstsq(matrix / root, residuals(point.ravel()))[0] / root
    nearest = AffineSet(model, weights, condition[None], np.ones(1)).nearest(point)
    assert nearest.ravel() == pytest.approx(expected, abs=1e-7)


def test_projection_reports_the_least_distance_and_what_is_in_the_way():
    """x must go from 0 to 1 in two steps, at no more than 0.8 and through a gate that is too low for that."""
    application = variant(
        "owens-jones-1",
        setpoints={"u": {"max": 0.8, "min": -5}},
        states={"x": {"max": 0.9, "min": -1}},
        horizon={"intervals": 2},
        constraints={"moment": None},
        optimizer={"weights": {"x": 1}},
    )
    result = rto.optimize(application)
    least = minimize(lambda u: max(u[0] - 0.8, 0) ** 2 + max(2 - u[0] - 0.8, 0) ** 2 + 0.1**2, [0.0]).fun
    assert (result.status, set(result.conflict)) == ("infeasible", {"u.max", "x.max"})
    assert result.progress[-1]["distance"] == pytest.approx(math.sqrt(least / 2), rel=1e-4)


def test_projection_with_an_algebraic_and_limits_that_are_no_bounds():
    application = variant(
        "owens-jones-1",
        algebraics={"z": {"start": 0, "residual": "2*z - u - x"}},
        states={"x": {"rate": "z"}},
        horizon={"intervals": 10},
        constraints={
            "moment": "integral(x) >= 0.7",
            "ramp": "x <= 0.05 + 2.5*t",
            "dip": "at(x, 0.65) <= 0.9",
        },
        optimizer={"weights": {"x": 1}},
    )
    result = rto.optimize(application)
    assert result.status == "feasible" and result.iterations > 0
    assert np.trapezoid(result.states["x"], result.time) >= 0.7 - 1e-5
    assert result.states["x"][-1] == pytest.approx(1)
