"""The shipped applications that plan in the loop, judged by the SciPy plants of tests/live_plants.py.

Usage: dynamic_loop.py [PART ...], with tests/ on the path.
"""

import contextlib
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor

import live_plants as plants
import numpy as np
from served_plants import served, without_plant
from support import WILLIAMS_OTTO_OPTIMUM, merged, williams_otto
from tables import heading, row

import rto
from rto.config.files import read_file

HOUR = 3600
SEEDS = range(4000, 4006)  # none was used to choose the defaults
FEEDS = {0: 1.8275, 20 * HOUR: 2.2, 26 * HOUR: 1.7, 32 * HOUR: 2.05, 38 * HOUR: 1.8275}


def span(values, form):
    low, high = (format(each, form) for each in (min(values), max(values)))
    return low if low == high else f"{low} to {high}"


def gap(setpoints):
    return 100 * abs(williams_otto(**setpoints)[0] / WILLIAMS_OTTO_OPTIMUM - 1)


def under_feed_steps(name, seed):
    events = [{"at": time, "set": {"F_A": feed}} for time, feed in FEEDS.items() if time]
    tables = merged(read_file(name).tables, {"plant": {"events": events}})
    result = rto.run(rto.Application(**tables), until="44h", seed=seed)
    settled = [move for move in result.moves if move.time < 20 * HOUR][-1].setpoints
    profit, *excesses = plants.williams_otto_earnings(result, FEEDS, 20 * HOUR, 44 * HOUR)
    return gap(settled), profit, 100 * sum(excesses), result.setpoint_changes


def reactor(pool):
    heading("Optimiser", "Gap at 20 h, %", "Profit, 20 to 44 h", "Mean excess over the limits, %", "Changes")
    profits = []
    for label, name in (
        ("Steady states alone", "williams-otto"),
        ("With transitions", "williams-otto-transitions"),
    ):
        gaps, profit, excess, changes = np.array(
            list(pool.map(under_feed_steps, [name] * len(SEEDS), SEEDS))
        ).T
        row(label, span(gaps, ".2f"), span(profit, ".2f"), span(excess, ".3f"), span(changes, ".0f"))
        profits.append(profit)
    print(f"\nSeed by seed, transitions earn {span(profits[1] - profits[0], '.2f')} more.")


def opcua(pool):
    layers = (
        'estimate = "2min"\nplan = "4min"\noptimize = "1h"\n[transitions]\nlength = "24min"\nintervals = 6'
    )
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        served("williams-otto", speed=1000) as (url, _),
    ):
        result = rto.run(without_plant(url, more=layers), until="20h", journal="run.sqlite")
        is_identical = rto.replay("run.sqlite").identical
    print(f"\nOver OPC UA the gap at 20 h is {gap(result.setpoints):.2f}%. Replay identical: {is_identical}.")


def grade(seed):
    return plants.column_grade(rto.run("column-grade", until="240min", seed=seed), 240 * 60)


def column(pool):
    step = plants.column_grade({"u1": 1.8429513, "u2": -1.0471059}, 600 * 60)
    minutes = list(pool.map(grade, SEEDS))
    heading("Column", "Minutes to its grade", "Times sooner")
    row("A plain step", f"{step:.0f}", "")
    row("Receding horizon", span(minutes, ".0f"), span([step / each for each in minutes], ".1f"))


def aeration(nitrogen, air):
    """The plant starts at 9.86 mg/l and rising, so the first hour is kept apart."""
    return 100 * air.mean(), nitrogen[:360].max(), nitrogen[360:].max()


def dry_days(seed):
    result = rto.run("wastewater-control", until="3d", seed=seed)
    nitrogen, air = plants.wastewater(plants.as_run(result), 3)
    return aeration(nitrogen, air)


def wastewater(pool):
    heading(
        "Wastewater, three dry days", "Air, % of the time", "Highest nitrogen in the first hour", "After it"
    )
    for label, figures in (
        ("Timed rules", [aeration(*plants.wastewater(plants.timed_rules(), 3))]),
        ("Receding horizon", list(pool.map(dry_days, SEEDS))),
    ):
        row(
            label,
            *(
                span(each, form)
                for each, form in zip(np.transpose(figures), (".1f", ".2f", ".2f"), strict=True)
            ),
        )


def algae(seed):
    products, excesses = plants.photobioreactor(
        rto.run("photobioreactor", until=f"{20 * 280 + 1}h", seed=seed)
    )
    shares = products / plants.PHOTOBIOREACTOR_OPTIMUM
    return first((shares > 0.99) & (excesses <= 1e-3)), 100 * shares[-1], (excesses > 1e-3).sum()


def kinetics(seed):
    result = rto.run("batch-reactor-batches", seed=seed)
    yields = [plants.wrong_kinetics(plants.recipe_of(result, batch, HOUR, 8)) for batch in result.batches]
    shares = np.array(yields) / plants.best_wrong_kinetics(8)
    return first(shares > 0.99), 100 * shares[-1], 0


def first(flags):
    return flags.argmax() + 1 if flags.any() else np.inf


def batches(pool):
    heading("Batches", "First within 1%", "The last, % of the optimum", "Over a limit by 0.1%", "Mean")
    for label, trial in (("Photobioreactor, 20 batches", algae), ("Biegler's reactor", kinetics)):
        firsts, shares, over = np.array(list(pool.map(trial, SEEDS))).T
        row(label, span(firsts, ".0f"), span(shares, ".1f"), span(over, ".0f"), f"{over.mean():.1f}")


if __name__ == "__main__":
    with ProcessPoolExecutor() as executor:
        for part in (reactor, opcua, column, wastewater, batches):
            if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
                part(executor)
