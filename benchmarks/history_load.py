"""Reading a year of one-minute data for 50 tags, beside pandas reading the clean file.

Each read runs in a fresh process, after the imports. Give a number of days for a shorter run.
"""

import multiprocessing
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet
from tables import heading, row

import connectors.history.reading  # noqa: F401 - loaded before the clock starts
from connectors.history import FileOptions, read_history

TAGS = [f"FIC{number}.PV" for number in range(100, 150)]
REPEATS = 2
MOST_RATIO = 3
MOST_GROWTH = 12


def save(columns: dict[str, pa.Array], path: Path, separator: str = ",", end: str = "\n") -> None:
    with path.open("wb") as file:
        file.write(f"{separator.join(columns)}\n".encode())
        style = pyarrow.csv.WriteOptions(include_header=False, delimiter=separator, quoting_style="none")
        pyarrow.csv.write_csv(pa.table(columns), file, style)
    if end != "\n":
        path.write_bytes(path.read_bytes().replace(b"\n", end.encode()))


def write_files(folder: Path, rows: int) -> None:
    random = np.random.default_rng(0)
    times = pa.array(np.datetime64("2023-01-13", "s") + 60 * np.arange(rows))
    values = {
        tag: pa.array(random.normal(100 + 5 * index, 1, rows).round(4)) for index, tag in enumerate(TAGS)
    }
    save({"time": times, **values}, folder / "clean")
    pyarrow.parquet.write_table(pa.table({"time": times, **values}), folder / "parquet")
    messy = {
        f"{tag} (m³/h)": pc.if_else(
            random.random(rows) < 0.001, "Bad Input", pc.replace_substring(cells.cast("string"), ".", ",")
        )
        for tag, cells in values.items()
    }
    save({"Zeit": pc.strftime(times, "%d/%m/%Y %H:%M:%S"), **messy}, folder / "messy", ";", "\r\n")
    long = {
        "time": times.take(np.repeat(np.arange(rows), len(TAGS))),
        "tag": pa.array(TAGS).take(np.tile(np.arange(len(TAGS)), rows)),
        "value": pa.array(np.column_stack(list(values.values())).ravel()),
    }
    save(long, folder / "long")


def ours(path: Path) -> int:
    history = read_history(path, dict.fromkeys(TAGS, ()), FileOptions())
    return sum(len(series.values) for series in history.series.values())


def theirs(path: Path) -> int:
    return int(pd.read_csv(path).size)


def peak_megabytes() -> float:
    """Linux only. Unlike getrusage, this does not start from the parent's peak."""
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024


def measure(read: Callable[[Path], int], path: Path, samples: int) -> tuple[float, float]:
    before, start = peak_megabytes(), time.perf_counter()
    assert read(path) >= samples
    return time.perf_counter() - start, peak_megabytes() - before


def apart(function: Callable[..., object], *arguments: object):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main(days: float) -> None:
    full = round(days * 1440)
    cases = [
        (theirs, "clean"),
        (theirs, "long"),
        *((ours, name) for name in ("clean", "messy", "long", "parquet")),
    ]
    costs = {}
    for rows in (full // 10, full):
        with tempfile.TemporaryDirectory() as folder:
            apart(write_files, Path(folder), rows)
            for read, name in cases:
                runs = [apart(measure, read, Path(folder) / name, rows * len(TAGS)) for _ in range(REPEATS)]
                costs[read, name, rows] = np.min(runs, axis=0)
    heading(
        f"{full:,} minutes, {len(TAGS)} tags",
        "Seconds",
        "pandas.read_csv",
        f"Ratio (at most {MOST_RATIO})",
        "Peak MB",
        f"Time for 10 times the rows (at most {MOST_GROWTH})",
        "Memory for 10 times the rows",
    )
    for name, title in (
        ("clean", "Clean wide CSV"),
        ("messy", "Decimal commas, day first, Bad Input, units, CRLF"),
        ("parquet", "Parquet"),
        ("long", "Long CSV, beside pandas on the same file"),
    ):
        seconds, megabytes = cost = costs[ours, name, full]
        reference = costs[theirs, "long" if name == "long" else "clean", full][0]
        growth = cost / costs[ours, name, full // 10]
        figures = (f"{each:.2f}" for each in (seconds, reference, seconds / reference))
        row(title, *figures, f"{megabytes:.0f}", *(f"{each:.1f}" for each in growth))


if __name__ == "__main__":
    main(float(sys.argv[1]) if len(sys.argv) > 1 else 365)
