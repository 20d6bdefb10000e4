"""The hierarchical methods on plants with known answers."""

import re

import numpy as np
import pytest
from generated_networks import GeneratedNetwork
from printed_coordination import AIBMF, APCM, HARDER_MODEL, LINEAR, SINGLE, TABLES, V1, V2
from scipy.optimize import fsolve, minimize
from support import (
    AUGMENTED_ISOPE,
    AUGMENTED_PRICE_METHODS,
    HIERARCHICAL_ISOPE,
    PRICE_METHODS,
    PUBLISHED,
    command,
    command_json,
    one_knob,
    recorded,
    sql,
    variant,
)
from tiers import first_quick, quick_if

import rto
from rto.steady.coordination.fixed_point import find_fixed_point

GAP = "two-unit-duality-gap"
CONVEX = [name for name in PUBLISHED if name not in (GAP, "augmented-nonconvex")]
# Where the shifted balance settles, by an independent solve. The shifted outputs settle where two-step does.
SHIFTED_BALANCE = {
    "two-unit-convex": -0.06828,
    "five-setpoint": 5.98458,
    "three-unit": 6.33567,
    GAP: -9.54885,
}


def iterations(result):
    return sum(not move.probe for move in result.moves)


def fewest_printed(example, method):
    rows = (row for rows in TABLES.values() for row in rows if (row.example, row.method) == (example, method))
    return min((row.plant_iterations for row in rows if row.tolerance < 1e-3), default=np.inf)


def prices(result):
    return {(each.name, each.seller, each.buyer): each.price for each in result.prices}


def assert_optimal(result, optimum, rel=1e-4):
    assert result.status == "converged", result.message
    assert result.true_objective == pytest.approx(optimum, rel=rel)
    assert all(limit.status != "violated" for limit in result.constraints.values())


def three_unit_outputs(c, gift=(0, 0, 0, 0)):
    """The plant's y11, y21, y22 and y31, and the same as their buyers get them, with a `gift` on top."""
    c11, c12, c21, c22, c23, c31, c32 = c

    def residuals(y):
        u11, u21, u22, u31 = y + gift
        return y - [
            1.3 * c11 - c12 + 2 * u21 + 0.15 * u21 * c11,
            c21 - c22 + 1.2 * u11 - 3 * u31 + 0.1 * c22**2,
            2 * c22 - 1.25 * c23 - u11 + u31 + 0.25 * c22 * c23 + 0.1,
            0.8 * c31 + 2.5 * c32 - 4.2 * u22,
        ]

    y = fsolve(residuals, np.zeros(4), xtol=1e-13, full_output=True)[0]
    return y, y + gift


def tightened_optimum(gift=(0, 0, 0, 0)):
    """Of three-unit-output-c with its limit across units at -0.1, by SciPy alone."""

    def cost(c):
        (y11, y21, _, y31), (u11, u21, u22, u31) = three_unit_outputs(c, gift)
        first = (u21 - 1) ** 4 + 5 * (c[0] - 1) ** 2 + 0.1 * (y11 - 1) ** 2
        second = 2 * (c[2] - 2) ** 2 + c[3] ** 2 + 3 * c[4] ** 2 + 4 * u11**2 + u31**2 + 0.1 * (y21 - 2) ** 2
        return first + second + (c[5] + 1) ** 2 + (u22 - 1) ** 2 + 2.5 * c[6] ** 2 + 0.1 * (y31 - 1) ** 2

    def room(c):
        (y11, y21, y22, y31), (_, u21, u22, _) = three_unit_outputs(c, gift)
        across = 0.5 * y11 + y21 - y22 + y31 + 0.1 * y31**2
        return [
            1 - c[:2] @ c[:2],
            u21,
            2.5 - u21,
            0.5 - c[2:5] @ c[2:5],
            c[5] + u22**2 + 1,
            c[6],
            -0.1 - across,
        ]

    return minimize(cost, np.zeros(7), constraints={"type": "ineq", "fun": room}, tol=1e-11).fun


@pytest.fixture(scope="module")
def tightened():
    """The optimum, and what a little more of each stream is worth to its buyer."""
    worth = [(tightened_optimum(-gift) - tightened_optimum(gift)) / 2e-3 for gift in 1e-3 * np.eye(4)]
    streams = [
        ("y11", "unit1", "unit2"),
        ("y21", "unit2", "unit1"),
        ("y22", "unit2", "unit3"),
        ("y31", "unit3", "unit2"),
    ]
    return tightened_optimum(), dict(zip(streams, worth, strict=True))


