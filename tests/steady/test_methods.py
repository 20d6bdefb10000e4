"""Every method against every problem with a known answer."""

import itertools
import json
import textwrap

import numpy as np
import pytest
from generated_plants import GeneratedPlant
from scipy.optimize import minimize
from support import (
    EXACT_METHODS,
    PROBING_METHODS,
    PUBLISHED,
    WILLIAMS_OTTO_OPTIMUM,
    one_knob,
    quiet_williams_otto,
    williams_otto,
)
from tiers import first_quick, quick_if

import rto
import rto.steady.method
from rto.model.application import compiled
from rto.runtime.assembly import SteadyAssembly
from rto.solve.deadline import Deadline
from rto.steady.method import Observation
from rto.steady.probing.gradient import MismatchGradient, plan_probes

NOISY_RUNS = [("auto", 0), ("auto", 1), *((method, 0) for method in PROBING_METHODS)]
GENERATED = [(seed, seed % 2 == 1) for seed in range(100, 105)]


@pytest.mark.parametrize("method", PROBING_METHODS)
@pytest.mark.parametrize("name", first_quick(*PUBLISHED))
def test_the_true_optimum_is_reached(name, method):
    result = rto.run(name, method=method)
    assert result.status == "converged"
    assert result.true_objective == pytest.approx(PUBLISHED[name][0], rel=1e-4)
    assert result.objective == pytest.approx(result.true_objective)
    assert min(limit.margin for limit in result.constraints.values()) > -1e-6


@pytest.mark.parametrize("name", first_quick(*PUBLISHED))
def test_two_step_settles_beside_it(name):
    result = rto.run(name, method="two-step")
    assert result.status == "converged"
    assert result.true_objective == pytest.approx(PUBLISHED[name][1], abs=5e-5)
    assert not any(move.probe for move in result.moves)


@pytest.mark.parametrize("method", EXACT_METHODS)
@pytest.mark.slow
def test_williams_otto_without_noise(method):
    result = rto.run(quiet_williams_otto(schedule={"sample": "2min"}), method=method)
    assert williams_otto(**result.setpoints) == pytest.approx((WILLIAMS_OTTO_OPTIMUM, 0.12, 0.08), rel=1e-4)


@pytest.mark.parametrize(("method", "seed"), quick_if(lambda _, seed: seed == 1, NOISY_RUNS))
@pytest.mark.slow
def test_williams_otto_with_noise(method, seed):
    result = rto.run("williams-otto", method=method, seed=seed)
    profit, unreacted, waste = williams_otto(**result.setpoints)
    assert result.status == "converged"
    assert result.start_objective == pytest.approx(-65.69, abs=0.4)
    assert profit == pytest.approx(WILLIAMS_OTTO_OPTIMUM, rel=0.02)
    assert unreacted < 0.1202 and waste < 0.0802
    path = np.array([[6.9, 83], *([move.setpoints["F_B"], move.setpoints["T"]] for move in result.moves)])
    assert (np.abs(np.diff(path, axis=0)) <= np.array([0.75, 7.5]) + 1e-12).all()
    assert ((path >= [4, 70]) & (path <= [7, 100])).all()


@pytest.mark.parametrize("method", EXACT_METHODS)
@pytest.mark.parametrize("name", ["three-unit-output-a", "three-unit-output-b"])
@pytest.mark.slow
def test_the_harder_mismatch_of_chapter_8(name, method):
    without_y11 = {"unit2": {"equations": {"y21": "c21 - c22 - 3*y31 + a21"}}}
    result = rto.run(rto.Application(include=[name], subsystems=without_y11), method=method)
    assert result.true_objective == pytest.approx(PUBLISHED[name][0], rel=1e-4)


@pytest.mark.parametrize("method", first_quick(*EXACT_METHODS))
def test_a_limit_across_units_that_binds(method):
    def outputs(c):
        return np.linalg.solve([[1, -1], [-0.55, 1]], [2.1 * c[0], 0.6 * c[1]])

    def cost(c):
        y1, y2 = outputs(c)
        first = 32 * c[0] ** 2 - 16 * c[0] + (2 * c[0] + y2 - 1) ** 2
        return first + 10 * c[1] ** 2 + 4 * c[1] * y1 + 0.5 * (2 * c[1] + 2 * y1 - 4) ** 2

    expected = minimize(
        cost, [0, 0], constraints={"type": "ineq", "fun": lambda c: 1 - outputs(c).sum()}, tol=1e-13
    )
    result = rto.run(
        rto.Application(include=["two-unit-convex"], constraints={"total": "y1 + y2 <= 1"}), method=method
    )
    assert result.true_objective == pytest.approx(expected.fun, rel=1e-4)
    assert result.constraints["total"].status == "active"


