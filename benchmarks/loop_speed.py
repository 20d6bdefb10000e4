"""A whole closed-loop step beside do-mpc's: simulate the plant, estimate its states, and plan.

pip install ".[peers]"
python benchmarks/loop_speed.py

Both control the same Williams-Otto plant by the same wrong model, against a swinging feed. Each estimates
over six samples, and plans twenty. The steps of the two take turns, so both meet the same machine.
"""

import math
import tempfile
import time
import warnings
from pathlib import Path

import casadi
import numpy as np
from tables import heading, row

from rto.model.application import Application, compiled
from rto.model.files import read_file
from rto.service.job import Job
from rto.service.lifecycle import serve
from rto.service.watcher import Watcher

STEPS, SAMPLE, INTERVALS, NOISE = 600, 120.0, 20, 5e-4
FEED = "1.8275 + 0.2*sin(t/1500)"
COST = "1e4*(xP - 0.11)^2 + 0.3*(F_B - 4.5)^2 + 0.01*(T - 82)^2"
MEASURED = ("xA", "xP", "xG")
MODEL_START = {"xA": 0.11, "xB": 0.4, "xE": 0.28, "xP": 0.11, "xG": 0.07}


def cost(xP, F_B, T):
    return 1e4 * (xP - 0.11) ** 2 + 0.3 * (F_B - 4.5) ** 2 + 0.01 * (T - 82) ** 2


def ours():
    tables = read_file("williams-otto").tables
    for name, start in MODEL_START.items():
        tables["states"][name] |= {"start": start}
    return Application(
        setpoints={"F_B": {"start": 4.5, "min": 4, "max": 7}, "T": {"start": 82, "min": 70, "max": 100}},
        parameters={"W": 2105.2, "log_k1": -2.4, "log_k2": -2.0},
        disturbances=tables["disturbances"],
        equations=tables["equations"],
        states=tables["states"],
        measurements={name: {"noise": NOISE} for name in MEASURED},
        objective={"minimize": f"integral({COST})/{SAMPLE}"},
        constraints={"waste_G": "xG <= 0.08"},
        horizon={"length": INTERVALS * SAMPLE, "intervals": INTERVALS},
        schedule={"sample": SAMPLE},
        optimizer={"method": "receding-horizon"},
        plant={
            "equations": tables["plant"]["equations"],
            "states": tables["plant"]["states"],
            "disturbances": {"F_A": {"forecast": FEED}},
        },
    )


def peer_model(do_mpc, is_plant):
    model = do_mpc.model.Model("continuous")
    x = {name: model.set_variable("_x", name) for name in [*MODEL_START, *["xC"] * is_plant]}
    F_B, T = (model.set_variable("_u", name) for name in ("F_B", "T"))
    F_A, kelvin, W = model.set_variable("_tvp", "F_A"), T + 273.15, 2105.2
    A, B, P = x["xA"], x["xB"], x["xP"]
    if is_plant:
        r1 = 1.6599e6 * casadi.exp(-6666.7 / kelvin) * A * B * W
        r2 = 7.2117e8 * casadi.exp(-8333.3 / kelvin) * B * x["xC"] * W
        r3 = 2.6745e12 * casadi.exp(-11111 / kelvin) * x["xC"] * P * W
        sources = [F_A - r1, F_B - r1 - r2, 2 * r2, r2 - 0.5 * r3, 1.5 * r3, 2 * r1 - 2 * r2 - r3]
    else:
        r1 = casadi.exp(-2.4 - 17 * (383.15 / kelvin - 1)) * A * B**2 * W
        r2 = casadi.exp(-2.0 - 29 * (383.15 / kelvin - 1)) * A * B * P * W
        sources = [F_A - r1 - r2, F_B - 2 * r1 - r2, 2 * r1, r1 - r2, 3 * r2]
    for (name, state), source in zip(x.items(), sources, strict=True):
        model.set_rhs(name, (source - (F_A + F_B) * state) / W, process_noise=not is_plant)
    for name in MEASURED:
        model.set_meas(name, x[name], meas_noise=not is_plant)
    for name, value in (("F_B", F_B), ("T", T)):
        model.set_meas(name, value, meas_noise=False)
    model.setup()
    return model


