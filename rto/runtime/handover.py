"""Put another assembly in charge of a running loop, for a changed file or new orders."""

from collections.abc import Collection
from contextlib import ExitStack

from connectors import Connector, ConnectorError
from connectors.handshake import HEARTBEAT
from rto.errors import RtoError
from rto.model.application import Compiled
from rto.records.run import Orders
from rto.runtime.assembly import Assembly, assemble
from rto.runtime.connecting import build_connector
from rto.runtime.job import Job
from rto.runtime.loop import Loop
from rto.runtime.operator.orders import orders_in_force
from rto.runtime.revision import describe_changes
from rto.runtime.warnings import warnings_about

_SECONDS_TO_COMPILE = 300.0


class Handover:
    """Its methods raise RtoError, and then leave all as it was. `filed` is the application without orders."""

    def __init__(self, job: Job, loop: Loop) -> None:
        self._job, self._loop = job, loop
        self.filed, self.orders, self.warnings = job.filed, job.orders, job.warnings

    def start_run(self, assembly: Assembly) -> str:
        """Says what has changed in the application."""
        loop, application = self._loop, assembly.application
        was = loop.assembly.application
        loop.assembly = assembly
        loop.supervisor = assembly.take_over(loop.supervisor, was, self._job.moves, self.orders)
        loop.advice.close()
        beats = application.mode == "closed-loop" and HEARTBEAT in application.wiring.targets
        loop.link.beat_period = application.wiring.beat_period if beats else None
        record, keep = self._job.record(assembly, self.orders), application.file.journal.keep_samples
        loop.journal.start_run(record, loop.supervisor.checkpoint, keep)
        return describe_changes(was.tables, application.tables)

    def reload(self) -> str:
        """Says what has changed, with any new warning."""
        filed, known = self._loop.wait_for(_SECONDS_TO_COMPILE).run(self._job.reread), self.warnings
        changes = self._rebuild(filed, orders_in_force(self.orders, filed))
        answer = f"Changed: {changes}." if changes else "The file has not changed."
        return "\n".join([answer, *(warning for warning in self.warnings if warning not in known)])

    def obey(self, orders: Orders) -> None:
        if (orders.mode, orders.tightened) == (self.orders.mode, self.orders.tightened):
            self.orders = orders
            self.start_run(self._loop.assembly)
        else:
            self._rebuild(self.filed, orders)

    def _rebuild(self, filed: Compiled, orders: Orders) -> str:
        def build() -> tuple[Assembly, list[str]]:
            assembly = self._job.successor(filed, orders)
            return assembly, warnings_about(assembly)

        loop = self._loop
        assembly, warnings = loop.wait_for(_SECONDS_TO_COMPILE).run(build)
        assembly = self._reconnected(assembly)
        self.filed, self.orders, self.warnings = filed, orders, warnings
        changes = self.start_run(assembly)
        loop.time.reschedule(loop.link.connector.clock, assembly.timing.sample)
        return changes

    def _reconnected(self, assembly: Assembly) -> Assembly:
        """A separate write session is made for closed loop alone, so a change of mode needs a new link."""
        link, was, now = self._loop.link, self._loop.assembly.application, assembly.application
        is_same_plant = was.tables.get("connector") == now.tables.get("connector")
        is_same_session = was.mode == now.mode or not now.capabilities.separate_write_session
        if not now.capabilities.can_reconnect or (is_same_plant and is_same_session):
            return _with_whole_setpoints(assembly, link.whole_numbers)
        # To stop writing must not depend on the plant being reachable, or having a session to spare.
        if is_same_plant and now.mode != "closed-loop":
            assembly = _with_whole_setpoints(assembly, link.whole_numbers)
            link.switch_to(build_connector(now))
            return assembly
        with ExitStack() as close_on_failure:
            connector = build_connector(now)
            close_on_failure.callback(connector.close)
            assembly = connect(connector, assembly)
            close_on_failure.pop_all()
        link.replace(connector)
        return assembly


def connect(connector: Connector, assembly: Assembly) -> Assembly:
    """Opens it, and returns an assembly that keeps to the tags that hold only whole numbers."""
    try:
        connector.open()
    except ConnectorError as error:
        raise RtoError(str(error)) from error
    return _with_whole_setpoints(assembly, connector.whole_numbers())


def _with_whole_setpoints(assembly: Assembly, whole_numbers: Collection[str]) -> Assembly:
    application = assembly.application.with_whole_setpoints(whole_numbers)
    if application is assembly.application:
        return assembly
    return assemble(application, assembly.method_name, assembly.pools)
