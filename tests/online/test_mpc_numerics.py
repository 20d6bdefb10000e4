"""The solver of plans in the loop and the estimator's smoother, against independent answers."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from support import variant

import rto
from rto.estimation.smoother import NodeJacobian, Smoother
from rto.model.application import compiled
from rto.model.augmented_model import AugmentedModel
from rto.model.scaling import SetpointSpace, magnitudes
from rto.online.mpc.grid import HorizonGrid
from rto.online.mpc.interface import MpcInput
from rto.online.mpc.solver import MpcSolver
from rto.solve import motion
from rto.solve.deadline import Deadline
from rto.solve.soft_qp import LinearConstraints, soft_qp

SEEDS = st.integers(0, 2**32 - 1)


def first_plan(example, **changes):
    application = compiled(variant(example, **changes))
    augmented, horizon_grid = (
        AugmentedModel(application.model),
        HorizonGrid(application.problem, application.unit_seconds),
    )
    start, space = application.model.start_unknowns(), SetpointSpace.of(application.model.setpoints)
    criteria, inputs = augmented.criteria(application.dynamic), augmented.start_inputs
    mpc_input = MpcInput(
        *(0.0, start, inputs, inputs[augmented.setpoints], lambda times: np.zeros((len(times), 0))),
        *(np.zeros(len(criteria.limits)), space, lambda lengths: np.tile(space.max_move, (len(lengths), 1))),
    )
    grid = horizon_grid.grid(0, 0.0, 1e-6, {})
    problem = mpc_input.problem(grid, mpc_input.setpoints, horizon_grid.total.start)
    return MpcSolver(augmented, criteria, magnitudes(start), horizon_grid.has_free_lengths), problem


@pytest.mark.parametrize(
    ("example", "horizon", "published"),
    [
        ("batch-reactor", {"intervals": 50}, -0.5735005),
        ("cstr", {"intervals": 11}, -21.757523),
        ("interior-point", {"intervals": 10}, 0.9358788),
        ("car-min-time", {"intervals": 2, "interval_length": None}, 6.0),
    ],
)
def test_a_plan_in_the_loop_is_the_published_optimum(example, horizon, published):
    solver, problem = first_plan(example, horizon=horizon)
    planned = solver.solve(problem, Deadline(), 1e-8)
    assert planned.rollout.cost == pytest.approx(published, rel=3e-6)
    assert planned.by_limit()[0].max(initial=0.0) < 1e-6


@pytest.mark.parametrize(
    ("example", "changes"),
    [
        ("batch-reactor", {"horizon": {"intervals": 8}}),
        ("batch-reactor", {"horizon": {"intervals": 6}, "constraints": {"effort": "integral(u^2) <= 2"}}),
        (
            "batch-reactor",
            {
                "horizon": {"intervals": 6},
                "constraints": {"left": {"expression": "y1 >= 0.3", "sampled": True}},
            },
        ),
        (
            "batch-reactor",
            {
                "horizon": {"time_unit": "h", "length": {"start": 1, "min": 0.5, "max": 3}, "intervals": 4},
                "objective": {"maximize": "final(y2) - 0.1*final(t)"},
            },
        ),
        ("cstr", {"horizon": {"intervals": 5}}),
    ],
)
def test_the_mpcs_solver_and_collocation_agree(example, changes):
    solver, problem = first_plan(example, **changes)
    planned = solver.solve(problem, Deadline(), 1e-9)
    offline = rto.optimize(variant(example, **changes), method="collocation")
    assert offline.status == "optimal"
    assert solver.criteria.sense * planned.rollout.cost == pytest.approx(offline.objective, rel=2e-5)
    assert planned.by_limit()[0].max(initial=0.0) < 1e-6


@pytest.mark.parametrize("most_dense", [0, 30])
def test_slopes_and_curvature_are_those_of_the_simulation(monkeypatch, most_dense):
    """With algebraics, a path limit, the time in a rate and a free length, by both kinds of algebra."""
    monkeypatch.setattr(motion, "_MOST_DENSE", most_dense)
    monkeypatch.setattr(motion.Motion.__init__, "__defaults__", (1e-11,))
    solver, problem = first_plan(
        "batch-reactor",
        algebraics={"z": {"start": 1, "residual": "z^3 + z - y1 - u"}},
        states={"y2": {"rate": "z*y1*(1 + t/4)"}},
        horizon={"length": {"start": 1, "min": 0.5, "max": 2}, "intervals": 3},
        constraints={"some": "y1*z >= 0.1", "total": "integral(u^2) <= final(y1)"},
        objective={"maximize": "final(y2)^2/final(t)"},
    )
    problem = replace(problem, guess=np.array([[0.5], [1.5], [1.0]]), step_curvature=np.array([0.1]))
    trial = solver.simulate(problem)
    weights = np.random.default_rng(0).uniform(size=len(trial.excesses))

    def differences(of):
        steps = 1e-4 * np.eye(len(trial.decisions))
        pairs = ([of(trial.moved(trial.decisions + sign * step)) for sign in (1, -1)] for step in steps)
        return np.array([(ahead - behind) / 2e-4 for ahead, behind in pairs])

    def lagrangian_gradient(other):
        return other.first_derivatives()[0] + weights @ other.first_derivatives()[1]

    assert trial.first_derivatives()[0] == pytest.approx(differences(lambda other: other.cost), abs=1e-5)
    assert trial.first_derivatives()[1] == pytest.approx(
        differences(lambda other: other.excesses).T, abs=1e-3
    )
    assert trial.hessian(weights) == pytest.approx(differences(lagrangian_gradient), rel=1e-3, abs=1e-2)


@settings(max_examples=40)
@given(SEEDS)
def test_no_point_beats_the_step_of_a_soft_programme(seed):
    random = np.random.default_rng(seed)
    size, rows = random.integers(1, 6), random.integers(0, 25)
    root, gradient = random.normal(size=(size, size)), random.normal(size=size)
    hessian, slopes = root @ root.T + 0.1 * np.eye(size), random.normal(size=(rows, size))
    excesses, prices = random.normal(-0.3, 0.5, rows), random.choice([0.1, 3.0], rows)
    region = LinearConstraints(
        -np.ones(size), np.ones(size), np.ones((1, size)), np.array([-0.5]), np.array([0.5])
    )

    def cost(step, slacks):
        return gradient @ step + step @ hessian @ step / 2 + prices @ slacks

    def room(both):
        step, slacks = np.split(both, [size])
        return np.r_[slacks - excesses - slopes @ step, 0.5 - step.sum(), 0.5 + step.sum()]

    best = minimize(
        lambda both: cost(*np.split(both, [size])),
        np.r_[np.zeros(size), np.maximum(excesses, 0)],
        bounds=[(-1, 1)] * size + [(0, None)] * rows,
        constraints={"type": "ineq", "fun": room},
    )
    step = soft_qp(hessian, gradient, slopes, excesses, prices, region).step
    assert np.abs(step).max() <= 1 and abs(step.sum()) <= 0.5 + 1e-8
    assert cost(step, np.maximum(excesses + slopes @ step, 0)) <= best.fun + 2e-3


@settings(max_examples=30)
@given(SEEDS)
def test_the_smoothers_path_is_the_bounded_least_squares(seed):
    random, size, nodes = np.random.default_rng(seed), 2, 4
    steps, defects = random.normal(0, 0.6, (nodes - 1, size, size)), random.normal(0, 0.2, (nodes - 1, size))
    first, noises = random.normal(size=size), random.uniform(0.05, 0.5, (nodes, size))
    rows = NodeJacobian(random.integers(nodes, size=5), random.normal(size=(5, size)))
    values, lower = random.normal(0, 0.5, 5), np.full((nodes, size), -0.1)

    def misfit(flat):
        path = flat.reshape(nodes, size)
        jumps = path[1:] - np.einsum("kij,kj->ki", steps, path[:-1]) - defects
        residuals = np.sum(rows.jacobian * path[rows.nodes], axis=1) - values
        return (
            np.sum((path[0] - first) ** 2 / (1 + noises[0]))
            + np.sum(jumps**2 / noises[1:])
            + residuals @ residuals
        )

    smoother = Smoother(first, np.eye(size), steps, defects, noises)
    smoother.read(rows, values, np.ones(5))
    best = minimize(misfit, np.zeros(nodes * size), bounds=[(-0.1, None)] * nodes * size, tol=1e-13).x
    assert smoother.path(lower, lower + np.inf, np.ones(size)).ravel() == pytest.approx(best, abs=1e-4)
