"""Histories of plants whose truth is known, from closed forms and SciPy alone."""

from pathlib import Path

import numpy as np
import pandas
from scipy.integrate import solve_ivp
from support import williams_otto

START = pandas.Timestamp("2026-03-13 06:00")
TRUTH = {"k1": 0.004, "k2": 0.001}
# A turns into B and B into C, in a tank of volume 500. The model starts far from the truth.
TANK = {
    "setpoints": {"q": {"start": 1, "min": 0.5, "max": 4}},
    "parameters": {
        "k1": {"value": 0.002, "min": 0, "max": 0.02, "estimate": True},
        "k2": {"value": 0.003, "min": 0, "max": 0.02, "estimate": True},
    },
    "disturbances": {"feed": {"value": 2}},
    "states": {
        "a": {"start": 1, "min": 0, "rate": "q/500*(feed - a) - k1*a"},
        "b": {"start": 0.5, "min": 0, "rate": "k1*a - (q/500 + k2)*b"},
    },
    "measurements": {"a": {"noise": 0.01}, "b": {"noise": 0.02}},
    "objective": {"maximize": "q*b - 0.3*q*feed"},
}


def tank(seed, levels=6, hold=90, start=(1.0, 0.5), filtering=0.0):
    """A row each minute, with `hold` of them at each flow. `filtering` is the noise's correlation."""
    random, state, rows = np.random.default_rng(seed), np.array(start), []
    for q, feed in zip(
        random.uniform(1, 4, levels).round(2), random.uniform(1.5, 2.5, levels).round(2), strict=True
    ):
        first, second = q / 500 + TRUTH["k1"], q / 500 + TRUTH["k2"]
        rest = q / 500 * feed / first * np.array([1, TRUTH["k1"] / second])
        times = 60.0 * np.arange(hold + 1)
        passing = TRUTH["k1"] * (state[0] - rest[0]) / (second - first)
        a = rest[0] + (state[0] - rest[0]) * np.exp(-first * times)
        b = (
            rest[1]
            + passing * np.exp(-first * times)
            + (state[1] - rest[1] - passing) * np.exp(-second * times)
        )
        rows += [(q, feed, *each) for each in zip(a[:-1], b[:-1], strict=True)]
        state = np.array([a[-1], b[-1]])
    frame, noise = pandas.DataFrame(rows, columns=["q", "feed", "a", "b"]), random.normal(size=(len(rows), 2))
    for row in range(1, len(noise)) if filtering else ():
        noise[row] = filtering * noise[row - 1] + (1 - filtering**2) ** 0.5 * noise[row]
    frame[["a", "b"]] += noise * [0.01, 0.02]
    return dated(frame)


def reactor_at_rest(seed, count=10, noise=1.0, low=(4, 70), high=(7, 100), **plant):
    """Williams-Otto's steady states at random set points, one reading each, with the published noise."""
    random = np.random.default_rng(seed)
    places = random.uniform(low, high, (count, 2))
    values = np.array([williams_otto(*place, **plant) for place in places])
    values += noise * random.normal(size=values.shape) * [0.5, 5e-4, 5e-4]
    return pandas.DataFrame(np.hstack([places, values]), columns=["F_B", "T", "profit", "xA", "xG"]).assign(
        F_A=1.8275
    )


def reactor_in_motion(seed, places, hold=120):
    """Williams-Otto, with a row each minute and `hold` of them at each pair of set points."""

    def rates(t, x, F_B, T):
        A, B, C, _, P, _ = x
        k = np.array([1.6599e6, 7.2117e8, 2.6745e12]) * np.exp(
            -np.array([6666.7, 8333.3, 11111]) / (T + 273.15)
        )
        r1, r2, r3 = 2105.2 * k * [A * B, B * C, C * P]
        sources = [1.8275 - r1, F_B - r1 - r2, 2 * r1 - 2 * r2 - r3, 2 * r2, r2 - 0.5 * r3, 1.5 * r3]
        return (sources - (1.8275 + F_B) * x) / 2105.2

    state, rows, times = [0.1, 0.4, 0.02, 0.25, 0.1, 0.08], [], 60.0 * np.arange(hold + 1)
    for F_B, T in places:
        *states, state = solve_ivp(rates, times[[0, -1]], state, "LSODA", times, args=(F_B, T), rtol=1e-8).y.T
        for A, _, _, E, P, G in states:
            profit = (1043.38 * P + 20.92 * E) * (1.8275 + F_B) - 79.23 * 1.8275 - 118.34 * F_B
            rows.append((F_B, T, 1.8275, profit, A, G))
    frame = pandas.DataFrame(rows, columns=["F_B", "T", "F_A", "profit", "xA", "xG"])
    frame[["profit", "xA", "xG"]] += np.random.default_rng(seed).normal(size=(len(rows), 3)) * [
        0.5,
        5e-4,
        5e-4,
    ]
    return dated(frame)


def dated(frame):
    return frame.set_index(pandas.date_range(START, periods=len(frame), freq="min", name="time"))


def saved(frame, name="history.csv"):
    frame.to_csv(name, index=frame.index.name == "time")
    return Path(name)
