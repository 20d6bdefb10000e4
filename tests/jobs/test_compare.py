"""Comparisons, against closed forms and SciPy."""

import dataclasses
import json
import os
import re
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil
import pytest
from processes import is_gone, running, start_scheduler, start_worker, wait_until
from rich.console import Console
from scipy.optimize import fsolve, minimize_scalar
from support import ONE_KNOB, RTO, command, merged, one_knob, save, williams_otto

import rto
from rto.cli.display.compare import of_comparison
from rto.jobs.comparison.compare import Comparison, choose_variants, on_the_simulator
from rto.jobs.comparison.plot import write_plot
from rto.jobs.comparison.scores import Scorer
from rto.jobs.comparison.trial import OperatingPoint, Trial, run_trial
from rto.jobs.comparison.true_plant import PlantEvaluation, TruePlant
from rto.model.application import compiled
from rto.runtime.catalogue import STEADY
from rto.runtime.workers import cluster
from rto.runtime.workers.processes import LocalProcesses

NOISY = {"measurements": {"y": {"noise": 0.01}}}


def cost(c, gain=2):
    """Of the plant in ONE_KNOB, which is least at c = 3*gain/(gain^2 + 1), with 9/(gain^2 + 1)."""
    return (gain * c - 3) ** 2 + c**2


def planned(application, methods=None, seeds=None, moves=None, until=None):
    return Comparison(application, methods, seeds, moves, until, 1e-3, None)


@pytest.fixture(scope="module")
def noisy_result():
    return rto.compare(one_knob(**NOISY), methods="isope", seeds=2, moves=3, workers=1)


@pytest.fixture
def in_this_process(monkeypatch):
    """Saves starting a worker, where the workers are not what is tested."""
    monkeypatch.setattr(Comparison, "_executor", lambda *_: ThreadPoolExecutor(1))


def test_scores_follow_from_the_plants_own_equations(in_this_process):
    result = rto.compare(one_knob(), methods="two-step,isope,isope:gradient=central", moves=12)
    assert (result.status, result.horizon, result.warnings) == ("ok", 12, [])
    assert (result.optimum, result.optimal_setpoints["c"]) == pytest.approx((1.8, 1.2))
    for run in result.runs:
        shortfalls = [cost(step.setpoints["c"]) - 1.8 for step in run.path]
        assert [step.gap * 1.8 for step in run.path] == pytest.approx(shortfalls, abs=1e-8)
        assert run.loss == pytest.approx(sum(shortfalls[1:]) + (13 - len(shortfalls)) * shortfalls[-1])
    two_step, forward, central = result.runs
    # Two-step settles at c = 1, where the cost is 2.
    assert two_step.final_gap == pytest.approx(0.2 / 1.8, abs=2e-3)
    assert two_step.changes_to["0.1%"] is None and forward.changes_to["0.1%"] is not None
    assert [step.probe for step in forward.path[:3]] == [False, True, False]
    assert [step.probe for step in central.path[:4]] == [False, True, True, False]
    alone = rto.run(one_knob(), method="isope")
    assert [step.setpoints for step in forward.path[1:]] == [move.setpoints for move in alone.moves]


def trial_of(*points, status="converged"):
    """Each point is an objective and an excess."""
    path = [
        OperatingPoint(0.0, False, PlantEvaluation({}, *point, feasible=not point[1]), None)
        for point in points
    ]
    return Trial(status, "", path, path[-1])


def test_a_broken_limit_earns_nothing_and_a_run_that_never_arrives_is_slowest():
    profit = Scorer(sense=-1, optimum=100, least_scale=1, tolerance=0.01, horizon=5)
    trials = [
        trial_of((0, 0), (120, 0.5), (96, 0.005), (99.5, 0)),
        trial_of((99.2, 0), (101, 0.02), status="failed"),
        trial_of((0, 0), *[(90, 0)] * 6, (100, 0)),
        Trial("error", "The worker died."),
    ]
    runs = [profit.score_run("m", seed, trial) for seed, trial in enumerate(trials)]
    assert [list(run.changes_to.values()) for run in runs] == [
        [2, 3, None],
        [0, 0, None],
        [7, 7, 7],
        [None, None, None],
    ]
    assert [run.loss for run in runs] == [0 + 4 + 3 * 0.5, 0, 5 * 10, None]
    score = profit.score_method("m", runs)
    assert dataclasses.astuple(score.changes_to["5%"]) == (4.5, None, 3)
    assert dataclasses.astuple(score.changes_to["0.1%"]) == (None, None, 1)
    assert (score.loss.median, score.loss.worst, score.failed, score.ended_over_limit) == (5.5, 50, 2, 1)
    assert (score.share_over_limit, score.worst_excess) == (2 / 11, 0.5)


