"""Collocation beside do-mpc, GEKKO and a plain CasADi script, each in a process of its own. Linux only.

pip install ".[peers]"
python benchmarks/dynamic_speed.py [reactor-50 reactor-500 column growth]
"""

import multiprocessing
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import dynamic_peers as peers
from tables import heading, row

import rto
from rto.dynamic.direct.transcription import Transcription

# The first value, and then those of the re-solves. Each moves the optimum.
WASTE = [0.5, *[0.55, 0.5, 0.45, 0.5] * 5]
TARGETS = [0.5, 0.55, 0.5, 0.45]


class Figures(NamedTuple):
    """In seconds, but for the megabytes that the process gained."""

    build: float
    first: float
    again: float
    alone: float
    memory: float
    optimum: float


def ours(problem):
    """From the file. Each solve includes the simulation that checks it, and the result's lists."""
    is_column = problem.last_controls is not None
    application = rto.Application(
        include=["column" if is_column else "batch-reactor"],
        horizon={"intervals": problem.intervals},
        optimizer={"elements": 1, "tolerance": 1e-3 if is_column else 1e-6},
    )
    planner = rto.Planner(application)

    def solve(value):
        result = planner.solve(parameters={"target" if is_column else "waste": value})
        assert result.status == "optimal", result.message
        return result.predicted_objective

    return solve


CONTENDERS = {
    "rto": ours,
    "do-mpc": peers.with_do_mpc,
    "GEKKO": peers.with_gekko,
    "Plain CasADi": peers.plain_casadi,
}


def timed(work, *arguments):
    start = time.perf_counter()
    return work(*arguments), time.perf_counter() - start


def resident():
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 2**20


def timing_our_solver():
    """The seconds of each NLP solve from now on. The peers do no more, since none checks its answer."""
    seconds, solve = [], Transcription.solve

    def timed_solve(*arguments):
        outcome, taken = timed(solve, *arguments)
        seconds.append(taken)
        return outcome

    Transcription.solve = timed_solve
    return seconds


def measure(name, intervals):
    build = CONTENDERS[name]
    problem, values = (peers.reactor(intervals), WASTE) if intervals else (peers.column(), TARGETS)
    warm_up = build(peers.reactor(30))  # imports and plug-ins are not what is measured
    warm_up(0.5), warm_up(0.55)
    before, solver_alone = resident(), timing_our_solver()
    solve, built = timed(build, problem)
    optimum, first = timed(solve, values[0])
    again = statistics.median(timed(solve, value)[1] for value in values[1 : 4 if name == "GEKKO" else None])
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024 - before
    alone = statistics.median(solver_alone[1:] or [again])
    if name != "GEKKO" and built < 1:
        repeats = [
            (taken, timed(solve, values[0])[1]) for solve, taken in (timed(build, problem) for _ in range(4))
        ]
        built, first = map(statistics.median, zip((built, first), *repeats, strict=True))
    return Figures(built, first, again, alone, memory, optimum)


def apart(*arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, *arguments).result()


def in_turns(cases):
    """The least of each figure in three turns. A shared machine's speed drifts."""
    runs = {case: [] for case in cases}
    for turn in range(3):
        for case in cases:
            if not turn or case[0] != "GEKKO":  # which is slow, and in no target
                runs[case].append(apart(*case))
    return [Figures(*map(min, zip(*each, strict=True))) for each in runs.values()]


def seconds(value):
    return f"{value:.2f} s" if value >= 1 else f"{1000 * value:.3g} ms"


def side_by_side(title, intervals):
    heading(
        title,
        "Optimum",
        "Build",
        "First solve",
        "Re-solve",
        "Build over ours",
        "Re-solve over ours",
        "Over our solver alone",
    )
    own, *others = in_turns([(name, intervals) for name in CONTENDERS])
    again = f"{seconds(own.again)} ({seconds(own.alone)})"
    row("rto", f"{own.optimum:.7f}", seconds(own.build), seconds(own.first), again, "", "", "")
    for name, peer in zip(list(CONTENDERS)[1:], others, strict=True):
        times = ["" if name == "GEKKO" else seconds(peer.build), seconds(peer.first), seconds(peer.again)]
        ratios = [
            times[0] and f"{peer.build / own.build:.1f}",
            *(f"{peer.again / t:.1f}" for t in (own.again, own.alone)),
        ]
        row(name, f"{peer.optimum:.7f}", *times, *ratios)


def growth():
    heading("Elements", "Build", "First solve", "Re-solve", "Memory added", "Each over the row above")
    earlier, sizes = None, (50, 500, 5000)
    for intervals, own in zip(sizes, in_turns([("rto", size) for size in sizes]), strict=True):
        costs = own.build, own.first, own.again, own.memory
        ratios = [f"{now / then:.1f}" for now, then in zip(costs, earlier or (), strict=False)]
        row(f"{intervals:,}", *map(seconds, costs[:3]), f"{own.memory:.0f} MB", ", ".join(ratios))
        earlier = costs


PARTS = {
    "reactor-50": lambda: side_by_side("Reactor, 50 elements", 50),
    "reactor-500": lambda: side_by_side("Reactor, 500 elements", 500),
    "column": lambda: side_by_side("Column, 10 elements", 0),
    "growth": growth,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
