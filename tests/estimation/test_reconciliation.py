"""Reconciliation and gross errors, against closed forms, SciPy and seeded trials."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from flow_networks import BYPASS, COLUMN, FEED, blamed, reconciler, single_readings
from scipy.optimize import minimize
from support import merged, recorded, said

import rto

MANUAL = (Path(__file__).parents[2] / "docs" / "data.md").read_text("utf-8")
EXAMPLE = tomllib.loads(re.search(r"```toml\n(.*?)```", MANUAL, re.DOTALL)[1])
EXAMPLE_OPTIMUM = 10  # of 4*feed - 0.2*feed^2

# The columns are inlet, cold, bypass, hot, valve and outlet.
BYPASS_BALANCES = np.array(
    [[1, -1, -1, 0, 0, 0], [0, 1, 0, -1, 0, 0], [0, 0, 1, 0, -1, 0], [0, 0, 0, 1, 1, -1]]
)
# A splitter's flows, and the fractions of one component in them.
SPLITTER = {"F": 10, "D": 4, "B": 6, "z": 0.44, "x": 0.95, "y": 0.1}
SPLITTER_BALANCES = ["F == D + B", "F*z == D*x + B*y"]


def plant(values, balances, unmeasured=(), accuracy=0, **tables):
    return rto.Application(
        setpoints={"c": 1},
        equations={name: f"{value}*c" for name, value in values.items()},
        measurements={name: {"accuracy": accuracy} for name in values if name not in unmeasured},
        balances={f"node{number}": text for number, text in enumerate(balances)},
        objective={"minimize": "c^2"},
        **tables,
    )


def statuses(found):
    return {name: adjustment.status for name, adjustment in found.adjustments.items()}


def least_squares(balances, readings, std):
    """The adjusted values, their standard deviations, and the scores."""
    variance = np.diag(std**2)
    correction = variance @ balances.T @ np.linalg.inv(balances @ variance @ balances.T) @ balances
    adjustments, their_variance = -correction @ readings, np.diag(correction @ variance)
    return readings + adjustments, np.sqrt(std**2 - their_variance), adjustments / np.sqrt(their_variance)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("repeated", [[], ["outlet == inlet"]])
def test_linear_balances_give_weighted_least_squares(unit, repeated):
    random, flows = np.random.default_rng(0), unit * BYPASS.flows
    std = unit * random.uniform(0.02, 0.3, 6)
    readings = flows + 0.5 * std * random.normal(size=6)
    application = plant(dict(zip(BYPASS.shares, flows, strict=True)), BYPASS.balances + repeated)
    found = reconciler(application)(readings, std)
    values, deviations, scores = least_squares(BYPASS_BALANCES, readings, std)
    assert found.outputs == pytest.approx(values, rel=1e-9)
    assert found.std == pytest.approx(deviations, rel=1e-9)
    assert [each.score for each in found.adjustments.values()] == pytest.approx(scores)
    assert set(statuses(found).values()) == {"ok"}


def test_a_set_point_is_exact_and_an_unmeasured_flow_is_not():
    # The model's 3 for the purge is wrong, and must not count.
    application = plant(
        {"a": 1, "b": 1, "rest": 1, "purge": 3}, ["a == c", "b == rest + purge", "b == a"], ["purge"]
    )
    found = reconciler(application)([1.1, 0.9, 0.7], [0.1] * 3)
    assert found.outputs == pytest.approx([1, 1, 0.7]) and found.std == pytest.approx([0, 0, 0.1])
    assert statuses(found) == {"a": "ok", "b": "ok", "rest": "unchecked"}
    assert "no redundancy for rest," in " ".join(rto.check(application).warnings)


def test_a_dropped_meter_gets_the_value_that_the_others_give():
    readings, std = np.add(BYPASS.flows, [0.05, 3, -0.04, 0.02, 0.07, -0.06]), np.linspace(0.08, 0.13, 6)
    found = reconciler(BYPASS.application())(readings, std)
    without_cold = np.array([[1, -1, -1, 0, 0], [0, 1, 0, -1, 0], [0, 0, 1, 1, -1]])
    values, deviations, _ = least_squares(without_cold, np.delete(readings, 1), np.delete(std, 1))
    assert (found.dropped, found.objection) == (["cold"], None)
    assert found.outputs == pytest.approx(np.insert(values, 1, values[2]))
    assert found.std == pytest.approx(np.insert(deviations, 1, deviations[2]))


def test_two_bad_meters_are_both_named():
    found = reconciler(COLUMN.application())(np.add(COLUMN.flows, [2, 0, 0, -1, 0]), COLUMN.noise)
    assert found.dropped == ["inlet", "product"] and found.outputs == pytest.approx(COLUMN.flows)


def test_a_bias_of_five_deviations_is_named_from_one_reading():
    named, false_alarms = single_readings(COLUMN.metered_twice(), bias=5, trials=800)
    assert named >= 0.95 and false_alarms <= 0.05


def test_sound_meters_are_seldom_blamed():
    assert single_readings(COLUMN.metered_twice(), bias=0, trials=800)[1] <= 0.05


@pytest.mark.parametrize(
    ("balances", "readings", "suspects"),
    [
        (["a == b + d"], [3, 1, 1], {"a", "b", "d"}),
        (["a == b + d", "a == 2*c"], [2, 2, 1], {"b", "d"}),
        (["a == 2*c"], [3, 1, 1], {"a"}),
    ],
)
def test_a_meter_is_not_dropped_on_a_guess(balances, readings, suspects):
    found = reconciler(plant({"a": 2, "b": 1, "d": 1}, balances))(readings, [0.01] * 3)
    assert (blamed(found), found.dropped) == (suspects, [])
    assert "or there is a leak" in found.objection


def test_an_offset_within_the_accuracy_is_no_gross_error():
    values, readings, std = {"a": 1, "b": 1, "d": 1}, [1.02, 1, 1], [0.001] * 3
    assert reconciler(plant(values, ["a == b", "b == d"]))(readings, std).dropped == ["a"]
    found = reconciler(plant(values, ["a == b", "b == d"], accuracy=0.02))(readings, std)
    assert not blamed(found) and found.outputs == pytest.approx([np.mean(readings)] * 3)
    assert found.std == pytest.approx([0.001 / 3**0.5] * 3)


@pytest.mark.parametrize("seed", range(3))
def test_nonlinear_balances_give_the_nearest_point_that_meets_them(seed):
    std = np.array([0.5, 0.2, 0.3, 0.02, 0.02, 0.01])
    readings = list(SPLITTER.values()) + 0.7 * std * np.random.default_rng(seed).normal(size=6)

    def misses(adjustments):
        F, D, B, z, x, y = readings + std * adjustments
        return [F - D - B, F * z - D * x - B * y]

    best = minimize(lambda a: a @ a, np.zeros(6), constraints={"type": "eq", "fun": misses}, tol=1e-13)
    found = reconciler(plant(SPLITTER, SPLITTER_BALANCES))(readings, std)
    assert found.outputs == pytest.approx(readings + std * best.x, abs=1e-5)


@pytest.mark.parametrize("factor", [0, 0.5, 3, 100, -1])
def test_a_meter_that_is_far_out_is_named_under_nonlinear_balances(factor):
    values = SPLITTER | {f"{name}_b": value for name, value in SPLITTER.items()}
    reconcile = reconciler(plant(values, SPLITTER_BALANCES + [f"{name}_b == {name}" for name in SPLITTER]))
    truth = np.array(list(values.values()), dtype=float)
    for index, name in enumerate(values):
        readings = np.where(np.arange(len(truth)) == index, factor * truth, truth)
        found = reconcile(readings, np.where(truth > 1, 0.05, 0.003))
        assert found.dropped == [name] and found.outputs == pytest.approx(truth, abs=1e-6)


def test_a_reading_that_breaks_a_balance_is_no_write():
    application = plant(
        {"flow": 1, "drop": 1}, ["flow == sqrt(drop)"], plant={"measurements": {"drop": {"bias": -2}}}
    )
    result = rto.run(application, method="two-step")
    assert (result.status, result.setpoint_changes) == ("failed", 0)
    assert "cannot be reconciled" in result.message


def test_the_manuals_example_names_its_bad_meter_and_reaches_the_optimum():
    result, journal = recorded(rto.Application(**EXAMPLE), method="modifier-adaptation")
    assert (result.status, result.setpoints["feed"]) == ("converged", pytest.approx(EXAMPLE_OPTIMUM, abs=0.5))
    assert set(journal["reconciled"].query("name == 'top'").status) == {"gross-error"}
    assert [alarm.kind for alarm in result.alarms] == ["meter"]
    alarm = re.match(
        r"top has a gross error: it reads (.*), and the balances give (.*),", said(journal, "meter")
    )
    reads, given = map(float, alarm.groups())
    assert (reads, given) == pytest.approx((3.7, 3.2), abs=0.04)  # 0.4 of the first feed, and the bias
    assert rto.replay("run.sqlite").identical


def test_the_fit_leaves_a_bad_meter_out():
    fitted = {"parameters": {"split": {"value": 0.5, "estimate": True}}, "equations": {"top": "split*inlet"}}
    tables = merged(EXAMPLE, fitted | {"plant": {"parameters": {"split": 0.4}}})
    result = rto.run(rto.Application(**tables), method="two-step")
    assert result.parameters["split"] == pytest.approx(0.4, abs=0.003)  # with that meter, 0.4125


def test_the_alarm_goes_when_the_meter_is_mended():
    fault = {"at": 0, "sensor": "top", "kind": "spike", "size": 1, "duration": "20min"}
    result, journal = recorded(COLUMN.application(plant={"faults": [fault]}), method="two-step", until="1h")
    assert re.fullmatch(
        r"top has a gross error.*\ntop agrees with the balances again.", said(journal, "meter")
    )
    assert result.alarms == []


def test_a_leak_holds_the_plant():
    application = plant(
        {"a": FEED, "b": FEED}, ["a == b"], accuracy=0.01, plant={"equations": {"b": f"{FEED}*c - 1"}}
    )
    result = rto.run(application, method="two-step", until="30min")
    assert result.setpoint_changes == 0
    assert "one of a and b is wrong" in result.alarms[0].message
