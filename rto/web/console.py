"""Run the console in a process of its own, so that no browser can hold up the control loop."""

import json
import os
import re
import secrets
import subprocess
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from rto.errors import InputError, RtoError, excerpt
from rto.jobs.listening import host_and_port, is_loopback

_TOKEN = re.compile(r"[!-~]{16,200}")
_SECONDS_TO_END, _SECONDS_TO_RESTART = 1.0, 2.0


class Console:
    """In a `with` block it serves at `address`, and restarts if it dies. Raises InputError.

    `names` are further host names by which it is reached. `replay` is the first state of a replay to follow.
    """

    def __init__(
        self, journal: Path, address: str, names: Sequence[str] = (), replay: dict[str, Any] | None = None
    ) -> None:
        self._host, self._port = host_and_port(address, "web", "http", usual_port=8050)
        for name in names:
            if not re.fullmatch(r"[A-Za-z0-9_.-]{1,253}", name):
                remedy = "Give one without a port."
                raise InputError(f"allow-host: '{excerpt(name)}' is not a host name. {remedy}")
        self._given_token = os.environ.get("RTO_TOKEN", "").strip()
        if self._given_token and not _TOKEN.fullmatch(self._given_token):
            raise InputError("RTO_TOKEN: a token has 16 to 200 ASCII characters, and no spaces. Set another.")
        self._token = self._given_token or secrets.token_urlsafe(24)
        self._journal, self._names, self._replay = journal.absolute(), list(names), replay
        self._is_closing, self._lock = threading.Event(), threading.Lock()
        self.warnings = [
            f"{self._host} is not loopback, and the console is plain HTTP, so its token can be overheard. "
            "Put a proxy with TLS in front of it, unless the network is trusted."
        ] * (not is_loopback(self._host))

    @property
    def url(self) -> str:
        """With the token, unless that is a lasting one, which must stay out of logs."""
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self._host, self._host)
        fragment = "" if self._given_token else f"#token={self._token}"
        return f"http://{f'[{host}]' if ':' in host else host}:{self._port}/{fragment}"

    def __enter__(self) -> Self:
        """Raises RtoError if it cannot listen."""
        self._start()
        threading.Thread(target=self._keep_alive, name="rto-console", daemon=True).start()
        return self

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._is_closing.set()
            self._end()

    def show_replay(self, replay: dict[str, Any]) -> None:
        with self._lock:
            self._replay = replay
            self._send(replay)

    def _start(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", "from rto.web.server import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, "OMP_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            text=True,
            start_new_session=True,  # Ctrl-C is for the parent alone
        )
        assert self._process.stdout
        where = {"host": self._host, "port": self._port, "names": self._names}
        self._send(where | {"journal": str(self._journal), "token": self._token, "replay": self._replay})
        answer = json.loads(self._process.stdout.readline() or '{"error": "its process ended"}')
        if "error" in answer:
            self._end()
            raise RtoError(
                f"web: the console cannot listen at {self._host}:{self._port} ({answer['error']}). "
                "Give another address. Port 0 takes a free one."
            )
        self._port = answer["port"]

    def _send(self, message: dict[str, Any]) -> None:
        assert self._process.stdin
        with suppress(OSError, ValueError):  # it has died, and the next one is told
            print(json.dumps(message), file=self._process.stdin, flush=True)

    def _end(self) -> None:
        process = self._process
        assert process.stdin
        with suppress(OSError), process:
            try:
                process.stdin.close()
                with suppress(subprocess.TimeoutExpired):
                    process.wait(_SECONDS_TO_END)
            finally:
                process.kill()

    def _keep_alive(self) -> None:
        while not self._is_closing.wait(_SECONDS_TO_RESTART):
            with self._lock, suppress(RtoError, OSError):
                if self._process.poll() is not None and not self._is_closing.is_set():
                    self._end()
                    self._start()
