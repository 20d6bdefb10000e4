"""The problems of Fikar, Dynamická optimalizácia procesov (2007), on the book's meshes and on refined ones.

The expected values are closed forms, or come from an independent solution of the same equations.
"""

import math
from dataclasses import dataclass, field, replace

from support import variant

import rto


@dataclass(frozen=True)
class Case:
    """A key that is None is taken out of the example. `printed` is the book's own figure."""

    example: str
    expected: float
    tolerance: float
    changes: dict = field(default_factory=dict)
    printed: float | None = None
    read: object = lambda result: result.objective
    status: str | None = "optimal"
    is_benchmark_only: bool = False

    def solved(self):
        return rto.optimize(variant(self.example, **self.changes))


def free(intervals, least=0.0, most=None, **more):
    return {"intervals": intervals, "interval_length": {"min": least, "max": most}, **more}


def profile(name, *setpoints):
    return {setpoint: {"profile": name} for setpoint in setpoints or ["u"]}


def on_points(example, expected, tolerance, printed, points, horizon, **changes):
    """The book's collocation has one element of Legendre points to an interval, so it is not accurate."""
    changes = {"setpoints": profile("linear"), "horizon": horizon} | changes
    changes["optimizer"] = {"scheme": "legendre", "points": points, "elements": 1}
    return Case(
        example, expected, tolerance, changes, printed, lambda result: result.predicted_objective, None
    )


def path_form(expected, within, printed, status, horizon, shape="linear", **optimizer):
    changes = {"setpoints": profile(shape), "horizon": horizon, "optimizer": optimizer}
    return Case("jacobson-lele", expected, within, changes, printed, status=status)


def gain(state):
    return lambda result: result.feedback["gains"]["u"][state][0]


def two_stages(intervals, least):
    stages = {"first": free(intervals - 1, least, 100), "second": {"length": {"min": least, "max": 100}}}
    return {"setpoints": profile("constant", "T"), "stages": stages}


def last_ten_days(**aerator):
    return {
        "horizon": {"length": 200},
        "switches": {"aerator": aerator},
        "objective": {"minimize": "10*integral(if_else(t > 190, air, 0))"},
        "optimizer": {"tolerance": 1e-4},
    }


ANY_GRID = {"intervals": None, "interval_length": None}
ONE_INPUT = {"u1": {"start": 2.8}, "u2": {"start": 0, "max": 0}}
TANKS_LQ = {"setpoints": ONE_INPUT, "objective": {"minimize": "integral((x2 - 1)^2 + (u1 - 2.5)^2)"}}
TERMINAL = {"states": {"x": {"min": 0, "max": 1}}, "constraints": {"end": "final(x) == 1"}}
BROKEN = "outside-limits"

