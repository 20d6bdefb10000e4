"""The account of each move: the answer of /api/moves."""

from rto.jobs.explain import account_of
from rto.web.record import JournalSource, described
from rto.web.status import Json


def moves_of(record: JournalSource, before: int | None, limit: int) -> Json:
    """The newest of those whose number is below `before`."""
    journal = record.journal
    changes = journal.change_numbers()
    numbers = changes[: None if before is None else before - 1][: -limit - 1 : -1]
    runs = {cycle: journal.run_of(cycle) for cycle in numbers}
    applications = {run: described(journal.run(run)).application for run in set(runs.values())}
    moves = [account_of(journal, n, changes, applications[runs[n]], record.run.method) for n in numbers]
    return {"count": len(changes), "moves": moves}
