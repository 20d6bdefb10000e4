"""Other processes for the tests, among them a real Dask cluster on loopback."""

import json
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import psutil


def wait_until(condition):
    for _ in range(2400):
        if found := condition():
            return found
        time.sleep(0.05)
    raise AssertionError("it never happened")


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@contextmanager
def running(*arguments, **options):
    with subprocess.Popen(arguments, text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def start_scheduler(stack):
    """Returns its address."""
    _dask(stack, "scheduler", "--port", "0", "--scheduler-file", "../found.json", folder="scheduler")
    wait_until(lambda: Path("found.json").exists() and Path("found.json").read_text().endswith("}"))
    return json.loads(Path("found.json").read_text())["address"]


def start_worker(stack, address, folder):
    return _dask(stack, "worker", address, "--no-nanny", "--nthreads", "2", folder=folder)


def _dask(stack, role, *arguments, folder):
    Path(folder).mkdir(exist_ok=True)
    loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    module = [sys.executable, "-m", f"distributed.cli.dask_{role}"]
    return stack.enter_context(running(*module, *loopback, *arguments, cwd=folder, stderr=subprocess.DEVNULL))
