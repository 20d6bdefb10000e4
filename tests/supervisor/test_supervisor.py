"""Modes, schedules, bad data and the guard, seen from outside."""

import math
from itertools import cycle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import (
    CLOSED_LOOP,
    EXACT_METHODS,
    PROBING_METHODS,
    WILLIAMS_OTTO_OPTIMUM,
    one_knob,
    own_plant,
    recorded,
    two_knob_optimum,
    two_knobs,
)
from tiers import first_quick

import rto
from plant_sim import Change, Simulator
from rto.config.schema import Setpoint
from rto.model.scaling import SetpointSpace
from rto.supervisor.modes import ModeStatus
from rto.supervisor.write_path import ProposedMove, guard

SPACE = SetpointSpace.of({"a": Setpoint(start=0, min=-1, max=1, max_move=0.5), "b": Setpoint(start=0)})
VALUES = st.floats(-2, 2) | st.sampled_from([math.nan, math.inf, -math.inf, 0.5, 1.0])


@given(
    st.tuples(VALUES, VALUES),
    st.tuples(VALUES, VALUES),
    st.sampled_from(["closed-loop", "closed-loop", "advisory"]),
    st.sampled_from(["method", "plan", "failed-solve"]),
    st.sampled_from([None, 1, 0]),
)
def test_the_guard_passes_exactly_the_sound_writes(present, target, mode, source, moves_left):
    sound = (
        all(map(math.isfinite, present + target))
        and abs(target[0]) <= 1
        and abs(target[0] - present[0]) <= 0.5 + 1e-15
        and mode == "closed-loop"
        and source != "failed-solve"
        and moves_left != 0
    )
    move = ProposedMove(np.array(present), np.array(target), source)
    assert (guard(SPACE, move, ModeStatus(mode), moves_left) is None) == sound


# Eighths are exact in binary, so that the edges of every limit are met exactly.
EIGHTHS = st.integers(-10, 10).map(lambda count: count / 8)
STEPPED = SetpointSpace.of(
    {name: Setpoint(start=0, min=-1, max=1, min_move=0.25, max_move=0.5) for name in "ab"}
)
LOOP = st.tuples(EIGHTHS, st.just(0.0) | EIGHTHS.map(lambda step: step / 2), st.booleans())


@given(LOOP, LOOP)
def test_the_guard_keeps_held_loops_still_and_the_rest_to_whole_moves(a, b):
    def is_sound(present, step, is_held):
        return step == 0 if is_held else abs(present + step) <= 1 and (step == 0 or 0.25 <= abs(step) <= 0.5)

    present, steps, held = map(np.array, zip(a, b, strict=True))
    standing = ModeStatus("closed-loop", held=tuple(np.array(["a", "b"])[held]))
    objection = guard(STEPPED, ProposedMove(present, present + steps, "method"), standing, None)
    assert (objection is None) == (is_sound(*a) and is_sound(*b))


@given(
    st.floats(-1, 1), st.floats(-0.5, 0.5), st.sampled_from([0, 0.01, 0.3]), st.sampled_from([0, 0.05, 0.2])
)
def test_a_step_that_was_put_on_the_plants_grid_passes_the_guard(present, step, min_move, resolution):
    entry = Setpoint(start=0, min=-1, max=1, max_move=0.5, min_move=min_move, resolution=resolution)
    space, present = SetpointSpace.of({"a": entry}), np.array([present])
    target = space.quantised(space.clip(present + step), present)
    assert guard(space, ProposedMove(present, target, "method"), ModeStatus("closed-loop"), None) is None
    assert abs(step) < 0.45 or abs(present + step) > 1 or space.differ(target, present)


def test_advisory_mode_advises_and_writes_nothing():
    result, journal = recorded(one_knob(optimizer={"mode": "advisory"}))
    assert (result.status, result.setpoint_changes, result.setpoints) == ("advised", 0, {"c": 0})
    assert result.advice == pytest.approx({"c": 1.5}, abs=1e-4)  # the model's optimum: it cannot probe
    assert journal["moves"].empty