class Peer:
    """Its settings are its defaults: two Radau points on each interval, and a warm start."""

    def __init__(self):
        warnings.simplefilter("ignore")
        import do_mpc

        model, start = peer_model(do_mpc, False), np.array(list(MODEL_START.values()))
        self.plant = do_mpc.simulator.Simulator(peer_model(do_mpc, True))
        self.planner, self.estimator = do_mpc.controller.MPC(model), do_mpc.estimator.MHE(model)
        self.plant.set_param(t_step=SAMPLE)
        self.planner.set_param(n_horizon=INTERVALS, t_step=SAMPLE)
        self.estimator.set_param(n_horizon=6, t_step=SAMPLE, meas_from_data=True)
        self.planner.set_objective(
            mterm=casadi.DM(0), lterm=cost(model.x["xP"], model.u["F_B"], model.u["T"])
        )
        self.planner.set_rterm(F_B=0, T=0)
        self.planner.set_nl_cons(
            "waste_G", model.x["xG"], ub=0.08, soft_constraint=True, penalty_term_cons=1e4
        )
        for name, least, most in (("F_B", 4, 7), ("T", 70, 100)):
            self.planner.bounds["lower", "_u", name], self.planner.bounds["upper", "_u", name] = least, most
        self.estimator.set_default_objective(np.eye(5) * 0.25, np.eye(3), None, np.eye(5) * (SAMPLE / 4) ** 2)
        for part in (self.planner, self.estimator):
            part.settings.supress_ipopt_output()
        feeds = [part.get_tvp_template() for part in (self.plant, self.planner, self.estimator)]

        def feed(index):
            def at(now):
                now = float(np.ravel(now)[0])
                if index == 0:
                    feeds[0]["F_A"] = 1.8275 + 0.2 * math.sin(now / 1500)
                elif index == 1:
                    feeds[1]["_tvp", :, "F_A"] = 1.8275 + 0.2 * math.sin(now / 1500)
                else:
                    for k in range(6):
                        feeds[2]["_tvp", k, "F_A"] = 1.8275 + 0.2 * math.sin((now + (k - 5) * SAMPLE) / 1500)
                return feeds[index]

            return at

        for index, part in enumerate((self.plant, self.planner, self.estimator)):
            part.set_tvp_fun(feed(index))
            part.setup()
        self.plant.x0, self.planner.x0, self.estimator.x0 = np.append(start, 0.01), start, start
        self.planner.u0 = self.estimator.u0 = self.chosen = np.array([[4.5], [82.0]])
        self.planner.set_initial_guess()
        self.estimator.set_initial_guess()
        self.random, self.seconds, self.unestimated, self.rows = np.random.default_rng(0), [], [], []

    def step(self):
        began = time.perf_counter()
        shown = (
            self.plant.make_step(self.chosen) + NOISE * np.append(self.random.normal(size=3), [0, 0])[:, None]
        )
        simulated = time.perf_counter()
        estimate = self.estimator.make_step(shown)
        estimated = time.perf_counter()
        self.rows.append((cost(float(self.plant.x0["xP"]), *self.chosen.ravel()), float(self.plant.x0["xG"])))
        self.chosen = self.planner.make_step(estimate)
        assert self.planner.solver_stats["success"] and self.estimator.solver_stats["success"]
        self.seconds.append(time.perf_counter() - began)
        self.unestimated.append(self.seconds[-1] - (estimated - simulated))


class Turns(Watcher):
    """Our step lasts from the end of one of the peer's to the start of its next."""

    def __init__(self, job, peer):
        self.job, self.peer, self.began, self.seconds, self.rows = job, peer, None, [], []

    def decided(self, elapsed, cycle, writes):
        assert cycle.plan, cycle.reason
        if self.began is not None:
            self.seconds.append(time.perf_counter() - self.began)
            truth = self.job.simulator.truth()
            self.rows.append((cost(truth["xP"], *cycle.setpoints.values()), truth["xG"]))
            self.peer.step()
        self.began = time.perf_counter()


def main():
    with tempfile.TemporaryDirectory() as folder:
        job = Job(compiled(ours()), None, 0, None, STEPS * SAMPLE, Path(folder, "run.sqlite"))
        turns = Turns(job, Peer())
        serve(job, turns)
    heading("Step", "Median, ms", "99th percentile, ms", "Times ours", "Mean cost", "Highest xG")
    own = np.percentile(turns.seconds, [50, 99])
    for name, seconds, rows in (
        ("rto, with its guard and journal", turns.seconds, turns.rows),
        ("do-mpc", turns.peer.seconds, turns.peer.rows),
        ("do-mpc, less its estimator's time", turns.peer.unestimated, turns.peer.rows),
    ):
        times, (costs, wastes) = np.percentile(seconds, [50, 99]), np.array(rows[20:]).T
        ratios = " and ".join(f"{ratio:.1f}" for ratio in times / own)
        row(
            name,
            *(f"{1e3 * each:.1f}" for each in times),
            ratios,
            f"{costs.mean():.3f}",
            f"{wastes.max():.4f}",
        )


if __name__ == "__main__":
    main()
