"""Carry on from an existing journal."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from pydantic import ValidationError

import plant_sim
from connectors.registry import CUSTOM, capabilities_of
from rto.config.files import read_tables
from rto.config.tables import dotted
from rto.errors import excerpt, listed
from rto.journal.reader import JournalReader
from rto.model.application import Compiled
from rto.records.checkpoint import Checkpoint, CheckpointError
from rto.records.run import Run
from rto.runtime.assembly import Assembly
from rto.runtime.revision import structural_changes
from rto.solve.deadline import Deadline
from rto.supervisor.supervisor import Revision, Supervisor


def application_of(run: Run) -> Compiled:
    """As the journal recorded it, with the operator's orders laid over it."""
    return connected_as_in(run, Compiled(read_tables(run.application, run.source)))


def connected_as_in(run: Run, application: Compiled) -> Compiled:
    """The application, on the connector that was passed to that run from Python, if one was."""
    if run.connector != CUSTOM:
        return application
    capabilities = capabilities_of(CUSTOM)
    if run.version == "0.1.0":  # it read only the tags and the handshake that the file's own kind has
        own, settings = application.capabilities, application.file.connector
        capabilities = replace(capabilities, has_tags=own.has_tags)
        if own.is_recorded and settings.handshake:
            tables = {**application.tables, "connector": {}}
            application = Compiled(read_tables(tables, run.source))
    return application.on_connector(CUSTOM, capabilities)


def incompatible_changes(earlier: Run, was: Compiled, now: Run, application: Compiled) -> str:
    """The changes that a journal cannot be carried across. Empty if there are none."""
    changed = structural_changes(was, application)
    if earlier.connector != now.connector:
        changed.append(f"connector ({earlier.connector})")
    if earlier.method != now.method:
        changed.append(f"method ({earlier.method})")
    if earlier.seed != now.seed and application.simulated:
        changed.append(f"seed ({earlier.seed})")
    return listed(changed)


@contextmanager
def refusing_damage(*within: str) -> Iterator[None]:
    """Raise CheckpointError for a record that fails validation. `within` is its place in the checkpoint."""
    try:
        yield
    except ValidationError as error:
        first = error.errors()[0]
        where = excerpt(dotted((*within, *first["loc"])))
        raise CheckpointError.damaged(f"{where}: {first['msg'].lower()}") from None


def supervisor_at(checkpoint: Checkpoint, assembly: Assembly, journal: JournalReader) -> Supervisor:
    """As it was at that checkpoint. `assembly` is that of the checkpoint's run. Raises CheckpointError."""
    run = journal.run(checkpoint.run)
    supervisor = assembly.supervisor(run.move_limit)
    supervisor.modes.orders = run.orders
    with refusing_damage():
        supervisor.restore(checkpoint.state, Revision(optimum=False, sampling=False))
    if change := journal.last_change(checkpoint.sample):
        supervisor.writes.last_writes = change.writes
    return supervisor


def last_supervisor(assembly: Assembly, journal: JournalReader) -> Supervisor | None:
    """As it was after the journal's last sample. `assembly` is that of the journal's last run."""
    if (checkpoint := journal.latest_checkpoint()) is None:
        return None
    supervisor = supervisor_at(checkpoint, assembly, journal)
    for sample in journal.samples(after=checkpoint.sample):
        # None of these led to a cycle. If one does under a newer release, it is late, and so does nothing.
        supervisor.observe(sample.time, sample.readings, lambda: Deadline(0.0))
    return supervisor


def catch_up(simulator: plant_sim.Simulator, journal: JournalReader) -> None:
    """Bring a fresh simulator to where the journal left off, by making the same writes at the same times."""
    for _, writes in journal.changes():
        simulator.clock.wait(next(iter(writes.values())).time)
        simulator.write({name: write.value for name, write in writes.items() if write.outcome != "pending"})
    simulator.clock.wait(journal.last_sample().time)
