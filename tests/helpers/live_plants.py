"""The plants of the closed-loop examples, from their published equations and SciPy alone."""

import itertools
import math

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

PHOTOBIOREACTOR_OPTIMUM = 0.17278


def pieces(result, start, end):
    """The set points that a run held between two times, as (from, to, set points)."""
    times = [move.time for move in result.moves]
    knots = [start, *(time for time in times if start < time < end), end]
    for first, last in itertools.pairwise(knots):
        index = np.searchsorted(times, first, side="right") - 1
        yield first, last, result.moves[index].setpoints if index >= 0 else result.start_setpoints


def followed(rates, state, steps, times, band=None):
    """The states at those times. `rates(t, x, set points)` is by the second."""
    found = {}
    for first, last, setpoints in steps:
        solution = solve_ivp(
            rates,
            (first, last),
            state,
            "LSODA",
            args=(setpoints,),
            dense_output=True,
            rtol=1e-8,
            atol=1e-11,
            lband=band,
            uband=band,
        )
        inside = np.flatnonzero((times >= first) & (times <= last))
        found |= dict(zip(inside, solution.sol(times[inside]).T, strict=True)) if len(inside) else {}
        state = solution.y[:, -1]
    return np.array([found[index] for index in range(len(times))])


def photobioreactor(result):
    """For each batch: its product, and the largest share by which it passes a limit."""

    def rates(t, x, u):
        (X, N, P), light = x, u["I"]
        growth = 0.057226 * light / (light + 178.85 + light**2 / 447.12) * X * N / (N + 393.1)
        made = 1.57728e-4 * light / (light + 23.51 + light**2 / 800) * X
        return np.array([growth - 0.001 * X, u["F"] - 504.49 * growth, made - 0.281 * P / (N + 16.89)]) / 3600

    rows = []
    for batch in result.batches:
        ends = batch.start + 40 * 3600 * np.arange(1, 7)
        X, N, P = followed(rates, [1, 150, 0], pieces(result, batch.start, ends[-1]), ends).T
        rows.append((P[-1], max(N.max() / 800, (P / (0.011 * X)).max()) - 1))
    return np.array(rows).T


def wrong_kinetics(recipe):
    """The yield of the plant in batch-reactor-batches for equal intervals of u, in closed form."""
    y1, y2, step = 1.0, 0.0, 1 / len(recipe)
    for u in np.maximum(recipe, 1e-9):
        used, lost = u + 0.6 * u**2.5, 0.1 * u
        y2 = y2 * np.exp(-lost * step) + u * y1 * (np.exp(-lost * step) - np.exp(-used * step)) / (
            used - lost
        )
        y1 *= np.exp(-used * step)
    return y2


def best_wrong_kinetics(intervals):
    return -minimize(lambda u: -wrong_kinetics(u), np.ones(intervals), bounds=[(0, 5)] * intervals).fun


def recipe_of(result, batch, length, intervals):
    middles = batch.start + length * (np.arange(intervals) + 0.5) / intervals
    return [next(pieces(result, time, time + 1e-3 * length))[2]["u"] for time in middles]


def williams_otto_earnings(result, feeds, start, end):
    """The mean profit between two times, and the mean shares by which xA and xG are over their limits.

    `feeds` gives F_A from each time on. The regulatory loops are lags of 20 s and 2 min.
    """

    def rates(t, x, u):
        A, B, C, _, P, _, F_B, T = x
        k = np.array([1.6599e6, 7.2117e8, 2.6745e12]) * np.exp(
            -np.array([6666.7, 8333.3, 11111]) / (T + 273.15)
        )
        r1, r2, r3 = 2105.2 * k * [A * B, B * C, C * P]
        sources = [u["F_A"] - r1, F_B - r1 - r2, 2 * r1 - 2 * r2 - r3, 2 * r2, r2 - 0.5 * r3, 1.5 * r3]
        return [*(sources - (u["F_A"] + F_B) * x[:6]) / 2105.2, (u["F_B"] - F_B) / 20, (u["T"] - T) / 120]

    changes = [*feeds, np.inf]
    steps = [
        (first, last, setpoints | {"F_A": feeds[since]})
        for since, until in itertools.pairwise(changes)
        if max(since, start - 7200) < min(until, end)
        for first, last, setpoints in pieces(result, max(since, start - 7200), min(until, end))
    ]
    times = np.arange(start + 15, end, 30)
    first = [0.12, 0.4, 0.02, 0.25, 0.1, 0.08, steps[0][2]["F_B"], steps[0][2]["T"]]
    A, _, _, E, P, G, F_B, _ = followed(rates, first, steps, times).T
    F_A = np.array(list(feeds.values()))[np.searchsorted(changes, times) - 1]
    profit = (1043.38 * P + 20.92 * E) * (F_A + F_B) - 79.23 * F_A - 118.34 * F_B
    return profit.mean(), np.maximum(A / 0.12 - 1, 0).mean(), np.maximum(G / 0.08 - 1, 0).mean()


