import subprocess
import sys
from pathlib import Path

import pytest
from book_problems import DYNAMIC_EXAMPLES
from support import (
    DIRECT_METHODS,
    HIERARCHICAL_METHODS,
    INDIRECT_METHODS,
    LIVE_EXAMPLES,
    PROBING_METHODS,
    STEADY_EXAMPLES,
    command,
    command_json,
)

import connectors
import plant_sim
import rto


def test_help_loads_no_heavy_library():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "rto", "--help"], capture_output=True, text=True
    )
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "replay" in done.stdout and "typer" in loaded
    assert not loaded & {"numpy", "casadi", "pandas", "scipy", "pydantic", "asyncua", "simpy"}


@pytest.mark.parametrize("package", [rto, plant_sim, connectors])
def test_every_public_name_exists(package):
    assert all(hasattr(package, name) for name in package.__all__)


def test_run_as_json():
    result = command_json("run", "two-unit-convex", "--method", "isope")
    assert (result["status"], result["objective"]) == ("converged", pytest.approx(-0.068863, rel=1e-4))
    assert result["setpoints"] == pytest.approx({"c1": 0.2277, "c2": -0.03}, abs=1e-3)
    assert result["setpoint_changes"] == len(result["moves"])
    assert result["moves"][-1]["setpoints"] == result["setpoints"]
    assert all(move["time"] > 0 and move["reason"] for move in result["moves"])
    assert result["constraints"]["load"]["status"] == "active"
    replayed = command_json("replay", result["journal"])
    assert (replayed["identical"], replayed["first_difference"]) == (True, None)
    assert replayed["decisions"] > result["setpoint_changes"]


def test_a_newcomers_first_commands():
    assert command("init").returncode == 0
    assert "no mistakes" in command("check", "app.toml").stdout
    assert list(Path().iterdir()) == [Path("app.toml")]
    assert "optimal" in command("solve", "app.toml").stdout
    done = command("run", "app.toml", "--journal", "run.sqlite")
    assert (done.returncode, done.stderr) == (0, "")
    for words in (
        "The learned model predicts a gain",
        "converged",
        "Start",
        "EUR/h better than at the start",
        "purity  active",
        "Shadow price",
    ):
        assert words in done.stdout
    assert "Identical" in command("replay", "run.sqlite").stdout


def test_init_never_overwrites():
    Path("mine.toml").write_text("precious")
    assert command("init", "mine.toml").returncode == 2
    assert Path("mine.toml").read_text() == "precious"
    command_json("init", "copy.toml", "--example", "three-unit")
    assert rto.load("copy.toml").name == "Three units"


def test_lists():
    examples = dict.fromkeys(STEADY_EXAMPLES | LIVE_EXAMPLES, "run") | dict.fromkeys(
        DYNAMIC_EXAMPLES, "solve"
    )
    assert {row["name"]: row["command"] for row in command_json("examples")["examples"]} == examples
    assert {row["name"] for row in command_json("methods")["methods"]} == {
        "auto",
        "learned-correction",
        "two-step",
        *PROBING_METHODS,
        *HIERARCHICAL_METHODS,
        *DIRECT_METHODS,
        *INDIRECT_METHODS,
        "lq",
        "projection",
        "receding-horizon",
        "batch-to-batch",
    }
    assert "max_move" in command_json("schema")["$defs"]["Setpoint"]["properties"]


@pytest.mark.parametrize(
    "arguments",
    [
        ["run", "nowhere.toml"],
        ["run", "."],
        ["run", "three-unit", "--method", "magic"],
        ["run", "three-unit", "--until", "soon"],
        ["run", "three-unit", "--moves", "-1"],
        ["run", "three-unit", "--moves", "x"],
        ["run", "three-unit", "--seed", "-1"],
        ["run", "three-unit", "--journal", "."],
        ["simulate", "three-unit", "--opcua", "here:there"],
        ["simulate", "three-unit", "--speed", "0"],
        ["replay", "nowhere.sqlite"],
        ["export", "nowhere.sqlite"],
        ["init", "--example", "nothing"],
    ],
    ids=" ".join,
)
def test_bad_input_exits_with_2_and_leaves_nothing(arguments):
    assert command_json(*arguments, code=2)["status"] == "error"
    assert list(Path().iterdir()) == []


def test_an_infeasible_job_exits_with_1():
    Path("app.toml").write_text('include = ["two-unit-convex"]\n[constraints]\nmore = "2*c1 + y2 >= 2"')
    assert set(command_json("solve", "app.toml", code=1)["conflict"]) == {"load", "more"}
    assert command_json("run", "app.toml", code=1)["status"] == "infeasible"


def test_users_text_is_not_markup_and_survives_a_poor_console(monkeypatch):
    text = 'include = ["two-unit-convex"]\nname = "[/bold] :smile: \\u001b[2J °"\n'
    text += '[constraints]\n"[/x]" = "c1 <= 0.1"'
    Path("app.toml").write_text(text, encoding="utf-8")
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    done = command("run", "app.toml", fresh=True)
    assert done.returncode == 0
    assert "[/bold] :smile:  [2J ?: converged" in done.stdout and "[/x]" in done.stdout
