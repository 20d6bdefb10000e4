"""Workers on a Dask cluster."""

import pkgutil
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, wait
from contextlib import contextmanager
from functools import partial
from typing import Any

from rto.errors import InputError, RtoError, excerpt, listed
from rto.runtime.workers.processes import LocalProcesses, Result
from rto.version import __version__

PATIENCE = 10.0  # seconds, for the scheduler to answer and again for a first worker to join
_POLL = 0.2
_INSTALL = 'pip install ".[dask]" in a clone of plant-rto'


class Cluster(Executor):
    """Raises RtoError unless the scheduler answers, has workers, and all have this release of plant-rto."""

    def __init__(self, address: str) -> None:
        self._where = f"scheduler {excerpt(address)}"
        self._client = self._connect(address)
        try:
            self._check()
        except BaseException as error:
            self._client.close()
            if isinstance(error, OSError):
                raise RtoError(
                    f"{self._where}: it or a worker stopped answering. Check the cluster, and try again."
                ) from None
            raise
        self._executor: Executor = self._client.get_executor(pure=False)

    def submit(self, function: Callable[..., Result], /, *args: Any, **kwargs: Any) -> "Future[Result]":
        # Bound here, or else Dask would look inside plain tuples and dataclasses for tasks of its own.
        return self._executor.submit(partial(_in_own_process, partial(function, *args, **kwargs)))

    def executors(self) -> dict[str, Executor]:
        """An executor for each worker, whose tasks run in that worker's own process while it lives."""
        with self._unless_lost():
            return {
                address: self._client.get_executor(pure=False, workers=[address], allow_other_workers=True)
                for address in sorted(self._client.nthreads() if self.is_connected else ())
            }
        return {}

    @property
    def is_connected(self) -> bool:
        return bool(self._client.status == "running")

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """The cluster itself is left running."""
        try:
            with self._unless_lost():
                self._executor.shutdown(wait=wait and not cancel_futures)
        finally:
            self._client.close()

    @contextmanager
    def _unless_lost(self) -> Iterator[None]:
        """Dask reports a lost scheduler by errors of many kinds."""
        try:
            yield
        except Exception as error:
            if self.is_connected and not isinstance(error, OSError):
                raise

    def _connect(self, address: str) -> Any:
        try:
            import distributed
        except ImportError:
            raise InputError(
                f"scheduler: this needs the extra plant-rto[dask], which is not installed. Run {_INSTALL}."
            ) from None
        try:
            scheme, _ = distributed.comm.parse_address(address)
            distributed.comm.registry.get_backend(scheme)
            if not 0 < distributed.comm.get_address_host_port(address)[1] < 2**16:
                raise ValueError(address)
        except (ValueError, TypeError):
            raise InputError(
                f"scheduler: '{excerpt(address)}' is not an address. Write one such as tcp://127.0.0.1:8786."
            ) from None
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", distributed.versions.VersionMismatchWarning)
                return distributed.Client(address, timeout=PATIENCE, set_as_default=False)
        except (OSError, RuntimeError, TypeError) as error:
            raise RtoError(
                f"{self._where}: it cannot be reached ({excerpt(str(error), 200)}). "
                "Check the address, and that `dask scheduler` runs there."
            ) from None

    def _check(self) -> None:
        client = self._client
        try:
            client.wait_for_workers(1, timeout=PATIENCE)
        except TimeoutError:
            raise RtoError(
                f"{self._where}: it has no workers. Start some with `dask worker {client.scheduler.address}`."
            ) from None
        # By a function of the standard library, which a machine without plant-rto can still be sent.
        question = (pkgutil.resolve_name, "rto.version:__version__")
        versions = client.run(*question, on_error="return")
        try:
            versions["the scheduler"] = client.run_on_scheduler(*question)
        except (ImportError, AttributeError):
            versions["the scheduler"] = None
        if unfit := [name for name, version in versions.items() if version != __version__]:
            raise RtoError(
                f"{self._where}: plant-rto {__version__} is not installed on {listed(unfit, most=4)}. "
                f"Run {_INSTALL} there, and start Dask again."
            )


def _in_own_process(call: Callable[[], Any]) -> Any:
    """A Dask worker runs tasks on threads, which CasADi cannot share and nobody can stop."""
    from distributed import get_worker

    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    process = LocalProcesses(1)
    try:
        future = process.submit(call)
        while not wait([future], _POLL).done:
            if task.state == "cancelled":
                return None
        return future.result()
    finally:
        process.shutdown(cancel_futures=True)
