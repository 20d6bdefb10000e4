"""The commands that help to write an application, and touch no plant but to check its tags."""

from pathlib import Path
from typing import Annotated

import typer

from rto.cli import terminal
from rto.cli.arguments import App, Json, Method, option
from rto.errors import InputError


def solve(
    application: App,
    method: Method = None,
    plot: Annotated[Path | None, option("FILE.html", "Draw the trajectory on this page.")] = None,
    csv: Annotated[Path | None, option("FILE.csv", "Write the trajectory as a table.")] = None,
    json: Json = False,
) -> None:
    """Find the model's own optimum, without a plant: a steady state, or with [horizon] a trajectory."""
    from rto.cli.display.application import of_solution
    from rto.cli.process import exit_despite_solver
    from rto.jobs.optimize import optimize
    from rto.model.application import compiled, load

    loaded = load(application)
    with terminal.working("Solving", quiet=json):
        result = optimize(loaded, method=method, plot=plot, csv=csv)
    terminal.warn(result.warnings)
    failed = result.status not in ("optimal", "feasible")
    with exit_despite_solver(failed):
        terminal.show(result, json, of_solution(result, compiled(loaded), [plot, csv]), failed)


def check(application: App, json: Json = False) -> None:
    """Check the file, the model and the tags. Writes nothing."""
    from rto.cli.display.application import of_check
    from rto.jobs.check import check
    from rto.model.application import compiled, load

    loaded = load(application)
    result = check(loaded)
    terminal.warn(result.warnings)
    terminal.show(result, json, of_check(result, compiled(loaded)))


def init(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The file to make.")] = Path("app.toml"),
    example: Annotated[str | None, option("NAME", "Start from this shipped example.")] = None,
    json: Json = False,
) -> None:
    """Write a starting application file."""
    from rto.config.examples import command_for, example_file

    source = Path(__file__).with_name("starter.toml") if example is None else example_file(example)
    text = source.read_bytes()
    file = file / "app.toml" if file.is_dir() else file
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with file.open("xb") as new:
            new.write(text)
    except OSError as error:
        raise InputError(
            f"{file}: cannot be made ({error.strerror}). Give another name: rto init FILE."
        ) from None
    verb = "run" if example is None else command_for(example)
    line = f"Wrote {file}. Edit it, or try it as it is: rto {verb} {file}"
    terminal.show({"status": "ok", "file": str(file)}, json, [line])


def examples(json: Json = False) -> None:
    """List the applications that ship with rto."""
    from rto.config.examples import describe_examples

    rows = describe_examples()
    hint = (
        "Try one with its command, as in `rto run williams-otto`, or copy it with `rto init --example NAME`."
    )
    terminal.show({"examples": rows}, json, [terminal.listing(rows), "", hint])


def methods(json: Json = False) -> None:
    """List the optimisation methods."""
    from rto.runtime.catalogue import describe_methods

    rows = describe_methods()
    terminal.show({"methods": rows}, json, [terminal.listing(rows)])


def schema(json: Annotated[bool, typer.Option("--json", hidden=True)] = True) -> None:
    """Print the application file's JSON Schema, for editors."""
    from rto.config.schema import ApplicationFile

    terminal.show(ApplicationFile.model_json_schema(), True, [])
