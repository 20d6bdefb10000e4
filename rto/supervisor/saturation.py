"""Keep from pushing a set point where the plant has shown that it will not go."""

from collections.abc import Collection, Mapping
from typing import Self

import numpy as np
from pydantic import Field

from rto.model.scaling import SetpointSpace
from rto.records.move import Write
from rto.steady.method import Proposal
from rto.vectors import Data, Vector

_NOT_TAKEN = ("refused", "ignored", "differs")
_FIRST_WAIT, _LONGEST_WAIT = 2, 64  # decisions between two trials
_TRIAL_SIZE = 2e-3  # of a set point's scale


class Stop(Data):
    """The plant did not take `name` beyond `at`, upwards if `direction` is 1 and downwards if it is -1."""

    name: str
    direction: int
    at: float
    wait: int = 0  # zero while one more ordinary try is allowed
    waited: int = 0

    @property
    def description(self) -> str:
        side = "above" if self.direction > 0 else "below"
        return f"the plant does not take {self.name} {side} {self.at:.6g}"

    def overshoot(self, space: SetpointSpace, present: Vector) -> float:
        """How far the plant stands beyond it, in units of rounding."""
        index = space.names.index(self.name)
        return float((present[index] - self.at) * self.direction / space.rounding(present)[index])


class SaturationState(Data):
    """A stop is a bound, until a small trial beyond it is taken. The trials grow rarer."""

    stops: list[Stop] = Field(default_factory=list)

    @property
    def in_force(self) -> list[Stop]:
        return [stop for stop in self.stops if stop.wait]

    @property
    def unexpired(self) -> Self:
        """For plans, which make no trials: a stop lapses when one is due, and the plan may then try it."""
        stops = [stop.model_copy(update={"waited": 0}) for stop in self.stops if stop.waited <= stop.wait]
        return type(self)(stops=stops)

    def after(self, previous: Mapping[str, float], writes: Mapping[str, Write], harmless: bool) -> Self:
        """A write that moved nothing at all is `harmless`, and may be tried once more as it was."""
        stops = {(stop.name, stop.direction): stop for stop in self.stops}
        for name, write in writes.items():
            if write.outcome in _NOT_TAKEN:
                at = previous[name] if write.readback is None else write.readback
                key = name, 1 if write.value > at else -1
                wait = 0 if harmless else _FIRST_WAIT
                if key in stops:
                    wait = min(max(2 * stops[key].wait, _FIRST_WAIT), _LONGEST_WAIT)
                stops[key] = Stop(name=name, direction=key[1], at=at, wait=wait)
            elif write.outcome == "confirmed":
                passed = stops.get((name, 1 if write.value > previous[name] else -1))
                if passed and (write.value - passed.at) * passed.direction > 0:
                    # Stops on both sides of one value mean a loop that took nothing, and now does.
                    stops = {key: s for key, s in stops.items() if (s.name, s.at) != (name, passed.at)}
        return type(self)(stops=list(stops.values()))

    def aged(self, space: SetpointSpace, present: Vector) -> Self:
        """One decision later. A stop that the plant stands beyond is gone."""
        kept = [stop for stop in self.stops if stop.overshoot(space, present) <= 1]
        return type(self)(stops=[stop.model_copy(update={"waited": stop.waited + 1}) for stop in kept])

    def allowed(self, space: SetpointSpace, present: Vector, held: Collection[str]) -> SetpointSpace:
        """`space` within the stops, and with each `held` set point fixed where it is."""
        lower, upper = space.lower.copy(), space.upper.copy()
        for stop in self.in_force:
            index = space.names.index(stop.name)
            if stop.direction > 0:
                upper[index] = min(upper[index], max(stop.at, present[index]))
                lower[index] = min(lower[index], upper[index])
            else:
                lower[index] = max(lower[index], min(stop.at, present[index]))
                upper[index] = max(lower[index], upper[index])
        is_held = np.array([name in held for name in space.names])
        return space.within(np.where(is_held, present, lower), np.where(is_held, present, upper))

    def trial(self, space: SetpointSpace, present: Vector, held: Collection[str]) -> Proposal | None:
        """One set point alone, so that a failure leaves no move half made."""
        for stop in self.in_force:
            if stop.waited > stop.wait and stop.name not in held and stop.overshoot(space, present) >= -1:
                index, target = space.names.index(stop.name), present.copy()
                size = max(_TRIAL_SIZE * space.scale[index], 100 * space.precision(present)[index])
                target[index] += stop.direction * max(min(size, space.max_move[index]), space.min_move[index])
                target[index] = space.clip(target)[index]
                target = space.quantised(target, present)
                is_small = abs(target - present)[index] <= 2 * max(size, space.min_move[index])
                if is_small and space.differ(target, present):
                    return Proposal(f"A trial, since {stop.description}.", target, is_probe=True)
        return None
