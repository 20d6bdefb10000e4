"""The figures of Biegler (1983), Fikar (2007), and Owens and Jones (1976)."""

import casadi
import numpy as np
import pytest
from book_problems import BOOK, REFINED
from scipy.integrate import solve_ivp
from support import variant

import rto
from rto.solve import condensed

CASES = BOOK | {f"{name}-refined": case for name, case in REFINED.items()}
# Each of these is a variant of a quicker case.
QUICK = list(CASES)[::4]  # neighbours are variants of one problem


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, id=name, marks=[] if name in QUICK else [pytest.mark.slow])
        for name, case in CASES.items()
        if not case.is_benchmark_only
    ],
)
def test_the_books_problems(case):
    result = case.solved()
    assert case.status in (None, result.status), result.message
    assert case.read(result) == pytest.approx(case.expected, rel=case.tolerance)


def one_element(points, start=1, **optimizer):
    return variant(
        "batch-reactor",
        setpoints={"u": {"profile": "collocated", "start": start}},
        horizon={"intervals": 1},
        optimizer={"scheme": "legendre", "points": points, "elements": 1, **optimizer},
    )


# Biegler prints 0.59308 for three points, which an independent solve does not give either.
@pytest.mark.parametrize(
    ("points", "optimum"), [(1, 0.66667), (2, 0.59438), (3, 0.58206), (4, 0.57858), (5, 0.57661)]
)
@pytest.mark.parametrize(("solver", "start"), [("sqp", 1), ("sqp", 5), ("interior-point", 1)])
def test_bieglers_table_1(points, optimum, solver, start):
    result = rto.optimize(one_element(points, start, solver=solver))
    assert result.predicted_objective == pytest.approx(optimum, abs=6e-6)
    # Each claims more than the reactor can give, and the simulation says so.
    assert result.objective < 0.573546 < result.predicted_objective
    assert result.status in ("inaccurate", "outside-limits")


def test_bieglers_table_2():
    result = rto.optimize(one_element(5))
    controls = np.interp([0.0469, 0.2308, 0.5, 0.7692, 0.9531], result.time, result.setpoints["u"])
    assert controls == pytest.approx([0.76074, 0.84027, 1.16616, 1.66126, 5], rel=0.01)
    assert (result.worst_limit, result.worst_time) == ("u.max", 1)


@pytest.mark.parametrize(("intervals", "optimum"), [(50, 0.5735005), (500, 0.5735446)])
def test_bieglers_reactor_on_finite_elements(intervals, optimum):
    result = rto.optimize(variant("batch-reactor", horizon={"intervals": intervals}))
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum, abs=6e-8))


def test_bieglers_other_two_methods():
    assert rto.optimize("batch-reactor-feedback").objective == pytest.approx(0.56910, abs=6e-6)
    # His control vector iteration stopped at 0.57349, a little short of the optimum.
    assert 0.57349 < rto.optimize("batch-reactor", method="control-iteration").objective < 0.5735451


@pytest.mark.parametrize("way", ["adjoint", "sensitivity", "differences"])
def test_the_gradient_of_example_3_4_1(way, monkeypatch):
    """u is 0.3 and then 0.15. The first guess is level, so two set points stand in for its two values."""
    seen, build = [], condensed.large_nlp
    monkeypatch.setattr(condensed, "large_nlp", lambda *given: seen.append(given[1]) or build(*given))
    application = variant(
        "series-batch",
        setpoints={"u": {"law": "if_else(t < 4, u1, u2)", "min": None}}
        | {name: {"start": value, "profile": "invariant"} for name, value in (("u1", 0.3), ("u2", 0.15))},
        optimizer={"method": "single-shooting", "gradient": way, "elements": 2},
    )
    nlp = rto.Planner(application)._planning._method._multistart.first
    kept = nlp._initial_point()[nlp.solver._partition.kept]
    nlp.solver._point = nlp._initial_point()
    jacobian = seen[0](kept, casadi.DM(0, 1))[1].full()
    columns = np.searchsorted(nlp.solver._partition.kept, nlp.scaled.positions(nlp.decisions.invariants))
    # Row 1 is final(x2) less the variable that stands for it.
    gradient = jacobian[1, columns] * nlp.sizes.terms[0] / nlp.sizes.invariants
    assert gradient == pytest.approx([-0.6187384, -0.3482228], rel=1e-5)


def test_the_wastewater_model_keeps_its_inert_matter():
    """SI reacts with nothing, so one line of SciPy gives it."""
    result = rto.optimize("wastewater-model")

    def rate(t, SI):
        swing = np.sin(2 * np.pi * (t - 1 / 3))
        return 3050 * (1 + 0.3 * swing) / 2050 * (0.05 * 343 * (1 + 0.2 * swing) - SI)

    inert = solve_ivp(rate, (0, 1), [17.98], rtol=1e-10).y[0, -1]
    assert (result.status, result.states["SI"][-1]) == ("feasible", pytest.approx(inert, rel=1e-6))


def test_owens_and_jones_example_1():
    result = rto.optimize("owens-jones-1")
    middles = np.arange(0.005, 1, 0.01)
    assert (result.status, result.iterations) == ("feasible", 1)
    assert np.interp(middles, result.time, result.setpoints["u"]) == pytest.approx(6 * middles - 2, abs=4e-4)


def progress(result, key):
    return [step[key] for step in result.progress]


def test_owens_and_jones_table_1():
    result = rto.optimize("owens-jones-2")
    distances = [0.351, 0.102, 0.0263, 0.00534, 9.72e-4, 1.60e-4, 2.82e-5, 2.19e-6]
    assert result.status == "feasible"
    assert progress(result, "distance")[:8] == pytest.approx(distances, rel=4e-3)
    assert progress(result, "factor")[:8] == pytest.approx(
        [3.68, 3.43, 2.62, 2.67, 2.48, 2.48, 2.41, 2.3], abs=6e-3
    )
    plain = progress(rto.optimize(variant("owens-jones-2", optimizer={"extrapolate": False})), "distance")
    assert 40 < np.argmax(np.array(plain) < distances[-1]) < 60


def test_the_xenon_oscillation():
    """Tables 2 and 3, whose distances are in units of 1e12."""
    result = rto.optimize("xenon")
    assert result.status == "feasible" and result.iterations <= 4
    assert max(map(abs, result.setpoints["u2"])) <= 0.4
    assert progress(result, "distance")[:2] == pytest.approx([0.504, 0.1008], rel=0.01)
    assert progress(result, "factor")[:2] == pytest.approx([34.6, 59.6], rel=0.01)
    plain = rto.optimize(variant("xenon", optimizer={"extrapolate": False, "max_iterations": 50}))
    assert plain.status == "not-converged"
    assert progress(plain, "distance")[49] == pytest.approx(0.169, rel=0.01)
    untrimmed = {name: {"expression": f"{name} == 0", "sampled": True} for name in ("u6", "u7")}
    alone = rto.optimize(
        variant("xenon", setpoints={"u2": {"min": None, "max": None}}, constraints=untrimmed)
    )
    assert max(map(abs, alone.setpoints["u2"])) == pytest.approx(5.39, rel=0.015)