@pytest.mark.parametrize(
    ("method", "example"),
    quick_if(
        lambda method, example: example == (GAP if method in AUGMENTED_ISOPE else "two-unit-convex"),
        [
            *((method, example) for method in HIERARCHICAL_ISOPE for example in CONVEX),
            *((method, example) for method in AUGMENTED_ISOPE for example in PUBLISHED),
        ],
    ),
)
def test_isope_reaches_the_plants_optimum_in_no_more_iterations_than_printed(method, example):
    result = rto.run(variant(example, schedule={"settle": 0, "window": 0}), method=method)
    assert_optimal(result, PUBLISHED[example][0])
    assert iterations(result) <= fewest_printed(example, method)


@pytest.mark.parametrize("method", first_quick(*HIERARCHICAL_ISOPE, *AUGMENTED_ISOPE))
def test_a_limit_across_units_that_binds_under_the_harder_model(method, tightened):
    optimum, worth = tightened
    limit = {"across_units": "0.5*y11 + y21 - y22 + y31 + 0.1*y31^2 <= -0.1"}
    result = rto.run(variant("three-unit-output-c", constraints=limit, **HARDER_MODEL), method=method)
    assert_optimal(result, optimum)
    assert result.constraints["across_units"].multiplier > 1
    if method != "isope-augmented-relaxed":  # whose prices go by the model's gains
        assert prices(result) == pytest.approx(worth, abs=0.01)


PRICE_CASES = [
    (method, example)
    for method in PRICE_METHODS[1:] + AUGMENTED_PRICE_METHODS
    for example in SHIFTED_BALANCE
    if example != GAP or method in AUGMENTED_PRICE_METHODS
]


@pytest.mark.parametrize(
    ("method", "example"), quick_if(lambda _, name: name in (GAP, "five-setpoint"), PRICE_CASES)
)
def test_the_price_methods_settle_at_the_listed_values(method, example):
    result = rto.run(example, method=method)
    listed = PUBLISHED[example][1] if method in (V2, APCM) else SHIFTED_BALANCE[example]
    assert (result.status, result.true_objective) == ("converged", pytest.approx(listed, abs=1.5e-5))
    assert result.setpoint_changes <= fewest_printed(example, method)


def test_the_open_loop_writes_the_models_optimum_and_nothing_more():
    central, coordinated = (rto.optimize("three-unit", method=method) for method in ("auto", "price"))
    assert coordinated.setpoints == pytest.approx(central.setpoints, abs=1e-5)
    assert (len(central.prices), len(coordinated.prices)) == (0, 4)
    result = rto.run("three-unit", method="price")
    assert (result.status, result.setpoint_changes) == ("outside-limits", 1)
    assert result.setpoints == pytest.approx(central.setpoints, abs=1e-5)


@pytest.mark.parametrize("method", first_quick(*PRICE_METHODS) + first_quick(*HIERARCHICAL_ISOPE))
def test_a_duality_gap_holds_the_plant_and_names_a_method_that_works(method):
    result = rto.run(GAP, method=method)
    assert (result.status, iterations(result)) == ("failed", 0)
    named = re.search(r"duality gap. The problem of unit2 .* Use the method (\S+)\.$", result.message)[1]
    assert named in (AUGMENTED_PRICE_METHODS if method in PRICE_METHODS else AUGMENTED_ISOPE)


def test_too_small_a_penalty_leaves_the_gap_open():
    result = rto.run(variant(GAP, optimizer={"method": "isope-augmented", "penalty": 1}))
    assert (result.status, iterations(result)) == ("failed", 0)
    assert "Raise penalty, or remove it" in result.message


@pytest.mark.parametrize(
    ("table", "example", "method", "cost"),
    quick_if(
        lambda table, *_: table in ("Table 4.2", "Table 4.4"),
        [
            ("Table 4.2", "five-setpoint", V1, 5.98458),
            ("Table 4.3", "three-unit", V2, 6.33567),
            ("Table 4.4", GAP, AIBMF, -9.54885),
            ("Table 5.1", "three-unit", APCM, 6.33567),
            ("Table 7.1", "five-setpoint-weighted", SINGLE, 13.548585),
            ("Table 8.1", "three-unit-output-b", LINEAR, 6.920519),
        ],
    ),
)
def test_the_published_gains_can_be_given(table, example, method, cost):
    row = next(row for row in TABLES[table] if (row.example, row.method) == (example, method))
    result = rto.run(row.application(**row.gains, balance_tolerance=1e-5))
    assert_optimal(result, cost)
    assert result.coordination_rounds > 2 * iterations(result) > 8


def test_prices_that_diverge_hold_the_plant():
    result = rto.run(variant("three-unit", optimizer={"method": V1, "price_gain": 5}))
    assert (result.status, result.setpoint_changes) == ("failed", 1)
    assert re.search("prices are diverging.*Remove price_gain", result.message)


