"""A horizon in closed loop, and the planned way from one steady state to the next."""

import itertools

import numpy as np
import pytest
from live_plants import followed, pieces
from moving_plants import LAG, RECEDING, TRANSITIONS, application
from scipy.optimize import brentq
from support import recorded, variant
from tiers import first_quick

import rto

ECONOMIC = {"objective": {"minimize": "integral((y - target)^2 + c^2)"}}
FIXED_GAIN = {"start_std": {"c.gain": 0}, "wander": {"c.gain": 0}}


def test_the_loop_is_the_sampled_lq_regulator():
    """For x' = u on steps of h, the cost x^2 + u^2 has a Riccati recursion of one line."""
    tables = {"horizon": {"length": 2, "intervals": 10}, "schedule": {"sample": 0.2}}
    result, h, weight = rto.run(variant("lq-free", **tables), until=1.9), 0.2, 0.0
    for _ in range(10):
        gain = (h**2 / 2 + weight * h) / (h + h**3 / 3 + weight * h**2)
        weight = h + weight - gain * (h**2 / 2 + weight * h)
    written = [next(iter(move.setpoints.values())) for move in result.moves]
    assert written[:10] == pytest.approx(-gain * (1 - h * gain) ** np.arange(10), abs=1e-4)


def test_tracking_leaves_no_offset_and_comes_to_rest():
    result = rto.run(application(RECEDING, measurements={"y": {"noise": 0}}), moves=200)
    assert (result.status, result.method) == ("converged", "receding-horizon")
    assert (result.setpoints["c"], result.states["y"]) == pytest.approx((1.5, 3), abs=2e-3)


def test_a_loop_that_overcorrects_is_calmed():
    """With its gain at twice the model's, a plan that arrives in one step makes the plant swing."""
    result = rto.run(application(RECEDING, estimator=FIXED_GAIN), until=1500)
    assert max(abs(move.setpoints["c"] - 1.5) for move in result.moves if move.time > 1000) < 0.05


def test_an_unstable_plant_is_caught():
    tables = {
        "states": {"y": {"start": 1, "rate": "(y + c)/100"}},
        "disturbances": {"target": {"value": 0.5}},
    }
    plant = {"states": {"y": {"rate": "(1.2*y + 0.9*c + 0.1)/100"}}}
    result = rto.run(application(RECEDING, **tables, plant=plant, optimizer={"method": "auto"}), until=1500)
    assert result.setpoints["c"] == pytest.approx(-0.7 / 0.9, abs=0.03)


@pytest.mark.parametrize("method", first_quick("auto", "isope"))
def test_the_steady_layers_correction_brings_the_loop_to_the_plants_optimum(method):
    result, journal = recorded(application(RECEDING, **ECONOMIC, optimizer={"method": method}))
    assert (result.status, result.setpoints["c"]) == ("converged", pytest.approx(1.2, abs=0.01))
    assert result.moves[0].time == 0 and {"estimate", "target", "move"} <= set(journal["cycles"].action)


def test_offsets_alone_settle_short_of_it():
    tables = ECONOMIC | {"estimator": FIXED_GAIN}
    assert rto.run(application(RECEDING, **tables)).setpoints["c"] < 1.02


@pytest.mark.slow
def test_the_correction_is_carried_to_a_new_disturbance_at_once():
    """The modifier keeps the plant's optimum where it was learned, and the model adds its shift."""
    step = {"events": [{"at": 20_000, "set": {"target": 3.6}}]}
    result = rto.run(application(TRANSITIONS, plant=step, schedule={"estimate": 200}), until=20_500)
    assert next(move for move in result.moves if move.time >= 20_000).time == 20_000
    assert result.setpoints["c"] == pytest.approx(0.4 * 3.6, abs=0.06)


@pytest.mark.slow
def test_an_upset_that_nothing_reads_is_answered_before_the_next_steady_state():
    tables = {"constraints": {"top": "y <= 2"}, "schedule": {"estimate": 50, "optimize": 2000}}
    step = {"events": [{"at": 16_000, "set": {"gain": 3}}]}
    result = rto.run(application(TRANSITIONS, **tables, plant=step), until=16_600)
    assert "y has left its level" in next(move for move in result.moves if move.time >= 16_000).reason
    assert 0.5 < result.setpoints["c"] < 2 / 3  # on the safe side of the new limit


