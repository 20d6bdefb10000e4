"""Each kind of dynamic problem, against its closed form."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from support import DIRECT_METHODS, INDIRECT_METHODS, merged, variant

import rto

INTEGRATOR = {
    "setpoints": {"u": {"start": 0}},
    "states": {"x": {"start": 0, "rate": "u"}},
    "horizon": {"length": 1, "intervals": 10},
    "objective": {"maximize": "final(x)"},
}
UNIT = {"u": {"min": -1, "max": 1}}
each_direct_method = pytest.mark.parametrize("method", DIRECT_METHODS)


def solved(method=None, status="optimal", **changes):
    result = rto.optimize(rto.Application(**merged(INTEGRATOR, changes)), method=method)
    assert result.status == status, result.message
    return result


@pytest.mark.parametrize(
    ("limits", "area"),
    [
        ({"max_rate": 2}, 0.75),
        ({"max_rate": "120/min", "profile": "cubic"}, 0.75),
        ({"max_rate": 2, "profile": "constant"}, 0.8),
        ({"max_move": 0.25}, 0.85),
        ({"profile": "blended"}, 1 - 0.025),
        ({"profile": "blended", "max_rate": 15}, 1 - 0.05 - 0.025),
    ],
    ids=str,
)
def test_a_set_point_rises_from_its_start_as_fast_as_it_may(limits, area):
    result = solved(setpoints={"u": {"max": 1, **limits}})
    assert result.objective == pytest.approx(area, abs=1e-6)
    assert all(result.bounds[f"u.{key}"].status == "active" for key in limits if key != "profile")


def test_a_continuous_profile_has_no_step():
    changes = {
        "horizon": {"intervals": 2},
        "objective": {"minimize": "integral((u - if_else(t < 0.5, 0, 1))^2)"},
    }
    assert solved(setpoints={"u": {"profile": "linear"}}, **changes).objective == pytest.approx(0, abs=1e-9)
    # The best broken line runs from -1/4 through 1/2 to 5/4.
    result = solved(setpoints={"u": {"continuous": True}}, **changes)
    assert result.objective == pytest.approx(1 / 16)
    assert result.setpoints["u"] == pytest.approx(1.5 * np.array(result.time) - 0.25, abs=1e-6)


@pytest.mark.parametrize("profile", ["linear", "quadratic", "cubic"])
def test_a_polynomial_keeps_its_bounds_at_all_times(profile):
    objective = {"minimize": "integral((u - 3*sin(9*t))^2)"}
    result = solved(
        setpoints={"u": UNIT["u"] | {"profile": profile}}, horizon={"intervals": 3}, objective=objective
    )
    assert 0.999 < max(map(abs, result.setpoints["u"])) <= 1 + 1e-12


@each_direct_method
def test_stages_hold_jump_and_repeat(method):
    """It fills at 2 for a time a, and then for the rest of the cycle loses half and decays."""
    result = solved(
        method,
        setpoints={"u": {"min": 0, "max": 2}},
        horizon={"length": None, "intervals": 1, "cycles": 2},
        stages={
            "fill": {"length": {"start": 0.5, "max": 3}},
            "rest": {"length": 1, "hold": {"u": 0}, "jumps": {"x": "x/2"}, "rates": {"x": "-x"}},
        },
        constraints={"full": {"expression": "x <= 3", "during": "fill"}},
        objective={"maximize": "final(x) - 0.01*integral(1, fill) + 0*final(x, fill)"},
    )
    assert result.objective == pytest.approx(1.5 / math.e - 0.015, rel=1e-5)
    assert [visit.name for visit in result.stages] == ["fill", "rest"] * 2
    assert result.stages[3].end == pytest.approx(3.5, rel=1e-4)


@each_direct_method
def test_periodic_operation(method):
    """A lag that is fed for a share of each cycle peaks at (1 - exp(-a))/(1 - exp(-1))."""
    result = solved(
        method,
        states={"x": {"rate": "u - x"}},
        horizon={"periodic": True, "intervals": None},
        stages={"on": {"hold": {"u": 1}}, "off": {"hold": {"u": 0}}},
        constraints={"peak": "x <= 0.5"},
        objective={"maximize": "integral(on)"},
    )
    assert result.objective == pytest.approx(-math.log(1 - 0.5 * (1 - math.exp(-1))), rel=1e-6)
    assert result.states["x"][0] == pytest.approx(result.states["x"][-1], abs=1e-6)


@each_direct_method
def test_a_mode_switched_by_the_state(method):
    """Past 0.5 the gain doubles. The first interval must take x there, and the cheapest switch is at 2/3."""
    result = solved(
        method,
        states={"x": {"rate": "if_else(x < 0.5, u, 2*u)"}},
        setpoints={"u": {"start": 3}},
        horizon={"intervals": 6},
        constraints={"end": "final(x) == 1"},
        objective={"minimize": "integral(u^2)"},
    )
    assert result.objective == pytest.approx(0.75**2, rel=1e-6)
    assert [(switch.time, switch.on) for switch in result.switches] == [
        (pytest.approx(2 / 3, rel=1e-4), False)
    ]


def test_a_bouncing_ball_is_thrown_to_land_twice():
    """Each flight lasts 2v/10, and a bounce halves v. At the end it is in its third."""
    result = solved(
        setpoints={"u": None},
        states={"x": {"rate": "v"}, "v": {"start": 1.0, "free_start": True, "rate": "-10"}},
        switches={"down": {"on": "x <= 0", "off": "v <= 0", "jumps_on": {"v": "-v/2"}}},
        horizon={"length": 0.325, "intervals": None},
        objective={"minimize": "(final(v) - 0.05)^2"},
    )
    first = result.states["v"][0]
    assert first / 4 - 10 * (0.325 - 0.3 * first) == pytest.approx(0.05, abs=1e-6)
    assert [s.time for s in result.switches if s.on] == pytest.approx([0.2 * first, 0.3 * first], rel=1e-6)


def test_a_thermostat_with_timers():
    changes = {"setpoints": {"u": None}, "states": {"x": {"rate": "2*heat - 1"}}, "horizon": {"length": 4.4}}
    switch = {"on": "x <= 0", "off": "x >= 1", "start": True}

    def times(**timers):
        return [
            s.time for s in solved(status="feasible", switches={"heat": switch | timers}, **changes).switches
        ]

    assert times() == pytest.approx([1, 2, 3, 4])
    assert times(min_time=1.5) == pytest.approx([1.5, 3])
    assert times(max_time=0.8) == pytest.approx([0.8, 1.6, 2.4, 3.2, 4])


@pytest.mark.parametrize("start", [1.2, 4])
def test_a_point_in_time_on_a_free_horizon(start):
    result = solved(
        setpoints=UNIT,
        horizon={"length": {"start": start}, "intervals": 4, "interval_length": {"min": 0.01}},
        constraints={"wait": "at(x, 1) <= 0.25", "arrive": "final(x) == 1"},
        objective={"minimize": "final(t)"},
    )
    assert result.objective == pytest.approx(1.75, rel=1e-6)


@each_direct_method
@pytest.mark.parametrize("equality", ["u + w == 1", "y == t"])
def test_an_equality_along_the_way(method, equality):
    """Both say the same, the second through a state. With w = 1 - u the cost is least at u = 2/3."""
    result = solved(
        method,
        setpoints={"w": {"start": 0}},
        states={"y": {"start": 0, "rate": "u + w"}},
        horizon={"intervals": 2},
        constraints={"total": equality},
        objective={"minimize": "integral(u^2 + 2*w^2)"},
    )
    assert result.objective == pytest.approx(2 / 3, rel=1e-6)
    assert result.setpoints["u"] == pytest.approx([2 / 3] * len(result.time), abs=1e-5)


def test_an_equality_during_one_stage_or_as_an_integral():
    tables = {
        "setpoints": UNIT,
        "horizon": {"length": None, "intervals": 1},
        "stages": {"a": {"length": 1}, "b": {"length": 1}},
    }
    during = {"slow": {"expression": "u == x/2", "during": "b"}}
    assert solved(constraints=during, **tables).objective == pytest.approx(math.exp(0.5), rel=1e-6)
    optimizer = {"path_constraints": "integral", "allowance": 1e-4}
    result = solved(status="outside-limits", constraints={"level": "u == 0.5"}, optimizer=optimizer)
    assert (result.objective, result.worst_violation) == pytest.approx((0.51, 0.01), rel=1e-4)


def test_a_slack_for_a_limit_of_the_second_order():
    """Bryson and Denham's problem. With a limit l of at most 1/6 its cost is 4/(9 l)."""
    tables = {
        "setpoints": {"u": {"profile": "linear"}},
        "states": {"x": {"rate": "v"}, "v": {"start": 1, "rate": "u"}},
        "horizon": {"intervals": 9},
        "constraints": {"wall": "x <= 1/9", "back": "final(x) == 0", "speed": "final(v) == -1"},
        "objective": {"minimize": "integral(u^2)/2"},
    }
    assert solved(**tables).objective == pytest.approx(4, rel=1e-4)
    slack = solved(optimizer={"path_constraints": "slack"}, **tables)
    assert slack.objective == pytest.approx(4, rel=2e-3) and max(slack.states["x"]) <= 1 / 9 + 1e-7


