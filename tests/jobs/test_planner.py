"""Solving again, what goes wrong, and what the user is told."""

import csv
import json
import math
import re
from pathlib import Path

import pytest
from support import DIRECT_METHODS, command, command_json, save, variant
from tiers import first_quick

import rto
from rto.solve import nlp

COARSE = {"horizon": {"intervals": 10}}


@pytest.mark.parametrize("method", first_quick(*DIRECT_METHODS))
def test_a_second_solve_builds_nothing_and_finds_what_a_first_would(method, monkeypatch):
    changes = {"parameters": {"waste": 0.6}, "states": {"y1": {"start": 0.9}}}
    expected = rto.optimize(variant("batch-reactor", **COARSE, **changes)).objective
    planner = rto.Planner(variant("batch-reactor", **COARSE, optimizer={"tolerance": 1e-4}), method=method)
    first = planner.solve()
    monkeypatch.setattr("rto.dynamic.direct.builder.Separable", None)
    again = planner.solve(parameters={"waste": 0.6}, states={"y1": 0.9})
    assert (again.status, again.objective) == ("optimal", pytest.approx(expected, rel=1e-6))
    assert again.iterations < first.iterations and again.parameters == {"waste": 0.6}
    assert planner.solve().objective == pytest.approx(first.objective, rel=1e-7)


def test_newton_follows_a_limit_that_comes_and_goes(monkeypatch):
    def application(floor):
        return variant(
            "lq-free", **COARSE, parameters={"floor": floor}, constraints={"low": "final(x) >= floor"}
        )

    expected = {floor: rto.optimize(application(floor)).objective for floor in (0.5, 0.8)}
    planner = rto.Planner(application(0.5))
    planner.solve()
    monkeypatch.setattr(nlp.Nlp, "solve", None)
    for floor, status in ((0.8, "active"), (0.5, "inactive")):
        result = planner.solve(parameters={"floor": floor})
        assert (result.objective, result.constraints["low"].status) == (
            pytest.approx(expected[floor]),
            status,
        )


def test_newton_does_not_take_a_maximum_for_the_optimum():
    changes = {"parameters": {"sign": 1}, "objective": {"minimize": "sign*integral((u - 0.2*sign)^2)"}}
    planner = rto.Planner(variant("interior-point", **COARSE, constraints=None, **changes))
    assert planner.solve().objective == pytest.approx(0, abs=1e-9)
    assert planner.solve(parameters={"sign": -1}).objective < -0.639


def test_a_start_of_quite_another_size_is_scaled_afresh():
    planner = rto.Planner(variant("lq-free", **COARSE))
    usual = planner.solve().objective
    for size in (1e6, 1e-6):
        assert planner.solve(states={"x": size}).objective / size**2 == pytest.approx(usual)


def test_a_planner_recovers_from_an_impossible_request():
    planner = rto.Planner(variant("interior-point", **COARSE))
    first = planner.solve()
    assert planner.solve(states={"x": 5}).status == "infeasible"
    assert planner.solve().objective == pytest.approx(first.objective)
    bounded = rto.Planner(variant("lq-free", **COARSE, states={"x": {"max": 1}}))
    assert [bounded.solve(states={"x": x}).conflict for x in (1, 1.01, 0.9)] == [[], ["x.max"], []]
    for wrong in (
        {"parameters": {"x": 1}},
        {"states": {"X": 1}},
        {"states": {"x": math.nan}},
        {"states": {"x": "1"}},
    ):
        with pytest.raises(rto.InputError, match=next(iter(wrong))):
            planner.solve(**wrong)


@pytest.mark.parametrize(
    ("example", "changes", "conflict"),
    first_quick(
        ("interior-point", {"constraints": {"end": "final(x) == 0"}}, {"middle", "end", "u.min"}),
        (
            "car-min-time",
            {"horizon": {"length": {"start": 3, "max": 5}}},
            {"arrive", "stop", "u.min", "u.max", "horizon.length.max"},
        ),
        ("lq-free", {"constraints": {"low": "x <= 0.5"}}, {"low"}),
        ("lq-free", {"states": {"x": {"max": 2, "rate": "u^2 + if_else(t > 0.5, 9, 0)"}}}, {"x.max"}),
        (
            "lq-free",
            {"setpoints": {"u": {"max_rate": 0.1}}, "stages": {"a": {}, "b": {"hold": {"u": 1}}}},
            {"u.max_rate", "u's hold"},
        ),
        (
            "lq-free",
            {"states": {"x": {"min": 0.5}}, "constraints": {"end": "final(x) <= 0"}},
            {"x.min", "end"},
        ),
    ),
)
def test_the_limits_that_conflict_are_named(example, changes, conflict):
    result = rto.optimize(variant(example, **changes))
    assert (result.status, set(result.conflict)) == ("infeasible", conflict)
    assert all(name in result.message for name in conflict)


