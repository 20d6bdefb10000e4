"""The conditions that someone should know of. Each sample or cycle lists the kinds that it can judge."""

from collections.abc import Iterator
from typing import NamedTuple

from rto.errors import listed
from rto.records.cycle import Cycle
from rto.supervisor.supervisor import Supervisor

_PLAIN_SCORE = 5.0  # a gross error this large is no chance, so it need not be seen twice
_ESTIMATE_REMARKS = {
    "undetermined": "The data cannot determine {}. Fix a value, give a prior_std, or measure more.",
    "at-bound": "The fit holds {} at its min or max. Check the model and that bound.",
}


class AlarmCondition(NamedTuple):
    subject: str  # stays the same for as long as the condition lasts
    raised: str
    cleared: str
    lasting: str = ""  # in place of a `raised` whose figures go out of date


def of_sample(supervisor: Supervisor) -> dict[str, list[AlarmCondition]]:
    mode_status, requested = supervisor.mode_status, supervisor.modes.requested
    alarms: dict[str, list[AlarmCondition]] = {"mode": []}
    if mode_status.mode != requested and not supervisor.modes.idle:
        message = f"The mode is {mode_status.mode}, though {requested} is requested: {mode_status.why}."
        alarms["mode"] = [AlarmCondition(mode_status.why, message, "The mode is as requested again.")]
    if mode_status.mode == requested:
        alarms["loop"] = [
            AlarmCondition(
                name, f"The loop of {name} is not in remote, so it is held.", f"{name} is no longer held."
            )
            for name in mode_status.held
            if name not in supervisor.modes.orders.held
        ]
    if mode_status.mode != "off":
        alarms["data"] = [
            AlarmCondition(name, f"{name} {objection}.{_remedy(objection)}", f"{name} is no longer in fault.")
            for name, objection in supervisor.faults.items()
        ]
    return alarms


def of_cycle(
    supervisor: Supervisor, cycle: Cycle, last_reconciled: Cycle | None
) -> dict[str, list[AlarmCondition]]:
    alarms: dict[str, list[AlarmCondition]] = {}
    if cycle.approves is not None:  # nothing was measured or solved
        return alarms
    if not (cycle.action == "estimate" and cycle.states):  # those come whether or not the wait is over
        timed_out = cycle.action == "wait" and cycle.status != "off"
        alarms["timeout"] = [AlarmCondition(cycle.status, cycle.full_reason, "The wait is over.")] * timed_out
    if cycle.action not in ("wait", "estimate"):
        failed = cycle.status in ("failed", "late", "infeasible") or cycle.action == "refuse"
        alarms["solve"] = [
            AlarmCondition(cycle.status, cycle.full_reason, "The optimiser finds an answer again.")
        ] * failed
        alarms["uptake"] = list(_of_stops(supervisor))
    is_judged = any(limit.status != "unknown" for limit in cycle.constraints.values())
    is_only_planned = bool(cycle.plan) and not cycle.states  # as a recipe is, before its batch
    if (is_judged or cycle.objective is not None) and not is_only_planned:
        alarms["limit"] = [
            AlarmCondition(
                name,
                f"{name} is violated by {-(limit.margin or 0):.3g}.",
                f"{name} is kept again.",
                f"{name} is violated.",
            )
            for name, limit in cycle.constraints.items()
            if limit.status == "violated"
        ]
    if cycle.reconciled:
        alarms["meter"] = list(_of_meters(cycle, last_reconciled))
    if cycle.estimates and not cycle.states:  # a moving plant tells its parameters only by and by
        entries = supervisor.model.parameters
        # To rest on its prior is what a parameter is given one for.
        statuses = {
            name: found.status
            for name, found in cycle.estimates.items()
            if not (found.status == "undetermined" and entries[name].prior_std)
        }
        alarms["estimate"] = [
            AlarmCondition(f"{status} {names}", remark.format(names), f"{names}: no longer {status}.")
            for status, remark in _ESTIMATE_REMARKS.items()
            if (names := listed(name for name, found in statuses.items() if found == status))
        ]
    return alarms


def _remedy(objection: str) -> str:
    return " If that is normal, give it frozen_after." if "frozen" in objection else ""


def _of_stops(supervisor: Supervisor) -> Iterator[AlarmCondition]:
    for stop in supervisor.writes.state.saturation.in_force:
        message = f"For now, {stop.description}. Check the loop's mode, its limits and its resolution."
        yield AlarmCondition(f"{stop.name} {stop.direction}", message, f"The plant takes {stop.name} again.")


def _of_meters(cycle: Cycle, earlier: Cycle | None) -> Iterator[AlarmCondition]:
    before = earlier.reconciled if earlier else {}
    lasting = {
        name: found
        for name, found in cycle.reconciled.items()
        if abs(found.score) > _PLAIN_SCORE or (name in before and before[name].status == found.status)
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