def test_a_single_loop_makes_no_move_that_its_prices_would_let_break_a_limit():
    # Unpriced, the limit is ignored: the cost alone would take c to 1.2, and y to 2.4.
    optimizer = {"method": SINGLE, "price_gain": 1e-9}
    result = rto.run(one_knob(constraints={"top": "y <= 1"}, optimizer=optimizer))
    assert (result.status, iterations(result)) == ("failed", 0)
    assert "hardly move, and top stays out of balance" in result.message


@pytest.mark.parametrize("method", first_quick(*PRICE_METHODS[1:], SINGLE))
def test_a_run_comes_to_rest_on_a_coarse_grid(method):
    units = {
        "unit1": {"setpoints": {"c11": {"resolution": 0.1}}},
        "unit2": {"setpoints": {"c21": {"min_move": 0.05}}},
    }
    result = rto.run(variant("five-setpoint", subsystems=units), method=method, until="4h")
    assert result.status == "converged" and result.moves[-1].time < 3 * 3600


def test_moves_that_diverge_are_stopped_unless_the_method_has_its_own_gains():
    # The shift sends c to (3 - 3.2*c)/2, so plain steps swing ever wider about 3/5.2.
    tables = {
        "setpoints": {"c": {"min": -1e3, "max": 1e3, "max_move": 50}},
        "plant": {"parameters": {"gain": 4.2}},
    }
    result = rto.run(one_knob(**tables, optimizer={"method": V2, "gain": 1}), until="6h")
    assert (result.status, result.setpoint_changes) == ("failed", 5)
    assert re.search("moves are diverging.*isope-augmented", result.message)
    assert rto.run(one_knob(**tables), method=V2).setpoints["c"] == pytest.approx(3 / 5.2, abs=1e-3)


@pytest.mark.parametrize("method", first_quick("isope-single-loop", "isope-augmented"))
def test_the_learned_correction_can_stand_in_for_the_probes(method):
    result = rto.run(variant("three-unit", optimizer={"method": method, "gradient": "learned"}))
    assert_optimal(result, PUBLISHED["three-unit"][0])
    assert result.setpoint_changes <= 16  # two rounds of probes
    assert result.coordination_rounds > result.setpoint_changes


@pytest.mark.parametrize("method", [*first_quick(*HIERARCHICAL_ISOPE), V1])
def test_linear_economics(method):
    result = rto.run("steam-site", method=method)
    assert_optimal(result, 850)
    # Steam makes power at 2 EUR/kWh, and bleed loses some. A fixed model goes by its own gains.
    steam, bleed = (0.2, 0.2 - 0.08) if method == V1 else (0.19, 0.19 - 0.09)
    expected = {("steam", "boiler", "turbine"): 2 * steam, ("bleed", "turbine", "dryer"): 2 * bleed}
    assert prices(result) == pytest.approx(expected, abs=1e-4)


def test_states_unmeasured_streams_a_fixed_supply_and_top_level_tables():
    def reactor(number, feed, weight):
        a, heat = f"a{number}", f"T{number}"
        rate = f"(flow*({feed} - {a}) - k*exp(({heat} - 330)/25)*{a})/30"
        return {
            "setpoints": {heat: {"start": 330, "min": 300, "max": 380}},
            "states": {a: {"start": 0.5, "rate": rate, "min": 0}},
            "objective": {"minimize": f"{weight}*({heat} - 300)^2"},
        }

    supply = {"equations": {"flow": "2*demand"}, "measurements": {"flow": {}}}
    application = rto.Application(
        subsystems={"supply": supply, "first": reactor(1, 1, 0.002), "second": reactor(2, "a1", 0.003)},
        parameters={"k": 1.5},
        disturbances={"demand": 0.5},
        equations={"loss": "flow*a2", "heat": "T1 + T2"},
        measurements={"a2": {}},
        objective={"minimize": "60*loss"},
        constraints={"steam": "heat <= 668"},
        plant={"parameters": {"k": 1.2}},
    )

    def cost(T):
        return [0.002, 0.003] @ (T - 300) ** 2 + 60 / np.prod(1 + 1.2 * np.exp((T - 330) / 25))

    best = minimize(cost, [330, 330], constraints={"type": "ineq", "fun": lambda T: 668 - T.sum()}, tol=1e-12)
    result = rto.run(application, method="isope-augmented")
    assert_optimal(result, best.fun)
    assert prices(result)["a2", "second", ""] == pytest.approx(-60, rel=1e-3)


@pytest.mark.parametrize(
    ("seed", "method"),
    quick_if(
        lambda seed, _: seed == 1,
        [
            (1, "isope-single-loop"),
            (4, "isope-double-loop"),
            (8, "isope-augmented-relaxed"),
            (1008, "isope-double-loop"),
            (1019, "isope-augmented"),
        ],
    ),
)
def test_generated_networks_with_wrong_signs_and_missing_couplings(seed, method):
    network = GeneratedNetwork.small_and_flawed(seed)
    result = rto.run(rto.Application(**network.tables()), method=method)
    optimum = network.optimum_near(np.array(list(result.setpoints.values())))
    assert_optimal(result, optimum, rel=1e-2 if network.noise else 1e-4)


