"""The shipped applications that plan in the loop, judged by independent simulations of their plants."""

import pytest
from live_plants import (
    PHOTOBIOREACTOR_OPTIMUM,
    as_run,
    best_wrong_kinetics,
    column_grade,
    photobioreactor,
    recipe_of,
    timed_rules,
    wastewater,
    williams_otto_earnings,
    wrong_kinetics,
)
from support import command, command_json, merged

import rto
from rto.config.files import read_file

HOUR = 3600


@pytest.mark.slow
def test_under_feed_steps_williams_otto_earns_more_with_transitions():
    """The shipped steps, brought forward and closer together."""
    feeds = {0: 1.8275, 8 * HOUR: 2.2, 10 * HOUR: 1.7}
    events = [{"at": time, "set": {"F_A": feed}} for time, feed in feeds.items() if time]
    earned = {}
    for name in ("williams-otto", "williams-otto-transitions"):
        tables = merged(read_file(name).tables, {"plant": {"events": events}})
        result = rto.run(rto.Application(**tables), until="12h")
        earned[name] = williams_otto_earnings(result, feeds, 8 * HOUR, 12 * HOUR)
    (profit, *excess), (planned_profit, *planned_excess) = earned.values()
    assert planned_profit > profit + 1 and sum(planned_excess) < sum(excess) / 5


@pytest.mark.slow
def test_the_column_is_at_its_new_grade_five_times_sooner():
    assert column_grade({"u1": 1.8429513, "u2": -1.0471059}, 600 * 60) == pytest.approx(481, abs=1)
    result = rto.run("column-grade", until="120min")
    assert column_grade(result, 120 * 60) < 481 / 5


@pytest.mark.slow
def test_the_wastewater_plant_keeps_its_limit_with_less_air_than_the_rules():
    nitrogen, air = wastewater(as_run(rto.run("wastewater-control", until="1d")), 1)
    assert nitrogen.max() <= 10.2 and air.mean() < wastewater(timed_rules(), 1)[1].mean() - 0.02


@pytest.mark.slow
def test_the_photobioreactor_is_within_one_percent_in_twenty_batches():
    products, excesses = photobioreactor(rto.run("photobioreactor", until=f"{20 * 280 + 1}h"))
    assert len(products) == 20 and products[10:].mean() > 0.99 * PHOTOBIOREACTOR_OPTIMUM
    assert (excesses > 1e-3).sum() <= 2


def test_bieglers_reactor_finds_the_plants_recipe():
    result = rto.run("batch-reactor-batches")
    assert wrong_kinetics(recipe_of(result, result.batches[-1], HOUR, 8)) > 0.998 * best_wrong_kinetics(8)


def test_the_commands_speak_of_plans():
    checked = command_json("check", "wastewater-control")
    assert (checked["method"], checked["schedule"]["plan"]) == ("receding-horizon", 900)
    assert (
        "estimate every 2min; plan 24min ahead every 4min"
        in command("check", "williams-otto-transitions").stdout
    )
    assert "over 2 batches" in command("run", "batch-reactor-batches", "--until", "2h 20min").stdout
    assert (
        "steady state to the next" in command_json("compare", "williams-otto-transitions", code=2)["message"]
    )
