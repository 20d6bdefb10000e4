"""How things stand: the answer of /api/status. docs/console.md describes its fields."""

import time as wall
from collections.abc import Iterator
from typing import Any

from connectors import Reading
from rto.journal.moments import is_a_date
from rto.journal.ownership import is_owned
from rto.model.units import as_a_rate, per
from rto.records.cycle import Cycle, LimitStatus
from rto.records.run import BATCH_TO_BATCH, RECEDING_HORIZON, Status
from rto.web.record import JournalSource

Json = dict[str, Any]

_SILENCE = 20.0  # seconds without a sign of life, beyond what a link's time-outs can explain
_UNJUDGED = LimitStatus("constraint", None, "unknown", None)


def status_of(record: JournalSource) -> Json:
    journal, run, application = record.journal, record.run, record.application
    number, sample = journal.last_cycle(other_than="estimate"), journal.newest_sample()
    decision = journal.cycle(number) if number else None
    service, posted = _service(record)
    now = posted or Status(
        mode=decision.mode if decision else run.mode, held=decision.held if decision else ()
    )
    readings, judged = sample.readings if sample else {}, journal.steady_cycles()
    changes = journal.change_numbers()
    # A plan may have moved the plant before it was first judged.
    firsts = [*(judged or ())[:1], *map(journal.cycle, changes[:1])]
    start = min(firsts, key=lambda cycle: cycle.time).setpoints if firsts else {}
    limited = journal.cycle(latest) if (latest := journal.latest("constraints")) else None
    return {
        "name": application.name,
        "method": run.method,
        "service": service,
        "clock": "date" if is_a_date(journal.time) else "elapsed",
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
        "decision": decision
        and {key: getattr(decision, key) for key in ("time", "action", "status")}
        | {"reason": decision.full_reason},
        "advice": _advice(record, now),
        "objective": _objective(record, judged),
        "setpoint_changes": len(changes),
        "setpoints": dict(_setpoints(record, readings, now, decision, start)),
        "measurements": dict(_measurements(record, readings)),
        "limits": dict(_limits(record, limited)),
        "limits_time": limited and limited.time,
        "parameters": {
            name: estimate._asdict() | {"unit": application.model.units.get(name, "")}
            for name, estimate in journal.latest_estimates().items()
        },
        "prices": [
            each._asdict() | {"unit": per(application.objective_unit, application.model.units[each.name])}
            for each in journal.latest_prices()
        ],
        "alarms": [
            {key: row[key] for key in ("time", "kind", "message")} for row in journal.alarms(standing=True)
        ],
    }


def _service(record: JournalSource) -> tuple[str, Status | None]:
    """What a service has posted says nothing once it has gone."""
    if not record.journal.is_current:
        return "past", None
    if not is_owned(record.path):
        return "stopped", None
    when, status = record.journal.posted_status() or (0.0, None)
    is_fresh = wall.time() - when < _SILENCE + 2 * record.application.file.connector.timeout
    return ("running", status) if is_fresh else ("silent", None)


def _advice(record: JournalSource, now: Status) -> Json | None:
    if now.advice is None:
        return None
    cycle = record.journal.cycle(now.advice)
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


def _objective(record: JournalSource, judged: tuple[Cycle, Cycle] | None) -> Json:
    application, method, unit = record.application, record.run.method, record.application.objective_unit
    problem = application.problem
    sense = problem.sense if problem else application.model.sense
    first, last = judged or (None, None)
    gain = last and last.earning
    if gain is None and first and last and method != RECEDING_HORIZON:
        gain = sense * ((first.objective or 0.0) - (last.objective or 0.0))
    (total, seconds), rate = record.journal.earnings() or (0.0, 0.0), as_a_rate(unit)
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
    record: JournalSource,
    readings: dict[str, Reading],
    now: Status,
    decision: Cycle | None,
    start: dict[str, float],
) -> Iterator[tuple[str, Json]]:
    model, known = (
        record.application.model,
        {} if decision is None else decision.proposal if decision.writes else decision.setpoints,
    )
    for name, entry in model.setpoints.items():
        reading = readings.get(name)
        yield (
            name,
            {
                "value": known.get(name) if reading is None else reading.value if reading.usable else None,
                "start": start.get(name),
                "min": entry.min,
                "max": entry.max,
                "unit": model.units[name],
                "held": "operator"
                if name in record.run.orders.held
                else "plant"
                if name in now.held
                else None,
            },
        )


def _measurements(record: JournalSource, readings: dict[str, Reading]) -> Iterator[tuple[str, Json]]:
    model = record.application.model
    for name in (*model.measurements, *model.disturbances):
        reading = readings.get(name)
        value, quality = (reading.value, reading.quality.value) if reading else (None, "unknown")
        yield name, {"value": value, "quality": quality, "unit": model.units[name]}


def _limits(record: JournalSource, cycle: Cycle | None) -> Iterator[tuple[str, Json]]:
    application, described, found = record.application, record.described, cycle.constraints if cycle else {}
    entries = {d.name: vars(d.entry) for d in application.declarations if d.table == "constraints"}
    for name, limit in (dict.fromkeys(entries, _UNJUDGED) | found).items():
        if name in entries or limit.kind == "bound":
            unit = described.limit_units.get(name, "")
            yield (
                name,
                limit._asdict()
                | {
                    "expression": entries.get(name, {}).get("expression", ""),
                    "tightened_by": entries.get(name, {}).get("tightened_by", 0.0),
                    "unit": unit,
                    "multiplier_unit": per(application.objective_unit, unit),
                    "can_tighten": name in described.tightenable,
                },
            )
