"""Carry out each request between two samples, and journal it with its answer."""

from collections.abc import Callable
from contextlib import ExitStack

from connectors import ConnectorError
from rto.errors import InputError, RtoError, listed
from rto.model.application import Compiled
from rto.records.run import OperatorAction
from rto.runtime.connecting import build_connector
from rto.runtime.handover import Handover
from rto.runtime.loop import Loop
from rto.runtime.operator.orders import amended
from rto.runtime.operator.requests import OPERATOR, RELOAD, OperatorRequest, Ticket
from rto.supervisor.supervisor import Approval


class Desk:
    def __init__(self, loop: Loop, handover: Handover) -> None:
        self._loop, self._handover = loop, handover

    def attend(self) -> None:
        for ticket in self._loop.inbox.take():
            if ticket.request is None:
                self._reload(ticket)
            else:
                self._act(ticket, ticket.request)
            self._loop.commit()

    def _reload(self, ticket: Ticket) -> None:
        is_accepted, message = self._attempt(self._handover.reload)
        message += "\nThe run goes on as it was." * (not is_accepted)
        event = self._loop.reporter.note("info" if is_accepted else "error", RELOAD, message)
        answer = OperatorAction(event.time, RELOAD, "", "", "", ticket.origin, is_accepted, message)
        self._loop.journal.add_action(ticket.key, answer)

    def _act(self, ticket: Ticket, request: OperatorRequest) -> None:
        reporter = self._loop.reporter
        is_accepted, message = self._attempt(lambda: self._carry_out(request))
        if is_accepted:
            event = reporter.note("info", OPERATOR, message)
            reporter.update({OPERATOR: []})
        else:
            event = reporter.note(
                "warning", OPERATOR, f"A request to {_VERBS[request.action]} is refused. {message}"
            )
        value = next(
            (str(each) for each in (request.cycle, request.mode, request.by) if each is not None), ""
        )
        what = request.action, request.name or "", value, request.note
        self._loop.journal.add_action(
            ticket.key, OperatorAction(event.time, *what, ticket.origin, is_accepted, message)
        )

    def _attempt(self, work: Callable[[], str]) -> tuple[bool, str]:
        loop, approval = self._loop, self._loop.supervisor.approval
        try:
            message = work()
        except RtoError as error:
            return False, str(error)
        loop.pace.hurry()
        return True, message + " The approved move is called off." * bool(
            approval and not loop.supervisor.approval
        )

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
        orders = amended(handover.orders, request, handover.filed, loop.setpoints)
        if orders == handover.orders:
            return f"The operator asks to {_VERBS[request.action]}, which changes nothing."
        handover.obey(orders)
        return f"The operator {_deed(request, loop.optimiser.application)}."

    def _approve(self, approval: Approval) -> None:
        loop, application = self._loop, self._loop.optimiser.application
        if loop.link.fault is not None:
            raise InputError("The link to the plant is down. Approve it again once that is back.")
        if application.capabilities.separate_write_session:
            # The advisory link stays unable to write. This one serves a single move.
            with ExitStack() as unless_it_works:
                try:
                    writer = unless_it_works.enter_context(build_connector(application, is_approved=True))
                except ConnectorError as error:
                    raise RtoError(str(error)) from error
                move = loop.supervisor.changes_in(approval.advice)
                if broken := [name for name in writer.whole_numbers() if move.get(name, 0) % 1]:
                    raise InputError(
                        f"The tag of {listed(broken)} holds only whole numbers. "
                        "Give it resolution = 1 in the file, and reload that."
                    )
                unless_it_works.pop_all()
            loop.link.lend(writer)
        loop.supervisor.approval = approval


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


def _deed(request: OperatorRequest, application: Compiled) -> str:
    if request.action == "tighten":
        name, _, side = (request.name or "").rpartition(".")
        if request.by and side in ("min", "max") and name in application.model.setpoints:
            return f"tightens {request.name} to {getattr(application.model.setpoints[name], side):g}"
        return f"tightens {request.name} by {request.by:g}" if request.by else f"restores {request.name}"
    if request.action == "mode":
        return f"changes the mode to {request.mode}"
    return f"{request.action}s {request.name or 'the optimiser'}"