def test_the_williams_otto_optimum_is_where_both_limits_meet():
    truth = TruePlant(compiled("williams-otto"))
    corner = fsolve(lambda c: np.subtract(williams_otto(*c)[1:], [0.12, 0.08]), [4.4, 80])
    assert truth.optimum({}).objective == pytest.approx(williams_otto(*corner)[0], rel=1e-6)
    profit, _, waste = williams_otto(5, 95)
    found = truth.at({"F_B": 5, "T": 95}, {})
    assert (found.objective, found.excess) == pytest.approx((profit, waste - 0.08))


def test_the_optimum_is_not_merely_the_one_nearest_the_start():
    valleys = one_knob(
        setpoints={"c": {"start": 1}},
        objective={"minimize": "y"},
        plant={"equations": {"y": "(c^2 - 1)^2 + 0.3*c"}},
    )
    deeper = minimize_scalar(lambda c: (c**2 - 1) ** 2 + 0.3 * c, bounds=(-2, 0))
    assert TruePlant(compiled(valleys)).optimum({}).objective == pytest.approx(deeper.fun)


def test_a_valley_that_only_a_run_finds_counts(in_this_process):
    # The model knows of a well, too narrow for any start, at the bottom of which the cost is 0.01*3^2 - 5.
    well = "-5*exp(-(1000*(c - 3))^2)"
    application = one_knob(
        equations={"y": "(c - 3)^2 + a"},
        objective={"minimize": "y"},
        optimizer={"method": "two-step", "gain": 1, "convexification": 0},
        plant={"equations": {"y": f"0.01*c^2 {well}"}},
    )
    assert TruePlant(compiled(application)).optimum({}).objective == pytest.approx(0, abs=1e-9)
    assert rto.compare(application, methods="two-step", moves=2).optimum == pytest.approx(-4.91, abs=1e-4)


def test_gaps_from_an_optimum_of_zero_and_a_plain_script():
    save(merged(ONE_KNOB, {"objective": {"minimize": "(y - target)^2"}}))
    Path("script.py").write_text(
        "import multiprocessing, rto\n"
        "multiprocessing.set_start_method('spawn')\n"
        "result = rto.compare('app.toml', methods=['isope'])\n"
        "print(result.gap_scale, result.runs[0].path[0].gap, result.methods[0].changes_to['1%'].reached)\n"
    )
    done = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, timeout=300)
    assert [float(word) for word in done.stdout.split()] == pytest.approx([0.005 * 9, 200, 1]), done.stderr


def test_each_change_is_judged_by_the_plant_as_it_is_then():
    application = one_knob(
        plant={"events": [{"at": 1600, "set": {"gain": 3}}]}, optimizer={"method": "isope"}
    )
    trial = run_trial(on_the_simulator(compiled(application)), 0, None, 3000)
    gains = [3 if visit.time >= 1600 else 2 for visit in trial.path]
    assert gains.count(2) > 1 and gains.count(3) > 1
    for visit, gain in zip([*trial.path, trial.end], [*gains, 3], strict=True):
        expected = cost(visit.truth.setpoints["c"], gain), 9 / (gain**2 + 1)
        assert (visit.truth.objective, visit.optimum) == pytest.approx(expected)
    assert "changes with time" in planned(application, "isope").warnings[0]


def test_a_clamped_write_is_judged_where_the_plant_went():
    application = one_knob(plant={"faults": [{"at": 0, "setpoint": "c", "kind": "clamp", "max": 0.5}]})
    trial = run_trial(on_the_simulator(compiled(application)), 0, 3, None)
    assert min(visit.truth.objective for visit in trial.path) == pytest.approx(cost(0.5))


def test_a_run_that_breaks_down_does_not_sink_the_others(in_this_process):
    # The plant has no solution beyond c = 2, where the model's own optimum lies.
    application = one_knob(
        equations={"y": "0.3*c + a"},
        objective={"minimize": "(y - target)^2"},
        plant={"algebraics": {"z": {"start": 1, "residual": "z^2 + c - 2"}}, "equations": {"y": "3*c"}},
    )
    methods = ["two-step:gain=1,convexification=0", "isope:gain=0.5,probe_size=0.01"]
    result = rto.compare(application, methods=methods, moves=3)
    assert [run.status == "error" for run in result.runs] == [True, False]
    assert (result.status, [method.failed for method in result.methods]) == ("ok", [1, 0])
    assert any("seed 0: error" in part for part in of_comparison(result, "", None) if isinstance(part, str))


