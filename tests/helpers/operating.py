"""A running service as its operator meets it: directly, over HTTP, and in a browser."""

import http.client
import json
import os
import re
import shutil
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from fussy_plc import PATIENCE
from support import RTO

import rto
from rto.model.application import compiled
from rto.runtime.job import Job
from rto.runtime.operator.requests import OperatorRequest, ask
from rto.runtime.service import serve
from rto.runtime.watcher import Watcher
from rto.web.snapshot import open_snapshot
from rto.web.status import status_of

JOURNAL = Path("run.sqlite")
# A simulation waits for its operator in real time. With such long samples, the plant stands still meanwhile.
ADVISORY = {"optimizer": {"mode": "advisory"}, "schedule": {"sample": 600}}
NO_BROWSER = "No browser: "
_QUIET = "gpu quic background-networking component-update sync"


class Seat:
    _decisions = 0  # before the last action

    def until(self, condition, patience=PATIENCE):
        """The first status of a running service that meets it."""
        give_up = time.monotonic() + patience
        while not ((now := self.status()) and now["service"] == "running" and condition(now)):
            assert time.monotonic() < give_up, now
            time.sleep(patience / 1000)
        return now

    def advice(self, after=0):
        return self.until(lambda now: now["advice"] and now["advice"]["cycle"] > after)["advice"]

    def at_rest(self):
        """The set points, once it has converged afresh."""
        since = self._decisions
        now = self.until(lambda now: now["decisions"] > since and now["decision"]["status"] == "converged")
        return {name: each["value"] for name, each in now["setpoints"].items()}


class InProcess(Seat, Watcher):
    def __init__(self):
        self.stop = threading.Event()

    def should_stop(self):
        return self.stop.is_set()

    def status(self):
        if self.run.done():
            raise AssertionError(self.run.result())
        try:
            with open_snapshot(JOURNAL) as record:
                return status_of(record)
        except rto.RtoError:  # it is still being made
            return None

    def act(self, action, accepted=True, **arguments):
        self._decisions = self.until(bool)["decisions"]
        answer = ask(JOURNAL, OperatorRequest(action=action, **arguments), "a test")
        assert answer.accepted == accepted, answer.message
        return answer.message


@contextmanager
def operated(application, moves=None):
    """Afterwards the journal must replay."""
    seat = InProcess()
    job = Job(compiled(application), None, None, moves, None, JOURNAL, has_console=True)
    with ThreadPoolExecutor(1) as thread:
        seat.run = thread.submit(serve, job, seat)
        try:
            yield seat
        finally:
            seat.stop.set()
    seat.result = seat.run.result()
    assert rto.replay(JOURNAL).first_difference is None


class Remote(Seat):
    def __init__(self, url, process=None):
        parts = urlsplit(url)
        self.url, self.process, self.port = url, process, parts.port
        self.address, self.token = f"http://{parts.netloc}", parts.fragment.removeprefix("token=")

    def request(self, path, body=None, token=None, **headers):
        """The code, and the answer."""
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        headers |= {"Authorization": f"Bearer {token}"} if token else {}
        with closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=120)) as connection:
            text = json.dumps(body) if isinstance(body, dict) else body
            connection.request("GET" if body is None else "POST", path, text, headers)
            response = connection.getresponse()
            self.headers, content = response.headers, response.read().decode()
        return response.status, json.loads(content) if "json" in self.headers["Content-Type"] else content

    def get(self, path):
        code, answer = self.request(path)
        assert code == 200, answer
        return answer

    def status(self):
        code, answer = self.request("/api/status")
        assert code in (200, 503), answer
        return answer if code == 200 else None

    def act(self, action, code=200, **arguments):
        self._decisions = self.until(bool)["decisions"]
        found, answer = self.request("/api/actions", {"action": action, **arguments}, self.token)
        assert found == code, answer
        return answer["message"]


@contextmanager
def with_console(*arguments, folder=None, exit_code=0):
    """A command with --web, in a process of its own."""
    command = [*RTO, *map(str, arguments), "--web", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, encoding="utf-8", cwd=folder) as process:
        try:
            yield Remote(re.fullmatch(r"Console: (\S+)\n", process.stdout.readline())[1], process)
            process.terminate()
            process.communicate(timeout=60)
            assert process.returncode == exit_code
        finally:
            process.kill()


@contextmanager
def chromium():
    """Without it a test is skipped, or fails if REQUIRE_BROWSER is set."""
    from playwright.sync_api import sync_playwright

    program = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if program is None:
        give_up = pytest.fail if os.environ.get("REQUIRE_BROWSER") else pytest.skip
        give_up(f"{NO_BROWSER}Chromium is not on the PATH.")
    flags = ["--no-first-run", *(f"--disable-{each}" for each in _QUIET.split())]
    with (
        sync_playwright() as playwright,
        closing(playwright.chromium.launch(executable_path=program, args=flags)) as launched,
    ):
        yield launched


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@contextmanager
def watched_page(browser, url, errors=(), **settings):
    """It may log only those errors, and ask for nothing from elsewhere."""
    logged, asked = [], []
    with browser.new_context(**settings) as context:
        page = context.new_page()
        page.set_default_timeout(60_000)
        page.on("console", lambda line: line.type in ("error", "warning") and logged.append(line.text))
        page.on("pageerror", lambda error: logged.append(str(error)))
        page.on("request", lambda request: asked.append(request.url))
        page.goto(url)
        yield page
    assert len(logged) == len(errors) and all(map(str.__contains__, logged, errors)), logged
    assert {urlsplit(each)[:2] for each in asked} == {urlsplit(url)[:2]}
