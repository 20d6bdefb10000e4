"""The conditions that someone should know of. Each sample or cycle lists the kinds that it can judge."""

from collections.abc import Iterator
from typing import NamedTuple

from rto.errors import listed
from rto.records.cycle import Cycle
from rto.supervisor.supervisor import Supervisor

_CERTAIN_SCORE = 5.0  # a gross error this large is no chance, so it need not be seen twice
_ESTIMATE_MESSAGES = {
    "undetermined": "The data cannot determine {}. Fix a value, give a prior_std, or measure more.",
    "at-bound": "The fit holds {} at its min or max. Check the model and that bound.",
}


class AlarmCondition(NamedTuple):
    subject: str  # stays the same for as long as the condition lasts
    raised: str
    cleared: str
    lasting: str = ""  # in place of a `raised` whose figures go out of date


Alarms = dict[str, list[AlarmCondition]]  # by kind; a kind that is left out was not judged


def of_sample(supervisor: Supervisor) -> Alarms:
    """About the mode, the loops and the tags, as the latest sample shows them."""
    status, modes = supervisor.mode_status, supervisor.modes
    alarms: Alarms = {"mode": []}
    if status.mode == modes.requested:
        alarms["loop"] = [
            AlarmCondition(n, f"The loop of {n} is not in remote, so it is held.", f"{n} is no longer held.")
            for n in status.held
            if n not in modes.orders.held
        ]
    elif not modes.idle:
        message = f"The mode is {status.mode}, though {modes.requested} is requested: {status.why}."
        alarms["mode"] = [AlarmCondition(status.why, message, "The mode is as requested again.")]
    if status.mode != "off":
        alarms["data"] = [_of_fault(name, fault) for name, fault in supervisor.faults.items()]
    return alarms


def of_cycle(supervisor: Supervisor, cycle: Cycle, last_reconciled: Cycle | None) -> Alarms:
    """About the wait, the solve, the limits, the meters and the fit, as far as the cycle has judged them."""
    alarms: Alarms = {}
    if cycle.approves is not None:  # nothing was measured or solved
        return alarms
    if not (cycle.action == "estimate" and cycle.states):  # those come whether or not the wait is over
        alarm = AlarmCondition(cycle.status, cycle.full_reason, "The wait is over.")
        alarms["timeout"] = [alarm] if cycle.action == "wait" and cycle.status != "off" else []
    if cycle.action not in ("wait", "estimate"):
        failed = cycle.status in ("failed", "late", "infeasible") or cycle.action == "refuse"
        alarm = AlarmCondition(cycle.status, cycle.full_reason, "The optimiser finds an answer again.")
        alarms["solve"] = [alarm] if failed else []
        alarms["uptake"] = list(_of_saturation(supervisor))
    is_judged = any(limit.status != "unknown" for limit in cycle.constraints.values())
    is_only_planned = bool(cycle.plan) and not cycle.states  # as a recipe is, before its batch
    if (is_judged or cycle.objective is not None) and not is_only_planned:
        alarms["limit"] = list(_of_limits(cycle))
    if cycle.reconciled:
        alarms["meter"] = list(_of_meters(cycle, last_reconciled))
    if cycle.estimates and not cycle.states:  # a moving plant reveals its parameters only slowly
        alarms["estimate"] = list(_of_estimates(supervisor, cycle))
    return alarms


def _of_fault(name: str, fault: str) -> AlarmCondition:
    remedy = " If that is normal, give it frozen_after." if "frozen" in fault else ""
    return AlarmCondition(name, f"{name} {fault}.{remedy}", f"{name} is no longer in fault.")


def _of_limits(cycle: Cycle) -> Iterator[AlarmCondition]:
    for name, limit in cycle.constraints.items():
        if limit.status == "violated":
            message = f"{name} is violated by {-(limit.margin or 0):.3g}."
            yield AlarmCondition(name, message, f"{name} is kept again.", lasting=f"{name} is violated.")


def _of_estimates(supervisor: Supervisor, cycle: Cycle) -> Iterator[AlarmCondition]:
    for status, message in _ESTIMATE_MESSAGES.items():
        found = [name for name, estimate in cycle.estimates.items() if estimate.status == status]
        if status == "undetermined":  # to rest on its prior is what a parameter is given one for
            found = [name for name in found if not supervisor.model.parameters[name].prior_std]
        if names := listed(found):
            yield AlarmCondition(f"{status} {names}", message.format(names), f"{names}: no longer {status}.")


def _of_saturation(supervisor: Supervisor) -> Iterator[AlarmCondition]:
    for stop in supervisor.writes.state.saturation.in_force:
        message = f"For now, {stop.description}. Check the loop's mode, its limits and its resolution."
        yield AlarmCondition(f"{stop.name} {stop.direction}", message, f"The plant takes {stop.name} again.")


def _of_meters(cycle: Cycle, earlier: Cycle | None) -> Iterator[AlarmCondition]:
    before = earlier.reconciled if earlier else {}
    lasting = {
        name: found
        for name, found in cycle.reconciled.items()
        if abs(found.score) > _CERTAIN_SCORE or (name in before and before[name].status == found.status)
    }
    for name, found in lasting.items():
        if found.status == "gross-error":
            message = (
                f"{name} has a gross error: it reads {cycle.measurements[name].value:.5g}, "
                f"and the balances give {found.value:.5g}, which is used."
            )
            yield AlarmCondition(name, message, f"{name} agrees with the balances again.")
    if suspects := listed(name for name, found in lasting.items() if found.status == "suspect"):
        yield AlarmCondition(suspects, cycle.full_reason, "The balances close again.")
