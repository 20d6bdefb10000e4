"""The Gaussian processes, against the textbook's formulas and against finite differences."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from rto.learning.hyperparameters import PRIOR
from rto.learning.posterior import Evidence, GpData, Posterior

seeds = given(st.integers(0, 10_000))
few = settings(max_examples=15)


def drawn(seed, count=7):
    """One measurement with an input of each kind, and two points that it has not seen."""
    random = np.random.default_rng(seed)
    inputs = random.uniform(-0.5, 0.5, (1, count, 3))
    residuals = np.sin(inputs @ random.normal(size=3))
    noise, zero = np.full((1, count), 1e-4), np.zeros((1, count))
    data = GpData(inputs, np.eye(3)[None], residuals, noise, zero, zero[0], np.zeros(1))
    return data, *random.uniform(-0.5, 0.5, (2, 1, 3))


def kernel(points, one):
    weighted = points * one.relevance
    distances = ((weighted[:, None] - weighted) ** 2).sum(-1)
    nonlinear = one.nonlinear_std**2 * np.exp(-distances / (2 * one.length**2))
    return 1 + one.linear_std**2 * weighted @ weighted.T + nonlinear


def textbook(data, hyperparameters, points):
    """The mean and covariance at the points, of an even mixture of Rasmussen and Williams's (2.23, 2.24)."""
    count, means, covariances = len(points), [], []
    for k in range(hyperparameters.linear_std.shape[1]):
        one = hyperparameters.chosen((0, k))
        full = kernel(np.vstack([points, data.inputs[0]]), one)
        gain = np.linalg.solve(
            full[count:, count:] + np.diag(data.noise[0] + one.extra_noise**2), full[count:, :count]
        )
        means.append(gain.T @ data.residuals[0])
        covariances.append(full[:count, :count] - full[:count, count:] @ gain)
    return np.mean(means, 0), np.mean(covariances, 0) + np.cov(np.transpose(means), bias=True)


def gradient_of(function, at, step=1e-4):
    return np.array([function(at + shift) - function(at - shift) for shift in step * np.eye(3)]) / (2 * step)


@few
@seeds
def test_the_likelihood_is_the_normal_density(seed):
    data = drawn(seed)[0]
    for k in range(0, len(PRIOR.linear_std), 17):
        one = PRIOR.chosen(k)
        covariance = kernel(data.inputs[0], one)
        density = multivariate_normal(cov=covariance + np.diag(data.noise[0] + one.extra_noise**2))
        expected = density.logpdf(data.residuals[0]) + 7 / 2 * np.log(2 * np.pi)
        assert Evidence.of(data).log_likelihoods[0, k] == pytest.approx(expected, rel=1e-6, abs=1e-6)


@few
@seeds
def test_means_and_variances(seed):
    data, start, end = drawn(seed)
    posterior = Posterior(data, Evidence.of(data).resampled())
    mean, covariance = textbook(data, posterior.samples, np.vstack([start, end]))
    assert posterior.expansion(end, 3)[0][0] == pytest.approx(mean[1], abs=1e-7)
    assert posterior.variance(end)[0] == pytest.approx(covariance[1, 1], rel=1e-4)
    assert posterior.variance_of_change(start, end)[0][0] == pytest.approx(
        [1, -1] @ covariance @ [1, -1], rel=1e-4
    )


@few
@seeds
def test_derivatives(seed):
    data, start, end = drawn(seed)
    posterior = Posterior(data, Evidence.of(data).resampled())
    _, gradient, hessian = posterior.expansion(end, 3)
    assert gradient[0] == pytest.approx(
        gradient_of(lambda at: posterior.expansion(at, 3)[0][0], end), abs=1e-5
    )
    assert hessian[0] == pytest.approx(
        gradient_of(lambda at: posterior.expansion(at, 3)[1][0], end), abs=1e-4
    )
    expected = gradient_of(lambda at: posterior.variance_of_change(start, at)[0][0], end)
    assert posterior.variance_of_change(start, end)[1][0] == pytest.approx(expected, abs=1e-5)


@few
@seeds
def test_the_covariance_of_the_gradient(seed):
    data, at, _ = drawn(seed)
    posterior, step = Posterior(data, Evidence.of(data).resampled()), 2e-3
    covariance = textbook(data, posterior.samples, at + step * np.vstack([np.eye(3), -np.eye(3)]))[1]
    differences = np.hstack([np.eye(3), -np.eye(3)]) / (2 * step)
    expected = differences @ covariance @ differences.T
    assert posterior.gradient_covariance(at)[0] == pytest.approx(expected, rel=0.01, abs=1e-5)


def test_a_regressor_is_believed_only_if_it_explains_the_residuals():
    data = drawn(0, count=25)[0]
    regressor = np.random.default_rng(1).normal(size=(1, 25, 1))
    assert Evidence.of(data, regressor).for_regressors(slice(None), (0.1, 0.4))[0].item() < 0
    data.residuals[...] += 0.2 * regressor[..., 0]
    factor, size = Evidence.of(data, regressor).for_regressors(slice(None), (0.1, 0.4))
    assert factor.item() > 5 and size.item() == pytest.approx(0.2, abs=0.02)