def test_a_sampled_limit_holds_only_at_the_knots():
    changes = {"horizon": {"intervals": 1}, "setpoints": UNIT}
    hump = "x <= 0.1 + 3.6*(t - 0.5)^2"
    assert solved(
        constraints={"c": {"expression": hump, "sampled": True}}, **changes
    ).objective == pytest.approx(1)
    # The line that touches the parabola.
    assert solved(constraints={"c": hump}, **changes).objective == pytest.approx(
        math.sqrt(14.4) - 3.6, rel=1e-4
    )


@each_direct_method
def test_algebraics_loops_and_their_bounds(method):
    """z^3 + z = u, and z may not pass 1. The loop makes a = 2z."""
    result = solved(
        method,
        algebraics={"z": {"start": 0, "residual": "z^3 + z - u", "max": 1}},
        equations={"a": "z + b", "b": "a/2", "mean": "integral(a)/final(t)"},
        states={"x": {"rate": "a"}},
        horizon={"intervals": 2},
    )
    assert (result.objective, result.variables["mean"], result.setpoints["u"][0]) == pytest.approx(
        (2, 2, 2), rel=1e-6
    )
    assert result.bounds["z.max"].multiplier == pytest.approx(2, rel=1e-4)


def test_an_unstable_model_is_checked_piece_by_piece():
    result = solved(
        states={"x": {"start": 1, "rate": "x + u"}},
        setpoints={"u": {"profile": "quadratic"}},
        horizon={"length": 40, "intervals": 80},
        objective={"minimize": "integral(x^2 + u^2)"},
    )
    assert result.objective == pytest.approx(1 + math.sqrt(2), rel=1e-5)
    assert "unstable" in result.warnings[0] and abs(result.states["x"][-1]) < 1e-4


