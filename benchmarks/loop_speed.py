"""A whole closed-loop step beside do-mpc's: simulate the plant, estimate its states, and plan.

pip install ".[peers]"
python benchmarks/loop_speed.py [PROBLEM ...]

Both control the same plant by the same wrong model. Their steps take turns, so both meet the same machine.
"""

import math
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from loop_peer import Peer
from tables import heading, row

from rto.config.durations import parse_duration
from rto.config.files import read_file
from rto.model.application import Application, compiled
from rto.model.plant import plant_of
from rto.runtime.job import Job
from rto.runtime.service import serve
from rto.runtime.watcher import Watcher
from rto.solve.steady_model import SteadyModel
from rto.vectors import flat


@dataclass(frozen=True)
class Problem:
    tables: dict
    cost: str
    sample: float
    intervals: int
    steps: int
    time_unit: str = "s"
    from_steady_state: bool = False
    disturbances: Callable[[float], list[float]] = lambda t: []


def reactor():
    tables = read_file("williams-otto").tables
    for name, start in {"xA": 0.11, "xB": 0.4, "xE": 0.28, "xP": 0.11, "xG": 0.07}.items():
        tables["states"][name] |= {"start": start}
    return Problem(
        {
            **{name: tables[name] for name in ("disturbances", "equations", "states")},
            "setpoints": {
                "F_B": {"start": 4.5, "min": 4, "max": 7},
                "T": {"start": 82, "min": 70, "max": 100},
            },
            "parameters": {"W": 2105.2, "log_k1": -2.4, "log_k2": -2.0},
            "measurements": {name: {"noise": 5e-4} for name in ("xA", "xP", "xG")},
            "constraints": {"waste_G": "xG <= 0.08"},
            "plant": {
                **{name: tables["plant"][name] for name in ("equations", "states")},
                "disturbances": {"F_A": {"forecast": "1.8275 + 0.2*sin(t/1500)"}},
            },
        },
        "1e4*(xP - 0.11)^2 + 0.3*(F_B - 4.5)^2 + 0.01*(T - 82)^2",
        sample=120,
        intervals=20,
        steps=600,
        disturbances=lambda t: [1.8275 + 0.2 * math.sin(t / 1500)],
    )


def wastewater():
    tables = read_file("wastewater-model").tables
    del tables["equations"]["air"]
    return Problem(
        {
            **{name: tables[name] for name in ("parameters", "equations", "states")},
            "setpoints": {"air": {"start": 0.5, "min": 0, "max": 1}},
            "measurements": {"SO": {"noise": 0.02}, "SNO": {"noise": 0.05}, "SNH": {"noise": 0.05}},
            "plant": {"parameters": {"muA": 0.53, "kLa": 104}},
        },
        "0.1*(SNH - 4)^2 + 10*(air - 0.4)^2",
        sample=600,
        intervals=20,
        steps=600,
        time_unit="d",
    )


def column():
    tables = read_file("column").tables
    return Problem(
        {
            **{name: tables[name] for name in ("setpoints", "parameters", "equations", "states")},
            "measurements": {"Xt": {"noise": 0.002}, "Xb": {"noise": 0.002}},
            "plant": {"parameters": {"feed": 251}},
        },
        "(Xt - 0.5)^2 + (Xb - 0.5)^2 + 0.1*(u1 - 1.84)^2 + 0.1*(u2 + 1.05)^2",
        sample=360,
        intervals=10,
        steps=40,
        time_unit="min",
        from_steady_state=True,
    )


def application_of(problem):
    step = problem.sample / parse_duration(f"1{problem.time_unit}")
    horizon = {"length": problem.intervals * step, "intervals": problem.intervals}
    return Application(
        **problem.tables,
        objective={"minimize": f"integral({problem.cost})/{step}"},
        horizon=horizon | {"time_unit": problem.time_unit, "from_steady_state": problem.from_steady_state},
        schedule={"sample": problem.sample},
        optimizer={"method": "receding-horizon"},
    )


class Turns(Watcher):
    """Our step lasts from the end of one of the peer's to the start of its next."""

    def __init__(self, job, problem):
        self.job, self.problem = job, problem
        source, self.plant = job.application.model, plant_of(job.application).model
        starts = [self.start_of(model) for model in (source, self.plant)]
        self.peer = Peer(source, self.plant, problem.sample, problem.intervals, problem.disturbances, *starts)
        self.began, self.seconds, self.failures, self.costs, self.peer_costs = None, [], 0, [], []

    def start_of(self, model):
        if not self.problem.from_steady_state:
            return model.start_unknowns()
        return SteadyModel(model).start.unknowns

    def cost(self, setpoints, outputs):
        """It depends on nothing else."""
        plant = self.plant
        rest = (plant.start_unknowns(), plant.start_parameters, plant.start_conditions)
        return flat(plant.economics(setpoints, *rest, outputs))[0]

    def decided(self, elapsed, cycle, writes):
        if self.began is not None:
            self.seconds.append(time.perf_counter() - self.began)
            self.failures += not cycle.plan
            truth = self.job.simulator.truth()
            outputs = [truth[name] for name in self.plant.measurements]
            self.costs.append(self.cost([*cycle.setpoints.values()], outputs))
            self.peer_costs.append(self.cost(*self.peer.step()))
        self.began = time.perf_counter()


def measure(name, problem):
    with tempfile.TemporaryDirectory() as folder:
        until = problem.steps * problem.sample
        job = Job(compiled(application_of(problem)), None, 0, None, until, Path(folder, "run.sqlite"))
        turns = Turns(job, problem)
        serve(job, turns)
    peer, own = turns.peer, np.percentile(turns.seconds, [50, 99])
    title = f"{name.capitalize()}, {len(job.application.model.states)} states, {problem.steps} steps"
    heading(title, "Median, ms", "99th percentile, ms", "Times ours", "Mean cost", "Failed steps")
    for label, seconds, costs, failures in (
        ("rto", turns.seconds, turns.costs, turns.failures),
        ("do-mpc", peer.seconds, turns.peer_costs, peer.failures),
        ("do-mpc, less its estimator's time", peer.unestimated, turns.peer_costs, peer.failures),
    ):
        times = np.percentile(seconds, [50, 99])
        ratios = " and ".join(f"{ratio:.1f}" for ratio in times / own)
        cost = np.mean(costs[len(costs) // 20 :])
        row(label, *(f"{1e3 * each:.1f}" for each in times), ratios, f"{cost:.2g}", failures)


if __name__ == "__main__":
    for problem in (reactor, wastewater, column):
        if problem.__name__ in sys.argv[1:] or not sys.argv[1:]:
            measure(problem.__name__, problem())
