"""A worker's side of the local problems: it builds each once, and keeps it."""

import pickle
import threading
from collections import OrderedDict
from typing import Any, NamedTuple

from rto.errors import SolveError
from rto.solve.deadline import Deadline
from rto.solve.local_problem import LocalProblem, UnitSpec
from rto.solve.threads import one_thread
from rto.steady.coordination.subproblems import Questions, Task

_MOST_TEAMS = 8  # a cluster outlives its services, and one that is killed cannot tidy up
_teams: OrderedDict[str, dict[int, LocalProblem]] = OrderedDict()
_one_at_a_time = threading.Lock()  # a Dask worker has threads, which CasADi cannot share


class WorkBatch(NamedTuple):
    team: str
    task: Task
    questions: Questions
    briefs: dict[int, UnitSpec]
    seconds: float


def work(pickled: bytes) -> bytes:
    """By unit, its reply or its SolveError. None asks for the briefs. As bytes, which Dask leaves alone."""
    batch: WorkBatch = pickle.loads(pickled)
    with _one_at_a_time:
        problems = _teams[batch.team] = _teams.pop(batch.team, {})
        while len(_teams) > _MOST_TEAMS:
            _teams.popitem(last=False)
        if not batch.questions.keys() <= problems.keys() | batch.briefs.keys():
            return pickle.dumps(None)
        deadline = Deadline(batch.seconds)
        with one_thread():
            return pickle.dumps(deadline.run_to_the_end(lambda: _replies(problems, batch, deadline)))


def is_ready() -> bool:
    """To be sent this, a worker has to import all that it will need."""
    return True


def _replies(problems: dict[int, LocalProblem], batch: WorkBatch, deadline: Deadline) -> dict[int, Any]:
    replies = {}
    for unit, asked in batch.questions.items():
        if unit not in problems:
            problems[unit] = LocalProblem(batch.briefs[unit])
        try:
            replies[unit] = getattr(problems[unit], batch.task)(*asked, deadline)
        except SolveError as error:
            replies[unit] = error
    return replies
