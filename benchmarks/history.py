"""Fits, warm starts and back-tests on histories whose truth is known: tests/helpers/simulated_history.py.

Usage: history.py [PART ...], with tests/helpers on the path.
"""

import contextlib
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import simulated_history as simulated
from changing_reactor import first_within, judged
from support import variant, williams_otto
from tables import heading, row

import rto

FITS, RUNS = range(5000, 5200), range(5000, 5020)  # none was used to choose the defaults
FREE = {"setpoints": {name: {"max_move": None} for name in ("F_B", "T")}}


@contextlib.contextmanager
def scratch():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        yield


def spoiled(seed):
    """One reading in fifty is wild, and one in fifty is text."""
    frame, random = simulated.tank(seed), np.random.default_rng(seed + 1)
    frame["a"] += (random.random(len(frame)) < 0.02) * random.uniform(0.1, 1, len(frame))
    return frame.astype({"b": object}).mask(
        (random.random(len(frame)) < 0.02)[:, None] & (frame.columns == "b"), "Bad Input"
    )


HISTORIES = {
    "white noise": simulated.tank,
    "noise with a correlation of 0.7": partial(simulated.tank, filtering=0.7),
    "2% wild values and 2% text": spoiled,
}


def covers(kind, fit, seed):
    with scratch():
        found = rto.estimate(
            rto.Application(**simulated.TANK), simulated.saved(HISTORIES[kind](seed)), fit=fit
        )
    return [
        found.parameters[name].low <= truth <= found.parameters[name].high
        for name, truth in simulated.TRUTH.items()
    ]


def coverage(pool):
    heading("History", "Steady fit: k1", "k2", "Dynamic fit: k1", "k2")
    for kind in HISTORIES:
        shares = [
            np.mean(list(pool.map(partial(covers, kind, fit), FITS)), axis=0) for fit in ("steady", "dynamic")
        ]
        row(kind, *(f"{share:.1%}" for share in np.ravel(shares)))


def changes(tables, past, seed):
    with scratch():
        data = [] if past is None else simulated.saved(simulated.reactor_at_rest(seed, **past))
        gaps, excesses = judged(
            rto.run(variant("williams-otto", **tables), seed=seed, until="15h", warm_start=data).moves
        )
    return first_within(gaps, excesses, 0.01), excesses.max()


def warm_start(pool):
    pasts = {
        "None": None,
        "10 over the whole range": {},
        "10 near the start": {"low": (6, 78), "high": (7, 88)},
        "10 from a 10% livelier plant": {"activity": 1.1},
    }
    heading("Past steady states", "No move limits", "Worst excess", "With the move limits", "Worst excess")
    for label, past in pasts.items():
        cells = []
        for tables in (FREE, {}):
            counts, worst = np.array(list(pool.map(partial(changes, tables, past), RUNS))).T
            cells += [f"{np.median(counts):g} ({counts.max():g})", f"{worst.max():.4f}"]
        row(label, *cells)


def advised(seed):
    places = np.random.default_rng(seed).uniform((5, 75), (7, 90), (12, 2)).round(1)
    with scratch():
        result = rto.backtest("williams-otto", simulated.saved(simulated.reactor_in_motion(seed, places)))
    true = [williams_otto(**each.setpoints)[0] - williams_otto(**each.present)[0] for each in result.advised]
    told = np.array([(each.predicted_gain, each.predicted_gain_std) for each in result.advised]).T
    mean = sum(true) / result.steady_states
    return (
        np.mean(np.abs(told[0] - true) <= 2 * told[1]),
        abs(result.predicted_gain - mean) <= 2 * result.predicted_gain_std,
        result.predicted_gain / mean,
    )


def backtest(pool):
    each, mean, ratio = np.array(list(pool.map(advised, RUNS))).T
    heading("True gain within two deviations: of a move", "Of the mean", "Predicted mean over the true one")
    row(f"{each.mean():.0%}", f"{mean.mean():.0%}", f"{ratio.min():.2f} to {ratio.max():.2f}")


if __name__ == "__main__":
    with ProcessPoolExecutor() as executor:
        for part in (coverage, warm_start, backtest):
            if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
                part(executor)
