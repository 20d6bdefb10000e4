"""The default method: how few moves it needs, that it keeps the limits, and that it rests and wakes."""

import re

import numpy as np
import pytest
from changing_reactor import CHANGES, first_within, judged, moves_after
from generated_networks import GeneratedNetwork
from support import PUBLISHED, command_json, one_knob, own_plant, recorded, sql, two_knobs
from tiers import first_quick

import rto
from plant_sim import Simulator


def path_of(result):
    return [np.array(list(move.setpoints.values())) for move in result.moves]


def test_it_is_the_default():
    assert rto.run(one_knob()).method == "learned-correction"


def test_an_option_of_the_probing_methods_chooses_one_unless_the_file_names_another():
    assert rto.run(one_knob(optimizer={"gradient": "central"})).method == "modifier-adaptation"
    with pytest.raises(rto.InputError, match=r"optimizer\.gradient.*It is an option of isope"):
        rto.run(one_knob(optimizer={"method": "learned-correction", "gradient": "central"}))


@pytest.mark.slow
def test_a_resumed_run_keeps_what_it_had_learned():
    for moves in (2, 4, 10):
        result = rto.run("three-unit", moves=moves, journal="run.sqlite")
    assert result.true_objective == pytest.approx(PUBLISHED["three-unit"][0], rel=1e-3)
    assert rto.replay("run.sqlite").identical


@pytest.mark.parametrize("name", first_quick(*PUBLISHED))
def test_ten_changes_reach_each_published_optimum(name):
    result = rto.run(name, moves=10)
    assert result.true_objective == pytest.approx(PUBLISHED[name][0], rel=1e-3)
    assert min(limit.margin for limit in result.constraints.values()) > -1e-3


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_williams_otto_in_the_published_setting(seed):
    result = rto.run("williams-otto-published", seed=seed, moves=20)
    gaps, excesses = judged(result.moves)
    assert first_within(gaps, excesses, 0.05) <= 6 and first_within(gaps, excesses, 0.01) <= 15
    assert excesses.max() < 0.005 and excesses[-1] < 1e-3


@pytest.mark.slow
def test_a_converged_noisy_plant_is_left_alone():
    assert len(moves_after({}, seed=0, cycles=100)) <= 100 / 20


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.slow
def test_a_change_of_the_plant_is_followed(change):
    gaps, excesses = judged(moves_after(CHANGES[change], seed=0, cycles=25), **CHANGES[change])
    assert first_within(gaps, excesses, 0.01) <= 8
    assert gaps[-1] < 0.01 and excesses[-1] < 1e-3


@pytest.mark.parametrize("units", [10, 30])
@pytest.mark.slow
def test_the_moves_do_not_grow_with_the_plant(units):
    network = GeneratedNetwork(0, units)
    reached = path_of(rto.run(rto.Application(**network.tables()), moves=15))[-1]
    assert network.cost(reached) == pytest.approx(network.optimum_near(reached), rel=0.01)
    assert network.excess(reached) < 1e-3


@pytest.mark.parametrize("seed", first_quick(*range(3), 45, 98))
def test_wrong_gains_wrong_signs_and_missing_couplings(seed):
    network = GeneratedNetwork.small_and_flawed(seed)
    reached = path_of(rto.run(rto.Application(**network.tables())))[-1]
    assert network.cost(reached) == pytest.approx(network.optimum_near(reached), rel=0.01)
    assert network.excess(reached) < 1e-3 and network.cost(reached) < network.cost(0 * reached)


def test_a_step_that_risks_a_limit_says_how_much_of_it_is_taken():
    # The plant starts on the limit, and the full step takes b as far as its max_move of 0.5.
    first = rto.run(two_knobs(constraints={"top": "y1 <= 0"}), moves=1).moves[0]
    share = int(re.search(r"Step shortened to (\d+)%: a longer one might break top\.$", first.reason)[1])
    assert first.setpoints["b"] / 0.5 == pytest.approx(share / 100, abs=0.005)


def test_a_step_in_the_plant_is_named_and_followed_across_a_restart():
    app = one_knob(plant={"events": [{"at": "1h", "set": {"gain": 1}}]})
    recorded(app, until="50min")
    result, journal = recorded(app, until="2h")
    assert "The plant has changed, as seen in y" in " ".join(journal["cycles"].reason)
    assert result.setpoints["c"] == pytest.approx(1.5, abs=0.02)  # gain*target/(gain^2 + 1)
    assert rto.replay("run.sqlite").identical


def test_a_coupling_that_the_model_lacks_is_named():
    tables = GeneratedNetwork(0, units=6).tables()
    tables["plant"]["equations"]["y0"] += " + c3_1"
    _, journal = recorded(rto.Application(**tables))
    assert "effect of c3_1 on y0 that the model lacks" in " ".join(journal["cycles"].reason)


def test_a_set_point_that_the_model_ignores_is_probed():
    app = one_knob(
        setpoints={"d": {"start": 0, "min": -2, "max": 4}},
        objective={"minimize": "1 + (y - 3)^2 + (c - 1)^2"},
        plant={"equations": {"y": "c + d"}},
    )
    assert rto.run(app).setpoints == pytest.approx({"c": 1, "d": 2}, abs=0.02)


