"""Real runs in real processes that start in milliseconds, so that many can be killed."""

import multiprocessing
import signal
import time
from pathlib import Path

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["rto.service.run", "scipy.special", "connectors.opcua.connector", "killing"])


def _run(folder, application, options):
    import rto

    rto.run(Path(folder, application), journal=Path(folder, "run.sqlite"), **options)


def kill_a_run(application, has_started, delay, **options):
    """SIGKILL, `delay` seconds after `has_started()`. False if the run ended by itself first."""
    process = _FORKS.Process(target=_run, args=(Path.cwd(), application, options))
    process.start()
    try:
        while process.is_alive() and not has_started():
            time.sleep(0.002)
        process.join(delay)
    finally:
        process.kill()
        process.join()
    assert process.exitcode in (0, -signal.SIGKILL)
    return process.exitcode != 0
