"""The Williams-Otto reactor, left in closed loop while it rests or changes, and judged by SciPy alone."""

from functools import cache

import numpy as np
from scipy.optimize import minimize
from support import williams_otto

import rto

CYCLE = 100 * 60  # of the published setting, in seconds
CHANGE_AT = 40 * CYCLE + 300
# The feed is measured, and the catalyst's activity is not.
CHANGES = {"feed step": {"F_A": 2.1}, "catalyst loss": {"activity": 0.8}}
LIMITS = np.array([0.12, 0.08])


@cache
def best_profit(**plant):
    def at(scaled):
        return np.array(williams_otto(scaled[0], 10 * scaled[1], **plant))

    limits = {"type": "ineq", "fun": lambda scaled: 100 * (LIMITS - at(scaled)[1:])}
    found = minimize(lambda scaled: -at(scaled)[0] / 10, [5, 8], bounds=[(4, 7), (7, 10)], constraints=limits)
    assert found.success, found.message
    return at(found.x)[0]


def judged(moves, **plant):
    """Each move's shortfall as a share of the optimum, and its excess over the limits."""
    path = np.array([williams_otto(**move.setpoints, **plant) for move in moves]).reshape(-1, 3)
    return 1 - path[:, 0] / best_profit(**plant), (path[:, 1:] - LIMITS).max(axis=1)


def first_within(gaps, excesses, level):
    """The number of the first change that is that near, and breaks no limit by more than 1e-3."""
    return next(iter(np.flatnonzero((gaps <= level) & (excesses <= 1e-3)) + 1), np.inf)


def moves_after(change, seed, cycles):
    """Those of the cycles that follow a change, or no change, to the converged plant."""
    plant = {
        "parameters": {"activity": 1},
        "equations": {"r1": "activity*1.6599e6*exp(-6666.7/T_K)*xA*xB*W"},
        "events": [{"at": CHANGE_AT, "set": change}] if change else [],
    }
    application = rto.Application(include=["williams-otto-published"], plant=plant)
    result = rto.run(application, seed=seed, until=CHANGE_AT + cycles * CYCLE)
    return [move for move in result.moves if move.time > CHANGE_AT]
