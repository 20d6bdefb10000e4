"""Kills, rivals, full disks, clocks, hung solvers, reloads, logs and retention."""

import json
import random
import resource
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
from killing import kill_a_run
from support import (
    CLOSED_LOOP,
    ONE_KNOB,
    RTO,
    TWO_KNOBS,
    background,
    command,
    command_json,
    merged,
    one_knob,
    own_plant,
    recorded,
    said,
    save,
    sql,
    two_knob_optimum,
    two_knobs,
)
from tiers import first_quick

import rto
from connectors import Clock
from plant_sim import Simulator
from rto.model.application import compiled
from rto.runtime.job import Job
from rto.runtime.service import serve
from rto.runtime.watcher import Watcher

# Noise, faults and a wandering plant keep every part of the state in use.
RESTLESS = merged(
    TWO_KNOBS,
    {
        "parameters": {"offset": {"value": 0, "estimate": True}},
        "equations": {"y1": "1.5*a + offset"},
        "measurements": {"y1": {"noise": 0.002}, "y2": {"noise": 0.002}},
        "connector": {"handshake": {}},
        "plant": {
            "parameters": {"gain": {"value": 2, "drift": "0.2/d"}},
            "equations": {"y1": "gain*a + 0.5*b"},
            "measurements": {"y2": {"correlation_time": 15}},
            "faults": [
                {"at": "1h", "duration": "1h", "sensor": "y1", "kind": "stuck"},
                {"at": "3h", "duration": "4h", "setpoint": "a", "kind": "clamp", "max": 0.8},
            ],
            "takeovers": [{"at": "9h", "duration": "2h", "loops": ["b"], "set": {"b": 0}}],
        },
    },
)


def committed():
    """As any reader finds the journal that a killed run left. A copy keeps the recovery for the next run."""
    for suffix in ("", "-wal"):
        Path(f"copy.sqlite{suffix}").unlink(missing_ok=True)
        if Path(f"run.sqlite{suffix}").exists():
            shutil.copy(f"run.sqlite{suffix}", f"copy.sqlite{suffix}")
    assert sql("copy.sqlite", "PRAGMA quick_check") == [("ok",)]
    if not sql("copy.sqlite", "SELECT name FROM sqlite_master"):
        return []
    return sql("copy.sqlite", "SELECT cycle, time, action, checksum FROM cycles")


def has_changed(path):
    def state():
        with suppress(FileNotFoundError):
            return path.stat().st_mtime_ns if path.stat().st_size else None

    before = state()
    return lambda: state() not in (before, None)


@pytest.mark.xdist_group("processes")
@pytest.mark.slow
def test_a_hundred_random_kills_change_nothing():
    chance, cycles, longest = random.Random(0), [], 0.12
    save(RESTLESS)
    for kill in range(100):
        # One in five falls while the journal is being opened, and the others after the run's first commit.
        watched = Path("run.sqlite-wal" if kill % 5 else "run.sqlite-lock")
        assert kill_a_run("app.toml", has_changed(watched), chance.uniform(0, longest), until="300d")
        earlier, cycles = cycles, committed()
        assert cycles[: len(earlier)] == earlier
        # On any machine, about one run in five lives to make a decision.
        longest = min(longest * (0.77 if len(cycles) > len(earlier) else 1.07), 2.0)
    until = max(sql("run.sqlite", "SELECT max(time) FROM samples")[0][0] + 600, 12 * 3600)
    _, killed = recorded("app.toml", until=until)
    rto.run("app.toml", until=until, journal="whole.sqlite")
    whole = rto.read_journal("whole.sqlite")
    assert killed["cycles"].run.nunique() > 10 and len(whole["moves"]) > 20
    for table in ("moves", "readings", "estimates"):
        columns = [column for column in whole[table] if column != "detail"]
        assert killed[table][columns].equals(whole[table][columns])
    assert rto.replay("run.sqlite").identical


def test_a_journal_whose_maker_was_killed_at_once_is_used():
    Path("empty.sqlite").touch()
    sql("blank.sqlite", "PRAGMA journal_mode = WAL")
    assert {rto.run(one_knob(), journal=name).status for name in ("empty.sqlite", "blank.sqlite")} == {
        "converged"
    }


