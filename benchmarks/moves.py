"""Set-point changes and final error of every method, as the tables of docs/benchmarks.md.

Run it with tests/ on the path, for the known answers: `make benchmarks` does.
"""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from generated_plants import GeneratedPlant
from support import PROBING_METHODS, PUBLISHED, WILLIAMS_OTTO_OPTIMUM, quiet_williams_otto, williams_otto

import rto

SEEDS = range(30)


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def heading(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def published(name: str) -> list[str]:
    application = name if name in PUBLISHED else quiet_williams_otto()
    optimum = PUBLISHED[name][0] if name in PUBLISHED else williams_otto(4.38936, 80.4948)[0]
    results = [rto.run(application, method=method) for method in PROBING_METHODS]
    cells = [f"{r.setpoint_changes} ({abs(r.true_objective / optimum - 1):.0e})" for r in results]
    two_step = rto.run(application, method="two-step")
    return [name, f"{optimum:.7g}", *cells, f"{two_step.setpoint_changes} (at {two_step.true_objective:.6g})"]


def noisy_williams_otto(method: str, seed: int) -> tuple[float, ...]:
    result = rto.run("williams-otto", method=method, seed=seed)
    path = np.array([williams_otto(**move.setpoints) for move in result.moves])
    excess = (path[:, 1:] - [0.12, 0.08]).max(axis=1)
    return result.setpoint_changes, path[-1, 0], excess[-1], (excess > 1e-3).sum(), excess.max()


def generated(method: str, cost_is_measured: bool, noise: float, seed: int) -> tuple[float, float]:
    plant = GeneratedPlant(1000 + seed, cost_is_measured, noise)
    result = rto.run(rto.Application(**plant.tables()), method=method)
    reached = np.array(list(result.setpoints.values()))
    return result.setpoint_changes, abs(plant.cost(reached) / plant.optimum_near(reached) - 1)


def main() -> None:
    with ProcessPoolExecutor() as pool:
        heading("Problem", "Optimum", *PROBING_METHODS, "two-step")
        for cells in pool.map(published, [*PUBLISHED, "williams-otto"]):
            row(*cells)

        heading(
            "Method",
            "Changes",
            "Short of the optimum",
            "Final excess",
            "Changes over a limit",
            "Worst excess",
        )
        for method in PROBING_METHODS:
            changes, profit, final, over, worst = np.array(
                list(pool.map(partial(noisy_williams_otto, method), SEEDS))
            ).T
            shortfall = 1 - profit / WILLIAMS_OTTO_OPTIMUM
            row(
                method,
                f"{np.median(changes):g} ({changes.max():g})",
                f"{np.median(shortfall):.2%} ({shortfall.max():.2%})",
                f"{final.max():.1e}",
                f"{over.sum() / changes.sum():.0%}",
                f"{worst.max():.4f}",
            )

        heading("Cost", "Noise", *PROBING_METHODS)
        for cost_is_measured in (False, True):
            for noise in (0, 0.01):
                cells = []
                for method in PROBING_METHODS:
                    changes, errors = np.array(
                        list(pool.map(partial(generated, method, cost_is_measured, noise), SEEDS))
                    ).T
                    cells.append(f"{np.median(changes):g} ({errors.max():.0e})")
                row("measured" if cost_is_measured else "known", noise, *cells)


if __name__ == "__main__":
    main()
