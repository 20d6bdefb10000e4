"""Faults at random in process, and one after another on a second OPC UA stack. The plant's side judges."""

import math
import random
import signal
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import pytest
from fussy_plc import NAMESPACE, address, eventually
from killing import kill_a_run
from operating import with_console
from support import (
    PROBING_METHODS,
    TWO_KNOBS,
    background,
    command_json,
    merged,
    said,
    save,
    sql,
    two_knob_optimum,
    two_knobs,
)
from tiers import first_quick

import rto
from connectors.handshake import ENABLE, remote_flag
from plant_sim import Actuator, Dynamics, Sensor, SensorFault, Simulator, Takeover, WriteFault

HOUR = 3600
SAMPLE = 0.01  # seconds, on the PLC
NOISE = {"y1": {"noise": 1e-3}, "y2": {"noise": 1e-3}}


def random_faults(chance):
    for _ in range(6):
        when = {"at": chance.uniform(0, 5 * HOUR), "duration": chance.uniform(60, HOUR)}
        sensor, loop = chance.choice(["y1", "y2"]), chance.choice("ab")
        yield chance.choice(
            [
                *(
                    SensorFault(sensor, kind=k, **when)
                    for k in ("bad-quality", "uncertain-quality", "nan", "stuck")
                ),
                *(WriteFault(loop, kind=kind, **when) for kind in ("refuse", "ignore")),
                WriteFault(loop, kind="clamp", min=0.2, max=0.6, **when),
                Takeover(loops=[loop], set={loop: chance.uniform(-2, 4)}, **when),
                Takeover(set={"a": chance.uniform(-2, 4), "b": chance.uniform(-2, 4)}, **when),
            ]
        )


class Judge(Simulator):
    def __init__(self, faults, seed):
        dynamics = Dynamics(
            inputs={"a": 0, "b": 0},
            outputs=["y1", "y2"],
            observe=lambda t, x, u: [2 * u[0] + 0.5 * u[1], u[1] - 0.3 * u[0]],
        )
        sensors = {name: Sensor(period=10, noise=1e-3) for name in NOISE}
        loops = {name: Actuator(lag=5) for name in "ab"}
        super().__init__(dynamics, actuators=loops, sensors=sensors, events=faults, seed=seed)
        self.sensor_faults = [fault for fault in faults if isinstance(fault, SensorFault)]

    def write(self, values):
        now = self.clock.now()
        for name in values.keys() & {"a", "b"}:
            present, enable, remote = (r.value for r in self.read([name, ENABLE, remote_flag(name)]).values())
            assert (
                enable and remote and -2 <= values[name] <= 4 and abs(values[name] - present) <= 0.5 + 1e-12
            )
            for fault in self.sensor_faults:
                # No test can tell a stuck sensor from a sound one in fewer than a few samples.
                assert not fault.at + (70 if fault.kind == "stuck" else 0) <= now < fault.at + fault.duration
        return super().write(values)


SEEDS = [5, 7, 12, 13, 15, 23]  # the method goes by the remainder of three


@pytest.mark.parametrize("method", range(3), ids=PROBING_METHODS)
def test_the_seeds_give_each_method_every_kind_of_fault(method):
    faults = [fault for seed in SEEDS if seed % 3 == method for fault in random_faults(random.Random(seed))]
    kinds = {bool(fault.loops) if isinstance(fault, Takeover) else fault.kind for fault in faults}
    assert len(kinds) == 9


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.slow
def test_random_faults_cause_no_bad_write_and_are_recovered_from(seed):
    app = two_knobs(measurements=NOISE, connector={"handshake": {}}, optimizer={"mode": "closed-loop"})
    plant = Judge(list(random_faults(random.Random(seed))), seed)
    result = rto.run(app, method=PROBING_METHODS[seed % 3], connector=plant, until="9h")
    assert result.setpoints == pytest.approx(two_knob_optimum(), abs=0.05)
    assert result.actual_mode == "closed-loop" and not result.alarms
    assert rto.replay(result.journal).identical