STORE = {
    "setpoints": {"buy": {"start": 1, "min": 0, "max": 3}},
    "disturbances": {"price": {"value": 1, "forecast": [[0, 1], ["2h", 5]], "repeat": "4h"}},
    "states": {"stock": {"start": 0, "min": 0, "max": 2, "rate": "buy - 1"}},
    "objective": {"minimize": "integral(price*buy + 0.001*buy^2)"},
    "horizon": {"time_unit": "h", "length": 4, "intervals": 8},
}


def test_a_forecast_fills_the_store_before_the_price_rises():
    """Four units are used in four hours, and all of them can be bought at the low price."""
    assert rto.optimize(application(STORE)).objective == pytest.approx(4.008, abs=1e-4)
    result = rto.run(application(STORE), until="8h")
    for first, last, setpoints in pieces(result, 0, 8 * 3600):
        assert setpoints["buy"] == pytest.approx(2 if (first + last) / 7200 % 4 < 2 else 0, abs=0.01)


def heat_store(loss, **changes):
    """Its time constant is 11.6 h over the loss. The plant loses more, and holds less."""
    tariff = [["0h", 0.08], ["7h", 0.2], ["17h", 0.35], ["21h", 0.12]]
    tables = {
        "setpoints": {"P": {"start": 30, "min": 0, "max": 150}},
        "disturbances": {
            "price": {"value": 0.1, "forecast": tariff, "repeat": "1d"},
            "demand": {"value": 25, "forecast": "25 + 10*sin(2*pi*t/24)"},
        },
        "states": {"T": {"start": 60, "rate": f"(P - demand - {loss}*(T - 15))/11.6"}},
        "measurements": {"T": {"noise": 0.1}},
        "horizon": {"time_unit": "h", "length": 24, "intervals": 24},
        "objective": {"minimize": "integral(price*P)"},
        "constraints": {"range": "50 <= T <= 90"},
        "plant": {"states": {"T": {"rate": f"(P - demand - {1.2 * loss}*(T - 15))/10"}}},
    }
    return application(tables, **changes)


@pytest.mark.parametrize(
    ("loss", "method"), first_quick((0.1, "auto"), (1, "auto"), (1, "learned-correction"))
)
def test_a_leaking_store_is_worked_within_its_limits(loss, method):
    _, journal = recorded(heat_store(loss, optimizer={"method": method}), until="3d")
    levels = journal["readings"].query("name == 'T'").value
    assert 49.3 < levels.min() < 52 and 75 < levels.max() < 90.7


def test_a_steady_state_far_beyond_the_horizon_is_not_sought():
    with pytest.raises(rto.InputError, match="does not settle within the horizon"):
        rto.run(heat_store(0.1, optimizer={"method": "isope"}), until=1)


@pytest.mark.parametrize(("priorities", "level"), first_quick(((1, 0), 1.0), ((0, 1), 2.0), ((-3, 7), 2.0)))
def test_of_two_limits_in_conflict_the_higher_priority_is_kept(priorities, level):
    limits = zip(("low", "high"), ("y <= 1", "100*y >= 200"), priorities, strict=True)
    constraints = {name: {"expression": text, "priority": rank} for name, text, rank in limits}
    result = rto.run(application(RECEDING, constraints=constraints), until=1500)
    assert result.states["y"] == pytest.approx(level, abs=0.02)
    assert [limit.status == "violated" for limit in result.constraints.values()] == [level > 1, level < 2]


def test_writes_keep_their_rate_their_step_and_their_grid():
    limits = {"max_rate": "0.6/min", "max_move": 0.25, "resolution": 0.05}
    tables = {"setpoints": {"c": limits}, "schedule": {"plan": 10}}
    result, journal = recorded(application(RECEDING, **tables), until=600)
    rows = [(-1e9, 0.0), *((move.time, move.setpoints["c"]) for move in result.moves)]
    for (earlier, before), (time, after) in itertools.pairwise(rows):
        assert abs(after - before) <= min(0.25, 0.01 * (time - earlier)) + 1e-9
        assert after / 0.05 == pytest.approx(round(after / 0.05))
    assert "refuse" not in set(journal["cycles"].action) and result.states["y"] == pytest.approx(3, abs=0.06)


def second_order(result, end, damping):
    def rates(t, x, u):
        return [x[1], u["u"] - x[0] - 2 * damping * x[1]]

    start = result.moves[0].time
    times = np.linspace(0, end, 2001)
    return times, followed(rates, [0, 0], pieces(result, start, start + end), start + times)[:, 0]


