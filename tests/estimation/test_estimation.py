"""Validation of readings, and the test for steady state."""

import math

import numpy as np
import pytest
from scipy.signal import lfilter
from support import one_knob, recorded, said, two_knobs

from connectors import Quality, Reading
from rto.estimation.steady_state import NotSteady, SteadyStateDetector
from rto.estimation.validation import MeasurementValidator
from rto.model.application import compiled
from rto.solve.steady_model import SteadyModel


def detector(settle=0, **measurement):
    steady = SteadyModel(compiled(one_knob(measurements={"y": measurement})).model)
    validator = MeasurementValidator(steady.model, steady.scales.outputs, sample=1)
    found = SteadyStateDetector(steady, validator, sample=1, settle=settle, samples=20)
    found.restart(0)
    return found


def add(found, time, readings):
    found._validator.add(time, readings)
    found.add(time)


def feed(found, values, start=1):
    for time, value in enumerate(values, start):
        add(found, time, {"y": value if isinstance(value, Reading) else Reading(value), "target": Reading(3)})
    return found.judge(time)


def first_steady(found, signal):
    for time in range(1, 5000):
        if not isinstance(verdict := feed(found, [signal(time)], time), NotSteady):
            return time, verdict["y"]
    raise AssertionError(verdict.reason)


def noise(count=20, seed=0):
    return np.random.default_rng(seed).normal(size=count)


@pytest.mark.parametrize("declared", [0, 0.1])
def test_white_noise_is_steady_and_its_error_bar_is_honest(declared):
    found = detector(noise=declared)
    verdicts = [feed(found, 5 + 0.1 * noise(seed=seed)) for seed in range(300)]
    levels = [verdict["y"] for verdict in verdicts if not isinstance(verdict, NotSteady)]
    assert len(levels) > 0.9 * len(verdicts)
    assert np.std([(level.value - 5) / level.std for level in levels]) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("time_constant", [3, 30, 100])
def test_a_noise_free_transient_is_waited_out(time_constant):
    _, level = first_steady(detector(), lambda time: 1 - math.exp(-time / time_constant))
    assert level.value == pytest.approx(1, abs=1e-2 if time_constant > 30 else 1e-4)


def test_a_noisy_ramp_is_not_steady():
    assert feed(detector(noise=0.1), 0.05 * np.arange(20) + 0.1 * noise()) == NotSteady("y is still moving")


@pytest.mark.parametrize("place", range(3, 20))
def test_a_step_in_the_window_is_not_steady(place):
    assert isinstance(feed(detector(), [0.0] * place + [1.0] * (20 - place)), NotSteady)


def test_a_slow_drift_is_accepted_in_the_end_and_then_at_once():
    found = detector()
    first, level = first_steady(found, lambda time: 1e-4 * time)
    assert first > 40 and level.std > 1e-3
    assert not isinstance(feed(found, 1e-4 * np.arange(first + 1, first + 21), first + 1), NotSteady)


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
    assert not isinstance(feed(found, [2.0] * 20), NotSteady)
    feed(found, 0.1 * noise())
    assert feed(found, [2.0] * 20) == NotSteady("y is frozen at 2", is_fault=True)


def test_a_lab_result_must_come_from_the_settled_plant():
    # Samples are drawn at 0, 100, ... and reported 30 later. The plant settles at 50.
    time, level = first_steady(
        detector(settle=50, period=100, delay=30, noise=0.2), lambda time: (time - 30) // 100
    )
    assert (time, level) == (180, (1, 0.2, 1))


def levels_of(found, signal, count):
    """One steady value after another, as between moves, and the mean wait for one."""
    time, levels = 0, []
    while len(levels) < count:
        time += 1
        if not isinstance(verdict := feed(found, [signal[time]], time), NotSteady):
            levels.append(verdict["y"])
            found.restart(time)
    return levels, time / count


def filtered(correlation, count, seed=0):
    """First-order autoregressive noise with a variance of one."""
    return lfilter([math.sqrt(1 - correlation**2)], [1, -correlation], noise(count + 200, seed))[200:]