def site(plc, **changes):
    loops = {
        name: {"read": address(f"{tag}.SP"), "remote": address(f"{tag}.MODE"), "remote_value": 4}
        for name, tag in zip("ab", "AB", strict=True)
    }
    signals = {"enable": "RTO.ENABLE", "heartbeat": "RTO.HEARTBEAT", "plant_heartbeat": "PLC.COUNTER"}
    tables = {
        "plant": None,
        "parameters": {"target": None},
        "disturbances": {"target": 3},
        "measurements": NOISE,
        "optimizer": {"mode": "closed-loop"},
        "schedule": {"sample": SAMPLE, "settle": 0.02, "window": 0.08},
        "connector": {
            "kind": "opcua",
            "url": plc.url,
            "security": "none",
            "tags": loops | {"y1": address("Y1"), "y2": address("Y2"), "target": address("PRICE")},
            "handshake": {key: address(tag) for key, tag in signals.items()} | {"period": 0.1},
        },
    }
    return save(merged(merged(TWO_KNOBS, tables), changes))


def moves(plc):
    return [write for write in plc.writes() if write.tag.endswith(".SP")]


def beats(plc):
    return [write for write in plc.writes() if write.tag == "RTO.HEARTBEAT"]


def count(rows, *values):
    """Of the journal's rows, which are given as in SQL after FROM."""
    if not Path("run.sqlite-wal").exists() or not sql("run.sqlite", "SELECT name FROM sqlite_master"):
        return 0
    return sql("run.sqlite", f"SELECT count(*) FROM {rows}", *values)[0][0]


def let_it_run(seconds=0.5):
    """For as many samples as an idle machine takes in that time, so that a slow one weakens no check."""
    start = time.time()
    eventually(lambda: count("samples WHERE time > ?", start) >= seconds / SAMPLE)


def reaches(plc, target, **held):
    plc.set("PRICE", target)
    best = pytest.approx(two_knob_optimum(target, **held), abs=0.06)
    eventually(lambda: {"a": plc.get("A.SP"), "b": plc.get("B.SP")} == best)


@contextmanager
def service(application):
    with background("run", application, "--journal", "run.sqlite", "--json") as process:
        yield process
        process.terminate()
        assert '"stopped"' in process.stdout.read() and process.wait() == 0


def assert_the_record_matches(plc):
    """Each write that the PLC saw is in the journal, once and in order, and keeps every limit."""
    journal = rto.read_journal("run.sqlite")
    rows, seen = journal["moves"], moves(plc)
    assert {write.namespace for write in plc.writes()} == {NAMESPACE}
    assert rows.value.between(-2, 4).all() and (rows.value - rows.previous).abs().max() <= 0.5 + 1e-6
    for row in rows.query("outcome != 'cancelled'").itertuples():
        if seen and (seen[0].tag[0].lower(), seen[0].value) == (row.name, pytest.approx(row.value, rel=2e-7)):
            if row.outcome != "lost" or not seen[0].applied:
                seen.pop(0)
        else:
            assert row.outcome in ("lost", "unknown")
    assert seen == [] and rto.replay("run.sqlite").first_difference is None
    return journal


