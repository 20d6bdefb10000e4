"""A local problem knows only its own unit, and gives the same answers wherever it is solved."""

import os
import pickle
import re
from concurrent.futures import wait
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from fussy_plc import eventually
from hypothesis import given, settings
from hypothesis import strategies as st
from processes import is_gone, start_scheduler, start_worker
from support import said, variant

import rto
from rto.model.application import compiled
from rto.runtime.job import Job
from rto.runtime.service import serve
from rto.runtime.watcher import Watcher
from rto.runtime.workers import cluster, pool
from rto.solve.deadline import Deadline
from rto.solve.local_problem import FixedSignals, LocalProblem, PriceSignal
from rto.solve.steady_model import SteadyModel
from rto.steady.coordination.network import Network

METHOD = "isope-double-loop"


def network_of(example):
    return Network(SteadyModel(compiled(example).model))


@pytest.fixture(scope="module")
def first_unit():
    """Of two-unit-convex. Its ports are c1, y2, the excess of its limit, and y1."""
    spec = network_of("two-unit-convex").units[0].spec
    return spec, LocalProblem(pickle.loads(pickle.dumps(spec)))


def solved(first_unit, prices, most_excess=np.inf):
    spec, problem = first_unit
    lower, upper = np.full(3, -np.inf), np.array([np.inf, np.inf, most_excess])
    terms = FixedSignals(problem.steady.start, np.zeros(1), np.zeros((1, 2)), 1.0, True, lower, upper)
    scaled = np.array(prices) * spec.port_scales / spec.cost_scale
    return problem.solve(PriceSignal(terms, scaled, np.zeros(4), np.zeros(4), None), Deadline())


def test_the_streams_are_derived_and_a_unit_is_told_nothing_of_the_others():
    network = network_of("three-unit-output-c")
    assert sorted(network.streams) == [
        ("y11", "unit1", "unit2"),
        ("y21", "unit2", "unit1"),
        ("y22", "unit2", "unit3"),
        ("y31", "unit3", "unit2"),
    ]
    told = " ".join(f"{d.name} {d.entry!r}" for d in network.units[2].spec.subsystem.declarations)
    assert set(re.findall(r"\b[acy]\d\d\b", told)) == {"c31", "c32", "a31", "y31", "y22"}


@settings(max_examples=40)
@given(st.floats(-20, 20), st.floats(-20, 20))
def test_a_solution_and_its_sensitivity_are_the_closed_forms(first_unit, buying, selling):
    # In c1 and y1 the priced cost is 32*c1^2 - (16 + 2*buying)*c1 + (y1 - 1)^2 + (buying - selling)*y1.
    spec, _ = first_unit
    found = solved(first_unit, [0, buying, 0, -selling], most_excess=0.0)
    c1, y1 = (16 + 2 * buying) / 64, min(1 + (selling - buying) / 2, 1)
    assert found.ports * spec.port_scales == pytest.approx([c1, y1 - 2 * c1, y1 - 1, y1], abs=1e-4)
    if abs(selling - buying) > 1e-3:
        sensitivity = found.sensitivity * np.outer(spec.port_scales, spec.port_scales) / spec.cost_scale
        gives_way = (selling < buying) / 2
        assert sensitivity[[1, 1, 3], [1, 3, 3]] == pytest.approx(
            gives_way + np.array([1 / 16, 0, 0]), abs=1e-7
        )
    assert found.concavity == 0


def test_a_worker_builds_each_problem_once(first_unit, monkeypatch):
    spec, problem = first_unit
    arguments, built = {0: (problem.steady.start, np.zeros(1))}, []
    monkeypatch.setattr(pool, "LocalProblem", lambda spec: built.append(spec) or problem)

    def reply(specs):
        return pickle.loads(
            pool.work(pickle.dumps(pool.WorkBatch("a network", "linearize", arguments, specs, 60.0)))
        )

    assert reply({}) is None
    assert reply({0: spec})[0].ports.tolist() == reply({})[0].ports.tolist()
    assert len(built) == 1