def test_a_worker_has_one_thread_and_its_death_costs_one_task(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "8")
    with LocalProcesses(1) as workers:
        with pytest.raises(rto.RtoError, match="exit code 7"):
            workers.submit(os._exit, 7).result()
        workers.submit(os.write, 1, b"a solver's chatter").result()
        assert workers.submit(os.getenv, "OPENBLAS_NUM_THREADS").result() == "1"
        last = psutil.Process(workers.submit(os.getpid).result())
    assert is_gone(last)


def test_defaults(noisy_result):
    source = on_the_simulator(compiled(one_knob(optimizer={"method": "isope", "gradient": "central"})))
    assert {"two-step", "isope"} <= set(choose_variants(source, None)[0]) <= set(STEADY)
    variants, _ = choose_variants(source, ["two-step, isope:gain=.5,filter=1,linear-model", "two-step"])
    assert [each.tables["optimizer"] for each in variants.values()] == [
        {"method": "two-step", "mode": "closed-loop"},
        {"method": "isope", "mode": "closed-loop", "gradient": "central", "gain": 0.5, "filter": 1},
        {"method": "linear-model", "mode": "closed-loop", "gradient": "central"},
    ]
    wandering = one_knob(plant={"parameters": {"gain": {"value": 2, "std": 0.1}}})
    assert [planned(app, "isope").run_count for app in (one_knob(), one_knob(**NOISY), wandering)] == [
        1,
        10,
        10,
    ]
    assert "no [plant]" in planned(rto.Application(**ONE_KNOB | {"plant": {}}), "isope").warnings[0]
    assert noisy_result.runs[0].loss != noisy_result.runs[1].loss


def test_the_command_leaves_a_real_plant_alone():
    with socket.create_server(("127.0.0.1", 0)) as plant:
        url = f"opc.tcp://127.0.0.1:{plant.getsockname()[1]}"
        connector = {"kind": "opcua", "url": url, "security": "none", "handshake": {}}
        save(ONE_KNOB | {"connector": connector, "optimizer": {"mode": "advisory"}})
        done = command("compare", "app.toml", "--method", "isope", "--plot", "out.html", "--json")
        plant.setblocking(False)
        with pytest.raises(BlockingIOError):
            plant.accept()
    result = json.loads(done.stdout)
    assert (done.returncode, done.stderr) == (0, "")
    assert result["runs"][0]["path"][-1]["setpoints"]["c"] == pytest.approx(1.2, abs=0.01)
    assert {path.name for path in Path().iterdir()} == {"app.toml", "out.html"}
    assert url not in repr(on_the_simulator(compiled("app.toml")))
    manual = (Path(__file__).parents[2] / "docs" / "compare.md").read_text("utf-8")
    assert set(re.findall(r'"(\w+)":', done.stdout)) - set(re.findall(r"\w+", manual)) <= {"c"}


def test_the_tables_fit_100_columns(noisy_result):
    method = dataclasses.replace(noisy_result.methods[0], method="isope:" + "gradient=central," * 9)
    screen = Console(width=200, record=True)
    for part in of_comparison(dataclasses.replace(noisy_result, methods=[method]), "", None):
        screen.print(part)
    text = screen.export_text()
    assert max(map(len, text.splitlines())) <= 100
    assert f"{method.loss.median:.4g} ({method.loss.worst:.4g})" in text