BOOK = {
    "hx-open-loop": Case("hx-open-loop", math.sqrt(2) - 1, 1e-6),
    "hx-riccati": Case(
        "hx-open-loop",
        0.771637192,
        1e-6,
        {"horizon": {"length": 1}, "optimizer": {"method": "lq"}},
        read=lambda result: result.feedback["riccati"]["x"]["x"],
    ),
    "hx2-lqr": Case("hx2-lqr", 0.251498677, 1e-6),
    "hx2-output-lqr": Case(
        "hx2-lqr", 3.87060655, 1e-6, {"objective": {"minimize": "integral(100*x2^2 + u^2)/2"}}
    ),
    "hx2-tracking": Case("hx2-tracking", 1.04225509, 1e-6),
    "hx2-servo": Case("hx2-servo", 8.94427191, 1e-6, read=gain("w")),
    "hx2-integral": Case("hx2-integral", 1.03826149, 1e-6),
    "car-min-time": Case("car-min-time", 6, 1e-6, printed=6),
    "car-speed-limit": Case("car-speed-limit", 7.5, 1e-6, printed=7.5),
    "car-to-origin": Case(
        "car-min-time",
        5.41547595,
        1e-6,
        {"states": {"x1": {"start": -1}, "x2": {"start": 2.5}}, "constraints": {"arrive": "final(x1) == 0"}},
    ),
    "jl-slack-constant": path_form(
        0.170064877, 2e-3, 0.174, "optimal", free(10), "constant", path_constraints="slack"
    ),
    "jl-slack-linear": path_form(0.169859512, 1e-3, 0.1729, "optimal", free(10), path_constraints="slack"),
    "jl-slack-quadratic": path_form(
        0.169820695, 1e-3, 0.1714, "optimal", free(10), "quadratic", path_constraints="slack"
    ),
    "jl-max2": path_form(
        0.167514687, 2e-3, 0.1677, BROKEN, free(10, 0.01), path_constraints="integral", tolerance=1e-4
    ),
    "jl-max2-points": path_form(
        0.168389854, 5e-3, 0.168, BROKEN, free(10, 0.01), path_constraints="integral-and-ends", tolerance=1e-4
    ),
    "jl-smooth": path_form(
        0.17019936,
        2e-3,
        0.1703,
        "optimal",
        free(10, 0.01),
        path_constraints="integral",
        penalty_form="smoothed",
        tolerance=1e-4,
    ),
    "jl-points-free": path_form(
        0.069379011,
        2e-3,
        0.069,
        BROKEN,
        free([1, 1, 1, 1, 1, 10, 1, 1, 1, 1]),
        path_constraints="interval-ends",
    ),
    "jl-points-fixed": path_form(
        0.151425229, 1e-4, 0.2991, BROKEN, {"intervals": 10}, path_constraints="interval-ends"
    ),
    "tanks-switch-time": Case(
        "hybrid-tanks",
        2.18788708,
        1e-5,
        {
            "setpoints": {name: {"start": 1, "min": 1, "max": 1} for name in ("u1", "u2")},
            "horizon": {"length": 5, **ANY_GRID},
            "constraints": None,
        },
        2.19,
        lambda result: result.switches[0].time,
        "feasible",
    ),
    "tanks-min-time-two-inputs": Case("hybrid-tanks", 1.48396531, 1e-4, printed=1.47),
    "tanks-min-time-one-input": Case(
        "hybrid-tanks",
        8.63600032,
        1e-4,
        {"setpoints": ONE_INPUT, "horizon": {"length": {"start": 12}, "intervals": 8}},
        8.623,
    ),
    "tanks-lq": Case(
        "hybrid-tanks",
        2.75166571,
        1e-4,
        TANKS_LQ | {"horizon": ANY_GRID | {"length": 15, "intervals": 15}},
        2.7517,
    ),
    "lq-free": on_points("lq-free", 0.761595873, 1e-6, 0.7615959, 3, free(3)),
    "lq-terminal": on_points("lq-free", 0.924234512, 1e-6, 0.9242346, 6, free(4), **TERMINAL),
    "jl-path": on_points("jacobson-lele", 0.170156415, 1e-4, 0.1702, 6, free([3, 1, 1, 1, 1, 1, 3])),
    "batch-dae": on_points(
        "batch-dae",
        0.610749358,
        3e-4,
        0.61066,
        5,
        free(3),
        setpoints={"T": None, "v": {"start": 7, "min": 2500 / 398, "max": 2500 / 298, "profile": "linear"}},
        equations={"T": "2500/v"},
    ),
    "tubular": on_points("batch-reactor", 0.573417135, 1e-5, 0.5734171, 6, free([0.6, 0.25, 0.1, 0.05])),
    "catalyst-mixing": on_points(
        "catalyst-mixing", 0.477712016, 1e-5, 0.477712, 5, free([0.14, *[1.159] * 10, 0.27])
    ),
    "cstr-linear": on_points(
        "cstr", 21.8196697, 1e-3, 21.8003, 4, free(10), setpoints=profile("linear", "u1", "u2", "u3", "u4")
    ),
    "second-order-min-time": Case("second-order-min-time", 2.39328062, 1e-6, printed=2.393),
    "interior-point-constant": Case("interior-point", 0.935878795, 1e-6, {"horizon": {"intervals": 10}}),
    "interior-point-linear": Case(
        "interior-point",
        0.93537546,
        1e-6,
        {"setpoints": profile("linear"), "horizon": {"intervals": [0.6, 0.4]}},
    ),
    "series-batch": Case("series-batch", 0.679419366, 1e-5, {"horizon": free(6)}),
    "cstr-constant": Case("cstr", 21.7575229, 1e-5, printed=21.757),
    "initial-state-fit": Case("initial-state-fit", 3.55664388e-07, 1e-3),
    "two-stage-reactor-p6": Case("two-stage-reactor", 25.547514, 5e-4, two_stages(6, 10), 25.5365),
    "two-stage-reactor-p10": Case("two-stage-reactor", 25.5870508, 1e-3, two_stages(10, 1), 25.5681),
    "two-stage-reactor-p20": Case("two-stage-reactor", 25.5889695, 1e-3, two_stages(20, 1), 25.5755),
    "wwtp-periodic-constant": Case(
        "wastewater",
        33.2277,
        1e-4,
        {
            "parameters": {"swing": 0},
            "horizon": {"cycles": 1, "length": 1 / 29},
            "optimizer": {"tolerance": 1e-6},
        },
    ),
    "wwtp-periodic-daily": Case("wastewater", 33.94, 5e-3, is_benchmark_only=True),
    "wwtp-rules-daily": Case(
        "wastewater-rules",
        30.73,
        1e-2,
        last_ten_days(min_time=None, max_time=None),
        status="feasible",
        is_benchmark_only=True,
    ),
    "wwtp-rules-daily-timed": Case(
        "wastewater-rules", 35.83, 1e-2, last_ten_days(), status="feasible", is_benchmark_only=True
    ),
    "column-ise-standin": Case("column", 0.11304, 1e-3),
    "column-min-time-standin": Case("column-min-time", 16.153, 1e-2, is_benchmark_only=True),
}
for name in ("jl-slack-quadratic", "jl-smooth"):  # their free grids take hundreds of iterations
    BOOK[name] = replace(BOOK[name], is_benchmark_only=True)

# No mesh is given: the refinement must reach the optimum of the continuous problem.
REFINED = {
    "lq-free": Case("lq-free", math.tanh(1), 1e-6),
    "lq-terminal": Case("lq-free", 2 * math.tanh(0.5), 1e-6, TERMINAL),
    "interior-point": Case("interior-point", 0.935355377, 1e-6),
    "jl-path": Case("jacobson-lele", 0.1698205, 1e-5),
    "batch-dae": Case("batch-dae", 0.610803, 1e-6),
    "tubular": Case("batch-reactor", 0.573545057, 1e-6),
    "catalyst-mixing": Case("catalyst-mixing", 0.47771202, 1e-6),
    "series-batch": Case("series-batch", 0.679436918, 1e-6),
    "two-stage-reactor": Case("two-stage-reactor", 25.594979, 2e-6),
    "cstr": Case("cstr", 21.8245, 1e-5, {"horizon": ANY_GRID}, is_benchmark_only=True),
    "tanks-lq": Case(
        "hybrid-tanks",
        2.685321,
        1e-5,
        TANKS_LQ | {"horizon": ANY_GRID | {"length": 15}, "constraints": {"rest1": None}},
    ),
}

OTHER_EXAMPLES = {"batch-reactor-feedback", "owens-jones-1", "owens-jones-2", "xenon", "wastewater-model"}
DYNAMIC_EXAMPLES = {case.example for case in BOOK.values()} | OTHER_EXAMPLES