@pytest.mark.xdist_group("processes")
@pytest.mark.slow
def test_two_services_cannot_own_one_journal():
    Path("link.sqlite").symlink_to("run.sqlite")
    with background("run", save(ONE_KNOB), "--journal", "run.sqlite", "--until", "3000d") as first:
        next(line for line in first.stdout if "Move" in line)
        for name in ("run.sqlite", "link.sqlite"):
            message = command_json("run", "app.toml", "--journal", name, code=1)["message"]
            assert f"another service (process {first.pid})" in message
        first.terminate()
        assert first.wait() == 0
    assert sql("run.sqlite", "SELECT count(*) FROM runs") == [(1,)]
    assert sorted(path.name for path in Path().iterdir()) == ["app.toml", "link.sqlite", "run.sqlite"]


@pytest.mark.parametrize("room", first_quick(150_000, 0, 20_000, 250_000))
def test_a_full_disk_ends_the_run_and_loses_no_move(room):
    done = subprocess.run(
        [*RTO, "run", save(TWO_KNOBS), "--journal", "run.sqlite"],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
    )
    assert done.returncode == 1 and "disk has room" in done.stderr and "Traceback" not in done.stderr
    assert rto.run("app.toml", journal="run.sqlite").moves == rto.run("app.toml").moves
    assert rto.replay("run.sqlite").identical


def test_a_move_that_cannot_be_recorded_is_not_made():
    plant = own_plant()
    rto.run(one_knob(), connector=plant, until=10, journal="run.sqlite")
    sql(
        "run.sqlite",
        "CREATE TRIGGER full BEFORE INSERT ON checkpoints WHEN new.sample > 5 "
        "BEGIN SELECT RAISE(ABORT, 'full'); END",
    )
    with pytest.raises(rto.RtoError, match="journal failed") as caught:
        rto.run(one_knob(optimizer=CLOSED_LOOP), connector=plant, until="1h", journal="run.sqlite")
    assert isinstance(caught.value.__cause__, sqlite3.Error)
    assert plant.truth()["y"] == 0 and sql("run.sqlite", "SELECT count(*) FROM writes") == [(0,)]


class SteppingClock(Clock):
    def __init__(self, true, at, step):
        self._true, self._at, self._step = true, at, step

    def now(self):
        return self._true.now() + (self._step if self._true.now() >= self._at else 0)

    def wait(self, until):
        self._true.wait(self._true.now() + min(max(until - self.now(), 0), 5))


@pytest.mark.parametrize(
    ("step", "kind"),
    [pytest.param(-86_400, "clock", marks=pytest.mark.slow), (-100, "clock"), (3600, "overrun")],
)
def test_after_a_step_of_the_plants_clock_it_settles_again(step, kind):
    plant = own_plant()
    plant.clock = SteppingClock(plant.clock, 400, step)
    result, journal = recorded(one_knob(optimizer=CLOSED_LOOP), connector=plant, until="2h")
    assert result.moves[1].time == 400 + step + 250 and said(journal, kind)
    assert result.elapsed == 2 * 3600 and result.setpoints["c"] == pytest.approx(1.2, abs=1e-3)
    assert rto.replay("run.sqlite").identical


def test_a_restart_after_a_long_stop_is_no_time_out_and_no_overrun():
    class SlowToStart(Watcher):
        def noted(self, _, event):
            if event.kind == "start":
                plant.clock.wait(plant.clock.now() + 50)

    plant, application = own_plant(), one_knob(optimizer=CLOSED_LOOP)
    before = rto.run(application, connector=plant, until="6min", journal="run.sqlite")
    plant.clock.wait(86_400)
    job = Job(compiled(application), None, None, None, "15min", Path("run.sqlite"), plant)
    assert serve(job, SlowToStart()).setpoint_changes > before.setpoint_changes
    assert set(rto.read_journal("run.sqlite")["events"].kind) == {"start", "end"}


def test_gap_after_gap_does_time_out():
    class Halting(Simulator):
        def read(self, names):
            self.clock.wait(self.clock.now() + 300)
            return super().read(names)

    result, journal = recorded(one_knob(optimizer=CLOSED_LOOP), connector=own_plant(kind=Halting), until="1h")
    assert not result.moves and "the samples have gaps" in said(journal, "timeout")


def test_a_reload_that_is_given_the_application_asks_for_the_journal():
    assert "service's journal" in command_json("reload", save(ONE_KNOB), code=2)["message"]


def test_a_step_of_the_systems_clock_changes_no_move(monkeypatch):
    plant, true_time = own_plant(), time.time
    monkeypatch.setattr(time, "time", lambda: true_time() - (7200 if plant.clock.now() >= 400 else 0))
    result, journal = recorded(one_knob(optimizer=CLOSED_LOOP), connector=plant, until="2h")
    assert result.moves == rto.run(one_knob()).moves and "set back by 2h" in said(journal, "clock")


