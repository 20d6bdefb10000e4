"""All that a program may rely on, one name to a line.

To store that of a new release, install it and run:
PYTHONPATH=tests/helpers python tests/released/public_surface.py
"""

import dataclasses
import enum
import inspect
import os
import re
import tempfile
import typing
from pathlib import Path

import typer
from operating import Remote
from processes import running
from simulated_history import dated, reactor_in_motion, saved
from stored_runs import HERE, unpack
from support import RTO, command_json, sql

import connectors
import plant_sim
import rto
from rto.cli.main import app

# The sample files and journals are the first release's, so that the names in their results stay the same.
_SAMPLES = "0.1.0"
_INTERNAL_TABLES = ("checkpoints", "status", "extremes", "resets")


def python_names():
    for package in (rto, plant_sim, connectors):
        for name in package.__all__:
            yield from _describe(f"{package.__name__}.{name}", getattr(package, name))


def _describe(path, thing):
    yield path
    if inspect.isclass(thing):
        yield from (f"{path} is a {base.__name__}" for base in thing.__mro__[1:] if _is_public(base))
        if issubclass(thing, enum.Enum):
            yield from (f"{path}.{each.name} = {each.value}" for each in thing)
            return
        if issubclass(thing, Exception):
            return
        yield f"{path} needs: {' '.join(sorted(getattr(thing, '__abstractmethods__', ())))}"
        if dataclasses.is_dataclass(thing) and path.startswith("rto."):  # a result, which only rto makes
            yield from _fields(path, thing)
            return
        for name in dir(thing):
            if not name.startswith("_"):
                yield from _describe(f"{path}.{name}", getattr(thing, name))
    if callable(thing):
        parameters = inspect.signature(thing).parameters.values()
        needed = [p.name for p in parameters if p.default is p.empty and "VAR" not in p.kind.name]
        yield f"{path}({', '.join(needed)})"
        for place, each in enumerate(parameters):
            yield f"{path} takes {each.name}" + f" at {place}" * ("POSITIONAL" in each.kind.name)


def _is_public(kind):
    return kind.__name__ in (*rto.__all__, *plant_sim.__all__, *connectors.__all__, "Exception")


def _fields(path, kind):
    if dataclasses.is_dataclass(kind):
        for name, hint in typing.get_type_hints(kind).items():
            yield f"{path}.{name}"
            yield from _fields(f"{path}.{name}", hint)
    for argument in typing.get_args(kind):
        yield from _fields(path, argument)


def file_keys():
    from rto.model.plant import PlantTables
    from rto.runtime.catalogue import OPEN_LOOP, STEADY

    schemas = {"file": command_json("schema"), "file.plant": PlantTables.model_json_schema()}
    for name, method in (STEADY | OPEN_LOOP).items():
        schemas[f"optimizer({name})"] = method.options.model_json_schema()
    for path, schema in schemas.items():
        yield from _keys(path, schema, schema.get("$defs", {}))
    yield from (f"method {row['name']} for {row['for']}" for row in command_json("methods")["methods"])
    yield from (f"example {row['name']}" for row in command_json("examples")["examples"])


def _keys(path, schema, definitions):
    if "$ref" in schema:
        schema = definitions[schema["$ref"].rpartition("/")[2]]
    yield from (f"{path} = {choice}" for choice in schema.get("enum", schema.get("examples", ())))
    if "properties" in schema:
        yield f"{path} needs: {' '.join(sorted(schema.get('required', ())))}"
    for key, inner in schema.get("properties", {}).items():
        yield f"{path}.{key}"
        yield from _keys(f"{path}.{key}", inner, definitions)
    for inner in schema.get("anyOf", ()):
        yield from _keys(path, inner, definitions)
    for inner in (schema.get("additionalProperties"), schema.get("items")):
        if isinstance(inner, dict):
            yield from _keys(f"{path}.*", inner, definitions)


def flags():
    for name, each in {"": (group := typer.main.get_command(app)), **group.commands}.items():
        yield f"rto {name} needs: {sum(given.required for given in each.params)}"
        options = (option for given in each.params for option in given.opts + given.secondary_opts)
        yield from (f"rto {name} {option}" for option in options if option.startswith("-"))


def json_fields():
    """The fields within those of a result are among the Python names."""
    journal, history = unpack(_SAMPLES, "learned"), saved(dated(reactor_in_motion(0, [(6, 82), (5, 85)])))
    for arguments in (
        ["init"],
        ["check", "blender.toml"],
        ["solve", "blender.toml"],
        ["solve", "batches.toml"],
        ["run", "blender.toml", "--moves", 1],
        ["compare", "blender.toml", "--moves", 1, "--seeds", 1, "--method", "two-step"],
        ["estimate", "williams-otto", history],
        ["backtest", "williams-otto", history],
        *([name, journal] for name in ("explain", "replay", "export", "report")),
        *([name] for name in ("certificate", "examples", "methods")),
    ):
        yield from (f"rto {arguments[0]} --json {field}" for field in command_json(*arguments))
    yield from (f"error --json {field}" for field in command_json("check", "missing.toml", code=2))


def journal_columns():
    rto.run(rto.Application(include=["williams-otto"]), moves=0, until=1, journal="new.sqlite")
    for (table,) in sql("new.sqlite", "SELECT name FROM sqlite_master WHERE type = 'table'"):
        columns = sql("new.sqlite", f"PRAGMA table_info({table})") * (table not in _INTERNAL_TABLES)
        yield from (f"journal {table}.{name} at {place}" for place, name, *_ in columns)
    for table, frame in rto.read_journal("new.sqlite").items():
        yield from (f"export {table}.{name}" for name in frame.columns)


def routes():
    for name in ("orders", "hierarchical", "transitions"):
        os.chdir(tempfile.mkdtemp(dir="."))
        with running(*RTO, "console", unpack(_SAMPLES, name), "--web", "0", stdout=-1) as process:
            console = Remote(re.search(r"http\S+", process.stdout.readline())[0])
            for route in ("status", "trends", "plan", "moves", "map", "events", "actions"):
                yield from _paths(f"GET /api/{route}", console.get(f"/api/{route}"))
            yield from _paths("GET /health", console.request("/health")[1])
            yield from _paths("POST /api/actions", console.request("/api/actions", {}, console.token)[1])
            yield from (f"metric {each}" for each in re.findall(r"# TYPE (.*)", console.get("/metrics")))
            process.terminate()
            process.wait()


def _paths(path, value):
    yield path
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _paths(f"{path} {key}", inner)
    for inner in value if isinstance(value, list) else ():
        yield from _paths(path, inner)


PARTS = {
    each.__name__: each for each in (python_names, file_keys, flags, json_fields, journal_columns, routes)
}


def stored(release, part):
    return set((HERE / release / "surface" / f"{part}.txt").read_text().splitlines())


if __name__ == "__main__":
    (folder := HERE.resolve() / rto.__version__ / "surface").mkdir(exist_ok=True)
    for name, part in PARTS.items():
        with tempfile.TemporaryDirectory() as scratch:
            os.chdir(scratch)
            Path(folder, f"{name}.txt").write_text("".join(f"{line}\n" for line in sorted(set(part()))))
