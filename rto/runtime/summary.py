"""A run's result, put together from its journal."""

from rto.journal.reader import JournalReader
from rto.records.results import Alarm, Batch, Move, Price, RunResult
from rto.runtime.assembly import of_kind
from rto.runtime.ending import Ending
from rto.runtime.loop import Loop
from rto.supervisor.limits import unknown_statuses


def summarise(
    ending: Ending,
    loop: Loop,
    journal: JournalReader,
    *,
    path: str | None,
    true_objective: float | None,
    warnings: list[str],
) -> RunResult:
    application, mode_status = loop.optimiser.application, loop.supervisor.mode_status
    first, last = journal.steady_cycles() or (None, None)
    limits = last.constraints if last else unknown_statuses(application.model)
    advised = loop.rule.latest if application.file.batches else last
    estimates = {
        name: estimate
        for name, estimate in journal.latest_estimates().items()
        if application.model.parameters[name].estimate
    }
    changes = list(journal.changes())
    moves = [
        Move(
            time=next(iter(writes.values())).time,
            setpoints=cycle.setpoints | {name: write.value for name, write in writes.items()},
            reason=cycle.reason,
            probe=cycle.action == "probe",
        )
        for cycle, writes in changes
    ]
    # A plan may have moved the plant before it was first seen at rest.
    changed = changes[0][0] if changes else None
    start = (
        changed if changed and application.uses_mhe and (not first or changed.time < first.time) else first
    )
    is_comparable = start is first or loop.optimiser.steady_layer is None
    return RunResult(
        status=ending.status,
        message=ending.message,
        method=loop.optimiser.method_name,
        mode=application.mode,
        actual_mode=mode_status.mode,
        objective=last.objective if last else None,
        setpoints=loop.setpoints or (last.setpoints if last else {}),
        start_objective=first.objective if first and is_comparable else None,
        start_setpoints=start.setpoints if start else _first_read(journal, loop.setpoints),
        true_objective=true_objective,
        setpoint_changes=len(moves),
        constraints=of_kind("constraint", limits),
        bounds=of_kind("bound", limits),
        parameters={name: entry.value for name, entry in application.model.parameters.items()}
        | {name: estimate.value for name, estimate in estimates.items()},
        parameter_std={name: estimate.std for name, estimate in estimates.items()},
        states={
            name: state.value
            for name, state in journal.latest_states().items()
            if name in application.model.states
        },
        batches=[
            Batch(
                number=cycle.batch.number,
                start=cycle.batch.start,
                objective=cycle.objective,
                constraints=of_kind("constraint", cycle.constraints),
                probe=cycle.batch.is_trial,
            )
            for cycle in journal.batches()
            if cycle.batch
        ],
        prices=[Price(**price._asdict()) for price in journal.latest_prices()],
        coordination_rounds=journal.coordination_rounds(),
        advice=advised.proposal if advised and advised.proposal and advised.mode == "advisory" else None,
        moves=moves,
        alarms=[
            Alarm(kind=kind, message=alarm.raised)
            for kind, standing_alarms in loop.reporter.alarms.items()
            for alarm in standing_alarms.values()
        ],
        elapsed=loop.time.elapsed,
        journal=path,
        warnings=warnings,
    )


def _first_read(journal: JournalReader, last: dict[str, float]) -> dict[str, float]:
    first = next(journal.samples(after=0), None)
    readings = first.readings if first else {}
    return last | {name: readings[name].value for name in last if name in readings and readings[name].usable}