def test_a_tank_may_start_empty():
    tank = {"x": {"min": 0, "rate": "u - sqrt(x)"}}
    result = solved(setpoints={"u": {"start": 0.5, "min": 0, "max": 1}}, states=tank)
    root = math.sqrt(result.objective)
    assert -2 * root - 2 * math.log(1 - root) == pytest.approx(1, rel=1e-5)


def test_a_state_that_dies_away_does_not_bend_the_plan():
    """A polynomial dips below zero where y has all but gone. Its min must not hold the plan back."""
    states = {"y": {"start": 1, "min": 0, "rate": "-300*u*y"}}
    result = solved(setpoints={"u": {"start": 0.01, "min": 0, "max": 1}}, states=states)
    assert result.objective == pytest.approx(1, rel=1e-6)


def test_from_a_steady_state_in_minutes():
    result = solved(
        setpoints={"u": {"start": 4, "min": 0, "max": 9}},
        states={"x": {"start": 1, "rate": "u - x^2"}},
        horizon={"time_unit": "min", "length": "30s", "from_steady_state": True},
    )
    assert (result.states["x"][0], result.time[-1]) == pytest.approx((2, 0.5))
    assert result.objective == pytest.approx(3 * math.tanh(1.5 + math.atanh(2 / 3)), rel=1e-6)