@pytest.mark.parametrize("method", [V2, "isope-double-loop"])
def test_limits_that_conflict_are_named(method):
    result = rto.run(
        variant("two-unit-convex", constraints={"low": "y1 + y2 <= -9", "high": "y1 + y2 >= 1"}),
        method=method,
    )
    assert result.status == "infeasible"
    assert "low and high cannot all be met" in result.message


@pytest.mark.slow
def test_a_price_method_keeps_move_limits_rests_in_noise_and_follows_a_price():
    noisy = {"noise": 0.5}
    units = {
        "boiler": {"setpoints": {"fuel": {"max_move": 200}}, "measurements": {"steam": noisy}},
        "turbine": {"measurements": {"power": noisy}},
    }
    events = [{"at": "4h", "set": {"gas_price": 3}}]
    result = rto.run(variant("steam-site", subsystems=units, plant={"events": events}), method=V2, until="8h")
    fuel = np.array([500, *(move.setpoints["fuel"] for move in result.moves)])
    assert np.abs(np.diff(fuel)).max() == pytest.approx(200)
    assert (result.status, fuel.max()) == ("converged", 1000)
    assert result.setpoint_changes <= 8


def test_prices_are_journalled_shown_and_replayed():
    result, journal = recorded("steam-site", moves=5)
    resumed, unbroken = rto.run("steam-site", journal="run.sqlite"), rto.run("steam-site")
    assert [move.setpoints for move in resumed.moves] == [move.setpoints for move in unbroken.moves]
    assert resumed.prices == unbroken.prices
    assert journal["coordination"].rounds.sum() == result.coordination_rounds > 0
    assert journal["prices"].price.tolist()[-2:] == [each.price for each in result.prices]
    assert rto.replay("run.sqlite").identical
    sql("run.sqlite", "UPDATE prices SET price = price + 0.01 WHERE name = 'bleed'")
    assert rto.replay("run.sqlite").first_difference.field == "prices.bleed.dryer"
    assert re.search(r"steam +boiler +turbine +0.38 +EUR/h per kg/h", command("run", "steam-site").stdout)
    assert "duality gap" in command_json("solve", GAP, "--method", "price", code=1)["message"]


def test_a_journal_without_the_tables_of_prices_opens_and_resumes():
    recorded(one_knob(), method="isope", moves=1)
    for table in ("prices", "coordination"):
        sql("run.sqlite", f"DROP TABLE {table}")
    assert rto.read_journal("run.sqlite")["prices"].empty and rto.replay("run.sqlite").identical
    assert rto.run(one_knob(), method="isope", journal="run.sqlite").status == "converged"


@pytest.mark.parametrize(
    ("optimizer", "message"),
    [
        ({"method": AIBMF, "price_gain": 1}, "price_gain is a share of penalty"),
        ({"method": V1, "penalty": 3}, "It is an option of augmented-price-feedback"),
        ({"method": SINGLE, "multiplier_gain": 0.5}, "goes with price_gain"),
        ({"method": SINGLE, "gradient": "learned", "probe_size": 0.1}, "probe_size has no effect"),
        ({"method": V2, "balance_tolerance": 0.5}, r"optimizer\.balance_tolerance"),
        ({"method": V2, "price_gain": -1}, r"optimizer\.price_gain"),
    ],
)
def test_options_that_do_not_go_together(optimizer, message):
    with pytest.raises(rto.InputError, match=message):
        rto.check(variant("two-unit-convex", optimizer=optimizer))


def test_a_unit_that_has_no_steady_state_of_its_own_is_named():
    tank = {"setpoints": {"inflow": 1}, "states": {"level": {"start": 1, "rate": "inflow - outflow"}}}
    valve = {"equations": {"outflow": "0.5*level"}, "objective": {"minimize": "(outflow - 2)^2"}}
    with pytest.raises(rto.InputError, match=r"'level'(.|\n)*tank must have a steady state of its own"):
        rto.check(rto.Application(subsystems={"tank": tank, "valve": valve}, optimizer={"method": V2}))


def test_andersons_method_finds_a_fixed_point_that_plain_steps_overshoot_and_shuns_a_saddle():
    swing = np.array([[-1.5, 0.4], [0.2, 0.9]])
    point, has_converged = find_fixed_point(np.zeros(2), lambda x: swing @ x + 1, 1e-9)
    assert has_converged and point == pytest.approx(np.linalg.solve(np.eye(2) - swing, [1, 1]))
    point, _ = find_fixed_point(np.array([0.1]), lambda x: np.clip(1.5 * x, -1, 1), 1e-9)
    assert abs(point) == pytest.approx([1])