@pytest.mark.slow
def test_one_fault_after_another_on_a_fussy_plc(start_plc):
    plc, targets = start_plc(noise=1e-3, max_read=3, max_write=1), iter([2, 3] * 20)

    @contextmanager
    def nothing_is_written(tags=("A.SP", "B.SP")):
        let_it_run(0.3)
        before, target = len(moves(plc)), next(targets)
        plc.set("PRICE", target)  # a reason to move
        let_it_run()
        assert [write for write in moves(plc)[before:] if write.tag in tags] == []
        yield target
        reaches(plc, target)

    with service(site(plc, connector={"timeout": 4})):
        reaches(plc, 3)
        for status in ("BadSensorFailure", "Uncertain", "GoodLocalOverride"):
            plc.set_status("Y1", status)
            with nothing_is_written():
                plc.set_status("Y1", "Good")
        for spoil, tag in (
            (lambda tag: plc.show(tag, math.nan), "Y2"),
            (plc.stick, "Y1"),
            (plc.stick, "PLC.COUNTER"),
        ):
            spoil(tag)
            with nothing_is_written():
                plc.release(tag)
        plc.set("RTO.ENABLE", False)
        with nothing_is_written():
            plc.set("A.SP", 3)
            plc.set("RTO.ENABLE", True)
        plc.set("B.MODE", 1)
        with nothing_is_written(["B.SP"]) as target:
            plc.set("B.SP", -1)
            reaches(plc, target, b=-1)
            plc.set("B.MODE", 4)
        for kind, outcome in (("refuse", "refused"), ("ignore", "ignored"), ("clamp", "differs")):
            plc.on_write("A.SP", kind, low=0.9, high=1.0)
            plc.set("PRICE", target := next(targets))
            eventually(partial(count, "writes WHERE outcome = ?", outcome))
            let_it_run(1)
            plc.on_write("A.SP", "accept")
            reaches(plc, target)
        plc.set("PRICE", target := next(targets))
        plc.pause()
        eventually(partial(count, "events WHERE message LIKE 'The link is down%'"))
        plc.resume()
        reaches(plc, target)
        plc.restart(shifted=True, values={"A.SP": -1, "B.SP": 3, "RTO.ENABLE": False})
        eventually(plc.sessions)
        with nothing_is_written():
            plc.set("RTO.ENABLE", True)
    assert plc.sessions() == 0
    journal = assert_the_record_matches(plc)
    assert {"confirmed", "refused", "ignored", "differs"} <= set(journal["moves"].outcome)
    assert said(journal, "link").count("up again") >= 2
    for words in ("y1 has bad", "y1 has uncertain", "y1 is forced", "y2 is not a number", "y1 is frozen"):
        assert words in said(journal, "data")


@pytest.mark.slow
def test_advisory_mode_writes_nothing_until_a_reload_says_otherwise(plc):
    plc.configure(noise=1e-3)
    with service(site(plc, optimizer={"mode": "advisory"})):
        let_it_run(1)
        assert plc.writes() == []
        site(plc, connector={"tags": {"y1": address("MISSING")}})
        assert "goes on as it was" in command_json("reload", "run.sqlite", code=2)["message"]
        site(plc)
        assert "closed-loop" in command_json("reload", "run.sqlite")["message"]
        reaches(plc, 3)
        site(plc, optimizer={"mode": "advisory"})
        command_json("reload", "run.sqlite")
        written = plc.writes()
        plc.set("PRICE", 1)
        let_it_run()
        assert plc.writes() == written and plc.sessions() == 1
    assert plc.sessions() == 0
    assert_the_record_matches(plc)


@pytest.mark.slow
def test_advisory_mode_writes_just_what_is_approved_while_the_plc_allows(plc):
    plc.configure(noise=1e-3)
    plc.set("PRICE", 3)
    tables = {"optimizer": {"mode": "advisory"}, "schedule": {"optimize": 1}}
    with with_console("run", site(plc, **tables), "--journal", "run.sqlite") as seat:
        plc.set("RTO.ENABLE", False)
        seat.act("approve", cycle=seat.advice()["cycle"])
        eventually(lambda: "enable is off" in seat.get("/api/events")["events"][0]["message"])
        plc.set("RTO.ENABLE", True)
        assert plc.writes() == []
        advice = seat.advice(after=seat.status()["decisions"])
        seat.act("approve", cycle=advice["cycle"])
        seat.until(lambda now: now["setpoints"]["a"]["value"] > 0)
        assert [write.value for write in plc.writes()] == pytest.approx([*advice["setpoints"].values()])
        eventually(lambda: plc.sessions() == 1)
        seat.act("mode", mode="closed-loop")
        reaches(plc, 3)
        seat.act("pause")
        before, beat = moves(plc), plc.get("RTO.HEARTBEAT")
        plc.set("PRICE", 1)
        let_it_run(1.5)
        assert moves(plc) == before and plc.get("RTO.HEARTBEAT") != beat
        plc.kill()
        eventually(lambda: seat.request("/health") == (503, {"status": "link-down"}))
    assert_the_record_matches(plc)


