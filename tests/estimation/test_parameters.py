"""The fit of parameters, its covariance, and the moves that rest on it."""

import math

import numpy as np
import pytest
from scipy.optimize import lsq_linear
from support import one_knob, recorded, said

import rto
from rto.estimation.parameters import ParameterEstimator
from rto.model.application import compiled
from rto.solve.deadline import Deadline
from rto.solve.steady_model import SteadyModel

GAINS = np.array([[1, 2], [1, -1], [3, 0.5], [0, 1]])
LINES = {f"y{i}": f"c*({row[0]}*a + {row[1]}*b)" for i, row in enumerate(GAINS)}


def model(parameters, equations):
    return rto.Application(
        setpoints={"c": 1},
        parameters={name: entry | {"estimate": True} for name, entry in parameters.items()},
        equations=equations,
        measurements={name: {} for name in equations},
        objective={"minimize": "(c - 1)^2"},
    )


def fit(parameters, equations, measured, std):
    steady = SteadyModel(compiled(model(parameters, equations)).model)
    estimator, measured, std = ParameterEstimator(steady), np.array(measured), np.array(std)
    return estimator.uncertainty(estimator.fit(steady.start, measured, std, Deadline()), measured, std)


def each(found, field):
    return [getattr(estimate, field) for estimate in found.estimates.values()]


def fitted(*problem):
    return each(fit(*problem), "value")


@pytest.mark.parametrize("seed", range(10))
def test_the_fit_is_bounded_weighted_least_squares(seed):
    random = np.random.default_rng(seed)
    gains, measured, std = (
        random.normal(size=(4, 2)),
        2 * random.normal(size=4),
        random.uniform(1e-4, 1e-3, 4),
    )
    equations = {f"y{i}": f"c*({row[0]}*a + {row[1]}*b)" for i, row in enumerate(gains)}
    bounded = {"value": 0.5, "min": -1, "max": 1}
    expected = lsq_linear(gains / std[:, None], measured / std, bounds=(-1, 1), method="bvls").x
    assert fitted({"a": bounded, "b": bounded}, equations, measured, std) == pytest.approx(expected, abs=1e-5)


def test_a_nonlinear_parameter_of_any_size_is_recovered():
    found = fitted({"k": {"value": 1e6}}, {"y": "c*exp(-k/1e6)"}, [math.exp(-2.5)], [0.0])
    assert found == pytest.approx([2.5e6])


def test_what_the_data_cannot_determine_stays_put():
    first, second = fitted({"a": {"value": 1}, "b": {"value": 1}}, {"y": "c*(a + b)"}, [3.0], [0.0])
    assert (first, second) == pytest.approx((1.5, 1.5), abs=1e-5)


def test_priors_give_the_normal_posterior():
    prior, prior_std, std = np.array([1, 2]), np.array([0.05, 0.2]), np.array([0.1, 0.2, 0.3, 0.1])
    measured, weighted = GAINS @ [1.1, 2.2], GAINS.T / std**2
    covariance = np.linalg.inv(weighted @ GAINS + np.diag(prior_std**-2))
    deviations = np.sqrt(np.diag(covariance))
    priors = {
        name: {"value": prior[i].item(), "prior_std": prior_std[i].item()} for i, name in enumerate("ab")
    }
    found = fit(priors, LINES, measured, std)
    assert each(found, "value") == pytest.approx(covariance @ (weighted @ measured + prior / prior_std**2))
    assert each(found, "std") == pytest.approx(deviations)
    assert found.correlations == pytest.approx({("a", "b"): covariance[0, 1] / deviations.prod()})
    # Noise moves the estimate by less than that, since the prior does not move with it.
    assert found.scatter @ found.scatter.T == pytest.approx(covariance @ weighted @ GAINS @ covariance)