def column_grade(result, end):
    """The minutes until both purities stay within 5% of their way to 0.5 mol %, in a run or after a step."""
    liquid = 0.5118635
    fed = 250 * np.array([0.0168, 0.3002, 0.1742, 0.5061, 0.0027]) / [30.07, 44.097, 58.123, 58.123, 72.15]
    volatility, holdups = np.array([7, 2.5, 1.25, 1, 0.42]) ** 0.757064333, np.r_[10, np.ones(40), 10]

    def rates(t, x, u):
        x, reflux = x.reshape(42, 5), u["u1"] * 10000 / 2640
        boilup = reflux + u["u2"] * 1250 / 2640
        top, bottom = boilup + (1 - liquid) * fed.sum(), reflux + liquid * fed.sum()
        vapour, is_upper = volatility * x / (x @ volatility)[:, None], np.arange(41)[:, None] < 20
        rising = np.where(is_upper, top, boilup) * vapour[1:] - np.where(is_upper, reflux, bottom) * x[:-1]
        changes = np.diff(np.vstack([(top - reflux) * x[0], rising, (boilup - bottom) * x[-1]]), axis=0)
        changes[20] += fed
        return (changes / holdups[:, None]).ravel() / 60

    nominal, times = {"u1": 1.82, "u2": -0.98}, np.arange(0.0, end, 30)
    (rest,) = followed(rates, np.tile(fed / fed.sum(), 42), [(0, 1e6, nominal)], np.array([1e6]), band=9)
    steps = [(0, end, result)] if isinstance(result, dict) else pieces(result, 0, end)
    x = followed(rates, rest, steps, times, band=9)
    purities = 100 * np.array([x[:, 2] + x[:, 3], x[:, -4]])
    return (
        times[(np.abs(purities - 0.5) > 0.05 * np.abs(purities[:, :1] - 0.5)).any(axis=0)].max() + 30
    ) / 60


def wastewater(switch, days, step=10.0):
    """The nitrogen and the air at each step of a dry spell. `switch(time, air, SO, SNO)` gives the air."""
    x = np.array([17.98, 2.27, 2120.15, 79.55, 2238.65, 115.18, 0.02, 9.70, 0.14, 6.29, 0.0])
    is_solid = np.array([0, 0, 1, 1, 1, 1, 0, 0, 0, 1, 0])

    def rates(t, x, air):
        _, SS, _, XS, XBH, XBA, SNO, SNH, SND, XND, SO = x.tolist()
        wave = math.sin(2 * math.pi * (t / 86400 - 1 / 3))
        Q, COD = 3050 * (1 + 0.3 * wave), 343 * (1 + 0.2 * wave)
        oxic, anoxic = SO / (0.2 + SO), 0.2 / (0.2 + SO) * SNO / (0.5 + SNO)
        p1, p2 = (4 * SS / (10 + SS) * XBH * each for each in (oxic, 0.8 * anoxic))
        p3, decay, p6 = (
            0.5 * SNH / (1 + SNH) * SO / (0.4 + SO) * XBA,
            0.3 * XBH + 0.05 * XBA,
            0.05 * SND * XBH,
        )
        p7 = 3 * XS * XBH / (0.1 * XBH + XS) * (oxic + 0.8 * anoxic)
        reactions = [
            *(
                0,
                p7 - (p1 + p2) / 0.67,
                0.08 * decay,
                0.92 * decay - p7,
                p1 + p2 - 0.3 * XBH,
                p3 - 0.05 * XBA,
            ),
            *(p3 / 0.24 - 0.33 / (2.86 * 0.67) * p2, p6 - 0.08 * (p1 + p2) - (0.08 + 1 / 0.24) * p3),
            *(p7 * XND / XS - p6, (0.08 - 0.08 * 0.06) * decay - p7 * XND / XS),
            air * 108 * (10 - SO) - 0.33 / 0.67 * p1 - 4.33 / 0.24 * p3,
        ]
        inflow = np.array(
            [0.05 * COD, 0.35 * COD, 0.1 * COD, 0.35 * COD, 0.15 * COD, 0, 0, 21.78, 0.66, 10.56, 0]
        )
        return (Q * (inflow - x) / 2050 + is_solid * 7600 * (Q - 75) / 7675 * x / 2050 + reactions) / 86400

    air, rows = 1.0, []
    for t in np.arange(0.0, days * 86400, step):  # Heun's method
        air = switch(t, air, x[10], x[6])
        first = rates(t, x, air)
        x = x + step / 2 * (first + rates(t + step, x + step * first, air))
        rows.append((x[6:9].sum(), air))
    return np.array(rows).T


def timed_rules():
    """Fikar's thresholds, with 15 to 120 minutes between two changes."""
    since = [0.0]

    def switch(time, air, SO, SNO):
        waited = time - since[0]
        if waited >= 7200 or (waited >= 900 and (SO >= 0.7 if air else SNO <= 0.01)):
            since[0], air = time, 1 - air
        return air

    return switch


def as_run(result):
    changes = {move.time: move.setpoints["aerator"] for move in result.moves}
    return lambda time, air, SO, SNO: changes.get(time, air)