@pytest.mark.parametrize("is_down", [False, True], ids=["no spare session", "link down"])
@pytest.mark.slow
def test_a_reload_can_always_end_closed_loop(start_plc, is_down):
    plc = start_plc(noise=1e-3, max_sessions=1)
    with service(site(plc)):
        reaches(plc, 3)
        if is_down:
            plc.kill()
        site(plc, optimizer={"mode": "advisory"})
        assert '"closed-loop" to "advisory"' in command_json("reload", "run.sqlite")["message"]
        written = plc.writes()
        if is_down:
            plc.start()
        plc.set("PRICE", 9)
        advice = "SELECT 1 FROM cycles WHERE action = 'advise' AND mode = 'advisory'"
        eventually(lambda: sql("run.sqlite", advice))
        assert plc.writes() == written
    assert_the_record_matches(plc)


@pytest.mark.slow
def test_the_heartbeat_outlasts_a_long_solve_but_not_a_hung_one(plc, monkeypatch):
    seen = []

    def endless(*_):
        plc.configure(watchdog=1.5)
        start = len(beats(plc))
        eventually(lambda: len(beats(plc)) >= start + 5)
        seen.append("beats during the solve")
        eventually(lambda: "the run is over" in seen)
        raise rto.errors.SolveError("too late")

    monkeypatch.setattr("rto.solve.deadline._LEAST_GRACE", 0.0)
    monkeypatch.setattr("rto.steady.learned.method.LearnedCorrection.step", endless)
    plc.configure(noise=1e-3)
    result = rto.run(site(plc, schedule={"deadline": 1.5}))
    assert (result.status, result.actual_mode, seen) == ("hung", "closed-loop", ["beats during the solve"])
    eventually(lambda: not plc.get("RTO.ENABLE"))
    seen.append("the run is over")
    assert moves(plc) == []


@pytest.mark.slow
def test_a_frozen_service_loses_the_enable_and_waits_for_the_operator(plc):
    plc.configure(noise=1e-3)
    with service(site(plc)) as process:
        reaches(plc, 3)
        plc.configure(watchdog=2)  # not sooner, or a slow start would trip it
        process.send_signal(signal.SIGSTOP)
        eventually(lambda: not plc.get("RTO.ENABLE"))
        process.send_signal(signal.SIGCONT)
        let_it_run(0.2)
        before = moves(plc)
        plc.set("PRICE", 2)
        let_it_run()
        assert moves(plc) == before
        plc.set("RTO.ENABLE", True)
        reaches(plc, 2)


def has_written(plc, tag=None):
    """A condition that holds from the next write on, of that tag or of any."""
    before = len(plc.writes())
    return lambda: any(tag in (None, write.tag) for write in plc.writes()[before:])


@pytest.mark.parametrize("kills", first_quick(5, 100))
def test_kills_on_a_live_plant_lose_no_move_and_double_none(start_plc, kills):
    plc, chance = start_plc(max_sessions=200), random.Random(0)
    quick = {"sample": 0.004, "settle": 0.004, "window": 0}
    app = site(plc, schedule=quick, measurements={name: {"noise": 0} for name in NOISE})
    for kill in range(kills):
        if kill % 5:
            plc.set("PRICE", 2 + kill % 2 * 3)
            # A slow answer widens the moment in which the outcome is unknown.
            plc.on_write("A.SP", "slow" if kill % 3 else "accept", after=0.02)
            assert kill_a_run(app, has_written(plc), chance.uniform(0, 0.15))
        else:  # this run has a reason to move, and dies while the PLC holds its write unanswered
            plc.set("PRICE", 5 if plc.get("A.SP") < 1.4 else 2)
            plc.on_write("A.SP", "hold")
            assert kill_a_run(app, has_written(plc, "A.SP"), chance.uniform(0, 0.015))
            plc.let_writes_go("A.SP")
        # The next run must not overtake a write that is still on its way.
        eventually(lambda: not plc.connections() and all(write.status for write in plc.writes()))
    plc.on_write("A.SP", "accept")
    with service(app):
        reaches(plc, 3)
    journal = assert_the_record_matches(plc)
    assert said(journal, "write").count("the run ended as it was being sent") >= kills // 5