def test_a_prior_is_not_worn_away_by_repeated_fits():
    # Equal weights on the prior's 0 and the plant's 1. The accuracy outweighs any noise.
    application = one_knob(
        parameters={"a": {"prior_std": 0.1}},
        measurements={"y": {"accuracy": 0.1}},
        plant={"equations": {"y": "c + 1"}},
    )
    _, journal = recorded(application, method="two-step", until="30min")
    assert len(journal["estimates"]) > 5 and journal["estimates"].value.to_numpy() == pytest.approx(0.5)


@pytest.mark.parametrize("misfit", [0, 0.1])
def test_without_priors_the_covariance_is_that_of_regression(misfit):
    std, measured = 1e-3, GAINS @ [1.1, 2.2] + misfit * np.array([1, -1, 0, 1])
    values, (squares,), *_ = np.linalg.lstsq(GAINS, measured)
    variance = squares / (4 - 2) if misfit else std**2
    found = fit({"a": {"value": 10}, "b": {"value": 10}}, LINES, measured, [std] * 4)
    assert each(found, "value") == pytest.approx(values)
    assert each(found, "std") == pytest.approx(
        np.sqrt(variance * np.diag(np.linalg.inv(GAINS.T @ GAINS))), rel=1e-3
    )


def test_each_estimate_has_its_status():
    parameters = {name: {"value": 1} for name in "abd"} | {"e": {"value": 1, "min": 0, "max": 2}}
    found = fit(parameters, {"y1": "c*(a + b)", "y2": "c*d", "y3": "c*e"}, [3.0] * 3, [0.01] * 3)
    assert each(found, "status") == ["undetermined", "undetermined", "determined", "at-bound"]
    assert found.correlations == pytest.approx({("a", "b"): -1}, abs=1e-3)


@pytest.mark.parametrize(("prior_std", "named"), [(None, "a and b"), (10, "b"), (0.3, None), (0.01, None)])
def test_undetermined_parameters_are_warned_of_until_the_remedy_is_taken(prior_std, named):
    prior = {"prior_std": prior_std} if prior_std else {}
    application = model({"a": {"value": 1} | prior, "b": {"value": 1}}, {"y": "c*(a + b)"})
    result, journal = recorded(application, method="two-step")
    warnings, alarms = " ".join(result.warnings), said(journal, "estimate")
    assert result.warnings == rto.check(application).warnings
    if named:
        assert f"cannot determine {named}." in warnings and f"cannot determine {named}." in alarms
    else:
        assert (warnings, alarms) == ("", "")


def moves_at_once(deviations, **tables):
    """Whether two-step leaves the model's optimum when the average is that many of its deviations off."""
    offset = deviations * 0.2 / math.sqrt(20)
    application = one_knob(
        setpoints={"c": {"start": 3}},
        measurements={"y": {"noise": 0.2}},
        objective={"minimize": "(y - target)^2"},
        plant={"equations": {"y": f"c + {offset}"}, "measurements": {"y": {"noise": 0}}},
        **tables,
    )
    result, journal = recorded(application, method="two-step", until="5min")
    assert len(journal["cycles"]) == 1
    return result.setpoint_changes == 1


@pytest.mark.parametrize("deviations", [-2.1, -1.8, 1.8, 2.1])
def test_two_step_moves_only_on_evidence_at_95_percent(deviations):
    assert moves_at_once(deviations) == (abs(deviations) > 1.96)


def test_a_violated_limit_needs_no_significant_gain():
    assert moves_at_once(0.5, constraints={"top": "c <= 2.999"})


def test_two_step_leaves_a_settled_noisy_plant_alone():
    application = one_knob(measurements={"y": {"noise": 0.2}}, plant={"equations": {"y": "c + 1"}})
    result, journal = recorded(application, method="two-step", until="2h")
    assert result.setpoints["c"] == pytest.approx(1, abs=0.1)  # (target - offset)/2
    assert len(journal["cycles"]) > 30 and result.setpoint_changes <= 3
    assert "lost in the noise" in " ".join(journal["cycles"].reason)
