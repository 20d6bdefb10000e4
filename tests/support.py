"""Applications with known answers, and the command line as a user runs it."""

import json
import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager

import numpy as np
from scipy.optimize import fsolve

import rto

RTO = [sys.executable, "-m", "rto"]
PROBING_METHODS = ["isope", "linear-model", "modifier-adaptation"]
WILLIAMS_OTTO_OPTIMUM = 75.82

# The plant's optimum, and where the plain two-step method settles. The optima are those of Hendawy (1989)
# and of the augmented ISOPE paper, as recomputed by an independent solve of the plants' own equations.
PUBLISHED = {
    "two-unit-convex": (-0.068863, -0.06828),
    "two-unit-duality-gap": (-9.550157, -9.54885),
    "five-setpoint": (5.926070, 6.06126),
    "five-setpoint-weighted": (13.548585, 13.70685),
    "three-unit": (6.326561, 6.33567),
    "three-unit-nonconvex": (6.314205, 6.32298),
    "three-unit-output-a": (6.438688, 6.46033),
    "three-unit-output-b": (6.920519, 6.93485),
    "three-unit-output-c": (6.920519, 6.93485),
    "augmented-convex": (0.380656, 0.38822),
    "augmented-nonconvex": (0.101572, 0.18822),
}

# The plant is y = 2c, so the cost (2c - target)^2 + c^2 is least at c = 0.4*target.
# The model has half the gain, so two-step settles where 2c - target + c = 0.
ONE_KNOB = {
    "setpoints": {"c": {"start": 0, "min": -2, "max": 4}},
    "parameters": {"a": {"value": 0, "estimate": True}},
    "disturbances": {"target": {"value": 3}},
    "equations": {"y": "c + a"},
    "measurements": {"y": {}},
    "objective": {"minimize": "(y - target)^2 + c^2"},
    "plant": {"parameters": {"gain": 2}, "equations": {"y": "gain*c"}},
}


def merged(tables, changes):
    result = dict(tables)
    for key, value in changes.items():
        both_tables = isinstance(value, dict) and isinstance(tables.get(key), dict) and key != "objective"
        result[key] = merged(tables[key], value) if both_tables else value
    return result


def one_knob(**changes):
    return rto.Application(**merged(ONE_KNOB, changes))


def quiet_williams_otto(**tables):
    measurements = {name: {"noise": 0} for name in ("profit", "xA", "xG")}
    return rto.Application(include=["williams-otto"], measurements=measurements, **tables)


def williams_otto(F_B, T):
    """The plant's steady profit, xA and xG, from the published equations and SciPy alone."""
    F_A, W = 1.8275, 2105.2
    F = F_A + F_B
    k = np.array([1.6599e6, 7.2117e8, 2.6745e12]) * np.exp(-np.array([6666.7, 8333.3, 11111]) / (T + 273.15))

    def balances(x):
        A, B, C, _, P, _ = x
        r1, r2, r3 = W * k * [A * B, B * C, C * P]
        sources = [F_A - r1, F_B - r1 - r2, 2 * r1 - 2 * r2 - r3, 2 * r2, r2 - 0.5 * r3, 1.5 * r3]
        return sources - F * x

    A, _, _, E, P, G = fsolve(balances, [0.1, 0.4, 0.02, 0.25, 0.1, 0.08], xtol=1e-12)
    return 1043.38 * P * F + 20.92 * E * F - 79.23 * F_A - 118.34 * F_B, A, G


def command(*arguments):
    return subprocess.run([*RTO, *map(str, arguments)], capture_output=True, encoding="utf-8", timeout=300)


def command_json(*arguments, code=0):
    done = command(*arguments, "--json")
    assert done.returncode == code, done.stderr
    assert "Traceback" not in done.stderr
    return json.loads(done.stdout)


@contextmanager
def background(*arguments):
    with subprocess.Popen([*RTO, *map(str, arguments)], stdout=subprocess.PIPE, encoding="utf-8") as process:
        try:
            yield process
        finally:
            process.kill()


def sql(path, statement, *values):
    with closing(sqlite3.connect(path)) as connection, connection:
        return connection.execute(statement, values).fetchall()