def test_a_real_plant_starts_in_advisory_mode_and_gets_a_journal():
    plant = own_plant()
    result = rto.run(one_knob(), connector=plant, until="1h")
    assert (result.mode, plant.truth()["y"]) == ("advisory", 0)
    assert Path(result.journal).parent == Path("runs") and rto.replay(result.journal).identical


def test_the_plant_tables_are_not_what_the_optimiser_learns_from():
    misleading = one_knob(optimizer=CLOSED_LOOP, plant={"equations": {"y": "-5*c"}})
    assert rto.run(misleading, connector=own_plant(), until="3h").moves == rto.run(one_knob()).moves


def test_the_start_is_the_plants_own_and_not_the_files():
    app = one_knob(optimizer=CLOSED_LOOP, setpoints={"c": {"max_move": 0.5}})
    result = rto.run(app, connector=own_plant(start=3.0), moves=1)
    assert result.moves[0].setpoints["c"] == pytest.approx(2.5)


def test_a_plant_far_outside_the_bounds_is_not_yanked():
    app = one_knob(optimizer=CLOSED_LOOP, setpoints={"c": {"max_move": 0.5}})
    result = rto.run(app, connector=own_plant(start=9.0), until="1h")
    assert (result.status, result.setpoint_changes) == ("failed", 0)
    assert "max_move" in result.message


@pytest.mark.parametrize(
    ("method", "is_probe", "expected"), first_quick(("auto", False, 3), ("modifier-adaptation", True, 3.5))
)
def test_an_operators_change_is_taken_as_the_new_start(method, is_probe, expected):
    class Meddled(Simulator):
        def read(self, names):
            if self.clock.now() == 400:
                self.write({"c": 3.5})
            return super().read(names)

    plant = own_plant()
    plant.__class__ = Meddled
    app = one_knob(optimizer=CLOSED_LOOP, setpoints={"c": {"max_move": 0.5}})
    result = rto.run(app, method=method, connector=plant, until="3h")
    assert result.moves[1].probe == is_probe
    assert result.moves[1].setpoints["c"] == pytest.approx(expected, abs=0.01)
    assert result.setpoints["c"] == pytest.approx(1.2, abs=1e-3)


def test_a_clamped_write_shows_in_the_read_back():
    _, journal = recorded(one_knob(optimizer=CLOSED_LOOP), connector=own_plant(max=1), moves=1)
    assert journal["moves"][["outcome", "readback"]].iloc[-1].tolist() == ["differs", 1]


@pytest.mark.parametrize("moves", first_quick(0, 1, 3))
def test_the_limit_on_moves_is_kept_and_the_last_one_is_measured(moves):
    result = rto.run("three-unit", moves=moves)
    assert (result.status, result.setpoint_changes, len(result.moves)) == ("move-limit", moves, moves)
    assert result.advice is None
    assert result.objective == pytest.approx(result.true_objective)


def test_a_generous_limit_on_moves_still_ends():
    assert rto.run(one_knob(), moves=1000).status == "converged"


def test_each_task_keeps_its_own_period():
    schedule = {"sample": "20s", "settle": "5min", "window": "2min", "estimate": "10min", "optimize": "1h"}
    _, journal = recorded(one_knob(schedule=schedule), until="8h")
    cycles = journal["cycles"]
    assert set(np.diff(journal["readings"].time.unique())) == {20}
    assert set(np.diff(journal["estimates"].time)) == {600}
    assert set(np.diff(cycles[cycles.action != "estimate"].time)) == {3600}


def test_two_step_waits_for_a_slow_estimator():
    assert rto.run(one_knob(schedule={"estimate": "1h"}), method="two-step").setpoints["c"] == pytest.approx(
        1, abs=2e-3
    )


@pytest.mark.parametrize("method", first_quick(*PROBING_METHODS))
@pytest.mark.parametrize(
    ("change", "optimum"),
    [({"target": 5}, 2.0), ({"gain": 1}, 1.5)],  # gain*target/(gain^2 + 1)
    ids=["price", "plant"],
)
def test_a_moving_optimum_is_followed(method, change, optimum):
    result = rto.run(one_knob(plant={"events": [{"at": "2h", "set": change}]}), method=method, until="4h")
    before = [move for move in result.moves if move.time < 2 * 3600]
    assert before[-1].time < 3600 and before[-1].setpoints["c"] == pytest.approx(1.2, abs=2e-3)
    assert (result.status, result.setpoints["c"]) == ("converged", pytest.approx(optimum, abs=2e-3))


