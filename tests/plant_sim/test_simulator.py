"""The simulator against closed forms, through its own interface and through the [plant] tables."""

import math

import numpy as np
import pytest
from support import one_knob, quiet_williams_otto, williams_otto

import rto
from connectors import Quality
from plant_sim import Actuator, Change, Drift, Dynamics, Sensor, SensorFault, Simulator, Wander
from plant_sim.control_system import Watchdog
from rto.model.application import compiled
from rto.runtime.simulated_plant import build_simulator

WIRE = Dynamics(inputs={"u": 0, "d": 0}, outputs=["y", "z"], observe=lambda t, x, inputs: [inputs.sum(), t])


def wire(actuator=None, events=(), seed=0, **sensor):
    """y shows the sum of the inputs, and z the time."""
    sensors = {name: Sensor(**{"period": 1, **sensor}) for name in "yz"}
    return Simulator(WIRE, actuators={"u": actuator or Actuator()}, sensors=sensors, events=events, seed=seed)


def readings(plant, times, name="y"):
    found = []
    for time in times:
        plant.clock.wait(time)
        found.append(plant.read([name])[name])
    return found


def trend(plant, times, name="y"):
    return [reading.value for reading in readings(plant, times, name)]


def from_file(seed=0, **changes):
    return build_simulator(compiled(one_knob(**changes)), seed)


def test_dead_time_then_rate_limit_then_lag():
    plant = wire(Actuator(dead_time=5, rate_limit=1, lag=4))
    plant.write({"u": 10})
    assert plant.read(["u"])["u"].value == 10
    # The ramp ends at t = 11, where the lag alone would move at the limit.
    assert trend(plant, [5, 8, 11, 15]) == pytest.approx([0, 3, 6, 10 - 4 / math.e])


def test_a_new_set_point_takes_over_in_mid_ramp():
    plant = wire(Actuator(rate_limit=1))
    plant.write({"u": 10})
    plant.clock.wait(4)
    plant.write({"u": -20})
    assert trend(plant, [6, 12, 40]) == pytest.approx([2, -4, -20])


def test_writes_are_clamped_or_refused():
    plant = wire(Actuator(max=1))
    assert plant.write({"u": 5}) == {}
    assert set(plant.write({"u": math.nan, "d": 1})) == {"u", "d"}
    assert trend(plant, [1]) == [1]


def test_rates_are_integrated_through_a_lagging_input():
    tank = Dynamics(
        inputs={"u": 0},
        outputs=["y"],
        start=[0],
        rates=lambda t, x, u: (u - x) / 10,
        observe=lambda t, x, u: x,
    )
    plant = Simulator(tank, actuators={"u": Actuator(lag=5)}, sensors={"y": Sensor(period=20)})
    plant.write({"u": 1})
    assert trend(plant, [20]) == pytest.approx([1 - 2 * math.exp(-2) + math.exp(-4)])


def test_a_lab_analyser_reports_late_and_holds():
    found = readings(wire(period=100, delay=30), [29, 30, 129, 130, 229], "z")
    assert found[0].quality is Quality.BAD
    assert [(reading.value, reading.time) for reading in found[1:]] == [
        (0, 0),
        (0, 0),
        (100, 100),
        (100, 100),
    ]


def test_samples_are_not_lost_to_rounding():
    times = [k * 0.1 for k in range(1, 200)]
    assert trend(wire(period=0.1), times, "z") == pytest.approx(times)


def test_bias_drift_and_noise():
    times = np.arange(4000)
    errors = trend(wire(bias=2, drift=0.01, noise=0.5), times) - (2 + 0.01 * times)
    assert (errors.mean(), errors.std()) == pytest.approx((0, 0.5), abs=0.03)


def test_the_seed_alone_fixes_the_readings():
    def final(seed, times):
        return trend(wire(events=[Wander("d", std=1, correlation_time=20)], seed=seed, noise=1), times)[-1]

    assert final(1, [50]) == final(1, range(51)) != final(2, [50])


def test_steps_ramps_and_drift():
    events = [Change("d", at=10, value=4), Change("d", at=20, value=0, over=8), Drift("u", rate=0.5)]
    times = np.array([9, 10, 22, 30])
    assert trend(wire(events=events), times) == pytest.approx([0, 4, 3, 0] + 0.5 * times)


def test_wander_has_its_spread_and_memory():
    values = np.array(
        trend(wire(events=[Wander("d", std=2, correlation_time=10)], period=10), range(0, 15000, 10))
    )
    assert values.std() == pytest.approx(2, rel=0.1)
    assert np.corrcoef(values[1:], values[:-1])[0, 1] == pytest.approx(1 / math.e, abs=0.08)


def test_faults():
    faults = [
        SensorFault("z", at=2, kind="spike", size=100),
        SensorFault("z", at=4, kind="stuck", duration=2),
        SensorFault("z", at=7, kind="bad-quality", duration=1),
    ]
    found = readings(wire(events=faults), range(1, 9), "z")
    assert [reading.value for reading in found] == [1, 102, 3, 3, 3, 6, 7, 8]
    assert [reading.usable for reading in found] == [True] * 6 + [False, True]


def test_an_unknown_name_is_refused():
    with pytest.raises(ValueError, match="w: not among the plant's inputs"):
        wire(events=[Drift("w", rate=1)])


def test_the_file_gives_loops_and_a_differential_algebraic_plant():
    plant = from_file(
        plant={
            "setpoints": {"c": {"lag": "5s", "dead_time": 10}},
            "states": {"x": {"start": 0, "rate": "(z - x)/10"}},
            "algebraics": {"z": {"start": 0, "residual": "z^3 + z - c^3 - c"}},
            "equations": {"y": "x"},
        }
    )
    plant.write({"c": 1})
    assert trend(plant, [10, 30]) == pytest.approx([0, 1 - 2 * math.exp(-2) + math.exp(-4)], abs=1e-7)


