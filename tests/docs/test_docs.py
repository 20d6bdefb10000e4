"""The manual's examples run, and its tables name every key and field."""

import dataclasses
import inspect
import re
import shlex
from pathlib import Path

import pytest
import typer
from support import command

import connectors
import plant_sim
import rto
from rto.cli.main import app
from rto.config import connection, horizon, schema
from rto.config.tables import Table
from rto.dynamic import options
from rto.jobs.opcua_setup import BrowseResult, CertificateResult
from rto.model import plant
from rto.steady import options as steady_options

ROOT = Path(__file__).parents[2]
PAGES = {
    path: path.read_text("utf-8") for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
}


def blocks(language):
    return [
        pytest.param(block, id=path.name)
        for path, text in PAGES.items()
        if path.name != "tutorial.md"  # it has a test of its own
        for block in re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    ]


@pytest.mark.parametrize("block", blocks("python"))
def test_python_examples(block):
    assert "assert" in block
    exec(block, {})


@pytest.mark.parametrize("block", blocks("toml"))
@pytest.mark.slow
def test_file_examples(block):
    Path("app.toml").write_text(block, encoding="utf-8")
    assert rto.optimize("app.toml").status == "optimal"
    if "[connector]" not in block and "[horizon]" not in block:
        assert rto.run("app.toml", moves=2).setpoint_changes == 2


@pytest.mark.slow
def test_the_readmes_commands():
    lines = re.findall(r"^rto (.*)", PAGES[ROOT / "README.md"], re.MULTILINE)
    assert [command(*shlex.split(line, comments=True), fresh=True).returncode for line in lines] == [0] * 7


def test_links_lead_somewhere():
    for path, text in PAGES.items():
        for target, anchor in re.findall(r"\]\((?!https:)([^)#]+)#?([^)]*)\)", text):
            headings = re.findall(
                r"^#+ (.*)", (path.parent / target).read_text("utf-8", "replace"), re.MULTILINE
            )
            assert not anchor or anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_nothing_public_is_undocumented():
    classes = [
        *vars(schema).values(),
        *vars(horizon).values(),
        *vars(options).values(),
        *vars(plant).values(),
        *vars(connection).values(),
        *vars(steady_options).values(),
    ]
    names = {
        key
        for each in classes
        if isinstance(each, type) and issubclass(each, Table)
        for key in each.model_fields
    }
    results = [
        rto.RunResult,
        rto.Trajectory,
        rto.CheckResult,
        rto.ReplayResult,
        rto.EstimateResult,
        rto.BacktestResult,
        rto.Explanation,
        BrowseResult,
        CertificateResult,
    ]
    names |= {field.name for result in results for field in dataclasses.fields(result)}
    names |= {*rto.__all__, *plant_sim.__all__, *connectors.__all__} - {"__version__"}
    names |= set(inspect.signature(connectors.OpcUaConnector).parameters)
    quoted = " ".join(re.findall(r"`[^`\n]+`", "".join(PAGES.values())))
    assert names - set(re.findall(r"\w+", quoted)) == set()


def test_every_command_is_listed_with_its_options():
    page = PAGES[ROOT / "docs" / "commands.md"]
    for name, each in typer.main.get_command(app).commands.items():
        usage = " ".join(re.findall(rf"`rto {name}\b[^`]*`", page))
        options = {option for given in each.params for option in given.opts if option.startswith("--")}
        assert usage and options - {"--json"} <= set(re.findall(r"--[\w-]+", usage)), name
