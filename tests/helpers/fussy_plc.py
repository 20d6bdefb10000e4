"""Drives tests/plc: an OPC UA server on a second stack, node-opcua, that behaves like a fussy PLC.

    def test_something(plc):                     # or start_plc(max_read=10), for other settings
        plc.on_write("A.SP", "clamp", high=1)
        ...  # connect to plc.url, with addresses such as address("A.SP")
        plc.restart(shifted=True, values={"A.SP": 0.5})

Its process, in NAMESPACE:

    A.SP, B.SP        Float, writable, 0
    Y1, Y2            Double: 2*A + 0.5*B and B - 0.3*A, with fresh noise on each read
    PRICE             Double, 1
    A.MODE, B.MODE    Int16, 4 (remote)
    RTO.ENABLE        Boolean, true
    RTO.HEARTBEAT     Int16, writable, 0
    PLC.COUNTER       Int16 that counts fifty a second, and wraps

plc/tags.js lists the others.
"""

import base64
import json
import math
import os
import random
import select
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.asymmetric import rsa

import connectors
from connectors.opcua.certificates import key_as_pem

SOURCE = Path(__file__).parents[1] / "plc"
NAMESPACE = "urn:fussy:plant"
DECOY_NAMESPACE = "urn:fussy:other-unit"
POLICIES = ["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"]
WRITE_BEHAVIOURS = ["accept", "refuse", "clamp", "ignore", "overwrite", "late", "slow", "hold"]
PATIENCE = 60
SKIPPED = "No fussy PLC: "
LIVE_SETTINGS = {"noise", "watchdog", "value_alone", "session_timeout"}

DEFAULTS = {
    "values": {},  # starting values, by tag
    "shifted": False,  # DECOY_NAMESPACE takes index 2, with tags of the same identifiers
    "security": ["none"],  # "none" and any of POLICIES
    "login": None,  # (user, password), which needs a policy in `security`; anonymous clients are refused
    "max_read": 0,  # MaxNodesPerRead; 0 is no limit
    "max_write": 0,
    "hide_limits": False,  # enforce those two, but advertise 0
    "max_sessions": 5,
    "session_timeout": 60,  # the most seconds granted
    "channel_lifetime": 600,
    "value_alone": True,  # refuse a write that carries a status or a timestamp
    "noise": 0.0,  # standard deviation of Y1 and Y2
    "seed": 0,
    "watchdog": None,  # seconds without a change of RTO.HEARTBEAT that clear RTO.ENABLE
    "bulk": 0,  # how many writable Floats Bulk.0, Bulk.1, ... to add; each holds its number
}


@dataclass(frozen=True)
class Write:
    """One attempt. `status` is None if the item got no answer of its own."""

    time: float
    tag: str
    namespace: str | None
    value: float
    type: str
    status: str | None = None
    applied: bool = False


def address(tag):
    return f"nsu={NAMESPACE};s={tag}"


def why_unavailable():
    if not shutil.which("node"):
        return "Node is not installed"
    if not (SOURCE / "node_modules" / "node-opcua").is_dir():
        return "node-opcua is not installed in tests/plc; `make plc` does that with npm"
    return None


def unused_port():
    """One below the range that the system hands out, so that no client takes it during a restart."""
    while True:
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", random.SystemRandom().randrange(15000, 32000)))
            return probe.getsockname()[1]


@cache
def _private_key():
    """Left to itself, each server would spend a quarter of its start on making two."""
    return key_as_pem(rsa.generate_private_key(65537, 2048))