def second_order_plant(damping, transitions, **more):
    return rto.Application(
        setpoints={"u": {"start": 0, "min": -0.5, "max": 1.5}},
        states={"x": {"start": 0, "rate": "v"}, "v": {"start": 0, "rate": f"u - x - {2 * damping}*v"}},
        measurements={"x": {}, "v": {}},
        objective={"minimize": "(x - 1)^2"},
        optimizer={"method": "two-step", "gain": 1},
        schedule={"sample": 0.1, "settle": 0.2, "window": 0, "optimize": 100},
        **({"transitions": transitions} if transitions else {}),
        **more,
    )


def test_a_transition_in_least_time_is_fikars():
    """His example 9.1 takes 2.3933 to come to rest. A plain step takes 5.83 to come within 2%."""
    result = rto.run(second_order_plant(1, {"minimize": "time", "length": 4, "intervals": 40}), until=10)
    times, x = second_order(result, 9, 1)
    assert times[np.abs(x - 1) > 0.021].max() < 2.3933
    assert brentq(lambda t: (1 + t) * np.exp(-t) - 0.02, 1, 9) == pytest.approx(5.83, abs=0.01)
    assert result.setpoints["u"] == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("minimize", first_quick("loss", "time"))
def test_a_transition_keeps_a_limit_that_a_step_breaks(minimize):
    limit = {"constraints": {"top": "x <= 1.05"}}
    planned, stepped = (
        second_order(rto.run(second_order_plant(0.2, way, **limit), until=25), 24, 0.2)[1]
        for way in ({"minimize": minimize, "length": 8, "intervals": 16}, None)
    )
    assert stepped.max() == pytest.approx(1 + np.exp(-0.2 * np.pi / 0.96**0.5), abs=1e-3)
    assert planned.max() <= 1.055 and np.mean((planned - 1) ** 2) < 0.8 * np.mean((stepped - 1) ** 2)


@pytest.mark.parametrize(
    ("tables", "changes", "words"),
    [
        (LAG, {"batches": {}}, ["batches", "Add a [horizon]"]),
        (RECEDING, {"transitions": {}}, ["transitions", "Remove one"]),
        (LAG, {"schedule": {"plan": 10}}, ["schedule.plan", "[transitions]"]),
        (RECEDING, {"horizon": {"periodic": True}}, ["horizon.periodic", "rto solve"]),
        (RECEDING, {"horizon": {"intervals": 5000}}, ["horizon", "at most 200"]),
        (RECEDING, {"setpoints": {"c": {"profile": "invariant"}}}, ["setpoints.c.profile", "steps"]),
        (RECEDING, {"switches": {"s": {"on": "y >= 1"}}}, ["switches.s", "if_else"]),
        (RECEDING, {"constraints": {"mid": "at(y, 5) >= 0"}}, ["at()", "[batches]"]),
        (RECEDING, {"optimizer": {"method": "batch-to-batch"}}, ["optimizer.method", "receding-horizon"]),
        (
            RECEDING,
            {"optimizer": {"method": "isope"}, "objective": {"minimize": "final(y)"}},
            ["isope", "steady"],
        ),
        (RECEDING, {"estimator": {"wander": {"yy": 1}}}, ["estimator.wander.yy", "'y'"]),
        (RECEDING, {"disturbances": {"target": {"forecast": "y"}}}, ["target.forecast", "only t"]),
        (
            RECEDING,
            {
                "horizon": {"length": float("inf"), "intervals": None},
                "disturbances": {"target": {"forecast": [[9, 1]], "repeat": 20}},
            },
            ["target.forecast", "steps within the horizon"],
        ),
        (RECEDING, {"disturbances": {"target": {"forecast": [[5, 1], [2, 1]]}}}, ["forecast", "must rise"]),
        (RECEDING, {"disturbances": {"target": {"forecast": [["noon", 1]]}}}, ["forecast", "noon", "zone"]),
        (RECEDING, {"disturbances": {"target": {"forecast": [1, 2]}}}, ["forecast", "times and values"]),
        (RECEDING, {"disturbances": {"target": {"repeat": "1d"}}}, ["target", "can repeat"]),
        (TRANSITIONS, {"states": {"y": {"rate": "(y - c)/100"}}}, ["states", "[horizon]"]),
    ],
)
def test_what_cannot_be_run_is_named(tables, changes, words):
    with pytest.raises(rto.InputError) as caught:
        rto.run(application(tables, **changes), until=1)
    assert all(word in str(caught.value) for word in words), caught.value
