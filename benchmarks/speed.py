"""Wall time and peak memory of whole commands, each beside a bare peer in the same run. Linux only."""

import os
import statistics
import subprocess
import sys
import tempfile
import time

REPEATS = 5

# The least that any tool must do for this run: simulate the plant for 21 hours, sample by sample.
BARE_SIMULATION = """
import numpy as np
from scipy.integrate import solve_ivp

def rates(t, x, F_B, T):
    A, B, C, _, P, _ = x
    k = np.array([1.6599e6, 7.2117e8, 2.6745e12]) * np.exp(-np.array([6666.7, 8333.3, 11111]) / (T + 273.15))
    r1, r2, r3 = 2105.2 * k * [A * B, B * C, C * P]
    sources = [1.8275 - r1, F_B - r1 - r2, 2 * r1 - 2 * r2 - r3, 2 * r2, r2 - r3 / 2, 1.5 * r3]
    return (sources - (1.8275 + F_B) * x) / 2105.2

x = np.array([0.07, 0.55, 0.01, 0.22, 0.09, 0.04])
for sample in range(21 * 120):
    inputs = 6.9 - 0.12 * (sample // 120), 83
    x = solve_ivp(rates, (0, 30), x, "LSODA", args=inputs, rtol=1e-10, atol=1e-11).y[:, -1]
"""
PAIRS = [
    ("`rto --help`", ["-m", "rto", "--help"], "Python importing Typer", ["-c", "import typer"]),
    (
        "`rto run williams-otto`",
        ["-m", "rto", "run", "williams-otto"],
        "SciPy simulating the plant alone",
        ["-c", BARE_SIMULATION],
    ),
]


def measure(arguments: list[str]) -> tuple[float, float]:
    """Seconds and megabytes."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        process = subprocess.Popen([sys.executable, *arguments], cwd=folder, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise SystemExit(f"{arguments} failed")
        return time.perf_counter() - start, usage.ru_maxrss / 1024


def main() -> None:
    print("| Command | Time | Memory | Peer | Time ratio | Memory ratio |\n|---|---|---|---|---|---|")
    for name, ours, peer_name, peer in PAIRS:
        trials = [(*measure(ours), *measure(peer)) for _ in range(REPEATS)]
        seconds, memory, peer_seconds, peer_memory = map(statistics.median, zip(*trials, strict=True))
        ratios = f"{seconds / peer_seconds:.1f} | {memory / peer_memory:.1f}"
        print(f"| {name} | {seconds:.2f} s | {memory:.0f} MB | {peer_name} | {ratios} |")


if __name__ == "__main__":
    main()
