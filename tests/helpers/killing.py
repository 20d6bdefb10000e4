"""Real runs in real processes that start in milliseconds, so that many can be made and killed."""

import itertools
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(["warmed_up"])
# The server is a new interpreter, which looks for that module on its own path.
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [str(Path(__file__).parent), os.environ.get("PYTHONPATH")])
)


def _command(arguments, environment, outputs):
    from rto.cli.main import main

    os.environ.clear()
    os.environ.update(environment)
    for descriptor, path in enumerate(outputs, 1):
        with path.open("wb") as file:
            os.dup2(file.fileno(), descriptor)
    sys.argv = ["rto", *arguments]
    main()


def forked_command(arguments, timeout):
    """As `subprocess.run` of the command, but in a process that has its libraries loaded already."""
    with tempfile.TemporaryDirectory() as folder:
        outputs = [Path(folder, "stdout"), Path(folder, "stderr")]
        process = FORKS.Process(target=_command, args=(arguments, dict(os.environ), outputs))
        process.start()
        try:
            process.join(timeout)
            if process.is_alive():
                raise subprocess.TimeoutExpired(arguments, timeout)
        finally:
            process.kill()
            process.join()
        texts = (path.read_text("utf-8") for path in outputs)
        return subprocess.CompletedProcess(arguments, process.exitcode, *texts)


def _run(folder, application, options):
    import rto

    rto.run(Path(folder, application), journal=Path(folder, "run.sqlite"), **options)


def _run_and_die(folder, application, moves, delay, options):
    from rto.runtime.dispatcher import Dispatcher

    send, counts = Dispatcher.send, itertools.count(1)

    def counted(*arguments):
        if next(counts) == moves:
            threading.Timer(delay, os.kill, (os.getpid(), signal.SIGKILL)).start()
        send(*arguments)

    Dispatcher.send = counted
    _run(folder, application, options)


def kill_at_a_move(application, moves, delay, **options):
    """SIGKILL, `delay` seconds into that move. The run times it itself, so it cannot outrun the test."""
    process = FORKS.Process(target=_run_and_die, args=(Path.cwd(), application, moves, delay, options))
    process.start()
    process.join()
    assert process.exitcode == -signal.SIGKILL


def kill_a_run(application, has_started, delay, **options):
    """SIGKILL, `delay` seconds after `has_started()`. False if the run ended by itself first."""
    process = FORKS.Process(target=_run, args=(Path.cwd(), application, options))
    process.start()
    give_up = time.monotonic() + 300
    try:
        while process.is_alive() and not has_started():
            assert time.monotonic() < give_up, "it never happened"
            time.sleep(0.002)
        process.join(delay)
    finally:
        process.kill()
        process.join()
    assert process.exitcode in (0, -signal.SIGKILL)
    return process.exitcode != 0
