"""The advice that the operator may still approve or reject."""

import numpy as np

from rto.errors import InputError
from rto.model.scaling import SetpointSpace
from rto.records.cycle import Cycle
from rto.supervisor.supervisor import Approval

_SAME_WITHIN = 0.2  # of the move's own size


class OpenAdvice:
    """Advice is repeated at each decision. An earlier one stays open while the later ones are much the same.

    Otherwise it could be replaced before the operator has had time to approve it.
    """

    def __init__(self) -> None:
        self._open: list[Approval] = []

    @property
    def newest(self) -> Approval | None:
        return self._open[-1] if self._open else None

    def follow(self, number: int, cycle: Cycle, space: SetpointSpace, expiry: float) -> None:
        """After each cycle in advisory mode. Its advice is open for `expiry` seconds."""
        if cycle.action == "advise":
            self._open = [each for each in self._open if _is_similar(each.advice, cycle, space)]
            self._open.append(Approval(number, cycle, cycle.time + expiry))
        elif cycle.action != "estimate":
            self.close()

    def expire(self, time: float) -> None:
        self._open = [each for each in self._open if each.advice.time <= time <= each.expires]

    def find(self, number: int | None) -> Approval:
        """Raises InputError."""
        for each in self._open:
            if each.cycle == number:
                return each
        why = "it has expired, been answered or been replaced"
        remedy = f"Look at that of cycle {self._open[-1].cycle}." if self._open else "Wait for the next."
        raise InputError(f"The advice of cycle {number} is not open: {why}. {remedy}")

    def close(self) -> None:
        self._open = []


def _is_similar(earlier: Cycle, later: Cycle, space: SetpointSpace) -> bool:
    points = earlier.setpoints, earlier.proposal, later.setpoints, later.proposal
    start, end, later_start, later_end = (np.array([*point.values()]) for point in points)
    is_near = space.distance(end, later_end) <= _SAME_WITHIN * space.distance(start, end)
    return is_near and not space.differ(start, later_start)