@pytest.mark.parametrize(
    ("changes", "status", "words"),
    first_quick(
        ({"objective": {"minimize": "final(x)"}}, "unbounded", "as u runs off"),
        (
            {"objective": {"maximize": "final(t)"}, "horizon": {"length": {"start": 1}}},
            "unbounded",
            "as horizon.length runs off",
        ),
        (
            {"objective": {"maximize": "integral(u^2 + x)"}, "optimizer": {"method": "control-iteration"}},
            "unbounded",
            "as u runs off",
        ),
        (
            {"setpoints": {"u": {"min": -1, "max": 1}}, "states": {"x": {"rate": "9*x^2 + u"}}},
            "failed",
            "runs away",
        ),
        (
            {"states": {"x": {"rate": "u + log(x - 2)"}}},
            "failed",
            'states.x.rate: "u + log(x - 2)" is not a finite',
        ),
        ({"setpoints": None, "objective": None, "states": {"x": {"rate": "9*x^2"}}}, "failed", "runs away"),
        (
            {"setpoints": None, "objective": None, "states": {"x": {"rate": "if_else(x > 0.5, -1, 1)"}}},
            "failed",
            "the if_else on x changes over without end near time 0.5",
        ),
        (
            {"horizon": {"length": math.inf}, "states": {"y": {"start": 1, "rate": "y"}}},
            "failed",
            "within reach of a set point",
        ),
    ),
)
def test_a_failure_is_explained(changes, status, words):
    result = rto.optimize(variant("lq-free", **changes))
    assert result.status == status and words in result.message


def dae(**residuals):
    return {
        "states": {"x": {"rate": "v"}, "v": {"start": 0, "rate": "z + u"}},
        "algebraics": {name: {"start": 0, "residual": residual} for name, residual in residuals.items()},
    }


STAGE = {"stages": {"a": {}}}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (dae(z="v - t"), ["residual of z does not fix z", "index 2", "taken once"]),
        (dae(z="x - cos(t)"), ["index 3", "taken 2 times"]),
        (dae(z="z + w - x", w="2*z + 2*w - v"), ["residual of z and w does not fix z and w", "index 2"]),
        (dae(z="z + w", w="2*z + 2*w"), ["given twice"]),
        (
            {"objective": {"minimize": "x^2"}},
            ["objective.minimize", "'x' changes over the horizon", "final(x)"],
        ),
        ({"constraints": {"c": "x <= final(x)"}}, ["constraints.c", "one number"]),
        ({"states": {"x": {"rate": "final(x)"}}}, ["states.x.rate", "only at the end"]),
        ({"equations": {"e": "final(x)"}, "constraints": {"c": "integral(e) <= 1"}}, ["side by side"]),
        ({"constraints": {"c": "at(x, 2) <= 1"}}, ["constraints.c", "after the horizon's end"]),
        ({"constraints": {"c": "final(xx) <= 1"}}, ["unknown name 'xx'", "Did you mean 'x'"]),
        ({"constraints": {"c": {"expression": "x <= 1", "during": "b"}}} | STAGE, ["'b' is not a stage"]),
        ({"constraints": {"c": {"expression": "final(x) <= 1", "sampled": True}}}, ["do not apply"]),
        (
            {"constraints": {"c": "t == 1 + 0*x"}, "horizon": {"length": 2}},
            ["constraints.c", "no set point can"],
        ),
        ({"horizon": {"length": None, "intervals": 2}}, ["'length' is missing"]),
        ({"horizon": {"length": 0}}, ["horizon.length", "above zero"]),
        ({"horizon": {"length": "soon"}}, ["horizon.length", "not a duration"]),
        ({"horizon": {"length": {"start": 5, "max": 2}}}, ["horizon.length", "outside min and max"]),
        ({"horizon": {"intervals": 0}}, ["horizon.intervals", "not a grid"]),
        ({"horizon": {"intervals": 10**9}}, ["horizon.intervals", "20,000"]),
        ({"horizon": {"cycles": 10**9}} | STAGE, ["more than 20,000 intervals"]),
        ({"horizon": {"intervals": 4, "interval_length": {"min": 0.5}}}, ["cannot make its length"]),
        ({"horizon": {"interval_length": {"min": 0.5}}}, ["Add their number"]),
        ({"horizon": {"periodic": ["y"]}}, ["horizon.periodic", "not a state"]),
        ({"horizon": {"from_steady_state": True}, "setpoints": {"u": 1}}, ["no steady state"]),
        ({"horizon": None}, ["objective.minimize", "Add a [horizon]"]),
        ({"horizon": None, "setpoints": {"u": {"max_rate": 1}}}, ["setpoints.u.max_rate", "Add a [horizon]"]),
        ({"stages": {"a": {"length": 3}}}, ["horizon.length", "the stages last from 3 to 3"]),
        ({"stages": {"a": {"jumps": {"u": "1"}}}}, ["stages.a.jumps", "'u' is not a state"]),
        ({"stages": {"a": {"hold": {"x": 1}}}}, ["stages.a.hold", "not a set point"]),
        ({"stages": {"x": {}}}, ["already defined"]),
        ({"switches": {"s": {"on": "x == 1"}}}, ["switches.s.on", "one inequality"]),
        ({"setpoints": {"u": {"law": "x", "max_rate": 1}}}, ["law and max_rate exclude"]),
        ({"setpoints": {"u": {"profile": "lineal"}}}, ["Did you mean 'linear'"]),
        (
            {"optimizer": {"method": "isope"}, "objective": {"minimize": "final(x)"}},
            ["optimizer.method", "seeks a steady state"],
        ),
        ({"optimizer": {"gradient": "adjoint"}}, ["option of single-shooting"]),
        (
            {"optimizer": {"method": "lq"}, "objective": {"minimize": "integral(x^2)"}},
            ["square of every set point"],
        ),
        ({"optimizer": {"method": "lq"}} | STAGE, ["lq does not take a problem with stages"]),
        ({"optimizer": {"method": "projection"}, "states": {"x": {"rate": "u*x"}}}, ["the rate of x is not"]),
        (
            {"optimizer": {"method": "collocation"}, "horizon": {"length": math.inf}},
            ["endless horizon", "Use lq"],
        ),
    ],
    ids=lambda value: value[-1] if isinstance(value, list) else "",
)
def test_a_mistake_is_named(changes, words):
    with pytest.raises(rto.InputError) as raised:
        rto.optimize(variant("lq-free", **changes))
    assert [word for word in words if word not in str(raised.value)] == []