@pytest.mark.parametrize("declared", [0, 0.1])
@pytest.mark.parametrize("correlation", [0.5, 0.8])
def test_filtered_noise_is_steady_and_widens_the_error_bar(correlation, declared):
    levels, wait = levels_of(detector(noise=declared), 5 + 0.1 * filtered(correlation, 10_000), 200)
    # Were the noise taken for white, this would be 1.7 or 2.6.
    assert 0.8 < np.std([(level.value - 5) / level.std for level in levels]) < 1.5
    assert wait < 23


def test_a_ramp_is_still_seen_through_filtered_noise():
    found, signal = detector(noise=0.1), 0.1 * filtered(0.8, 2000)
    levels_of(found, signal, 30)
    assert feed(found, signal[-20:] + 0.06 * np.arange(20), 2000) == NotSteady("y is still moving")


def test_a_drift_that_noise_hides_is_caught_by_steady_within():
    windows = [
        0.01 * np.arange(20) + 0.1 * noise(seed=seed) for seed in range(100)
    ]  # the halves differ by 0.1
    passed = [
        sum(not isinstance(feed(found, window), NotSteady) for window in windows)
        for found in (detector(noise=0.1), detector(noise=0.1, steady_within=0.03))
    ]
    # The difference has a deviation of 0.045, so 78 and 6 are expected.
    assert passed[0] > 65 and passed[1] < 15


def test_the_time_out_names_the_tag_that_will_not_settle():
    application = two_knobs(
        measurements={"y2": {"steady_within": 0.01}},
        plant={"measurements": {"y2": {"drift": "1/h"}}},
        schedule={"timeout": "10min"},
    )
    result, journal = recorded(application, until="25min")
    assert result.setpoint_changes == 0
    assert journal["cycles"][["time", "action", "status"]].to_numpy().tolist() == [
        [time, "wait", "unsteady"] for time in (600, 1200)
    ]
    assert said(journal, "timeout") == "No steady state in 10min: y2 is still moving."


@pytest.mark.parametrize("accept", [None, [], ["uncertain"], ["forced"], ["uncertain", "forced"]])
@pytest.mark.parametrize("quality", [Quality.UNCERTAIN, Quality.FORCED, Quality.BAD])
def test_only_the_accepted_qualities_are_used(quality, accept):
    verdict = feed(detector(accept=accept), [Reading(1, quality)] * 20)
    assert isinstance(verdict, NotSteady) != (quality.value in (accept or []))


def test_a_price_may_be_forced_and_may_stand_still():
    found = detector(noise=0.1)
    for time, value in enumerate(0.1 * noise(200), 1):
        add(found, time, {"y": Reading(value), "target": Reading(3, Quality.FORCED, 0)})
    assert found._validator.faults == {} and found.judge(time)["target"].value == 3


@pytest.mark.parametrize("clock_error", [0, -1e6, 1e6])
def test_max_age_asks_only_that_the_stamp_moves(clock_error):
    found = detector(max_age=30)
    stamped = [Reading(1, time=clock_error + time) for time in range(1, 51)]
    assert not isinstance(feed(found, stamped + [stamped[-1]] * 30), NotSteady)
    assert feed(found, [stamped[-1]], 81) == NotSteady("y is older than its max_age", is_fault=True)
    assert not isinstance(feed(found, stamped[:1], 82), NotSteady)
    assert not isinstance(feed(detector(), [stamped[0]] * 200), NotSteady)


def test_frozen_after_sees_a_noise_free_sensor_stick_and_recover():
    found = detector(frozen_after=30)
    assert not isinstance(feed(found, [2.0] * 30), NotSteady)
    assert feed(found, [2.0], 31) == NotSteady("y is frozen at 2", is_fault=True)
    assert feed(found, [2.5] * 20, 32)["y"].value == 2.5


@pytest.mark.parametrize("frozen_after", [0, 100])
def test_frozen_after_replaces_the_learned_check(frozen_after):
    assert feed(detector(noise=0.1, frozen_after=frozen_after), [*0.1 * noise(), *[2.0] * 50])["y"].value == 2
