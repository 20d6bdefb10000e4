"""The simulated plant behind a real OPC UA server, in a process of its own."""

import asyncio
import json
import math
from contextlib import contextmanager
from pathlib import Path

from asyncua.common.callback import CallbackType
from killing import FORKS
from support import background

from connectors.addresses import SIMULATOR_TIME
from plant_sim.control_system import Watchdog
from plant_sim.server import SimulatorServer
from rto.config.examples import example_file
from rto.model.application import compiled
from rto.runtime.simulated_plant import build_simulator


@contextmanager
def served(application, *more, speed):
    """`rto simulate`, which keeps to the wall's clock. Gives its url and its process."""
    options = ["--opcua", "127.0.0.1:0", "--speed", speed, "--json", *more]
    with background("simulate", application, *options) as process:
        lines = iter(process.stdout.readline, "}\n")
        yield json.loads("".join(lines) + "}")["url"], process


class _LockstepServer(SimulatorServer):
    """Plant time passes only while the client waits, so a run is the same on any machine under any load.

    A client that reads the clock twice, with no other request between, is waiting for its next sample.
    """

    def __init__(self, application):
        simulator = build_simulator(application, seed=0)
        # The speed only tells the client how long to sleep between two readings of the clock.
        super().__init__(simulator, 1e6, Watchdog(simulator._control, math.inf, auto_return=False))
        self._sample, self._clock_readings = application.sample, 0
        for kind in (CallbackType.PreRead, CallbackType.PreWrite):
            self._server.subscribe_server_callback(kind, self._before_request)

    async def _before_request(self, request, _):
        items = getattr(request.request_params, "NodesToRead", [])
        # The client keeps its session alive with reads in namespace 0, which follow the wall's clock.
        if not request.is_external or (items and items[0].NodeId.NamespaceIndex == 0):
            return
        is_clock = bool(items) and items[0].NodeId == self._nodes[SIMULATOR_TIME]
        self._clock_readings = self._clock_readings + 1 if is_clock else 0
        if self._clock_readings >= 2:
            self._simulator.clock.wait(self._simulator.clock.now() + self._sample)
            await self._publish()

    async def _keep_time(self, should_stop):
        await asyncio.Event().wait()


def _serve_in_lockstep(application, pipe):
    asyncio.run(_LockstepServer(compiled(application)).run("127.0.0.1", 0, pipe.send, lambda: False))


@contextmanager
def served_in_lockstep(application):
    """As `served`, but in virtual time."""
    receiver, sender = FORKS.Pipe(duplex=False)
    process = FORKS.Process(target=_serve_in_lockstep, args=(application, sender))
    process.start()
    sender.close()  # so that a server that fails to start ends the wait
    try:
        yield receiver.recv(), process
    finally:
        process.kill()
        process.join()


def without_plant(url, mode="closed-loop", more=""):
    """Saves the Williams-Otto example with a link to `url` in place of its [plant]."""
    model = example_file("williams-otto").read_text("utf-8").partition("\n[plant")[0]
    link = f'[connector]\nkind = "opcua"\nurl = "{url}"\nsecurity = "none"\n[optimizer]\nmode = "{mode}"\n'
    Path("site.toml").write_text(f"{model}\n{more}\n{link}", encoding="utf-8")
    return "site.toml"