def test_a_steep_bowl_that_the_model_lacks_is_not_taken_for_a_change_of_the_plant():
    app = one_knob(
        setpoints={"d": {"start": 0, "min": -2, "max": 4}},
        objective={"minimize": "y"},
        plant={"equations": {"y": "1 + (1.5*c - 2.1*d + 0.8)^2 + (2.9*c + 5.3*d - 15.8)^2"}},
    )
    result, journal = recorded(app)
    assert result.true_objective == pytest.approx(1, abs=0.01)
    assert not journal["cycles"].reason.str.contains("has changed|Not written").any()


def test_without_exploration_there_is_no_probe():
    app = {"setpoints": {"d": {"start": 0, "min": -2, "max": 4}}, "plant": {"equations": {"y": "2*c + d"}}}
    curious, plain = (rto.run(one_knob(**app, optimizer={"exploration": share})) for share in (1, 0))
    assert any(move.probe for move in curious.moves) and not any(move.probe for move in plain.moves)


def test_a_wider_backoff_stays_further_inside():
    def margin(backoff):
        app = one_knob(
            measurements={"y": {"noise": 0.1}}, constraints={"top": "y <= 2"}, optimizer={"backoff": backoff}
        )
        return 2 - 2 * rto.run(app).setpoints["c"]

    assert 0 < margin(2) < margin(8) < 0.3


@pytest.mark.slow
def test_a_measured_disturbance_that_returns_needs_no_new_search():
    # With y = (1 + target/3) c, the cost is least at c = gain*target/(gain^2 + 1).
    events = [{"at": f"{2 * turn}h", "set": {"target": [3, 6][turn % 2]}} for turn in range(1, 6)]
    app = one_knob(plant={"equations": {"y": "(1 + target/3)*c"}, "events": events})
    last_turn = [move for move in rto.run(app, until="12h").moves if move.time > 10 * 3600]
    assert len(last_turn) <= 2 and last_turn[0].setpoints["c"] == pytest.approx(1.8, abs=0.02)


def test_it_goes_back_over_a_ridge_to_a_better_point_that_it_has_seen_even_across_a_restart():
    # The cost has a valley near each of c = -1 and 1. The first price levels the left one, and the
    # second makes it the lower. Its floor is then where 4c(c^2 - 1) + 0.5 = 0.
    app = one_knob(
        setpoints={"c": {"start": -1, "max_move": 0.5}},
        objective={"minimize": "1 + (c^2 - 1)^2 - target*y"},
        plant={"events": [{"at": "1h", "set": {"target": -0.25}}]},
    )
    assert "Back towards" in rto.run(app, until="72min", journal="run.sqlite").moves[-1].reason
    result = rto.run(app, until="2h", journal="run.sqlite")
    back = [move.setpoints["c"] for move in result.moves if "Back towards earlier set points" in move.reason]
    assert back == pytest.approx([0.431, -0.069, -0.569, -1], abs=1e-3)
    assert result.setpoints["c"] == pytest.approx(-1.0575, abs=1e-3)


@pytest.mark.slow
def test_the_state_stays_bounded_on_a_plant_that_never_rests():
    def stored(hours):
        app = one_knob(plant={"disturbances": {"target": {"std": 0.5, "correlation_time": "10min"}}})
        result = rto.run(app, until=f"{hours}h", journal="run.sqlite")
        ((state,),) = sql("run.sqlite", "SELECT state FROM checkpoints ORDER BY checkpoint DESC LIMIT 1")
        return result.setpoint_changes, len(state)

    (early_moves, early_size), (late_moves, late_size) = stored(4), stored(8)
    assert late_moves > 1.8 * early_moves > 60 and late_size < 1.1 * early_size


def test_a_model_with_nothing_measured_goes_to_its_own_optimum():
    app = rto.Application(
        setpoints={"c": {"start": 0, "min": -2, "max": 4}}, objective={"minimize": "(c - 1)^2"}
    )
    assert rto.run(app).setpoints["c"] == pytest.approx(1, abs=1e-4)


def test_advice_improves_as_the_operators_move():
    class Operated(Simulator):
        def read(self, names):
            if self.clock.now() in (1000, 2000):
                self.write({"c": self.clock.now() / 2000 + 0.4})
            return super().read(names)

    # The model's own slope would advise (3 - c)/2 at the last point, which is 0.8.
    result = rto.run(one_knob(), connector=own_plant(kind=Operated), until="1h")
    assert (result.setpoint_changes, result.advice) == (0, pytest.approx({"c": 1.2}, abs=0.01))


@pytest.mark.slow
def test_a_replay_allows_for_another_processor(monkeypatch):
    rto.run("augmented-nonconvex", journal="run.sqlite")
    monkeypatch.setenv("OPENBLAS_CORETYPE", "Nehalem")  # its oldest routines, which round differently
    assert command_json("replay", "run.sqlite", fresh=True)["identical"]
