"""Thirty simulated days in one process, with a journal, beside the bare simulator. Linux only.

Usage: endurance.py [METHOD]
"""

import resource
import statistics
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

import rto
from plant_sim import Simulator
from rto.model.application import compiled
from rto.records.cycle import Cycle
from rto.records.move import Write
from rto.runtime.job import Job
from rto.runtime.service import serve
from rto.runtime.simulated_plant import build_simulator
from rto.runtime.watcher import Watcher

DAY, DAYS, SAMPLE = 86_400, 30, 10
SHOWN = (3, 10, 20, DAYS)
LEAST_SPEED, MOST_MEGABYTES, MOST_GROWTH = 10_000, 400, 0.1

# The feed steps up and down every day, so that the optimiser has the same work on each and never retires.
FEED = [{"at": half * DAY / 2, "set": {"F_A": 1.8275 + 0.1 * (half % 2)}} for half in range(1, 2 * DAYS)]
APPLICATION = {"include": ["williams-otto"], "schedule": {"sample": SAMPLE}, "plant": {"events": FEED}}


class Meter(Watcher):
    """After each cycle of the days shown, the peer is taken through as many samples, at the same set points.

    So both meet the same load on the machine, and their ratio does not depend on it.
    """

    def __init__(self, peer: Simulator, tags: list[str]) -> None:
        self.cycles: dict[int, list[tuple[float, float]]] = defaultdict(list)  # our CPU time, and the peer's
        self.megabytes: dict[int, float] = {}
        self.peer_wall = self.peer_cpu = self._elapsed = 0.0
        self._peer, self._tags = peer, tags
        self._since = time.process_time()

    def decided(self, elapsed: float, cycle: Cycle, writes: Mapping[str, Write]) -> None:
        wall, cpu, peer = time.perf_counter(), time.process_time(), self._peer
        if (day := int(elapsed // DAY) + 1) in SHOWN:
            peer.write(cycle.setpoints)
            for _ in range(round((elapsed - self._elapsed) / SAMPLE)):
                peer.clock.wait(peer.clock.now() + SAMPLE)
                peer.read(self._tags)
            bare = time.process_time() - cpu
            self.peer_wall += time.perf_counter() - wall
            self.peer_cpu += bare
            self.cycles[day].append((cpu - self._since, bare))
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            self.megabytes[day] = pages * resource.getpagesize() / 2**20
        self._elapsed, self._since = elapsed, time.process_time()

    def ratio(self, day: int) -> float:
        return statistics.median(ours / bare for ours, bare in self.cycles[day])


def main(method: str = "auto") -> None:
    application = compiled(rto.Application(**APPLICATION))
    peer = build_simulator(application, 0)
    meter = Meter(peer, application.tag_names)
    with tempfile.TemporaryDirectory() as folder:
        journal, wall, cpu = Path(folder, "run.sqlite"), time.perf_counter(), time.process_time()
        result = serve(Job(application, method, 0, None, DAYS * DAY, journal), meter)
        wall, cpu = time.perf_counter() - wall - meter.peer_wall, time.process_time() - cpu - meter.peer_cpu
        size = journal.stat().st_size
    if result.elapsed < DAYS * DAY:
        raise SystemExit(f"The run ended early: {result.message}")

    print("\n| Day | Cycles | CPU time of a cycle | Of the bare simulator | Ratio | Memory |")
    print("|---|---|---|---|---|---|")
    for day in SHOWN:
        ours, bare = (1000 * statistics.median(each) for each in zip(*meter.cycles[day], strict=True))
        times = f"{ours:.0f} ms | {bare:.0f} ms | {meter.ratio(day):.2f}"
        print(f"| {day} | {len(meter.cycles[day])} | {times} | {meter.megabytes[day]:.1f} MB |")

    speed, peak = result.elapsed / wall, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    slowing = meter.ratio(DAYS) / meter.ratio(SHOWN[0]) - 1
    growth = meter.megabytes[DAYS] / meter.megabytes[SHOWN[0]] - 1
    readings = result.elapsed / SAMPLE * len(application.tag_names)
    print(f"\n{result.method} made {result.setpoint_changes} changes.")
    print(f"Times real time: {speed:,.0f} by the wall's clock, and {result.elapsed / cpu:,.0f} by CPU time.")
    print(f"The bare simulator, by CPU time: {peer.clock.now() / meter.peer_cpu:,.0f}.")
    print(f"From day {SHOWN[0]} to day {DAYS}: memory {growth:+.1%}, cycle time {slowing:+.1%}.")
    print(f"Peak memory: {peak:.0f} MB. Journal: {size / 2**20:.0f} MB, {size / readings:.0f} B a reading.")
    if speed < LEAST_SPEED or peak > MOST_MEGABYTES or max(growth, slowing) > MOST_GROWTH:
        raise SystemExit("A target is missed.")


if __name__ == "__main__":
    main(*sys.argv[1:])
