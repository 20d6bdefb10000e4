"""Check an application without writing to anything."""

import math

from connectors import ConnectorError
from rto.config.schema import Setpoint
from rto.errors import listed, reported
from rto.jobs.history.backtest import Backtest
from rto.model.application import ApplicationLike, Compiled, compiled
from rto.records.results import CheckResult
from rto.runtime.assembly import Assembly, assemble, of_kind
from rto.runtime.connecting import build_connector
from rto.runtime.history.warm_start import read_warm_start
from rto.runtime.link import read_all
from rto.runtime.simulated_plant import build_simulator
from rto.runtime.warnings import warnings_about
from rto.runtime.watcher import silently
from rto.supervisor.limits import limit_statuses
from rto.vectors import named


def check(application: ApplicationLike) -> CheckResult:
    """Check the tables, the model at its start values, and the simulated plant or every real tag.

    Raises InputError for a mistake in the application, and RtoError for a fault at the plant.
    """
    app = compiled(application)
    if app.problem:
        return _check_with_horizon(app)
    assembly = assemble(app, None)
    assert assembly.steady_layer is not None
    steady, warnings = assembly.steady_layer.steady, _check_the_run(assembly)
    outputs = steady.outputs(steady.start)
    return CheckResult(
        status="ok",
        name=app.name,
        method=assembly.method_name,
        mode=app.mode,
        connector=app.connector_kind,
        objective=app.model.sense * float(steady.economics(steady.start, outputs)[0]),
        setpoints=named(app.model.setpoints, steady.start.setpoints),
        constraints=of_kind("constraint", limit_statuses(steady, steady.start, outputs, 0 * outputs, None)),
        schedule=assembly.schedule,
        warnings=warnings,
    )


def _check_with_horizon(app: Compiled) -> CheckResult:
    """The method is built, and the model is simulated with every set point at its start value.

    A file with a plant, an estimator or batches is meant for a run, so that is checked too.
    """
    from rto.jobs.trajectory.planner import Planning  # slow to import

    start, file = Planning(app, None).at_the_start_values(), app.file
    is_for_a_run = file.plant or file.batches or file.estimator or not app.simulated
    assembly = assemble(app, None) if is_for_a_run else None
    return CheckResult(
        status="ok",
        name=app.name,
        method=assembly.method_name if assembly else start.method,
        mode=app.mode,
        connector=app.connector_kind,
        objective=math.nan if start.objective is None else start.objective,
        setpoints={d.name: d.entry.start for d in app.declarations if isinstance(d.entry, Setpoint)},
        constraints=start.constraints,
        schedule=assembly.schedule if assembly else {},
        warnings=list(dict.fromkeys([*start.warnings, *(_check_the_run(assembly) if assembly else ())])),
    )


def _check_the_run(assembly: Assembly) -> list[str]:
    application = assembly.application
    if application.capabilities.is_recorded:
        return Backtest(application, [], None, None, silently).job.warnings
    warnings = warnings_about(assembly) + read_warm_start(assembly, [], silently).warnings
    if not application.simulated:
        return warnings + _check_tags(application)
    build_simulator(application, seed=0)
    return warnings


def _check_tags(application: Compiled) -> list[str]:
    with reported(ConnectorError), build_connector(application) as connector:
        readings = read_all(connector, application.tag_names)
    if unusable := listed(name for name, reading in readings.items() if not reading.usable):
        return [f"{application.plant_name}: {unusable} has no good reading now. A run would wait for one."]
    return []
