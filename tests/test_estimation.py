import math

import numpy as np
import pytest
from scipy.optimize import lsq_linear
from support import one_knob

import rto
from connectors import Quality, Reading
from rto.estimation.parameters import ParameterEstimator
from rto.estimation.signals import Doubt
from rto.estimation.steady_state import SteadyStateDetector
from rto.model.application import compiled
from rto.solve.deadline import Deadline
from rto.solve.steady_model import SteadyModel


def detector(settle=0, **measurement):
    steady = SteadyModel(compiled(one_knob(measurements={"y": measurement})).model)
    found = SteadyStateDetector(steady, sample=1, settle=settle, samples=20)
    found.restart(0)
    return found


def feed(found, values, start=1):
    for time, value in enumerate(values, start):
        found.add(time, {"y": value if isinstance(value, Reading) else Reading(value), "target": Reading(3)})
    return found.judge(time)


def first_steady(found, signal):
    for time in range(1, 5000):
        if not isinstance(verdict := feed(found, [signal(time)], time), Doubt):
            return time, verdict["y"]
    raise AssertionError(verdict.reason)


def noise(count=20, seed=0):
    return np.random.default_rng(seed).normal(size=count)


@pytest.mark.parametrize("declared", [0, 0.1])
def test_white_noise_is_steady_and_its_error_bar_is_honest(declared):
    found = detector(noise=declared)
    verdicts = [feed(found, 5 + 0.1 * noise(seed=seed)) for seed in range(300)]
    levels = [verdict["y"] for verdict in verdicts if not isinstance(verdict, Doubt)]
    assert len(levels) > 0.9 * len(verdicts)
    assert np.std([(level.value - 5) / level.std for level in levels]) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("time_constant", [3, 30, 100])
def test_a_noise_free_transient_is_waited_out(time_constant):
    _, level = first_steady(detector(), lambda time: 1 - math.exp(-time / time_constant))
    assert level.value == pytest.approx(1, abs=1e-2 if time_constant > 30 else 1e-4)


def test_a_noisy_ramp_is_not_steady():
    assert feed(detector(noise=0.1), 0.05 * np.arange(20) + 0.1 * noise()) == Doubt("y is still moving")


@pytest.mark.parametrize("place", range(3, 20))
def test_a_step_in_the_window_is_not_steady(place):
    assert isinstance(feed(detector(), [0.0] * place + [1.0] * (20 - place)), Doubt)


def test_a_slow_drift_is_accepted_in_the_end_and_then_at_once():
    found = detector()
    first, level = first_steady(found, lambda time: 1e-4 * time)
    assert first > 40 and level.std > 1e-3
    assert not isinstance(feed(found, 1e-4 * np.arange(first + 1, first + 21), first + 1), Doubt)


def test_the_user_may_say_what_counts_as_steady():
    assert first_steady(detector(steady_within=0.01), lambda time: 1e-4 * time)[0] == 20


def test_nothing_before_the_settling_time_is_used():
    time, level = first_steady(detector(settle=50), lambda time: float(time >= 50))
    assert (time, level.value) == (69, 1)


def test_a_spike_is_left_out():
    values = 0.1 * noise()
    level = feed(detector(noise=0.1), [*values[:7], 50, *values[8:]])["y"]
    assert (level.value, level.samples) == (pytest.approx(np.delete(values, 7).mean()), 19)


@pytest.mark.parametrize(
    ("reading", "words"),
    [
        (Reading(1, Quality.BAD), "bad quality"),
        (Reading(1, Quality.UNCERTAIN), "uncertain quality"),
        (Reading(math.nan), "not a number"),
        (Reading(11), "outside its min and max"),
    ],
)
def test_doubtful_readings_block_or_are_skipped(reading, words):
    for values in ([1.0] * 19 + [reading], [reading] * 5 + [1.0] * 15):
        verdict = feed(detector(max=10), values)
        assert verdict.is_fault and words in verdict.reason
    assert feed(detector(max=10), [reading] + [1.0] * 19)["y"] == (1, 0, 19)


def test_a_noisy_sensor_that_goes_still_is_frozen():
    found = detector(noise=0.1)
    assert not isinstance(feed(found, [2.0] * 20), Doubt)
    feed(found, 0.1 * noise())
    assert feed(found, [2.0] * 20) == Doubt("y is frozen at 2", is_fault=True)


def test_a_lab_result_must_come_from_the_settled_plant():
    # Samples are drawn at 0, 100, ... and reported 30 later. The plant settles at 50.
    time, level = first_steady(
        detector(settle=50, period=100, delay=30, noise=0.2), lambda time: (time - 30) // 100
    )
    assert (time, level) == (180, (1, 0.2, 1))


def fitted(parameters, equations, measured, std):
    app = rto.Application(
        setpoints={"c": 1},
        parameters={name: entry | {"estimate": True} for name, entry in parameters.items()},
        equations=equations,
        measurements={name: {} for name in equations},
        objective={"minimize": "c"},
    )
    steady = SteadyModel(compiled(app).model)
    return (
        ParameterEstimator(steady).fit(steady.start, np.array(measured), np.array(std), Deadline()).parameters
    )


@pytest.mark.parametrize("seed", range(10))
def test_the_fit_is_bounded_weighted_least_squares(seed):
    random = np.random.default_rng(seed)
    gains, measured, std = (
        random.normal(size=(4, 2)),
        2 * random.normal(size=4),
        random.uniform(1e-4, 1e-3, 4),
    )
    equations = {f"y{i}": f"c*({row[0]}*a + {row[1]}*b)" for i, row in enumerate(gains)}
    bounded = {"value": 0.5, "min": -1, "max": 1}
    expected = lsq_linear(gains / std[:, None], measured / std, bounds=(-1, 1), method="bvls").x
    assert fitted({"a": bounded, "b": bounded}, equations, measured, std) == pytest.approx(expected, abs=1e-5)


def test_a_nonlinear_parameter_of_any_size_is_recovered():
    found = fitted({"k": {"value": 1e6}}, {"y": "c*exp(-k/1e6)"}, [math.exp(-2.5)], [0.0])
    assert found == pytest.approx([2.5e6])


def test_what_the_data_cannot_determine_stays_put():
    first, second = fitted({"a": {"value": 1}, "b": {"value": 1}}, {"y": "c*(a + b)"}, [3.0], [0.0])
    assert (first, second) == pytest.approx((1.5, 1.5), abs=1e-5)
