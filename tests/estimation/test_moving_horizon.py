"""States and parameters from a plant in motion."""

import numpy as np
import pytest
from moving_plants import LAG, RECEDING, application
from scipy.linalg import expm
from support import merged, recorded, said
from tiers import first_quick

import rto
from connectors import Reading
from rto.estimation.mhe_feed import MheFeed
from rto.estimation.validation import MeasurementValidator
from rto.model.application import compiled

# Two tanks in a row, of which only the second is measured.
TANKS = {
    "setpoints": {"c": {"start": 0, "min": -2, "max": 4}},
    "parameters": {"k": {"value": 0.01}},
    "disturbances": {"target": {"value": 1, "forecast": "1 + sin(t/100)"}},
    "states": {"x": {"start": 0, "rate": "k*(c - x)"}, "y": {"start": 0, "rate": "(x - y)/50"}},
    "measurements": {"y": {"noise": 0.01}},
    "objective": {"minimize": "integral((y - target)^2 + 0.1*c^2)"},
    "horizon": {"length": 200, "intervals": 5},
    "schedule": {"sample": 10, "estimate": 20},
    "optimizer": {"method": "receding-horizon"},
    "plant": {"states": {"x": {"start": 0.7}}},
}
NO_ERRORS = dict.fromkeys(["y.offset", "c.offset", "c.gain"], 0)
EXACT = {"start_std": {"x": 1, "y": 0.5} | NO_ERRORS, "wander": {"x": 0.004, "y": 0.001} | NO_ERRORS}


def kalman_filter(journal, until, delay, period):
    """Of TANKS, from every result that has arrived by then, at the time when it was true."""
    readings = journal["readings"].query("time <= @until")
    moved = readings.query("name == 'c'").set_index("time").value
    results = readings.query("name == 'y' and quality == 'good'").drop_duplicates("source_time")
    results = results.set_index("source_time").value[
        lambda each: (each.index > 0) | (period == 10) | (delay > 0)
    ]
    exact = expm(10 * np.array([[-0.01, 0, 0.01], [0.02, -0.02, 0], [0, 0, 0]]))
    mean, covariance = np.zeros(2), np.diag([1.0, 0.25])
    for time, c in moved.items():
        if time:
            mean = exact[:2] @ [*mean, c]
            covariance = exact[:2, :2] @ (covariance + 10 * np.diag([0.004, 0.001]) ** 2) @ exact[:2, :2].T
        if time in results:
            gain = covariance[1] / (covariance[1, 1] + 0.01**2)
            mean, covariance = (
                mean + gain * (results[time] - mean[1]),
                covariance - np.outer(gain, covariance[1]),
            )
    return mean, np.sqrt(np.diag(covariance))


@pytest.mark.parametrize(("delay", "period"), first_quick((0, 10), (0, 40), (50, 30)))
def test_on_a_linear_plant_it_is_the_kalman_filter(delay, period):
    """With results that are slow, late, or missing for a while."""
    outage = {"at": 205, "duration": 90, "sensor": "y", "kind": "bad-quality"}
    plant = {"faults": [outage] if period == 10 else []}
    tables = {"measurements": {"y": {"delay": delay, "period": period}}, "estimator": EXACT, "plant": plant}
    _, journal = recorded(application(TANKS, **tables), until=500)
    for time in (100, 260, 480):
        mean, std = kalman_filter(journal, time, delay, period)
        found = journal["states"].query("time == @time").set_index("name").loc[["x", "y"]]
        assert found.value.to_numpy() == pytest.approx(mean, abs=1e-4)
        assert found["std"].to_numpy() == pytest.approx(std, rel=1e-3)


def test_a_parameter_is_found_within_its_deviation():
    k = {"value": 0.02, "min": 0.002, "max": 0.05, "estimate": True}
    result = rto.run(application(TANKS, parameters={"k": k}, plant={"parameters": {"k": 0.01}}), until=1500)
    assert abs(result.parameters["k"] - 0.01) < 3 * result.parameter_std["k"] < 0.002


def test_estimates_keep_their_bounds():
    k = {"value": 0.02, "min": 0.015, "max": 0.05, "estimate": True}
    tables = {"parameters": {"k": k}, "plant": {"parameters": {"k": 0.01}}}
    _, journal = recorded(application(TANKS, **tables), until=600)
    assert journal["estimates"].value.min() == pytest.approx(0.015, abs=1e-9)
    assert "at-bound" in set(journal["estimates"].status)


def test_a_spike_never_becomes_a_write():
    calm = rto.run(application(RECEDING), until=1000)
    spike = {"at": 900, "sensor": "y", "kind": "spike", "size": 5}
    spiked = rto.run(application(RECEDING, plant={"faults": [spike]}), until=1000)
    late = [move.setpoints["c"] for move in spiked.moves if move.time >= 900]
    assert np.abs(np.array([*late, spiked.setpoints["c"]]) - calm.setpoints["c"]).max() < 0.02


def test_without_its_measurement_the_loop_finishes_its_plan_and_holds():
    outage = {"at": 200, "duration": 1300, "sensor": "y", "kind": "nan"}
    step = {"at": 900, "set": {"target": 1}}
    result, journal = recorded(
        application(RECEDING, plant={"faults": [outage], "events": [step]}), until=2200
    )
    blind = journal["cycles"].query("510 <= time < 1500")
    assert set(blind.status) - {"searching"} == {"bad-data"} and "y is not a number" in blind.reason.iloc[-1]
    assert not [move for move in result.moves if 800 < move.time < 1500]
    assert result.setpoints["c"] == pytest.approx(0.5, abs=0.02)
    assert "no longer in fault" in said(journal, "data")


def test_a_plant_that_is_never_steady_is_optimised_from_its_predicted_steady_state():
    """The model has the plant's form. The swinging feed hides the steady state, but changes no optimum."""
    tables = {
        "parameters": {"gain": {"value": 1, "min": 0.5, "max": 4, "estimate": True}},
        "disturbances": {"feed": {"value": 0, "forecast": "0.5*sin(t/70)"}},
        "states": {"y": {"rate": "(gain*c + feed - y)/100"}},
        "objective": {"minimize": "(y - feed - target)^2 + c^2"},
        "plant": {"states": {"y": {"rate": "(gain*c + feed - y)/100"}}},
        "optimizer": {"method": "two-step"},
        "schedule": {"settle": 60, "window": 200, "estimate": 60},
    }
    assert "No steady state" in rto.run(application(LAG, **tables), until=4000).message
    result, _ = recorded(application(LAG, **tables, estimator={"steady_state": "predicted"}), until=4000)
    assert result.setpoints["c"] == pytest.approx(1.2, abs=0.02)
    assert result.parameters["gain"] == pytest.approx(2, abs=0.05)
    assert rto.replay("run.sqlite").identical


def test_a_slow_result_that_is_stamped_at_each_poll_counts_once():
    tables = merged(LAG, {"measurements": {"y": {"period": 40, "delay": 5}}})
    model = compiled(rto.Application(**tables)).model
    validator = MeasurementValidator(model, np.ones(1), sample=10, is_moving=True)
    feed, fresh = MheFeed(model, validator, sample=10, patience=100), []
    for time, value in {0: 1.0, 10: 1.0, 20: 2.0, 30: 2.0, 40: 2.0, 50: 2.0, 60: 2.0}.items():
        readings = {"y": Reading(value, time=time - 2), "target": Reading(3.0)}
        validator.add(time, readings)
        fresh += feed.new_results(time, readings)
    assert fresh == [(13, 0, 2.0), (53, 0, 2.0)]
