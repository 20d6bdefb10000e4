"""Applications with known answers, and the command line as a user runs it."""

import json
import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
from killing import forked_command
from scipy.optimize import fsolve

import rto
from plant_sim import Actuator, Dynamics, Sensor, Simulator
from rto.config.files import read_file

RTO = [sys.executable, "-m", "rto"]
PROBING_METHODS = ["isope", "linear-model", "modifier-adaptation"]
EXACT_METHODS = ["learned-correction", *PROBING_METHODS]  # that find the plant's own optimum
PRICE_METHODS = ["price", "price-feedback", "price-shift-balance", "price-shift-output"]
AUGMENTED_PRICE_METHODS = ["augmented-price-feedback", "augmented-price-shift"]
HIERARCHICAL_ISOPE = ["isope-single-loop", "isope-double-loop", "isope-linear-double-loop"]
AUGMENTED_ISOPE = ["isope-augmented", "isope-augmented-relaxed"]
HIERARCHICAL_METHODS = [*PRICE_METHODS, *AUGMENTED_PRICE_METHODS, *HIERARCHICAL_ISOPE, *AUGMENTED_ISOPE]
DIRECT_METHODS = ["collocation", "multiple-shooting", "single-shooting"]
INDIRECT_METHODS = ["control-iteration", "boundary-iteration"]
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
STEADY_EXAMPLES = {*PUBLISHED, "steam-site", "williams-otto", "williams-otto-published"}
LIVE_EXAMPLES = {
    "williams-otto-transitions",
    "column-grade",
    "wastewater-control",
    "batch-reactor-batches",
    "photobioreactor",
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


# The plant is y1 = 2a + 0.5b and y2 = b - 0.3a, as in tests/plc. The model has other gains and no coupling.
TWO_KNOBS = {
    "setpoints": {name: {"start": 0, "min": -2, "max": 4, "max_move": 0.5} for name in "ab"},
    "parameters": {"target": 3},
    "equations": {"y1": "1.5*a", "y2": "1.2*b"},
    "measurements": {"y1": {}, "y2": {}},
    "objective": {"minimize": "(y1 - target)^2 + (y2 - 1)^2 + 0.1*(a^2 + b^2)"},
    "plant": {"equations": {"y1": "2*a + 0.5*b", "y2": "b - 0.3*a"}},
}
CLOSED_LOOP = {"mode": "closed-loop"}


def two_knob_optimum(target=3, **fixed):
    """By linear least squares, with any set point held at a given value."""
    gains = np.array([[2, 0.5], [-0.3, 1], [0.1**0.5, 0], [0, 0.1**0.5]])
    values, free = np.array([fixed.get(name, 0.0) for name in "ab"]), [name not in fixed for name in "ab"]
    values[free] = np.linalg.lstsq(gains[:, free], [target, 1, 0, 0] - gains @ values)[0]
    return dict(zip("ab", values.tolist(), strict=True))


def merged(tables, changes):
    result = dict(tables)
    for key, value in changes.items():
        both_tables = isinstance(value, dict) and isinstance(tables.get(key), dict) and key != "objective"
        result[key] = merged(tables[key], value) if both_tables else value
    return result


def one_knob(**changes):
    return rto.Application(**merged(ONE_KNOB, changes))


def two_knobs(**changes):
    return rto.Application(**merged(TWO_KNOBS, changes))


def save(tables, name="app.toml"):
    def text(value):
        if isinstance(value, dict):
            pairs = (f"{json.dumps(key)} = {text(v)}" for key, v in value.items() if v is not None)
            return f"{{ {', '.join(pairs)} }}"
        return f"[{', '.join(map(text, value))}]" if isinstance(value, list) else json.dumps(value)

    lines = (f"{key} = {text(value)}\n" for key, value in tables.items() if value is not None)
    Path(name).write_text("".join(lines), encoding="utf-8")
    return name


def own_plant(start=0.0, events=(), kind=Simulator, **loop):
    """The plant of ONE_KNOB, as a connector."""
    dynamics = Dynamics(
        inputs={"c": start, "target": 3}, outputs=["y", "target"], observe=lambda t, x, u: [2 * u[0], u[1]]
    )
    sensors = {name: Sensor(period=10) for name in dynamics.outputs}
    return kind(dynamics, actuators={"c": Actuator(**loop)}, sensors=sensors, events=events)


def recorded(application, **options):
    return rto.run(application, journal="run.sqlite", **options), rto.read_journal("run.sqlite")


def said(journal, kind):
    """The messages of one kind of event, as one text."""
    return "\n".join(journal["events"].query("kind == @kind").message)


def quiet_williams_otto(**tables):
    measurements = {name: {"noise": 0} for name in ("profit", "xA", "xG")}
    return rto.Application(include=["williams-otto"], measurements=measurements, **tables)


def williams_otto(F_B, T, F_A=1.8275, activity=1.0):
    """The plant's steady profit, xA and xG, from the published equations and SciPy alone.

    `activity` is a factor on the first reaction.
    """
    F, W = F_A + F_B, 2105.2
    k = np.array([1.6599e6, 7.2117e8, 2.6745e12]) * np.exp(-np.array([6666.7, 8333.3, 11111]) / (T + 273.15))

    def balances(x):
        A, B, C, _, P, _ = x
        r1, r2, r3 = W * k * [activity * A * B, B * C, C * P]
        sources = [F_A - r1, F_B - r1 - r2, 2 * r1 - 2 * r2 - r3, 2 * r2, r2 - 0.5 * r3, 1.5 * r3]
        return sources - F * x

    A, _, _, E, P, G = fsolve(balances, [0.1, 0.4, 0.02, 0.25, 0.1, 0.08], xtol=1e-12)
    return 1043.38 * P * F + 20.92 * E * F - 79.23 * F_A - 118.34 * F_B, A, G


def command(*arguments, fresh=False):
    """`fresh` starts a new interpreter, for a test of what happens as Python and the libraries load."""
    arguments = list(map(str, arguments))
    if fresh:
        return subprocess.run([*RTO, *arguments], capture_output=True, encoding="utf-8", timeout=300)
    return forked_command(arguments, timeout=300)


def command_json(*arguments, code=0, fresh=False):
    done = command(*arguments, "--json", fresh=fresh)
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


def variant(example, **changes):
    """A shipped example with other keys. One that is None is taken out."""
    return rto.Application(**merged(read_file(example).tables, changes))
