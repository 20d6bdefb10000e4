"""The answers of /api/status and /api/moves. docs/http-api.md describes their fields."""

import time as wall
from collections.abc import Iterator

from connectors import Reading
from rto.jobs.explain import explain_cycle
from rto.journal.ownership import is_owned
from rto.journal.times import is_date
from rto.model.units import as_a_rate, per
from rto.records.cycle import Cycle, LimitStatus
from rto.records.run import BATCH_TO_BATCH, RECEDING_HORIZON, Status
from rto.web.snapshot import Json, Snapshot, cached_application

Readings = dict[str, Reading]

_SILENCE = 20.0  # seconds without a sign of life, beyond what a link's time-outs can explain
_NOT_EVALUATED = LimitStatus("constraint", None, "unknown", None)


def status_of(snapshot: Snapshot) -> Json:
    journal, run, application = snapshot.journal, snapshot.run, snapshot.application
    number, sample = journal.last_cycle(other_than="estimate"), journal.newest_sample()
    decision = journal.cycle(number) if number else None
    service, posted = _service(snapshot)
    now = posted or (Status(mode=decision.mode, held=decision.held) if decision else Status(mode=run.mode))
    readings, measured = sample.readings if sample else {}, journal.steady_cycles()
    changes, alarms = journal.changing_cycles(), journal.alarms(only_active=True)
    # A plan may have moved the plant before its objective was first measured.
    firsts = [*(measured or ())[:1], *map(journal.cycle, changes[:1])]
    start = min(firsts, key=lambda cycle: cycle.time).setpoints if firsts else {}
    limited = journal.cycle(latest) if (latest := journal.latest("constraints")) else None
    return {
        "name": application.name,
        "method": run.method,
        "service": service,
        "clock": "date" if is_date(journal.time) else "elapsed",
        "start": journal.reset.time,
        "time": journal.time,
        "mode": run.mode,
        "actual_mode": now.mode,
        "mode_reason": now.why,
        "paused": run.orders.is_paused,
        "tightened": run.orders.tightened,
        "link": {
            "connector": run.connector,
            "status": "unknown" if posted is None else "up" if now.link_fault is None else "down",
            "message": now.link_fault or "",
        },
        "activity": now.activity,
        "next_decision": now.due,
        "decisions": journal.decisions,
        "decision": decision and _decision(decision),
        "advice": _advice(snapshot, now),
        "objective": _objective(snapshot, measured),
        "setpoint_changes": len(changes),
        "setpoints": _setpoints(snapshot, readings, now, decision, start),
        "measurements": dict(_measurements(snapshot, readings)),
        "limits": dict(_limits(snapshot, limited)),
        "limits_time": limited and limited.time,
        "parameters": {
            name: estimate._asdict() | {"unit": application.model.units.get(name, "")}
            for name, estimate in journal.latest_estimates().items()
        },
        "prices": [
            each._asdict() | {"unit": per(application.objective_unit, application.model.units[each.name])}
            for each in journal.latest_prices()
        ],
        "alarms": [{key: row[key] for key in ("time", "kind", "message")} for row in alarms],
    }


def _service(snapshot: Snapshot) -> tuple[str, Status | None]:
    """What a service has posted says nothing once it has gone."""
    if not snapshot.journal.is_current:
        return "past", None
    if not is_owned(snapshot.path):
        return "stopped", None
    when, status = snapshot.journal.posted_status() or (0.0, None)
    is_fresh = wall.time() - when < _SILENCE + 2 * snapshot.application.file.connector.timeout
    return ("running", status) if is_fresh else ("silent", None)


def _decision(cycle: Cycle) -> Json:
    return {"time": cycle.time, "action": cycle.action, "status": cycle.status, "reason": cycle.full_reason}