class FussyPlc:
    """Takes the keys of DEFAULTS. Without Node it skips the test, or fails it if REQUIRE_PLC is set.

    The port, the certificate, the trusted clients and the log of writes survive a restart. Values and
    injected faults do not.
    """

    def __init__(self, port=None, **settings):
        if reason := why_unavailable():
            (pytest.fail if os.environ.get("REQUIRE_PLC") else pytest.skip)(f"{SKIPPED}{reason}.")
        self.port = port or unused_port()
        self.url = f"opc.tcp://127.0.0.1:{self.port}"
        self._settings = DEFAULTS | settings
        self._scratch = tempfile.TemporaryDirectory(prefix="fussy-plc-")
        self._folder = Path(self._scratch.name)
        self._log = self._folder / "writes.jsonl"
        self._empty_log()
        for store in ("pki", "user-pki"):
            private = self._folder / store / "own" / "private"
            private.mkdir(parents=True)
            (private / "private_key.pem").write_bytes(_private_key())
        self._process = None
        self._paused = False

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        self.kill()
        self._scratch.cleanup()

    # The process

    def start(self, **changes):
        """Returns once clients can connect. Changed settings are kept for later starts."""
        assert self._process is None, "it is running already"
        self._settings |= changes
        assert self._settings.keys() == DEFAULTS.keys(), "there is no such setting"
        with (self._folder / "stderr.txt").open("w") as errors:
            self._process = subprocess.Popen(
                ["node", SOURCE / "plc.js"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                encoding="utf-8",
                env=os.environ | {"XDG_CONFIG_HOME": str(self._folder)},
                process_group=0,  # the kernel ends a paused group whose parent has died
            )
        places = {"port": self.port, "folder": str(self._folder), "log": str(self._log)}
        self._ask(**self._settings, **places, namespace=NAMESPACE, decoy_namespace=DECOY_NAMESPACE)

    def connector(self, *tags, **options):
        """Not yet open. Each tag is its own name."""
        addresses = {tag: address(tag) for tag in tags}
        return connectors.OpcUaConnector(self.url, addresses, **{"security": "none"} | options)

    def kill(self):
        """As a power cut would."""
        if self._process is not None:
            process, self._process, self._paused = self._process, None, False
            with suppress(BrokenPipeError), process:
                process.kill()

    def restart(self, **changes):
        self.kill()
        self.start(**changes)

    def pause(self):
        """Its sockets stay open and silent. Until `resume`, only `writes` and `kill` may be used."""
        self._process.send_signal(signal.SIGSTOP)
        os.waitpid(self._process.pid, os.WUNTRACED)
        self._paused = True

    def resume(self):
        self._process.send_signal(signal.SIGCONT)
        self._paused = False

    def reset(self):
        """Back to DEFAULTS with an empty log. It restarts only if it must, since that takes seconds."""
        fixed = DEFAULTS.keys() - LIVE_SETTINGS
        running = self._process is not None and not self._paused
        if running and all(self._settings[key] == DEFAULTS[key] for key in fixed) and not self.sessions():
            self._settings = dict(DEFAULTS)
            self._ask(command="reset", changes=DEFAULTS)
        else:
            self.restart(**DEFAULTS)
        self._empty_log()

    def _empty_log(self):
        self._log.write_text("")
        self._log_read, self._writes = 0, {}

    # Tags

    def get(self, tag):
        return float(self._ask(command="get", name=tag))

    def set(self, tag, value):
        """As the operator would. A computed tag keeps the value until `release`."""
        self._ask(command="set", name=tag, value=value)

    def show(self, tag, value):
        """Clients read this until `release`: a number, NaN, None, text or a list. The process runs on."""
        self._change(tag, shown={"value": value})

    def stick(self, tag):
        """Clients read the present value until `release`."""
        self._ask(command="stick", name=tag)

    def release(self, tag):
        self._change(tag, shown=None)

    def set_status(self, tag, status):
        """Any status by its name, such as Good, Bad, BadSensorFailure, Uncertain or GoodLocalOverride."""
        self._change(tag, status=status)

    def set_timestamp(self, tag, seconds):
        """Unix time, or None for no source timestamp."""
        self._change(tag, stamp=None if seconds is None else 1000 * seconds)

    def on_write(self, tag, kind, *, status="BadOutOfRange", low=None, high=None, after=0.2, value=None):
        """What becomes of writes to the tag. All but `refuse` answer Good.

        accept      it is stored
        refuse      the answer is `status`
        clamp       it is held between `low` and `high`
        ignore      it is not stored
        overwrite   it is stored, and `after` seconds later replaced by `value` or the earlier value
        late        it is answered at once, and stored `after` seconds later
        slow        it is stored and answered only `after` seconds later
        hold        it is stored and answered only at `let_writes_go`
        """
        assert kind in WRITE_BEHAVIOURS
        details = {"status": status, "low": low, "high": high, "after": after, "value": value}
        self._change(tag, onWrite={"kind": kind, **details})

    def let_writes_go(self, tag):
        self._ask(command="letWritesGo", name=tag)

    def writes(self):
        """Every attempt since the first start, oldest first. Tests poll this, so it reads only new lines."""
        with self._log.open("rb") as log:
            log.seek(self._log_read)
            lines = log.read().split(b"\n")[:-1]
        for line in lines:
            self._log_read += len(line) + 1
            entry = json.loads(line)
            key = entry.pop("id")
            if key in self._writes:
                self._writes[key] = replace(self._writes[key], **entry)
            else:
                self._writes[key] = Write(**entry | {"value": float(entry["value"])})
        return list(self._writes.values())

    # The server

    def configure(self, **changes):
        """Change some settings while it runs."""
        assert changes.keys() <= LIVE_SETTINGS
        self._settings |= changes
        self._ask(command="configure", changes=changes)

    def fail_service(self, service, status):
        """Answer each request of a service, such as Read, with that fault or with "silence". None ends it."""
        self._ask(command="fault", service=service, status=status)

    def renumber(self):
        """Publish a changed namespace array without ending any session."""
        self._ask(command="renumber")

    def requests(self):
        """The `service`, `size` and security `token` of each request since this was last asked."""
        return self._ask(command="requests")

    def sessions(self):
        return self._ask(command="sessions")

    def connections(self):
        """A client that was killed leaves its session behind, but not its connection."""
        return self._ask(command="connections")

    def session_timeout_asked(self):
        return self._ask(command="sessionTimeoutAsked")

    def certificate(self):
        """The server's own, as DER."""
        return base64.b64decode(self._ask(command="certificate"))

    def trust(self, der):
        self._ask(command="trust", der=base64.b64encode(der).decode())

    def _change(self, tag, **fields):
        self._ask(command="change", name=tag, fields=fields)

    def _ask(self, **message):
        assert self._process is not None and not self._paused, "it is not running"
        print(json.dumps(_portable(message)), file=self._process.stdin, flush=True)
        ready, _, _ = select.select([self._process.stdout], [], [], PATIENCE)
        line = self._process.stdout.readline() if ready else ""
        answer = json.loads(line) if line else {"error": "no answer"}
        if "error" in answer:
            raise RuntimeError(f"Fussy PLC: {answer['error']}\n{(self._folder / 'stderr.txt').read_text()}")
        return answer["result"]


@pytest.fixture(scope="session")
def shared_plc():
    with FussyPlc() as server:
        yield server


@pytest.fixture
def plc(shared_plc):
    """A PLC with the default settings, as if it had just started."""
    shared_plc.reset()
    return shared_plc


@pytest.fixture
def start_plc():
    """Starts a PLC of the test's own, with any keys of DEFAULTS."""
    with ExitStack() as servers:
        yield lambda **settings: servers.enter_context(FussyPlc(**settings))


def eventually(condition, patience=PATIENCE):
    """Wait for something that the PLC does in its own time."""
    deadline = time.monotonic() + patience
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)


def _portable(value):
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _portable(item) for key, item in value.items()}
    if isinstance(value, float) and not math.isfinite(value):
        return {"number": json.dumps(value)}
    return value
