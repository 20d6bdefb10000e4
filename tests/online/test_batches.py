"""Batch to batch, and the simulator's batches."""

import numpy as np
import pytest
from live_plants import best_wrong_kinetics, recipe_of, wrong_kinetics
from moving_plants import BATCHES, application
from scipy.optimize import minimize
from support import CLOSED_LOOP, recorded
from tiers import first_quick

import plant_sim
import rto
from connectors.handshake import BATCH
from rto.model.application import compiled
from rto.runtime.simulated_plant import build_simulator
from rto.supervisor.batch_log import BatchLog, BatchSampling

BEST = best_wrong_kinetics(4)


def yields(result):
    return np.array([wrong_kinetics(recipe_of(result, batch, 3600, 4)) for batch in result.batches])


def test_the_simulator_starts_each_batch_afresh_and_holds_its_end():
    dynamics = plant_sim.Dynamics(
        inputs={"u": 1.0},
        outputs=["x", "t"],
        observe=lambda t, x, u: [x[0], t],
        start=[2.0],
        rates=lambda t, x, u: u,
    )
    plant = plant_sim.Simulator(
        dynamics,
        actuators={"u": plant_sim.Actuator()},
        sensors=dict.fromkeys("xt", plant_sim.Sensor(period=1)),
        events=[plant_sim.Batches(length=3, turnaround=2)],
    )
    rows = []
    for time in range(9):
        plant.clock.wait(time)
        rows.append([round(reading.value, 6) for reading in plant.read([BATCH, "x", "t"]).values()])
    assert list(zip(*rows, strict=True)) == [
        (0, 0, 1, 1, 1, 0, 0, 2, 2),
        (2, 2, 2, 3, 4, 5, 5, 2, 3),
        (0, 0, 0, 1, 2, 3, 3, 0, 1),
    ]


@pytest.mark.parametrize("replan", first_quick(True, False))
def test_wrong_kinetics_are_learned_in_a_few_batches(replan):
    result, journal = recorded(application(BATCHES, batches={"replan": replan}))
    made = yields(result)
    assert result.status == "converged" and len(made) <= 10
    assert made[0] < 0.97 * BEST and made[-1] > 0.998 * BEST
    assert [batch.objective for batch in result.batches] == pytest.approx(made, abs=0.003)
    assert journal["plans"].cycle.nunique() == len(made) * (4 if replan else 1)


@pytest.mark.slow
def test_one_late_analysis_of_each_batch_is_enough():
    """It comes while the next batch is running."""
    tables = {key: table for key, table in BATCHES.items() if key != "measurements"}
    measurements = {"y2": {"noise": 0.0005, "period": "1h", "delay": "30min"}}
    plant = {"batches": {"turnaround": "15min"}}
    made = yields(rto.run(application(tables, measurements=measurements, plant=plant), until="30h"))
    assert made[0] < 0.97 * BEST and made[-5:].mean() > 0.99 * BEST


def test_a_limit_over_the_whole_batch_counts_what_is_already_spent():
    limit = {"heat": "integral(u^2) <= 0.5"}
    result = rto.run(application(BATCHES, constraints=limit))
    recipes = np.array([recipe_of(result, batch, 3600, 4) for batch in result.batches])
    within = {"type": "ineq", "fun": lambda u: 0.5 - np.mean(u**2)}
    best = -minimize(lambda u: -wrong_kinetics(u), np.full(4, 0.5), constraints=within, tol=1e-12).fun
    assert np.mean(recipes**2, axis=1).max() <= 0.5005 and yields(result)[-1] > 0.998 * best


@pytest.mark.slow
def test_planning_again_answers_a_charge_that_varies():
    tables = {
        "constraints": {"left": "final(y1) >= 0.3"},
        "estimator": {"start_std": {"y1": 0.05}},
        "plant": {"batches": {"start_std": {"y1": 0.05}}},
    }
    spreads = []
    for replan in (True, False):
        result = rto.run(application(BATCHES, **tables, batches={"replan": replan}), until="11h")
        spreads.append(np.std([batch.constraints["left"].margin for batch in result.batches[3:]]))
    assert spreads[0] < 0.3 * spreads[1]


def test_a_batch_whose_start_was_missed_is_left_alone():
    tables = application(BATCHES, optimizer=CLOSED_LOOP)
    plant = build_simulator(compiled(tables), 0)
    plant.clock.wait(1800)
    result = rto.run(tables, connector=plant, until="2h")
    assert result.moves[0].time >= 4500 and [batch.start for batch in result.batches] == [5400]


def test_max_move_holds_between_batches_too():
    result = rto.run(application(BATCHES, setpoints={"u": {"max_move": 0.6}}), until="5h")
    written = [1.0, *(move.setpoints["u"] for move in result.moves)]
    assert np.abs(np.diff(written)).max() <= 0.6 + 1e-9
    assert recipe_of(result, result.batches[-1], 3600, 4)[0] < 0.9


def analysed_at_the_end(delay, **changes):
    tables = {key: table for key, table in BATCHES.items() if key != "measurements"}
    return application(
        tables, measurements={"y2": {"noise": 0.001, "period": "1h", "delay": delay}}, **changes
    )


@pytest.mark.parametrize("delay", ["16min", "20min"])
def test_an_analysis_that_comes_between_two_samples_is_still_the_batchs(delay):
    result = rto.run(analysed_at_the_end(delay, schedule={"sample": "15min"}), until="4h")
    assert [batch.objective for batch in result.batches] == pytest.approx(yields(result), abs=0.005)


def test_without_a_stamp_a_late_analysis_is_dated_by_the_batch():
    log = BatchLog(signal=0.0)
    batch = BatchSampling(length=20.0, sample=10.0, periods=[20.0], thresholds=np.ones(1))
    for time, signal, fresh in ((10, 1, []), (20, 1, [(18, 0, 0.0)]), (30, 1, []), (40, 0, [(38, 0, 7.0)])):
        log.add(time, signal, [1.0], batch)
        log.add_results(fresh, batch)
    seen = log.made[0].window.means()
    assert seen.values.tolist() == [0.0, 7.0] and seen.elements[-1] == len(log.made[0].window.inputs) - 1


@pytest.mark.slow
def test_planning_again_adds_no_back_off_to_a_limit_that_only_the_end_shows():
    capped = {"objective": {"maximize": "-integral(u)"}, "constraints": {"enough": "final(y2) >= 0.4"}}
    result = rto.run(analysed_at_the_end("15min", **capped), until="20h")
    assert 0.397 < np.median(yields(result)[-5:]) < 0.404
