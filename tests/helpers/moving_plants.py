"""Small plants in motion whose answers have a closed form, and a way to spoil their solves."""

import time as wall

import pytest
from support import merged

import rto
from rto.errors import SolveError
from rto.online.mpc.solver import MpcSolver

# A lag of 100 s with a gain of 2, which the model puts at 1. As for ONE_KNOB, the plant's optimum is
# c = 0.4*target, and offsets alone settle at c = target/3.
LAG = {
    "setpoints": {"c": {"start": 0, "min": -2, "max": 4}},
    "disturbances": {"target": {"value": 3}},
    "states": {"y": {"start": 0, "rate": "(c - y)/100"}},
    "measurements": {"y": {"noise": 0.001}},
    "objective": {"minimize": "(y - target)^2 + c^2"},
    "schedule": {"sample": 10},
    "plant": {"parameters": {"gain": 2}, "states": {"y": {"rate": "(gain*c - y)/100"}}},
}
TRANSITIONS = merged(LAG, {"transitions": {}})
RECEDING = merged(
    LAG,
    {
        "horizon": {"length": 300, "intervals": 10},
        "objective": {"minimize": "integral((y - target)^2)"},
        "optimizer": {"method": "receding-horizon"},
    },
)
# A turns into B. The plant also loses B, the more so the higher u is.
BATCHES = {
    "setpoints": {"u": {"start": 1, "min": 0, "max": 5}},
    "states": {"y1": {"start": 1, "rate": "-(u + 0.5*u^2)*y1"}, "y2": {"start": 0, "rate": "u*y1"}},
    "measurements": {"y1": {"noise": 0.001}, "y2": {"noise": 0.001}},
    "objective": {"maximize": "final(y2)"},
    "horizon": {"time_unit": "h", "length": 1, "intervals": 4},
    "batches": {},
    "plant": {"states": {"y1": {"rate": "-(u + 0.6*u^2.5)*y1"}, "y2": {"rate": "u*y1 - 0.1*u*y2"}}},
}


def application(tables, **changes):
    return rto.Application(**merged(tables, changes))


def spoil(monkeypatch, verdict):
    """`verdict(time)` may say that the plans from that time on the model's clock "fail" or "overrun"."""
    solve = MpcSolver.solve

    def spoiled(self, program, deadline, *more):
        if verdict(program.time) == "fail":
            raise SolveError("It was made to fail.")
        if verdict(program.time) == "overrun":
            monkeypatch.setattr(deadline, "_ends", wall.monotonic())
        return solve(self, program, deadline, *more)

    monkeypatch.setattr(MpcSolver, "solve", spoiled)


def assert_writes_follow_plans(journal, sample):
    """Each is the piece for its time in the latest plan that a successful solve had made."""
    plans, cycles = journal["plans"], journal["cycles"].set_index("cycle")
    assert not cycles.status[plans.cycle.unique()].isin(["failed", "late"]).any()
    starts = journal["readings"].query("name == 'batch.running' and value > 0").groupby("value").time.min()
    for write in journal["moves"].itertuples():
        plan = plans[
            (plans.cycle == plans.cycle[plans.cycle <= write.cycle].max()) & (plans.name == write.name)
        ]
        moment = cycles.time[write.cycle] + 0.49 * sample
        made = plan.time.iloc[0]
        for start in starts[(made < starts) & (starts <= moment)]:  # a recipe counts from its batch's start
            moment -= start - made
        (planned,) = plan.value[(plan.start <= moment) & (moment < plan.finish)]
        assert write.value == pytest.approx(planned, rel=1e-6, abs=1e-9)
