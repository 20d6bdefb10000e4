"""Local problems that are solved by workers."""

import pickle
import secrets
import time
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

from rto.errors import SolveError
from rto.runtime.workers import desk
from rto.runtime.workers.pool import Pool
from rto.solve.deadline import Deadline
from rto.solve.local_problem import Brief
from rto.steady.coordination.team import InLine, Questions, Task

_POLL = 0.05
_PATIENCE = 0.25  # of the deadline, which leaves the time to do a silent worker's share in line


class RemoteTeam:
    """A unit goes to the same desk each time. What no worker answers is solved in line."""

    def __init__(self, pool: Pool, briefs: Sequence[Brief]) -> None:
        self._pool, self._briefs, self._in_line = pool, briefs, InLine(briefs)
        self._name = secrets.token_hex(8)

    def ask(self, task: Task, questions: Questions, deadline: Deadline) -> list[Any]:
        if task == "survey":
            self._pool.call_the_roll()
        replies = self._gathered(task, questions, deadline)
        for unit, asked in questions.items():
            if unit not in replies:
                (replies[unit],) = self._in_line.ask(task, {unit: asked}, deadline)
            if isinstance(replies[unit], SolveError):
                raise replies[unit]
        return [replies[unit] for unit in questions]

    def _gathered(self, task: Task, questions: Questions, deadline: Deadline) -> dict[int, Any]:
        pool, replies = self._pool, dict[int, Any]()
        names, pending = list(pool.desks), dict[Future[bytes], tuple[str, desk.WorkBatch]]()

        def send(name: str, batch: desk.WorkBatch) -> None:
            pickled = pickle.dumps(batch)
            try:
                pending[pool.desks[name].submit(desk.work, pickled)] = name, batch
            except Exception:  # Dask has many kinds for a lost scheduler
                pool.dismiss(name, "cannot be reached")

        for seat, name in enumerate(names):
            if share := {unit: asked for unit, asked in questions.items() if unit % len(names) == seat}:
                send(name, desk.WorkBatch(self._name, task, share, {}, deadline.seconds))
        give_up = time.monotonic() + _PATIENCE * deadline.seconds
        while pending and time.monotonic() < give_up:
            deadline.check()
            for future in wait(pending, _POLL, FIRST_COMPLETED).done:
                name, batch = pending.pop(future)
                if future.cancelled() or future.exception() is not None:
                    pool.dismiss(name, "has failed")
                elif (found := pickle.loads(future.result())) is None:
                    send(name, batch._replace(briefs={unit: self._briefs[unit] for unit in batch.questions}))
                else:
                    replies |= found
        for future, (name, _) in pending.items():
            future.cancel()
            pool.dismiss(name, "does not answer")
        return replies
