"""One small journal for each kind of run, as a release wrote it.

To store those of a new release, copy the application files into a folder of its version, and with that
release installed run: PYTHONPATH=tests/helpers python tests/released/stored_runs.py
"""

import dataclasses
import hashlib
import json
import lzma
import os
import shutil
import tempfile
from pathlib import Path
from typing import NamedTuple

from operating import operated
from support import own_plant, sql

import rto

HERE = Path(__file__).parent


class StoredRun(NamedTuple):
    """It stops after `until` seconds, in the middle of its work."""

    application: str
    until: int
    method: str | None = None


RUNS = {
    "learned": StoredRun("blender.toml", 400),
    "two-step": StoredRun("blender.toml", 200, "two-step"),
    "probing": StoredRun("blender.toml", 600, "isope"),
    "broyden": StoredRun("broyden.toml", 500),
    "dual": StoredRun("dual.toml", 500),
    "saturated": StoredRun("saturated.toml", 400),
    "retention": StoredRun("retention.toml", 600),
    "hierarchical": StoredRun("units.toml", 400, "isope-augmented"),
    "price-shift": StoredRun("units.toml", 200, "price-shift-output"),
    "price-feedback": StoredRun("units.toml", 200, "price-feedback"),
    "transitions": StoredRun("transitions.toml", 800),
    "estimator": StoredRun("estimator.toml", 800),
    "receding": StoredRun("receding.toml", 130),
    "batches": StoredRun("batches.toml", 11_000),
    "orders": StoredRun("advisory.toml", 600),
    "python-connector": StoredRun("connector.toml", 200),
}


def releases():
    return sorted(path.parent.name for path in HERE.glob("*/expected.json"))


def unpack(release, name):
    """Into the working folder, with the release's application files."""
    for path in (HERE / release).glob("*.toml"):
        shutil.copy(path, ".")
    Path("run.sqlite").write_bytes(lzma.decompress((HERE / release / f"{name}.sqlite.xz").read_bytes()))
    return Path("run.sqlite")


def expected(release, name):
    return json.loads((HERE / release / "expected.json").read_text())[name]


def fingerprint(frame):
    """Its row count, and a hash of every cell."""
    cells = json.dumps(frame.astype(object).where(frame.notna(), None).to_numpy().tolist())
    return [len(frame), hashlib.sha256(cells.encode()).hexdigest()[:12]]


def run(name, times_as_long=1):
    application, until, method = RUNS[name]
    plant = own_plant() if name == "python-connector" else None
    return rto.run(
        application, method=method, until=times_as_long * until, journal="run.sqlite", connector=plant
    )


def _operate(application):
    with operated(application) as seat:
        seat.act("approve", cycle=(advice := seat.advice())["cycle"])
        seat.act("reject", cycle=seat.advice(after=advice["cycle"])["cycle"])
        seat.act("tighten", name="cap", by=0.1)
        seat.act("hold", name="b")
        seat.act("mode", mode="closed-loop")
        seat.until(lambda now: now["setpoint_changes"] >= 3)


def _record(name, folder):
    if name == "orders":
        _operate(RUNS[name].application)
    else:
        run(name)
    sql("run.sqlite", "VACUUM")
    (folder / f"{name}.sqlite.xz").write_bytes(lzma.compress(Path("run.sqlite").read_bytes()))
    frames = rto.read_journal("run.sqlite")
    return {
        "columns": {table: " ".join(frame.columns) for table, frame in frames.items() if len(frame)},
        "tables": {table: fingerprint(frame) for table, frame in frames.items() if len(frame)},
        "explanation": dataclasses.asdict(rto.explain("run.sqlite")),
        "moves_on_resuming": [[move.time, *move.setpoints.values()] for move in run(name, 2).moves],
    }


if __name__ == "__main__":
    folder, found = HERE.resolve() / rto.__version__, {}
    for name in RUNS:
        with tempfile.TemporaryDirectory() as scratch:
            os.chdir(shutil.copytree(folder, Path(scratch, "run")))
            found[name] = _record(name, folder)
    lines = (f"{json.dumps(name)}: {json.dumps(each)}" for name, each in found.items())
    (folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