def _advice(snapshot: Snapshot, now: Status) -> Json | None:
    if now.advice is None:
        return None
    cycle = snapshot.journal.cycle(now.advice)
    return {
        "cycle": now.advice,
        "time": cycle.time,
        "expires": now.expires,
        "approved": now.is_approved,
        "obstacle": now.obstacle,
        "present": cycle.setpoints,
        "setpoints": cycle.proposal,
        "reason": cycle.reason,
        "predicted_gain": cycle.predicted_gain,
        "predicted_gain_std": cycle.gain_std,
    }


def _objective(snapshot: Snapshot, measured: tuple[Cycle, Cycle] | None) -> Json:
    application, method, unit = snapshot.application, snapshot.run.method, snapshot.application.objective_unit
    problem = application.problem
    sense = problem.sense if problem else application.model.sense
    first, last = measured or (None, None)
    gain = last and last.earning
    if gain is None and first and last and method != RECEDING_HORIZON:
        gain = sense * ((first.objective or 0.0) - (last.objective or 0.0))
    (total, seconds), rate = snapshot.journal.earnings() or (0.0, 0.0), as_a_rate(unit)
    return {
        "of": {RECEDING_HORIZON: "plan", BATCH_TO_BATCH: "batch"}.get(method, "steady state"),
        "sense": "minimize" if sense > 0 else "maximize",
        "unit": unit,
        "start": first and first.objective,
        "value": last and last.objective,
        "gain": gain,
        "is_corrected": bool(last and last.earning is not None),
        "mean_gain": total / seconds if seconds else None,
        "total_gain": total / rate[1] if seconds and rate else None,
        "total_unit": rate[0] if rate else "",
    }


def _setpoints(
    snapshot: Snapshot, readings: Readings, now: Status, decision: Cycle | None, start: dict[str, float]
) -> Json:
    model = snapshot.application.model
    known = {} if decision is None else decision.proposal if decision.writes else decision.setpoints
    values = known | {name: each.value if each.usable else None for name, each in readings.items()}
    holders = dict.fromkeys(now.held, "plant") | dict.fromkeys(snapshot.run.orders.held, "operator")
    return {
        name: {
            "value": values.get(name),
            "start": start.get(name),
            "min": entry.min,
            "max": entry.max,
            "unit": model.units[name],
            "held": holders.get(name),
        }
        for name, entry in model.setpoints.items()
    }


def _measurements(snapshot: Snapshot, readings: Readings) -> Iterator[tuple[str, Json]]:
    model = snapshot.application.model
    for name in (*model.measurements, *model.disturbances):
        reading = readings.get(name)
        value, quality = (reading.value, reading.quality.value) if reading else (None, "unknown")
        yield name, {"value": value, "quality": quality, "unit": model.units[name]}


def _limits(snapshot: Snapshot, cycle: Cycle | None) -> Iterator[tuple[str, Json]]:
    application, found = snapshot.application, cycle.constraints if cycle else {}
    entries = {d.name: vars(d.entry) for d in application.declarations if d.table == "constraints"}
    for name, limit in (dict.fromkeys(entries, _NOT_EVALUATED) | found).items():
        if name in entries or limit.kind == "bound":
            entry, unit = entries.get(name, {}), snapshot.limit_units.get(name, "")
            details = {
                "expression": entry.get("expression", ""),
                "tightened_by": entry.get("tightened_by", 0.0),
                "unit": unit,
                "multiplier_unit": per(application.objective_unit, unit),
                "can_tighten": name in snapshot.tightenable_limits,
            }
            yield name, limit._asdict() | details


def moves_of(snapshot: Snapshot, before: int | None, limit: int) -> Json:
    """The explanations of the last `limit` moves whose number is below `before`, newest first."""
    journal = snapshot.journal
    changes = journal.changing_cycles()
    numbers = changes[: None if before is None else before - 1][: -limit - 1 : -1]
    runs = {cycle: journal.run_of(cycle) for cycle in numbers}
    applications = {run: cached_application(journal.run(run)) for run in set(runs.values())}
    moves = [explain_cycle(journal, n, changes, applications[runs[n]], snapshot.run.method) for n in numbers]
    return {"count": len(changes), "moves": moves}