def test_an_overrun_skips_samples_and_the_plant_still_gets_its_settling_time():
    class Sluggish(Simulator):
        def write(self, values):
            self.clock.wait(self.clock.now() + 95)
            return super().write(values)

    result, journal = recorded(
        one_knob(optimizer=CLOSED_LOOP), connector=own_plant(kind=Sluggish), until="2h"
    )
    assert said(journal, "overrun").startswith("8 sample(s) were skipped") and "\n" not in said(
        journal, "overrun"
    )
    assert result.moves[1].time - 95 - result.moves[0].time >= 60 + 190
    assert result.setpoints["c"] == pytest.approx(1.2, abs=1e-3)


# The command as it is, but with a solver that is stuck in C. PyDLL keeps the interpreter's lock meanwhile.
STUCK = """
import ctypes, signal, sys
from rto.cli import main, process
from rto.solve import deadline, nlp
signal.signal(signal.SIGHUP, signal.SIG_DFL)  # the tests may be run under nohup
deadline._LEAST_GRACE = process._GRACE = 0.5
def stuck(*_):
    print("stuck", file=sys.stderr, flush=True)
    getattr(ctypes, "{library}")(None).sleep(600)
nlp.Nlp.solve = stuck
main.main()
"""


@contextmanager
def stuck_run(library, deadline):
    save(merged(ONE_KNOB, {"schedule": {"deadline": deadline}}))
    arguments = ["-c", STUCK.format(library=library), "run", "app.toml", "--journal", "run.sqlite", "--json"]
    with subprocess.Popen(
        [sys.executable, *arguments], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.parametrize("library", first_quick("CDLL", "PyDLL"))
@pytest.mark.xdist_group("processes")
def test_a_solver_that_hangs_in_native_code_ends_the_process(library):
    with stuck_run(library, deadline=1) as process:
        output, errors = process.communicate(timeout=60)
    assert process.returncode == 1
    assert json.loads(output)["status"] == "hung" if library == "CDLL" else "Timeout" in errors
    assert sql("run.sqlite", "SELECT count(*) FROM writes") == [(0,)]
    assert rto.run("app.toml", journal="run.sqlite").setpoints["c"] == pytest.approx(1.2, abs=1e-3)
    assert rto.replay("run.sqlite").identical


@pytest.mark.parametrize("number", first_quick(signal.SIGTERM, signal.SIGHUP))
@pytest.mark.xdist_group("processes")
def test_a_stop_does_not_wait_for_a_long_solve(number):
    with stuck_run("CDLL", deadline=1000) as process:
        assert process.stderr.readline() == "stuck\n"
        process.send_signal(number)
        output, _ = process.communicate(timeout=60)
    assert (process.returncode, json.loads(output)["status"]) == (0, "stopped")
    assert rto.run("app.toml", journal="run.sqlite").moves == rto.run("app.toml").moves


def wait_for(process, words):
    return next(line for line in process.stdout if words in line)


@pytest.mark.xdist_group("processes")
def test_prices_and_limits_change_without_a_restart():
    with background("run", save(TWO_KNOBS), "--journal", "run.sqlite", "--until", "3000d") as process:
        wait_for(process, "no move")
        for change, words in (
            ({"parameters": {"target": "dear"}}, "parameters.target"),
            ({"equations": {"y1": "a"}}, "another [equations]"),
            ({"optimizer": {"method": "isope"}}, "another method"),
        ):
            save(merged(TWO_KNOBS, change))
            assert words in command_json("reload", "run.sqlite", code=2)["message"]
        save(merged(TWO_KNOBS, {"parameters": {"target": 4}, "constraints": {"cap": "b <= 1"}}))
        answer = command("reload", "run.sqlite").stdout
        assert 'parameters.target from 3 to 4 and constraints.cap from nothing to "b <= 1"' in answer
        wait_for(process, "Changed")
        assert "Move" in next(process.stdout)  # the slopes are still known
        wait_for(process, "no move")
        process.terminate()
        assert "cap" in process.stdout.read() and process.wait() == 0
    journal = rto.read_journal("run.sqlite")
    last = journal["setpoints"].groupby("name").value.last().to_dict()
    assert last == pytest.approx(two_knob_optimum(target=4, b=1), abs=2e-3)
    assert journal["events"].query("kind == 'reload'").level.tolist() == ["error"] * 3 + ["info"]
    assert len(journal["runs"]) == 2 and rto.replay("run.sqlite").identical
    assert "no service" in command_json("reload", "run.sqlite", code=1)["message"]
    assert not list(Path().glob("run.sqlite-*"))


@pytest.mark.parametrize(
    ("method", "moves"),
    [
        ("modifier-adaptation", 1),
        pytest.param("modifier-adaptation", 30, marks=pytest.mark.slow),
        ("isope", 3),
        ("linear-model", 1),
    ],
)
def test_tighter_bounds_hold_from_the_next_move(method, moves):
    before = rto.run(two_knobs(), method=method, moves=moves, journal="run.sqlite")
    tighter = two_knobs(setpoints={"a": {"max": 0.8, "max_move": 0.4}}, constraints={"top": "y1 <= 9"})
    result, journal = recorded(tighter, method=method)
    later = journal["moves"].query(f"time > {before.elapsed} and name == 'a'")
    assert later.value.max() <= 0.8 and (later.value - later.previous).abs().max() <= 0.4 + 1e-12
    assert result.setpoints == pytest.approx(two_knob_optimum(a=0.8), abs=5e-3)
    assert "setpoints.a.max from 4 to 0.8" in said(journal, "change") and rto.replay("run.sqlite").identical


def test_a_bound_beyond_one_move_holds_the_plant_and_says_what_to_do():
    before = rto.run(two_knobs(), journal="run.sqlite")
    assert before.setpoints["a"] > 0.3 + 0.5
    held = rto.run(two_knobs(setpoints={"a": {"max": 0.3}}), journal="run.sqlite")
    assert (held.status, held.moves) == ("failed", before.moves) and "widen those or max_move" in held.message
    freed = rto.run(two_knobs(setpoints={"a": {"max": 0.3, "max_move": 1}}), journal="run.sqlite")
    assert freed.setpoints == pytest.approx(two_knob_optimum(a=0.3), abs=5e-3)


def test_the_log_is_json_lines_and_never_replaces_another_file():
    fault = {"at": 300, "duration": 100, "sensor": "y", "kind": "nan"}
    save(merged(ONE_KNOB, {"plant": {"faults": [fault]}}))
    result = command_json("run", "app.toml", "--log", "log.jsonl")
    lines = [json.loads(line) for line in Path("log.jsonl").read_text().splitlines()]
    assert [line["writes"] for line in lines if line.get("writes")] == [
        m["setpoints"] for m in result["moves"]
    ]
    events = [(line["level"], line["kind"]) for line in lines if line["kind"] != "decision"]
    assert events == [("info", "start"), ("warning", "data"), ("info", "data"), ("info", "end")]
    assert len(command("run", "app.toml", "--log", "-").stderr.splitlines()) == len(lines)
    assert command("run", "app.toml", "--log", "/dev/full").stderr.count("The run goes on") == 1
    for name in ("app.toml", result["journal"], "nowhere/log"):
        assert "--log" in command_json("run", "app.toml", "--log", name, code=2)["message"]


def test_a_journal_that_keeps_few_samples_keeps_its_moves_and_replays():
    result, journal = recorded(one_knob(journal={"keep_samples": "1h"}), until="2h")
    assert 3600 <= 2 * 3600 - journal["readings"].time.min() <= 1.5 * 3600
    assert len(journal["moves"]) == len(result.moves) > 0 and rto.replay("run.sqlite").identical


@pytest.mark.slow
def test_retention_removes_old_samples_and_keeps_every_decision():
    stuck, clamp = RESTLESS["plant"]["faults"]
    [takeover] = RESTLESS["plant"]["takeovers"]
    sooner = {
        "faults": [stuck | {"at": "30min", "duration": "30min"}, clamp | {"at": "90min", "duration": "1h"}],
        "takeovers": [takeover | {"at": "3h", "duration": "1h"}],
    }
    tables = merged(RESTLESS, {"plant": sooner})
    plain, brief = (rto.Application(**tables, journal={"keep_samples": keep}) for keep in (None, "2h"))
    rto.run(plain, until="2h", journal="run.sqlite")
    _, journal = recorded(brief, until="5h")
    assert 2 * 3600 <= 5 * 3600 - journal["readings"].time.min() <= 2.5 * 3600
    rto.run(plain, until="6h", journal="whole.sqlite")
    _, journal = recorded(brief, until="6h")
    assert journal["moves"].equals(rto.read_journal("whole.sqlite")["moves"])
    assert sql("run.sqlite", "SELECT count(*) FROM checkpoints")[0][0] <= 13
    replayed = rto.replay("run.sqlite")
    assert replayed.identical and 10 < replayed.decisions < 50 and "keep_samples" in replayed.warnings[0]
    with pytest.raises(rto.InputError, match="same method"):
        rto.replay("run.sqlite", method="isope")