@pytest.mark.parametrize(
    ("method", "tolerance"), [("auto", 0.01), ("modifier-adaptation", 1e-4), ("isope", 1e-4)]
)
@pytest.mark.parametrize(("seed", "cost_is_measured"), quick_if(lambda seed, _: seed == 104, GENERATED))
def test_generated_plants(seed, cost_is_measured, method, tolerance):
    plant = GeneratedPlant(seed, cost_is_measured)
    reached = np.array(list(rto.run(rto.Application(**plant.tables()), method=method).setpoints.values()))
    assert plant.cost(reached) == pytest.approx(plant.optimum_near(reached), rel=tolerance)
    assert plant.excess(reached) < 1e-6


@pytest.mark.parametrize("method", first_quick(*PROBING_METHODS))
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"gradient": "central"},
        {"filter": 0.4},
        {"gain": 0.3},
        {"convexification": 3},
        {"probe_size": 0.01},
    ],
    ids=str,
)
def test_every_option_leads_to_the_optimum(method, options):
    assert rto.run(one_knob(optimizer=options), method=method).setpoints["c"] == pytest.approx(1.2, abs=5e-3)


def test_the_first_isope_step_is_that_of_the_thesis():
    # At c = 0 the modifier (6.14) is (1 - 2)*2*(0 - 3) = 6, and (c - 3)^2 + c^2 - 6c is least at 3.
    app = one_knob(setpoints={"c": {"min": -20, "max": 20}}, optimizer={"gain": 0.5, "convexification": 0})
    assert rto.run(app, method="isope", moves=2).setpoints["c"] == pytest.approx(0.5 * 3, abs=1e-6)


@pytest.mark.parametrize("method", EXACT_METHODS)
def test_the_multiplier_is_the_plants_and_not_the_models(method):
    # On y = limit the cost is (limit - 3)^2 + limit^2/4, whose slope at 2 is -1.
    result = rto.run(one_knob(constraints={"top": "y <= 2"}), method=method)
    assert (result.setpoints["c"], result.constraints["top"].multiplier) == pytest.approx((1, 1), abs=2e-3)


@pytest.mark.parametrize("method", EXACT_METHODS)
def test_a_model_with_the_wrong_sign(method):
    assert rto.run(one_knob(equations={"y": "a - c"}), method=method).setpoints["c"] == pytest.approx(
        1.2, abs=2e-3
    )


@pytest.mark.parametrize("method", EXACT_METHODS)
def test_a_limit_whose_model_has_the_wrong_sign_is_kept(method):
    result = rto.run(one_knob(equations={"y": "a - c"}, constraints={"top": "y <= 2"}), method=method)
    assert (result.status, result.setpoints["c"]) == ("converged", pytest.approx(1, abs=2e-3))
    assert max(move.setpoints["c"] for move in result.moves) < 1.05


@pytest.mark.parametrize("method", EXACT_METHODS)
def test_an_optimum_that_the_model_lacks_is_found(method):
    app = one_knob(objective={"maximize": "y"}, plant={"equations": {"y": "1 - (c - 0.7)^2"}})
    assert rto.run(app, method=method).setpoints["c"] == pytest.approx(0.7, abs=5e-3)


@pytest.mark.parametrize("method", first_quick(*reversed(EXACT_METHODS)))
def test_a_narrow_valley_that_the_model_lacks_is_learned(method):
    # Steepest descent would need about 100 rounds here. A secant method needs about n + 1 once it is near.
    app = one_knob(
        setpoints={"d": {"start": 0, "min": -2, "max": 4}},
        objective={"minimize": "y"},
        plant={"equations": {"y": "1 + (c + d - 3)^2 + 30*(c - 2*d)^2"}},
    )
    result = rto.run(app, method=method, moves=15 * 3)
    assert (result.status, result.true_objective) == ("converged", pytest.approx(1, abs=2e-3))


@pytest.mark.parametrize("method", [*EXACT_METHODS, "two-step"])
def test_an_equality_is_met_on_the_plant(method):
    assert rto.run(one_knob(constraints={"grade": "y == 1"}), method=method).setpoints["c"] == pytest.approx(
        0.5, abs=1e-5
    )


CORNERS = ["10*max(0, y - 3) - c", "abs(y - 3) + 0.1*c^2"]
ON_CORNERS = [
    *itertools.product(["learned-correction"], CORNERS),
    *zip(PROBING_METHODS, itertools.cycle(CORNERS)),
]


@pytest.mark.parametrize(("method", "cost"), quick_if(lambda *case: case in ON_CORNERS[1:3], ON_CORNERS))
@pytest.mark.slow
def test_a_plant_whose_optimum_is_on_a_corner(cost, method):
    result = rto.run(one_knob(objective={"minimize": cost}), method=method, moves=60)
    assert (result.status, result.setpoints["c"]) == ("converged", pytest.approx(1.5, abs=1e-3))


