"""The comparisons of Hendawy's thesis (1989) and of the augmented ISOPE paper, with ours beside them.

Each printed row is run with its own gains, and with the gains left to the method.
"""

import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from printed_coordination import TABLES, Printed
from tables import heading, row

import rto
from rto.model.application import compiled
from rto.solve.steady_model import SteadyModel


def ours(printed: Printed, with_gains: bool) -> list[object]:
    """The real cost, plant iterations to the printed tolerance, inner iterations, and changes in all."""
    application, options = printed.application(), printed.gains if with_gains else {}
    if options:
        widest = SteadyModel(compiled(application).model).scales.outputs.max()
        tolerances = {"balance_tolerance": printed.inner_tolerance / widest}
        if "isope" not in printed.method:
            tolerances["tolerance"] = printed.tolerance / widest
        application = printed.application(**options, **tolerances)
    with tempfile.TemporaryDirectory() as folder:
        result = rto.run(application, journal=Path(folder, "run.sqlite"))
        journal = rto.read_journal(result.journal)
    if result.status == "failed":
        return [
            "duality gap" if "duality gap" in result.message else "diverges",
            "",
            "",
            result.setpoint_changes,
        ]
    cycles, readings = (
        journal["cycles"],
        journal["measurements"].pivot(index="cycle", columns="name", values="value"),
    )
    after_moves = readings.loc[cycles.cycle[cycles.action == "move"] + 1].to_numpy()
    is_off = np.abs(after_moves - readings.to_numpy()[-1]).max(axis=1) > printed.tolerance
    iterations = np.flatnonzero(np.append(True, is_off))[-1] + 1
    return [f"{result.true_objective:.6g}", iterations, result.coordination_rounds, result.setpoint_changes]


def both(printed: Printed) -> tuple[list[object], list[object]]:
    return ours(printed, True) if printed.gains else [""] * 4, ours(printed, False)


def main() -> int:
    missed = []
    with ProcessPoolExecutor() as pool:
        for title, rows in TABLES.items():
            print(f"\n### {title}")
            heading("Problem", "Method", "Gains", "Printed", "Ours, printed gains", "Ours, own gains")
            for printed, (given, own) in zip(rows, pool.map(both, rows), strict=True):
                figures = [printed.cost, printed.plant_iterations, printed.inner_iterations]
                cells = (
                    " / ".join("-" if f is None else str(f) for f in each if f != "")
                    for each in (figures, given, own)
                )
                row(printed.label, printed.method, ", ".join(map(str, printed.gains.values())), *cells)
                if printed.plant_iterations and not (own[1] != "" and own[1] <= printed.plant_iterations):
                    missed.append(f"{title}: {printed.label}, {printed.method}")
    print("\nEach cell: real cost / plant iterations / inner iterations / set-point changes with probes.")
    print("More plant iterations than printed, with our own gains:", "; ".join(missed) or "none")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
