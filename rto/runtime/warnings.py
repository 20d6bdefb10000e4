"""Things in an application that are legal but probably not what was meant."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from rto.config.durations import format_duration
from rto.errors import SolveError, listed
from rto.estimation.parameters import ParameterEstimator
from rto.estimation.reconciliation import Reconciler
from rto.model.application import Compiled
from rto.model.expressions import TIME
from rto.model.plant import LoopTable, plant_of
from rto.runtime.assembly import Assembly, SteadyAssembly
from rto.runtime.connecting import link_warnings


def warnings_about(assembly: Assembly) -> list[str]:
    """Each names its place in the file, and a remedy. It needs no plant."""
    application = assembly.application
    found = [*application.warnings, *_about_the_setpoints(application)]
    if layer := assembly.steady_layer:
        found += [*_about_the_model(application, layer), *_about_the_data(application, layer)]
    elif not application.model.measurements:
        found.append(_unmeasured(application))
    elif application.file.batches:
        found += _about_the_batches(application)
    if application.uses_mhe:
        found += _about_the_times(application, assembly)
    found += _about_the_plant(application, assembly) if application.simulated else link_warnings(application)
    return found


def _unmeasured(application: Compiled) -> str:
    file = application.origins.main
    return f"{file}: nothing is measured, so the model cannot be corrected. Add [measurements]."


def _about_the_setpoints(application: Compiled) -> Iterator[str]:
    setpoints, file = application.model.setpoints.items(), application.origins.main
    loose = [name for name, entry in setpoints if entry.max - entry.min == math.inf and not entry.max_move]
    if loose and application.mode == "closed-loop" and not application.simulated:
        yield f"{file}: nothing limits how far {listed(loose)} may move. Give it min and max, or max_move."
    if shaped := [n for n, entry in setpoints if entry.continuous or entry.profile not in (None, "constant")]:
        yield f"{file}: a run writes steps, so the profile of {listed(shaped)} is lost. Use more intervals."


def _about_the_batches(application: Compiled) -> Iterator[str]:
    assert application.dynamic is not None
    model, measured = application.model, list(application.model.measurements)
    used = [*model.economic_names]
    used += [name for term in application.dynamic.roles.terms for name in term.of.names]
    return _trusted(application, model.states, model.upstream(used, [*measured, *model.states]))


def _trusted(application: Compiled, candidates: Iterable[str], used: set[str]) -> Iterator[str]:
    if unseen := [name for name in candidates if name in used and name not in application.model.measurements]:
        yield (
            f"{application.origins.main}: the objective or a constraint depends on {listed(unseen)}, "
            "which the plant does not report, so the model is trusted there. Measure it if you can."
        )


def _about_the_times(application: Compiled, assembly: Assembly) -> Iterator[str]:
    file, locate, schedule = application.file, application.origins.locate, assembly.schedule
    if schedule.get("plan", 0.0) > schedule.get("horizon", math.inf) and not file.batches:
        yield (
            f"{locate(('schedule', 'plan'))}: a plan lasts {format_duration(schedule['horizon'])}, so it "
            "runs out before the next is made, and the set points are then held. Plan more often."
        )
    if file.transitions and 0 < 2 * (file.transitions.length or 0) < schedule["horizon"]:
        yield (
            f"{locate(('transitions', 'length'))}: an interval takes at least a sample, so a transition "
            f"lasts {format_duration(schedule['horizon'])}. A bare number here is in seconds."
        )
    if file.horizon and (unit := file.horizon.time_unit) != "s":
        for declaration in (each for each in application.declarations if each.table == "measurements"):
            given: Any = application.tables
            for part in declaration.key:
                given = given[part]
            for key in ("period", "delay") if isinstance(given, dict) else ():
                if isinstance(value := given.get(key), int | float) and value:
                    yield (
                        f"{locate((*declaration.key, key))}: this is {value:g} seconds, whatever "
                        f'horizon.time_unit is. Write its unit, as in "{value:g}{unit}" or "{value:g}s".'
                    )


def _about_the_model(application: Compiled, assembly: SteadyAssembly) -> Iterator[str]:
    model, file = application.model, application.origins.main
    measured = list(model.measurements)
    if not measured:
        yield _unmeasured(application)
    else:
        yield from _trusted(application, model.unknowns, model.upstream(model.economic_names, measured))
    behind_measurements = model.upstream(measured)
    used = behind_measurements | model.upstream(model.economic_names)
    if idle := [name for name in model.setpoints if name not in used]:
        yield f"{file}: nothing that matters depends on the set point {listed(idle)}. Check the equations."
    if timed := [formula.key for formula in model.formulas if TIME in formula.expression.names]:
        yield f"{application.origins.locate(timed[0])}: t is the plant's clock. Check that you mean it."
    estimated = [name for name, entry in model.parameters.items() if entry.estimate]
    if blind := [name for name in estimated if name not in behind_measurements]:
        yield f"{file}: no measurement depends on {listed(blind)}, so it cannot be estimated. Fix its value."
    if assembly.method_name == "two-step" and not estimated:
        yield f"{file}: two-step learns only through parameters, and none has estimate = true."


def _about_the_data(application: Compiled, assembly: SteadyAssembly) -> Iterator[str]:
    """What the measurements could tell of a plant that stands at the model's start."""
    steady, model, file = assembly.steady, application.model, application.origins.main
    outputs, informed = steady.outputs(steady.start), model.upstream(list(model.measurements))
    with suppress(SolveError, np.linalg.LinAlgError):  # a run reports those, with the plant's own values
        if unchecked := Reconciler(steady).unchecked():
            yield (
                f"{file}: the balances have no redundancy for {listed(unchecked)}, "
                "so a gross error there goes unseen. Measure more of their terms."
            )
        # Without noise, only the model's structure can leave a parameter undetermined.
        estimates = ParameterEstimator(steady).uncertainty(steady.start, outputs, 0 * outputs).estimates
        undetermined = [name for name, estimate in estimates.items() if estimate.status == "undetermined"]
        if tied := [n for n in undetermined if n in informed and not model.parameters[n].prior_std]:
            yield (
                f"{file}: one steady state at the start values cannot determine {listed(tied)}. "
                "Fix a value, give a prior_std, or measure more."
            )


