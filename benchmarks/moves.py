"""Set-point changes and final error of every method, as the tables of docs/benchmarks.md.

Run it with tests/ on the path, for the known answers: `make benchmarks` does.
"""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from generated_plants import GeneratedPlant
from support import EXACT_METHODS, PUBLISHED, quiet_williams_otto, williams_otto
from tables import heading, row

import rto

SEEDS = range(30)
GRADIENTS = ["broyden", "dual"]


def published(name: str) -> list[str]:
    application = name if name in PUBLISHED else quiet_williams_otto()
    optimum = PUBLISHED[name][0] if name in PUBLISHED else williams_otto(4.38936, 80.4948)[0]
    variants = [
        *EXACT_METHODS,
        *(f"modifier-adaptation:gradient={source}" for source in GRADIENTS),
        "two-step",
    ]
    cells = [name, f"{optimum:.7g}"]
    for run in rto.compare(application, methods=variants).runs:
        near = [abs(point.objective / optimum - 1) <= 1e-3 and point.excess <= 1e-3 for point in run.path]
        cells.append(f"{near.index(True) if near[-1] else '-'} ({run.setpoint_changes})")
    return cells


def generated(method: str, cost_is_measured: bool, noise: float, seed: int) -> tuple[float, float]:
    plant = GeneratedPlant(1000 + seed, cost_is_measured, noise)
    result = rto.run(rto.Application(**plant.tables()), method=method)
    reached = np.array(list(result.setpoints.values()))
    return result.setpoint_changes, abs(plant.cost(reached) / plant.optimum_near(reached) - 1)


def main() -> None:
    heading("Problem", "Optimum", *EXACT_METHODS, *GRADIENTS, "two-step")
    for name in [*PUBLISHED, "williams-otto"]:
        row(*published(name))

    heading("Cost", "Noise", *EXACT_METHODS)
    with ProcessPoolExecutor() as pool:
        for cost_is_measured in (False, True):
            for noise in (0, 0.01):
                cells = []
                for method in EXACT_METHODS:
                    outcomes = pool.map(partial(generated, method, cost_is_measured, noise), SEEDS)
                    changes, errors = np.array(list(outcomes)).T
                    cells.append(f"{np.median(changes):g} ({errors.max():.0e})")
                row("measured" if cost_is_measured else "known", noise, *cells)


if __name__ == "__main__":
    main()