def test_the_file_gives_events_drift_faults_and_time():
    plant = from_file(
        plant={
            "parameters": {"gain": {"value": 2, "drift": "6/min"}},
            "equations": {"y": "gain + t"},
            "measurements": {"y": {"bias": 1000}},
            "events": [{"at": "1min", "set": {"target": 5}, "over": 20}],
            "faults": [{"at": 90, "sensor": "y", "kind": "stuck"}],
        }
    )
    assert trend(plant, [50, 70], "target") == pytest.approx([3, 4])
    assert trend(plant, [80, 200]) == pytest.approx([1090, 1090])


def test_williams_otto_comes_to_rest_where_scipy_says():
    plant = build_simulator(compiled(quiet_williams_otto()), seed=0)
    assert trend(plant, [10_000], "profit") == pytest.approx([-65.69], abs=0.005)
    plant.write({"F_B": 5, "T": 90})
    assert [trend(plant, [20_000], name)[0] for name in ("profit", "xA", "xG")] == pytest.approx(
        williams_otto(5, 90)
    )


def test_a_plant_that_blows_up_is_reported(capfd):
    with pytest.raises(rto.RtoError, match=r"simulation broke down.*states x run away"):
        rto.run(one_knob(plant={"states": {"x": {"start": 1, "rate": "x^2"}}}))
    assert capfd.readouterr() == ("", "")


def test_filtered_noise_has_its_variance_and_its_correlation():
    values = np.array(trend(wire(noise=2, correlation_time=5), range(20_000)))
    assert values.std() == pytest.approx(2, rel=0.05)
    assert np.corrcoef(values[1:], values[:-1])[0, 1] == pytest.approx(math.exp(-1 / 5), abs=0.015)


def test_a_sensor_can_be_uncertain_or_give_nan_as_good():
    faults = [
        SensorFault("y", at=1, kind="uncertain-quality", duration=1),
        SensorFault("y", at=2, kind="nan", duration=1),
    ]
    uncertain, nan, well = readings(wire(events=faults), [1, 2, 3])
    assert (uncertain.quality, nan.quality, well.usable) == (Quality.UNCERTAIN, Quality.GOOD, True)
    assert math.isnan(nan.value)


@pytest.mark.parametrize(
    ("fault", "refused", "taken"),
    [({"kind": "refuse"}, True, 0), ({"kind": "ignore"}, False, 0), ({"kind": "clamp", "max": 1}, False, 1)],
)
def test_a_write_fault_lasts_its_time(fault, refused, taken):
    plant = from_file(plant={"faults": [{"at": 0, "duration": 50, "setpoint": "c", **fault}]})
    assert (bool(plant.write({"c": 2})), trend(plant, [50], "c")) == (refused, [taken])
    assert (plant.write({"c": 2}), trend(plant, [60], "c")) == ({}, [2])


@pytest.mark.parametrize(("loops", "switch"), [([], "handshake.enable"), (["c"], "c.remote")])
def test_an_operator_takes_over_and_hands_back(loops, switch):
    plant = from_file(plant={"takeovers": [{"at": 20, "duration": 30, "loops": loops, "set": {"c": 3}}]})
    assert trend(plant, [10, 30], switch) == [1, 0]
    assert "local control" in plant.write({"c": 1})["c"]
    assert (trend(plant, [40]), trend(plant, [50], switch), plant.write({"c": 1})) == ([6], [1], {})


@pytest.mark.parametrize(
    ("second", "enabled"),
    [
        ({"at": 50, "duration": 30}, [1, 0, 0, 1]),
        ({"at": 40, "duration": 40}, [1, 0, 0, 1]),
        ({"at": 22, "duration": 3}, [1, 0, 1, 1]),
        ({"at": 40}, [1, 0, 0, 0]),
    ],
)
def test_a_loop_is_handed_back_when_the_last_takeover_ends(second, enabled):
    plant = from_file(plant={"takeovers": [{"at": 20, "duration": 30}, second]})
    assert trend(plant, [10, 30, 60, 90], "handshake.enable") == enabled


@pytest.mark.parametrize("auto_return", [False, True])
def test_the_watchdog_sheds_and_returns_only_if_told_to(auto_return):
    plant = wire()
    watchdog = Watchdog(plant._control, 3, auto_return)

    def enabled_at(time, beat=None):
        plant.write({} if beat is None else {"handshake.heartbeat": beat})
        watchdog.check(time)
        return bool(plant.read(["handshake.enable"])["handshake.enable"].value)

    assert enabled_at(100)  # not armed yet
    assert [enabled_at(101, 1), enabled_at(103, 2), enabled_at(105, 2), enabled_at(106, 2)] == [1, 1, 1, 0]
    assert enabled_at(107, 3) == auto_return


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"faults": [{"at": 0, "sensor": "c", "kind": "refuse"}]}, "Name it with 'setpoint'"),
        ({"faults": [{"at": 0, "setpoint": "c", "kind": "clamp"}]}, "needs min or max"),
        (
            {"faults": [{"at": 0, "setpoint": "y", "kind": "ignore"}]},
            r"faults\[1\].setpoint: this is not a set",
        ),
        ({"takeovers": [{"at": 0, "loops": ["C"]}]}, r"loops\[1\]: .* Did you mean 'c'"),
    ],
)
def test_a_wrong_fault_or_takeover_is_named(tables, words):
    with pytest.raises(rto.InputError, match=words):
        from_file(plant=tables)