class Saboteur(Watcher):
    """Does one thing after each optimising move, until it has none left."""

    def __init__(self, *deeds):
        self.deeds = list(deeds)

    def decided(self, elapsed, cycle, writes):
        if cycle.action == "move" and self.deeds:
            self.deeds.pop(0)()


def sabotaged(*deeds, **where):
    """The deadline is so long that a worker on a busy machine is never taken for a silent one."""
    application, saboteur = compiled(variant("three-unit", schedule={"deadline": 600})), Saboteur(*deeds)
    result = serve(Job(application, METHOD, None, None, None, Path("run.sqlite"), **where), saboteur)
    assert not saboteur.deeds
    return result, said(rto.read_journal("run.sqlite"), "workers")


@pytest.fixture(scope="module")
def in_line():
    return rto.run("three-unit", method=METHOD)


def test_a_local_process_gives_the_same_moves(in_line):
    result = rto.run("three-unit", method=METHOD, workers=1)
    assert (result.moves, result.prices) == (in_line.moves, in_line.prices)


@pytest.mark.slow
def test_local_processes_give_the_same_moves_although_one_dies_and_one_freezes(in_line, monkeypatch):
    seen, frozen, clock = [], [], SimpleNamespace(now=0.0, monotonic=lambda: clock.now)

    def waited(pending, *arguments):
        """The pool's clock stands still, until the frozen worker is the only one left to answer."""
        if frozen and len(pending) == 1:
            frozen.clear()
            clock.now += 600
        return wait(pending, *arguments)

    def workers():
        found = [each for each in psutil.Process().children() if "serve_tasks" in " ".join(each.cmdline())]
        seen.extend(found)
        return found

    def freeze():
        frozen.append(worker := workers()[-1])
        worker.suspend()
        eventually(lambda: worker.status() == psutil.STATUS_STOPPED)

    monkeypatch.setattr(pool, "time", clock)
    monkeypatch.setattr(pool, "wait", waited)
    result, events = sabotaged(lambda: workers()[0].kill(), freeze, workers=2)
    assert (result.moves, result.prices) == (in_line.moves, in_line.prices)
    assert "does not answer" in events
    assert len({each.pid for each in seen}) == 3 and all(map(is_gone, seen))


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_moves_and_survives_its_loss(in_line, monkeypatch):
    from distributed import Client

    clusters = []
    monkeypatch.setattr(cluster, "PATIENCE", 120)
    monkeypatch.setattr(pool, "Cluster", lambda at: clusters.append(cluster.Cluster(at)) or clusters[-1])
    with ExitStack() as stack:
        address = start_scheduler(stack)
        workers = [start_worker(stack, address, folder) for folder in ("first", "second")]
        client = stack.enter_context(Client(address, set_as_default=False, timeout=120))
        client.wait_for_workers(2, timeout=120)
        kept = []

        def kill_one():
            def units_held():
                return [unit for network in pool._networks.values() for unit in sorted(network)]

            kept.append(sorted(client.run(units_held).values()))
            workers.pop().kill()
            eventually(lambda: len(client.nthreads()) == len(workers))

        def kill_the_scheduler():
            scheduler = psutil.Process(client.run_on_scheduler(os.getpid))
            client.close()
            scheduler.kill()
            eventually(lambda: not clusters[0].is_connected)

        result, events = sabotaged(kill_one, kill_one, kill_the_scheduler, scheduler=address)
    assert (result.moves, result.prices) == (in_line.moves, in_line.prices)
    assert kept == [[[0, 2], [1]], [[0, 1, 2]]]
    assert events.count("The worker tcp://127.0.0.1") == 2 and "The scheduler is lost" in events
    assert rto.replay("run.sqlite").identical


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"workers": 0, "method": METHOD}, "workers: 0 is not a whole number"),
        ({"workers": 2, "scheduler": "tcp://127.0.0.1:1", "method": METHOD}, "either workers or a scheduler"),
        ({"workers": 2}, "learned-correction has no units to share out"),
    ],
)
def test_workers_that_cannot_be_used(where, message):
    with pytest.raises(rto.InputError, match=message):
        rto.run("two-unit-convex", **where)