def test_a_price_change_needs_no_probe_before_the_move():
    plant = own_plant(events=[Change("target", at=7200, value=4)])
    result = rto.run(one_knob(optimizer=CLOSED_LOOP), connector=plant, until="3h")
    first = next(move for move in result.moves if move.time >= 7200)
    assert not first.probe and first.setpoints["c"] == pytest.approx(1.6, abs=1e-3)


@pytest.mark.parametrize(
    ("method", "period"), first_quick(*list(zip(PROBING_METHODS, cycle([260, 400, 700]))))
)
def test_prices_that_change_in_mid_round_are_not_blamed_on_the_moves(method, period):
    events = [{"at": count * period, "set": {"target": 2 + count % 2 * 3}} for count in range(1, 41)]
    app = two_knobs(parameters={"target": None}, disturbances={"target": 3}, plant={"events": events})
    result = rto.run(app, method=method, until=40 * period + 3 * 3600)
    assert result.setpoints == pytest.approx(two_knob_optimum(target=2), abs=0.01)
    assert not [move for move in result.moves if "did harm" in move.reason]


@pytest.mark.slow
def test_a_drifting_plant_is_followed():
    app = one_knob(plant={"parameters": {"gain": {"value": 1.5, "drift": "-1/d"}}})
    assert rto.run(app, until="12h").true_objective == pytest.approx(4.5, rel=0.01)  # 9/(gain^2 + 1)


@pytest.mark.slow
def test_probing_leaves_a_converged_noisy_plant_alone():
    # A quarter of the samples, with half the noise, give averages as noisy as the example's own.
    noise = {"profit": {"noise": 0.25}, "xA": {"noise": 2.5e-4}, "xG": {"noise": 2.5e-4}}
    app = rto.Application(include=["williams-otto"], schedule={"sample": "2min"}, measurements=noise)
    result = rto.run(app, method="modifier-adaptation", until="4d")
    assert result.true_objective == pytest.approx(WILLIAMS_OTTO_OPTIMUM, rel=0.01)
    assert sum(move.time > 86_400 for move in result.moves) <= 10  # in over 200 cycles


@pytest.mark.parametrize(("method", "seed"), list(zip(EXACT_METHODS, cycle(range(3)))))
@pytest.mark.slow
def test_noise_on_an_equality_causes_no_hunting(seed, method):
    curves = {"s1": (15, 0.35), "s2": (13.5, 0.25), "s3": (14.5, 0.45)}
    boilers = rto.Application(
        setpoints={f"f{name}": {"start": 3, "min": 1, "max": 6, "max_move": 0.5} for name in curves},
        equations={name: f"14*f{name} - 0.2*f{name}^2" for name in curves},
        measurements={name: {"noise": 0.05} for name in curves},
        objective={"minimize": "400*(fs1 + fs2 + fs3)"},
        constraints={"steam": "s1 + s2 + s3 == 120"},
        plant={"equations": {name: f"{a}*f{name} - {b}*f{name}^2" for name, (a, b) in curves.items()}},
    )
    result = rto.run(boilers, method=method, seed=seed, until="10h")
    assert result.status == "converged" and result.setpoint_changes < 40
    assert result.true_objective == pytest.approx(3599.14, rel=2e-3)  # where the three slopes are equal


def test_two_step_does_not_call_a_violated_plant_converged():
    result = rto.run(
        one_knob(parameters={"a": {"estimate": False}}, constraints={"top": "y <= 1"}), method="two-step"
    )
    assert (result.status, result.constraints["top"].margin) == (
        "outside-limits",
        pytest.approx(-1, abs=1e-5),
    )


def test_a_wandering_feed_does_not_stall_the_loop():
    feed = {"F_A": {"std": 0.01, "correlation_time": "5h"}}
    result = rto.run(rto.Application(include=["williams-otto"], plant={"disturbances": feed}))
    assert result.status == "converged" and result.elapsed < 86_400 * 2
    assert result.true_objective == pytest.approx(WILLIAMS_OTTO_OPTIMUM, rel=0.04)