@pytest.mark.parametrize(
    ("setpoint", "target", "optimum"),
    first_quick(
        ({"min": -1e6, "max": 1e6}, 3, 1.2),
        ({"min": -np.inf, "max": np.inf}, 1000, 400),
        ({"min": 0, "max": 5000}, 3000, 1200),
    ),
    ids=["token-bounds", "far-away", "wide"],
)
@pytest.mark.parametrize(("method", "share"), [("auto", 1e-3), ("modifier-adaptation", 0)])
def test_awkward_ranges(setpoint, target, optimum, method, share):
    app = one_knob(setpoints={"c": setpoint}, disturbances={"target": target})
    result = rto.run(app, method=method, moves=40)
    assert (result.status, result.setpoints["c"]) == (
        "converged",
        pytest.approx(optimum, rel=share, abs=0.02),
    )


def test_a_range_so_narrow_that_a_usual_probe_would_be_rounded_away():
    narrow = {"c": {"start": 1000, "min": 1000, "max": 1000.1}}
    result = rto.run(one_knob(setpoints=narrow, objective={"minimize": "(y - 2000.1)^2"}))
    assert result.setpoints["c"] == pytest.approx(1000.05, abs=1e-3)


def test_a_fixed_set_point_is_never_probed():
    result = rto.run(
        one_knob(setpoints={"held": {"start": 1, "min": 1, "max": 1}}, equations={"y": "held*c + a"})
    )
    assert {move.setpoints["held"] for move in result.moves} == {1}
    assert result.setpoints["c"] == pytest.approx(1.2, abs=1e-3)


def observed(steady, at, plant):
    point = steady.settle(steady.start.but(setpoints=np.array(at, dtype=float)))
    return Observation(point=point, outputs=[plant(point.setpoints[0])], std=[0.0])


@pytest.mark.parametrize("start", [-2, -1.9, 0, 3.99, 4])
def test_central_probes_keep_the_bounds_and_are_exact_on_a_parabola(start):
    steady = SteadyAssembly(compiled(one_knob(setpoints={"c": {"max_move": 0.5}})), None).steady
    base = observed(steady, [start], lambda c: c**2)
    probes = plan_probes(steady, base, np.zeros((1, 1)), 0.1, central=True)
    path = [start, *(probe[0] for probe in probes)]
    assert len(probes) == 2 and min(path) >= -2 and max(path) <= 4 and np.abs(np.diff(path)).max() <= 0.5
    gradient = MismatchGradient.measured(
        steady, base, [observed(steady, probe, lambda c: c**2) for probe in probes], 0.1
    )
    assert gradient.plant_jacobian(steady, base.point)[0, 0] == pytest.approx(2 * start)


def test_a_forward_probe_turns_away_from_a_limit():
    steady = SteadyAssembly(compiled(one_knob(constraints={"top": "y <= 2"})), None).steady
    (probe,) = plan_probes(
        steady, observed(steady, [1], lambda c: 2 * c), np.array([[2.0]]), 0.01, central=False
    )
    assert probe[0] < 1  # although the cost falls the other way


def test_a_fixed_filter_blends_old_and_new_gradients():
    steady = SteadyAssembly(compiled(one_knob()), None).steady
    old, new = (
        MismatchGradient.measured(steady, observed(steady, [0], plant), [observed(steady, [0.1], plant)], 0.1)
        for plant in (lambda c: 2 * c, lambda c: 6 * c)
    )
    assert new.filtered(steady, old, 0.25).plant_jacobian(steady, steady.start)[0, 0] == pytest.approx(3)


@pytest.mark.parametrize("name", [*EXACT_METHODS, "two-step"])
def test_a_method_keeps_nothing_outside_its_state(name):
    app, state, at = compiled(one_knob()), {}, [0]
    veteran = SteadyAssembly(app, name)
    for _ in range(5):
        observation = observed(veteran.steady, at, lambda c: 2 * c)
        stored = json.loads(json.dumps(state))
        state, proposal = veteran.method.step(state, observation, Deadline())
        assert SteadyAssembly(app, name).method.step(stored, observation, Deadline())[0] == state
        at = at if proposal.setpoints is None else proposal.setpoints


def test_the_example_of_a_new_method_works():
    text = rto.steady.method.__doc__
    names = vars(rto.steady.method) | {"Table": object}
    exec(textwrap.dedent(text[text.index("    class ") : text.index("`observation.room")]), names)
    steady = SteadyAssembly(compiled(one_knob()), None).steady
    state, proposal = names["Halfway"](steady, None).step({}, observed(steady, [0], abs), Deadline())
    assert (state, proposal.setpoints.tolist()) == ({"calls": 1}, [0.5])
