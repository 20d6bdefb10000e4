"""The default method at rest, after changes, on large networks and on badly flawed models.

Usage: learning.py [PART ...], with tests/ on the path. SciPy alone judges each plant.
"""

import statistics
import sys
import time
from collections.abc import Mapping
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial

import numpy as np
from changing_reactor import CHANGE_AT, CHANGES, CYCLE, best_profit, first_within, judged, moves_after
from generated_networks import GeneratedNetwork
from tables import heading, row

import rto
from rto.model.application import compiled
from rto.records.cycle import Cycle
from rto.records.move import Write
from rto.runtime.job import Job
from rto.runtime.service import serve
from rto.runtime.watcher import Watcher

# None of these seeds was used to choose the defaults.
SEEDS, FLAWED_SEEDS = range(2000, 2030), range(2000, 2200)
HORIZON, RESTING_CYCLES = 20, 500


def spread(values: object) -> str:
    return f"{np.median(values):.3g} ({np.max(values):.3g})"


def searched(seed: int) -> list[float]:
    moves = rto.run("williams-otto-published", seed=seed, moves=HORIZON).moves
    gaps, excesses = judged(moves)
    # The start is steady state 0, and each move is written on the steady state before the one that it makes.
    arrivals = np.array([round(move.time / CYCLE) for move in moves])
    by_change = np.minimum(np.arange(HORIZON), len(moves) - 1)
    by_state = np.searchsorted(arrivals, np.arange(1, HORIZON + 1), side="right") - 1
    figures = []
    for held in (by_change, by_state):
        figures += [first_within(gaps[held], excesses[held], level) for level in (0.05, 0.01)]
        figures.append(best_profit() * np.maximum(gaps[held], 0).sum())
    return [*figures, len(moves), (excesses > 1e-3).sum(), excesses.max()]


def search(pool: Executor) -> None:
    *figures, changes, over, worst = np.array(list(pool.map(searched, SEEDS))).T
    heading("Counted in", "To 5%", "To 1%", "Runs at 1% by 15", f"Loss over {HORIZON}")
    for unit, (to_five, to_one, loss) in (("changes", figures[:3]), ("steady states", figures[3:])):
        row(unit, spread(to_five), spread(to_one), (to_one <= 15).sum(), spread(loss))
    print(
        f"\n{over.sum():.0f} of {changes.sum():.0f} changes broke a limit. Worst excess: {worst.max():.4f}."
    )


def rested(seed: int) -> int:
    return len(moves_after({}, seed, RESTING_CYCLES))


def followed(name: str, seed: int) -> tuple[float, ...]:
    moves = moves_after(CHANGES[name], seed, 100)
    gaps, excesses = judged(moves, **CHANGES[name])
    back = first_within(gaps, excesses, 0.01)
    cycles = np.ceil((moves[back - 1].time - CHANGE_AT) / CYCLE) if back < np.inf else back
    return back, cycles, len(moves), 100 * gaps[-1], excesses[-1]


def changes(pool: Executor) -> None:
    moved = list(pool.map(rested, SEEDS))
    print(f"\nAt rest: {sum(moved)} moves in {len(SEEDS)} x {RESTING_CYCLES} cycles, at most {max(moved)}.")
    heading(
        "Change", "Changes to 1%", "Runs within 8", "Cycles to 1%", "Changes", "Final gap, %", "Final excess"
    )
    for name in CHANGES:
        back, cycles, total, gap, excess = np.array(list(pool.map(partial(followed, name), SEEDS))).T
        row(name, spread(back), (back <= 8).sum(), *map(spread, (cycles, total, gap)), f"{excess.max():.0e}")


class Stopwatch(Watcher):
    def __init__(self) -> None:
        self.times: list[float] = []

    def decided(self, elapsed: float, cycle: Cycle, writes: Mapping[str, Write]) -> None:
        self.times.append(time.process_time())


def timed(units: int, seed: int) -> tuple[float, ...]:
    network, watch = GeneratedNetwork(seed, units), Stopwatch()
    result = serve(Job(compiled(rto.Application(**network.tables())), None, 0, 15, None, None), watch)
    path = np.array([list(move.setpoints.values()) for move in result.moves])
    gaps = network.cost(path) / network.optimum_near(path[-1]) - 1
    excesses = np.array([network.excess(point) for point in path])
    cycle = statistics.mean(np.diff(watch.times)[: len(path)])
    return first_within(gaps, excesses, 0.01), 100 * gaps[-1], excesses[-1], excesses.max(), cycle


def networks(pool: Executor) -> None:
    heading(
        "Units",
        "Changes to 1%",
        "Final gap, %",
        "Final excess",
        "Worst excess",
        "CPU time of a cycle",
        "Ratio",
    )
    cycles = []
    for units in (10, 100):
        first, gap, final, worst, cycle = np.array(list(pool.map(partial(timed, units), SEEDS[:6]))).T
        cycles.append(np.median(cycle))
        times = f"{cycles[-1]:.2f} s", f"{cycles[-1] / cycles[0]:.1f}"
        row(units, spread(first), spread(gap), f"{final.max():.0e}", spread(worst), *times)


def ended(method: str, seed: int) -> tuple[float, ...]:
    network = GeneratedNetwork.small_and_flawed(seed)
    result = rto.run(rto.Application(**network.tables()), method=method)
    end = np.array(list(result.setpoints.values()))
    cost, is_outside = network.cost(end), network.excess(end) > 1e-3
    worst = max((network.excess(list(move.setpoints.values())) for move in result.moves), default=0)
    is_near = cost / network.optimum_near(end) < 1.01 and not is_outside
    return is_near, is_outside, cost > network.cost(0 * end), result.setpoint_changes, max(worst, 0)


def flawed(pool: Executor) -> None:
    heading(
        "Method",
        "End within 1%",
        "End outside a limit",
        "End worse off",
        "Changes",
        "Worst excess on the way",
    )
    for method in ("learned-correction", "modifier-adaptation"):
        *counts, moves, worst = np.array(list(pool.map(partial(ended, method), FLAWED_SEEDS))).T
        row(method, *(int(count.sum()) for count in counts), spread(moves), spread(worst))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (search, changes, networks, flawed)}
    with ProcessPoolExecutor() as workers:
        for name in sys.argv[1:] or parts:
            parts[name](workers)
