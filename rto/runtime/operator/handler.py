"""Carry out each request between two samples, and journal it with its answer."""

from collections.abc import Callable
from contextlib import ExitStack

from connectors import ConnectorError
from rto.errors import InputError, RtoError, listed, reported
from rto.model.application import Compiled
from rto.records.run import OperatorAction
from rto.runtime.connecting import build_connector
from rto.runtime.handover import Handover
from rto.runtime.loop import Loop
from rto.runtime.operator.orders import amend_orders
from rto.runtime.operator.requests import OPERATOR, RELOAD, OperatorRequest
from rto.supervisor.supervisor import Approval

_VERBS = {
    "approve": "approve advice",
    "reject": "reject advice",
    "pause": "pause",
    "resume": "resume",
    "mode": "change the mode",
    "hold": "hold a set point",
    "release": "release a set point",
    "tighten": "tighten a limit",
}


class RequestHandler:
    def __init__(self, loop: Loop, handover: Handover) -> None:
        self._loop, self._handover = loop, handover

    def handle_pending(self) -> None:
        for envelope in self._loop.inbox.take():
            request, origin = envelope.request, envelope.origin
            answer = self._reload(origin) if request is None else self._act(request, origin)
            self._loop.journal.add_action(envelope.key, answer)
            self._loop.commit()

    def _reload(self, origin: str) -> OperatorAction:
        is_accepted, message = self._attempt(self._handover.reload)
        if not is_accepted:
            message += "\nThe run goes on as it was."
        event = self._loop.reporter.note("info" if is_accepted else "error", RELOAD, message)
        return OperatorAction(event.time, RELOAD, "", "", "", origin, is_accepted, message)

    def _act(self, request: OperatorRequest, origin: str) -> OperatorAction:
        reporter = self._loop.reporter
        is_accepted, message = self._attempt(lambda: self._carry_out(request))
        if is_accepted:
            event = reporter.note("info", OPERATOR, message)
            reporter.update({OPERATOR: []})
        else:
            refusal = f"A request to {_VERBS[request.action]} is refused. {message}"
            event = reporter.note("warning", OPERATOR, refusal)
        value = next((str(v) for v in (request.cycle, request.mode, request.by) if v is not None), "")
        what = request.action, request.name or "", value, request.note
        return OperatorAction(event.time, *what, origin, is_accepted, message)

    def _attempt(self, work: Callable[[], str]) -> tuple[bool, str]:
        """Whether the request is accepted, and the answer to it."""
        loop, approval = self._loop, self._loop.supervisor.approval
        try:
            message = work()
        except RtoError as error:
            return False, str(error)
        loop.pace.hurry()
        if approval and not loop.supervisor.approval:
            message += " The approved move is called off."
        return True, message

    def _carry_out(self, request: OperatorRequest) -> str:
        loop, handover = self._loop, self._handover
        if request.action in ("approve", "reject"):
            loop.advice.expire(loop.time.clock.now())
            found = loop.advice.find(request.cycle)
            if request.action == "approve":
                self._approve(found)
            loop.advice.close()
            move = loop.supervisor.changes_in(found.advice)
            values = listed((f"{name} = {value:.6g}" for name, value in move.items()), most=8)
            if request.action == "reject":
                return f"The operator rejects {values}."
            return f"The operator approves {values}. It is written at the next sample, if the plant allows."
        orders = amend_orders(handover.orders, request, handover.filed, loop.setpoints)
        if orders == handover.orders:
            return f"The operator asks to {_VERBS[request.action]}, which changes nothing."
        handover.obey(orders)
        return f"The operator {_describe(request, loop.assembly.application)}."

    def _approve(self, approval: Approval) -> None:
        loop, application = self._loop, self._loop.assembly.application
        if loop.link.fault is not None:
            raise InputError("The link to the plant is down. Approve it again once that is back.")
        if application.capabilities.separate_write_session:
            # The advisory link stays unable to write. This one serves a single move.
            with ExitStack() as close_on_failure:
                with reported(ConnectorError):
                    writer = close_on_failure.enter_context(build_connector(application, is_approved=True))
                move = loop.supervisor.changes_in(approval.advice)
                if broken := [name for name in writer.whole_numbers() if move.get(name, 0) % 1]:
                    remedy = "Give it resolution = 1 in the file, and reload that."
                    raise InputError(f"The tag of {listed(broken)} holds only whole numbers. {remedy}")
                close_on_failure.pop_all()
            loop.link.use_writer(writer)
        loop.supervisor.approval = approval


def _describe(request: OperatorRequest, application: Compiled) -> str:
    if request.action == "tighten":
        name, _, side = (request.name or "").rpartition(".")
        if request.by and side in ("min", "max") and name in application.model.setpoints:
            return f"tightens {request.name} to {getattr(application.model.setpoints[name], side):g}"
        return f"tightens {request.name} by {request.by:g}" if request.by else f"restores {request.name}"
    if request.action == "mode":
        return f"changes the mode to {request.mode}"
    return f"{request.action}s {request.name or 'the assembly'}"
