"""Worker processes on this machine.

ProcessPoolExecutor would not do. It runs the caller's script again in each worker, loses every task when
one worker dies, and can neither kill its workers nor give them an environment of their own.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, TypeVar

from rto.errors import InputError, RtoError, checked_count

Result = TypeVar("Result")

# More threads would only fight the other workers, and would make sums depend on the machine.
_ONE_THREAD = {
    **{f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "BLIS")},
    "VECLIB_MAXIMUM_THREADS": "1",
}


def checked_workers(workers: int | None, scheduler: str | None) -> int | None:
    if workers is not None and scheduler is not None:
        raise InputError("workers: a cluster has its own. Give either workers or a scheduler.")
    return checked_count("workers", workers, 10**4)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class LocalProcesses(Executor):
    """A worker that dies costs one task. Shutting down with `cancel_futures` kills those that are busy."""

    def __init__(self, count: int) -> None:
        self._threads = ThreadPoolExecutor(count, thread_name_prefix="rto-worker")
        self._workers: dict[int, _WorkerProcess] = {}  # by the thread that waits for each
        self._lock = threading.Lock()
        self._is_closed = False

    def submit(self, function: Callable[..., Result], /, *args: Any, **kwargs: Any) -> "Future[Result]":
        return self._threads.submit(self._call, pickle.dumps((function, args, kwargs)))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """It always waits, so that no process is left."""
        self._threads.shutdown(wait=not cancel_futures, cancel_futures=cancel_futures)
        with self._lock:
            self._is_closed = True
        for worker in self._workers.values():
            worker.process.kill()
        self._threads.shutdown()
        for worker in self._workers.values():
            worker.close()

    def _call(self, task: bytes) -> Any:
        with self._lock:
            if self._is_closed:
                raise RtoError("The workers have been shut down.")
            worker = self._workers.get(thread := threading.get_ident())
            if worker is None or worker.process.poll() is not None:
                worker = self._workers[thread] = _WorkerProcess()
        return worker.call(task)


class _WorkerProcess:
    def __init__(self) -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve_tasks; serve_tasks()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, **_ONE_THREAD, "PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            start_new_session=True,  # Ctrl-C is for the parent to hear
        )

    def call(self, task: bytes) -> Any:
        assert self.process.stdin and self.process.stdout
        try:
            pickle.dump(task, self.process.stdin)
            self.process.stdin.flush()
            result, error = pickle.load(self.process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            self.close()
            raise RtoError(
                f"The worker process died, with exit code {self.process.returncode}. "
                "If memory ran out, use fewer workers."
            ) from None
        if error is not None:
            raise error
        return result

    def close(self) -> None:
        with suppress(OSError), self.process:  # closes the pipes, and waits
            self.process.kill()


def serve_tasks() -> None:
    """A worker's life. It ends with its parent's, however that ends."""
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a solver prints must not get among the replies
    tasks: SimpleQueue[bytes] = SimpleQueue()

    def listen() -> None:
        try:
            while True:
                tasks.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)

    threading.Thread(target=listen).start()
    try:
        while True:
            replies.write(_run_task(tasks.get()))
            replies.flush()
    finally:
        os._exit(1)


def _run_task(task: bytes) -> bytes:
    try:
        function, args, kwargs = pickle.loads(task)
        return pickle.dumps((function(*args, **kwargs), None))
    except Exception as error:
        return pickle.dumps((None, error))
