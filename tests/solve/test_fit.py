"""Every solver of a fit, against closed forms and each other."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

import rto
from rto.errors import SolveError
from rto.estimation.parameters import ParameterEstimator
from rto.model.application import compiled
from rto.solve.deadline import Deadline
from rto.solve.fit import (
    FitProblem,
    GaussNewton,
    Prior,
    TrustRegionReflective,
    active_set_step,
    projected_step,
)
from rto.solve.steady_model import SteadyModel

each_solver = pytest.mark.parametrize(
    "solver",
    [
        GaussNewton(
            active_set_step,
            200,
            0.5 ** np.arange(30),
            lambda step, _: np.abs(step).max() < 1e-7,
            Deadline(1e6),
        ),
        TrustRegionReflective(1e-14),
    ],
    ids=["gauss-newton", "trust-region"],
)


@each_solver
@settings(max_examples=40)
@given(st.integers(0, 2**32 - 1))
def test_a_linear_fit_is_bounded_ridge_regression(solver, seed):
    random = np.random.default_rng(seed)
    matrix, readings = random.normal(size=(6, 3)), random.normal(size=6)
    prior = Prior(
        random.uniform(-0.3, 0.3, 3), random.uniform(0.2, 2, 3), -0.4 * np.ones(3), np.ones(3), np.ones(3)
    )
    result = solver(FitProblem(lambda x: matrix @ x - readings, lambda x: matrix, prior), prior.mean)
    rows = np.vstack([matrix, np.diag(1 / prior.std)])
    exact = lsq_linear(
        rows, np.append(readings, prior.mean / prior.std), (prior.lower, prior.upper), "bvls"
    ).x
    assert result.values == pytest.approx(exact, abs=1e-5)
    assert result.covariance_root @ result.covariance_root.T == pytest.approx(np.linalg.inv(rows.T @ rows))


def test_without_bounds_one_projected_step_is_the_weighted_fit():
    random = np.random.default_rng(0)
    matrix, readings, weights = random.normal(size=(6, 3)), random.normal(size=6), random.uniform(1, 9, 6)
    prior = Prior(*np.array([0.1, 0.5, -np.inf, np.inf, 1.0])[:, None].repeat(3, axis=1))
    problem, start = FitProblem(lambda x: matrix @ x - readings, lambda x: matrix, prior, weights), np.ones(3)
    rows = np.vstack([weights[:, None] * matrix, np.diag(1 / prior.std)])
    exact = np.linalg.lstsq(rows, np.append(weights * readings, prior.mean / prior.std))[0]
    for step in (projected_step, active_set_step):
        assert start + step(problem, start) == pytest.approx(exact)
    assert TrustRegionReflective(1e-14)(problem, start).values == pytest.approx(exact)


@each_solver
def test_a_step_to_where_the_model_has_no_value_is_shortened(solver):
    def residuals(values):
        if values[0] <= 0:
            raise SolveError("no logarithm")
        return 1e3 * (np.log(values) + 4)

    prior = Prior(*np.array([[1.0], [100.0], [-np.inf], [np.inf], [5.0]]))
    result = solver(FitProblem(residuals, lambda values: 1e3 / values[None], prior), prior.mean)
    assert result.values[0] == pytest.approx(np.exp(-4), rel=1e-3)


@each_solver
def test_the_steady_fit_by_ipopt_solves_the_same_problem(solver):
    application = rto.Application(
        setpoints={"q": {"start": 1, "min": 0.5, "max": 3}},
        parameters={"k": {"value": 1, "min": 0.1, "max": 9, "estimate": True, "prior_std": 0.5}},
        states={"c": {"start": 0.5, "rate": "q*(1 - c) - k*c^2"}},
        equations={"made": "q*(1 - c)"},
        measurements={"c": {}, "made": {}},
        objective={"maximize": "made"},
    )
    steady = SteadyModel(compiled(application).model)
    estimator, given = (
        ParameterEstimator(steady),
        (steady.start, np.array([0.45, 0.5]), np.array([0.02, 0.05])),
    )
    fitted = estimator.fit(*given, Deadline()).parameters
    assert fitted[0] > 1.5
    assert solver(estimator.problem(*given), steady.start.parameters).values == pytest.approx(
        fitted, rel=1e-4
    )
