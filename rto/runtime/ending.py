"""When a run is over, and under which status."""

from dataclasses import dataclass
from typing import NamedTuple

from rto.config.durations import format_duration
from rto.errors import listed
from rto.records.cycle import Cycle

FAILURES = ("infeasible", "failed", "stalled", "not-converged", "unreachable", "hung")

# A simulation that was given no time limit must still end.
_MOST_ROUNDS = 150  # of probes and a move
_QUIET_CYCLES = 20
_TROUBLED_CYCLES = 50
_FAILED_CYCLES = 3


class Ending(NamedTuple):
    status: str
    message: str


@dataclass
class EndRule:
    """Times are in seconds since the run began."""

    move_limit: int | None
    until: float | None
    last_event: float | None  # when a simulated plant's last one is over; None for a real plant
    writes_to_a_round: int
    usual_duration: float | None = None  # after the last event, for a simulation that may never rest

    def __post_init__(self) -> None:
        self.latest: Cycle | None = None
        self._moves = self._idle = self._failures = 0

    def after_cycle(self, cycle: Cycle, moves_made: int, is_restrained: bool) -> Ending | None:
        if cycle.action == "estimate" or (cycle.approves is not None and not cycle.writes):
            return None
        self.latest = cycle
        self._moves += cycle.writes
        pending = self.last_event is not None and cycle.time <= self.last_event
        self._idle = 0 if cycle.writes or pending else self._idle + 1
        self._failures = self._failures + 1 if _is_failure(cycle) and not pending else 0
        has_no_moves_left = self.move_limit is not None and moves_made >= self.move_limit
        if has_no_moves_left and _is_decision(cycle) and not cycle.writes:
            if cycle.action in ("hold", "batch"):
                return _verdict(cycle)
            return Ending("move-limit", f"The limit of {self.move_limit} move(s) is reached.")
        if self.last_event is None or self.until is not None or (pending and is_restrained):
            return None
        settled = cycle.status in ("converged", "infeasible") or cycle.action == "advise"
        is_done = settled and (self.move_limit is None or self._idle >= _QUIET_CYCLES)
        is_stuck = self._failures >= _FAILED_CYCLES or (self._idle >= _TROUBLED_CYCLES and _is_wait(cycle))
        if is_done or is_stuck or cycle.status == "off":
            return _verdict(cycle)
        if self.move_limit is None and self._moves >= _MOST_ROUNDS * self.writes_to_a_round:
            return Ending(
                "not-converged",
                f"There is no convergence after {self._moves} moves. "
                "Check that the objective has an optimum inside the limits, or try another method.",
            )
        return None

    def at(self, elapsed: float) -> Ending | None:
        until = self.until
        if until is None and self.move_limit is None and self.last_event is not None and self.usual_duration:
            until = self.last_event + self.usual_duration
        if until is None or elapsed < until:
            return None
        latest = self.latest
        if latest is None:
            detail = " That left no time for a decision: raise it, and give a unit, as in 24h."
        elif _is_wait(latest) and latest.status != "off":
            detail = f" {latest.reason}"
        elif latest.status == "searching" and latest.action not in ("advise", "refuse"):
            detail = ""
        else:
            return _verdict(latest)
        if self.until is None:
            detail += " Give --until for another."
        return Ending("time-limit", f"The limit of {format_duration(until)} is reached.{detail}")


def _is_failure(cycle: Cycle) -> bool:
    return cycle.status in ("failed", "late") or cycle.action == "refuse"


def _is_wait(cycle: Cycle) -> bool:
    return cycle.action == "wait" or cycle.status == "bad-data"


def _is_decision(cycle: Cycle) -> bool:
    return not _is_wait(cycle) and (cycle.action not in ("hold", "batch") or cycle.status != "searching")


def _verdict(cycle: Cycle) -> Ending:
    if _is_failure(cycle):
        return Ending("failed", cycle.full_reason)
    if _is_wait(cycle) and cycle.status != "off":
        return Ending("stalled", f"{cycle.full_reason} Check that tag, and the [schedule].")
    broken = [name for name, limit in cycle.constraints.items() if limit.status == "violated"]
    if broken and cycle.status == "converged":
        message = f"The model has settled, but the plant violates {listed(broken)}. Use the method auto."
        return Ending("outside-limits", message)
    return Ending("advised" if cycle.action == "advise" else cycle.status, cycle.full_reason)