def test_a_lab_analyser_is_waited_for():
    result = rto.run(one_knob(measurements={"y": {"period": "30min", "delay": "20min"}}))
    assert result.setpoints["c"] == pytest.approx(1.2, abs=1e-3)


def test_a_slow_plant_behind_a_static_model():
    lagging = {"states": {"y": {"start": 0, "rate": "(2*c - y)/600"}}}
    assert rto.run(one_knob(plant=lagging | {"equations": {"y": None}})).setpoints["c"] == pytest.approx(
        1.2, abs=0.01
    )


@pytest.mark.parametrize("kind", ["bad-quality", "stuck"])
def test_nothing_is_written_on_a_faulty_sensor(kind):
    fault = {"at": 260, "duration": "2h", "sensor": "y", "kind": kind}
    result, journal = recorded(one_knob(measurements={"y": {"noise": 1e-3}}, plant={"faults": [fault]}))
    assert [move.time for move in result.moves if 260 <= move.time < 7460] == []
    assert "bad-data" in set(journal["cycles"].status)
    assert result.setpoints["c"] == pytest.approx(1.2, abs=0.03)


def test_a_spike_changes_no_move():
    spike = {"at": 400, "sensor": "y", "kind": "spike", "size": 50}
    assert rto.run(one_knob(plant={"faults": [spike]})).moves == rto.run(one_knob()).moves


def test_a_sensor_that_never_recovers_is_named():
    result = rto.run(one_knob(plant={"faults": [{"at": 0, "sensor": "y", "kind": "bad-quality"}]}))
    assert (result.status, result.setpoint_changes, result.objective) == ("stalled", 0, None)
    assert "y has bad quality" in result.message


def test_a_late_solve_is_no_write_and_replays():
    result, journal = recorded(one_knob(schedule={"deadline": 1e-9}))
    assert (result.status, result.setpoint_changes, set(journal["cycles"].status)) == ("failed", 0, {"late"})
    assert rto.replay("run.sqlite").identical


def test_a_reading_that_breaks_the_objective_is_no_write():
    result = rto.run(
        one_knob(objective={"minimize": "c - log(y + 1)"}, plant={"measurements": {"y": {"bias": -5}}})
    )
    assert (result.status, result.setpoint_changes) == ("failed", 0)
    assert "objective.minimize" in result.message


@pytest.mark.parametrize("method", first_quick(*PROBING_METHODS, "two-step"))
def test_a_start_outside_the_limits_is_left_in_allowed_steps(method):
    result = rto.run(
        one_knob(constraints={"floor": "y >= 5"}, setpoints={"c": {"max_move": 0.4}}), method=method
    )
    assert (result.status, result.setpoints["c"]) == ("converged", pytest.approx(2.5, abs=1e-4))
    assert np.abs(np.diff([0, *(move.setpoints["c"] for move in result.moves)])).max() <= 0.4 + 1e-12


@pytest.mark.parametrize("method", [*PROBING_METHODS, "two-step"])
def test_limits_that_the_plant_cannot_meet_are_named(method):
    result = rto.run(one_knob(constraints={"floor": "y >= 9"}), method=method)
    assert (result.status, result.setpoints) == ("infeasible", {"c": 4})
    assert "floor and c.max" in result.message
    assert (result.constraints["floor"].status, result.constraints["floor"].margin) == (
        "violated",
        pytest.approx(-1),
    )


@pytest.mark.slow
def test_a_simulation_with_no_optimum_still_ends():
    endless = one_knob(
        setpoints={"c": {"max": math.inf}}, objective={"maximize": "y"}, schedule={"window": 0}
    )
    assert rto.run(endless, method="modifier-adaptation").status == "not-converged"


def test_without_measurements_the_model_is_followed():
    result = rto.run(rto.Application(setpoints={"c": 0}, objective={"minimize": "(c - 3)^2 + 1"}))
    assert result.setpoints["c"] == pytest.approx(3, abs=1e-3)
    assert "nothing is measured" in result.warnings[0]