@settings(max_examples=6)
@given(*[st.integers(-6, 6).map(lambda power: 10.0**power)] * 4)
def test_units_do_not_matter(amount, rate, time, money):
    result = solved(
        setpoints={"u": {"start": rate, "min": 0, "max": 5 * rate}},
        parameters={"a": amount, "r": rate, "T": time, "m": money},
        states={
            "x": {"start": amount, "rate": "-(u/r + (u/r)^2/2)*x/T"},
            "y": {"start": 0, "rate": "u/r*x/T"},
        },
        horizon={"length": time, "intervals": 50},
        objective={"maximize": "m*final(y)/a"},
    )
    assert result.objective / money == pytest.approx(0.5735005, rel=1e-6)


@pytest.mark.parametrize("mesh", [{"intervals": 6}, {"intervals": 6, "elements": 1}], ids=str)
def test_the_result_is_what_scipy_makes_of_its_set_points(mesh):
    horizon, elements = {"intervals": mesh["intervals"]}, mesh.get("elements")
    result = rto.optimize(variant("jacobson-lele", horizon=horizon, optimizer={"elements": elements}))
    time, state, worst = np.array(result.time), [0, -1, 0], -np.inf
    for first, last in zip(result.knots, result.knots[1:], strict=False):
        inside = (time > first) & (time < last)
        line = np.polynomial.Polynomial.fit(time[inside], np.array(result.setpoints["u"])[inside], 1)

        def rates(t, x, line=line):
            return [x[1], line(t) - x[1], x[0] ** 2 + x[1] ** 2 + 0.005 * line(t) ** 2]

        run = solve_ivp(
            rates, (first, last), state, t_eval=np.linspace(first, last, 400), rtol=1e-11, atol=1e-13
        )
        state, worst = run.y[:, -1], max(worst, np.max(run.y[1] - 8 * (run.t - 0.5) ** 2 + 0.5))
    assert result.objective == pytest.approx(state[2], rel=1e-7)
    assert -result.constraints["ceiling"].margin == pytest.approx(worst, rel=0.02, abs=2e-7)
    # On a fixed mesh the limit is broken between the points, and the status says so.
    assert (result.status, worst > 1e-4) == (("outside-limits", True) if elements else ("optimal", False))


@pytest.mark.parametrize("method", ["collocation", *INDIRECT_METHODS])
def test_a_start_on_a_saddle_is_left(method):
    assert solved(method, setpoints=UNIT, objective={"maximize": "final(x)^2"}).objective == pytest.approx(1)


@pytest.mark.slow
def test_an_optimum_on_a_corner():
    """The least fuel to go 3 in 4 s: burn for 1, coast for 2, and brake for 1."""
    result = solved(
        setpoints=UNIT,
        states={"x": {"rate": "v"}, "v": {"start": 0, "rate": "u"}},
        horizon={"length": 4, "intervals": 4},
        constraints={"arrive": "final(x) == 3", "stop": "final(v) == 0"},
        objective={"minimize": "integral(abs(u))"},
    )
    assert result.objective == pytest.approx(2, rel=1e-5)


def test_a_sudden_decay_is_not_taken_for_a_dip_below_zero():
    states = {"x": {"start": 1, "min": 0, "rate": "1e-3*t - 1500*x"}}
    assert solved(status="feasible", setpoints={"u": None}, states=states).worst_violation < 1e-7


@pytest.mark.parametrize("effort", [0, 0.01])
def test_a_plan_that_rests_on_a_threshold_keeps_its_mode(effort):
    result = solved(
        setpoints={"u": {"start": 0.8, "min": -1, "max": 1}},
        switches={"high": {"on": "x >= 0.5"}},
        horizon={"intervals": 4},
        objective={"maximize": f"integral(high - {effort}*u^2)"},
    )
    assert result.objective == pytest.approx(0.5 - effort / 2, rel=1e-4)


def test_a_forecast_may_use_a_parameter_that_a_constraint_is_named_after():
    """With u at its max of 1, x gains the integral of 1 + 4t, which is 3."""
    result = solved(
        setpoints=UNIT,
        parameters={"rise": 4},
        disturbances={"feed": {"value": 0, "forecast": "rise*t"}},
        states={"x": {"rate": "u + feed"}},
        constraints={"rise": "x <= rise"},
    )
    assert result.objective == pytest.approx(3)