def test_the_plot_stands_alone_and_keeps_names_as_text(noisy_result):
    name = "</script><img src=x> $name"
    write_plot(dataclasses.replace(noisy_result, name=name, warnings=[name]), name, Path("out.html"))
    page = Path("out.html").read_text("utf-8")
    assert "<img src=x" not in page and "<h1>&lt;/script&gt;&lt;img src=x&gt; $name</h1>" in page
    assert "plotly.js v" in page
    assert not re.search(r"<[^>]*(src|href)=", re.sub(r"<script>.*?</script>", "", page, flags=re.DOTALL))
    figures = json.loads(re.search(r'application/json">(.*?)</script>', page)[1])
    assert "&lt;img" in figures["loss"]["layout"]["xaxis"]["title"]["text"]
    assert figures["loss"]["data"][0]["x"] == [run.loss for run in noisy_result.runs]
    assert figures["gap"]["data"][2]["y"][0] == pytest.approx(100 * (9 - 1.8) / 1.8)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"methods": "isop"}, "Did you mean 'isope'"),
        ({"methods": ","}, "none is named"),
        ({"methods": "isope:central"}, "cannot be read"),
        ({"methods": "gain=1"}, "cannot be read"),
        ({"methods": "isope:gradient=centrl"}, "Did you mean 'central'"),
        ({"methods": "isope:gain=1,gain=0.5"}, "twice"),
        ({"methods": "isope:mode=advisory"}, "unknown key"),
        ({"seeds": 0}, "seeds: 0 is not"),
        ({"moves": 2.5}, "moves: 2.5 is not"),
        ({"workers": -1}, "workers: -1 is not"),
        ({"until": "soon"}, "not a duration"),
        ({"limit_tolerance": float("nan")}, "limit_tolerance"),
        ({"plot": "app.toml"}, "not a web page"),
        ({"plot": "nowhere/out.html"}, "cannot be written"),
        ({"scheduler": "tcp://127.0.0.1:1", "workers": 2}, "either"),
        ({"scheduler": ""}, "not an address"),
        ({"scheduler": "127.0.0.1"}, "not an address"),
        ({"scheduler": "htp://127.0.0.1:1"}, "not an address"),
    ],
    ids=str,
)
def test_bad_input(options, words):
    with pytest.raises(rto.InputError, match=words):
        rto.compare(one_knob(), **{"methods": "isope"} | options)


def test_a_plant_without_an_optimum():
    with pytest.raises(rto.RtoError, match="cannot meet all its limits"):
        rto.compare(one_knob(constraints={"out_of_reach": "y >= 9"}), methods="isope")


@pytest.mark.skipif(os.name != "posix", reason="it sends signals")
def test_ctrl_c_leaves_no_worker():
    endless = ["compare", save(ONE_KNOB), "--method", "isope", "--until", "9999d", "--json"]
    with running(*RTO, *endless, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        workers = wait_until(psutil.Process(process.pid).children)
        process.send_signal(signal.SIGINT)
        output, errors = process.communicate(timeout=120)
    assert all(map(is_gone, workers))
    assert (process.returncode, json.loads(output)["status"], errors) == (1, "stopped", "")


def test_a_busy_worker_ends_with_a_parent_that_is_killed():
    script = (
        "import os, time\n"
        "from rto.runtime.workers.processes import LocalProcesses\n"
        "workers = LocalProcesses(1)\n"
        "print(workers.submit(os.getpid).result(), flush=True)\n"
        "workers.submit(time.sleep, 600).result()\n"
    )
    with running(sys.executable, "-c", script, stdout=subprocess.PIPE) as parent:
        worker = psutil.Process(int(parent.stdout.readline()))
    wait_until(lambda: is_gone(worker))


def test_a_missing_extra_and_an_absent_scheduler(monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(rto.RtoError, match="cannot be reached"):
            cluster.Cluster(address)
        monkeypatch.setitem(sys.modules, "distributed", None)
        with pytest.raises(rto.InputError, match=r"plant-rto\[dask\]"):
            cluster.Cluster(address)


@pytest.mark.slow
def test_a_real_dask_cluster(noisy_result, monkeypatch):
    def refusal():
        try:
            cluster.Cluster(address).shutdown()
        except rto.RtoError as error:
            return str(error)
        return ""

    with ExitStack() as processes:
        address = start_scheduler(processes)
        with monkeypatch.context() as patch:
            patch.setattr(cluster, "PATIENCE", 0.3)
            wait_until(lambda: "no workers" in refusal())
        monkeypatch.setattr(cluster, "PATIENCE", 120)

        worker = start_worker(processes, address, "worker")
        save(merged(ONE_KNOB, NOISY), "model.toml")
        save({"name": noisy_result.name, "include": ["model.toml"]})
        assert rto.compare("app.toml", methods="isope", seeds=2, moves=3, scheduler=address) == noisy_result

        busy = psutil.Process(worker.pid).children
        stopped = planned("app.toml", "isope", 1, until="9999d").run(None, address, should_stop=busy)
        assert stopped.status == "stopped"
        wait_until(lambda: not busy())

        # In this folder, a stranger's module hides plant-rto.
        Path("stranger").mkdir()
        Path("stranger/rto.py").touch()
        start_worker(processes, address, "stranger")
        assert "is not installed on tcp://127.0.0.1" in wait_until(refusal)