def _about_the_plant(application: Compiled, assembly: Assembly) -> Iterator[str]:
    model, plant, timing = application.model, plant_of(application).model, assembly.timing
    used = set(plant.measurements).union(*(formula.expression.names for formula in plant.formulas))
    seen = [*model.setpoints, *model.measurements, *model.disturbances]
    trusted = model.upstream(model.economic_names, seen) - {*seen, *model.unknowns}
    estimated = {name for name, entry in model.parameters.items() if entry.estimate}
    for declaration in plant.declarations:
        name, entry, where = declaration.name, declaration.entry, application.origins.locate(declaration.key)
        if declaration.key[0] != "plant":
            continue
        if declaration.is_variable and name not in used and name not in model.variable_names:
            yield f"{where}: this overrides nothing in the model, and nothing uses it. Check its spelling."
        if declaration.is_variable and name in trusted - estimated:
            yield (
                f"{where}: the objective or a constraint depends on this, but no measurement shows that it "
                "differs from the model. The plant may end off its optimum or outside a limit. Measure it."
            )
        is_slow = isinstance(entry, LoopTable) and entry.dead_time + 3 * entry.lag > timing.settle
        if is_slow and assembly.steady_layer:
            yield (
                f"{where}: this loop is slower than schedule.settle ({format_duration(timing.settle)}), "
                "so a move may be judged before it has acted. Lengthen settle."
            )
        if declaration.table == "measurements" and name in model.measurements:
            true, declared = plant.measurements[name], model.measurements[name]
            if true.delay + (true.period or 0) > declared.delay + (declared.period or timing.sample):
                yield (
                    f"{where}: this sensor is slower than [measurements] says, so an old result may pass "
                    "for a new one. Give its period and delay there."
                )