def test_each_job_takes_its_own_kind_of_application():
    with pytest.raises(rto.InputError, match="use `rto run`"):
        rto.compare("lq-free")
    for job in (
        rto.Planner,
        lambda name: rto.optimize(name, method="lq"),
        lambda name: rto.optimize(name, csv="a.csv"),
    ):
        with pytest.raises(rto.InputError, match=r"Add a \[horizon\]"):
            job("two-unit-convex")


def test_check_simulates_the_start_values():
    result = rto.check("interior-point")
    assert (result.method, result.objective) == ("collocation", pytest.approx(1))
    assert result.constraints["end"].margin == pytest.approx(-0.5)


def test_the_command_writes_json_a_table_and_a_page():
    save({"include": ["two-stage-reactor"], "name": "</script><b>", "optimizer": {"tolerance": 1e-3}})
    result = command_json("solve", "app.toml", "--csv", "plan.csv", "--plot", "plan.html")
    assert (result["status"], result["objective"]) == ("optimal", pytest.approx(25.595, rel=1e-3))
    assert isinstance(result["setpoints"]["S"], float)
    assert {len(values) for values in (result["setpoints"]["T"], *result["states"].values())} == {
        len(result["time"])
    }
    assert result["time"].count(result["stages"][0]["end"]) == 2  # before the mixing and after it

    with Path("plan.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["cD"]) for row in rows] == result["states"]["cD"]
    assert [float(row["cB.costate"]) for row in rows] == result["costates"]["cB"]
    page = Path("plan.html").read_text("utf-8")
    sections = json.loads(re.search(r'type="application/json">(.*?)</script>', page)[1])
    assert sections[0]["charts"][0]["data"][0]["y"] == pytest.approx(result["setpoints"]["T"])
    assert "</script><b>" not in page


def test_the_summary_and_the_exit_code():
    save(
        {
            "include": ["jacobson-lele"],
            "horizon": {"intervals": 10},
            "optimizer": {"path_constraints": "interval-ends"},
        }
    )
    done = command("solve", "app.toml")
    assert done.returncode == 1 and "it breaks ceiling by 0.136" in done.stdout


@pytest.mark.parametrize(
    "files", [{"csv": "notes.csv"}, {"csv": "app.toml"}, {"plot": "no/plan.html"}, {"plot": "a.png"}], ids=str
)
def test_a_file_of_another_kind_is_never_replaced(files):
    Path("notes.csv").write_text("precious")
    with pytest.raises(rto.InputError):
        rto.optimize("lq-free", **files)
    assert Path("notes.csv").read_text() == "precious"
