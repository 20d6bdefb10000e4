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


def drawn(seed, visits=7):
    """One measurement with an input of each kind, and two points that it has not seen."""
    random = np.random.default_rng(seed)
    inputs = random.uniform(-0.5, 0.5, (1, visits, 3))
    errors = np.sin(inputs @ random.normal(size=3))
    noise, zero = np.full((1, visits), 1e-4), np.zeros((1, visits))
    sample = GpData(inputs, np.eye(3)[None], errors, noise, zero, zero[0], np.zeros(1))
    return sample, *random.uniform(-0.5, 0.5, (2, 1, 3))


def kernel(points, slope, bend, length, relevance):
    weighted = points * relevance
    distances = ((weighted[:, None] - weighted) ** 2).sum(-1)
    return 1 + slope**2 * weighted @ weighted.T + bend**2 * np.exp(-distances / (2 * length**2))


def textbook(sample, hypotheses, points):
    """The mean and covariance at the points, of an even mixture of Rasmussen and Williams's (2.23, 2.24)."""
    count, means, covariances = len(points), [], []
    for k in range(hypotheses.slope.shape[1]):
        one = hypotheses.chosen((0, k))
        full = kernel(np.vstack([points, sample.inputs[0]]), one.slope, one.bend, one.length, one.relevance)
        gain = np.linalg.solve(
            full[count:, count:] + np.diag(sample.noise[0] + one.scatter**2), full[count:, :count]
        )
        means.append(gain.T @ sample.errors[0])
        covariances.append(full[:count, :count] - full[:count, count:] @ gain)
    return np.mean(means, 0), np.mean(covariances, 0) + np.cov(np.transpose(means), bias=True)


def slopes_of(function, at, step=1e-4):
    return np.array([function(at + shift) - function(at - shift) for shift in step * np.eye(3)]) / (2 * step)


@few
@seeds
def test_the_likelihood_is_the_normal_density(seed):
    sample = drawn(seed)[0]
    for k in range(0, len(PRIOR.slope), 17):
        one = PRIOR.chosen(k)
        covariance = kernel(sample.inputs[0], one.slope, one.bend, one.length, one.relevance)
        density = multivariate_normal(cov=covariance + np.diag(sample.noise[0] + one.scatter**2))
        expected = density.logpdf(sample.errors[0]) + 7 / 2 * np.log(2 * np.pi)
        assert Evidence.of(sample).log_likelihoods[0, k] == pytest.approx(expected, rel=1e-6, abs=1e-6)


@few
@seeds
def test_means_and_variances(seed):
    sample, start, end = drawn(seed)
    posterior = Posterior(sample, Evidence.of(sample).likely())
    mean, covariance = textbook(sample, posterior.hypotheses, np.vstack([start, end]))
    assert posterior.expansion(end, 3)[0][0] == pytest.approx(mean[1], abs=1e-7)
    assert posterior.variance(end)[0] == pytest.approx(covariance[1, 1], rel=1e-4)
    assert posterior.variance_of_change(start, end)[0][0] == pytest.approx(
        [1, -1] @ covariance @ [1, -1], rel=1e-4
    )


@few
@seeds
def test_derivatives(seed):
    sample, start, end = drawn(seed)
    posterior = Posterior(sample, Evidence.of(sample).likely())
    _, slopes, bends = posterior.expansion(end, 3)
    assert slopes[0] == pytest.approx(slopes_of(lambda at: posterior.expansion(at, 3)[0][0], end), abs=1e-5)
    assert bends[0] == pytest.approx(slopes_of(lambda at: posterior.expansion(at, 3)[1][0], end), abs=1e-4)
    expected = slopes_of(lambda at: posterior.variance_of_change(start, at)[0][0], end)
    assert posterior.variance_of_change(start, end)[1][0] == pytest.approx(expected, abs=1e-5)


@few
@seeds
def test_the_covariance_of_the_slopes(seed):
    sample, at, _ = drawn(seed)
    posterior, step = Posterior(sample, Evidence.of(sample).likely()), 2e-3
    covariance = textbook(sample, posterior.hypotheses, at + step * np.vstack([np.eye(3), -np.eye(3)]))[1]
    differences = np.hstack([np.eye(3), -np.eye(3)]) / (2 * step)
    expected = differences @ covariance @ differences.T
    assert posterior.slope_covariance(at)[0] == pytest.approx(expected, rel=0.01, abs=1e-5)


def test_a_regressor_is_believed_only_if_it_explains_the_errors():
    sample = drawn(0, visits=25)[0]
    regressor = np.random.default_rng(1).normal(size=(1, 25, 1))
    assert Evidence.of(sample, regressor).for_regressors(slice(None), (0.1, 0.4))[0].item() < 0
    sample.errors[...] += 0.2 * regressor[..., 0]
    factor, size = Evidence.of(sample, regressor).for_regressors(slice(None), (0.1, 0.4))
    assert factor.item() > 5 and size.item() == pytest.approx(0.2, abs=0.02)
