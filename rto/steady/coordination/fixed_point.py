"""Run the outer loop on what is known of the plant, which is then spared all but the last step."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

import numpy as np

from rto.vectors import Vector

_MOST_STEPS = 80
_REMEMBERED = 12
_SETTLED_SHARE = 1e-4  # of the whole way
_HALVINGS = 5
_SETBACK = 2.0

Map = Callable[[Vector], Vector]


class RehearsalResult(NamedTuple):
    place: Vector
    is_settled: bool


def descend(
    start: Vector, choose: Map, within: Map, merit: Callable[[Vector], float], blur: float
) -> RehearsalResult:
    """Seek the optimum at which the units, anchored there, `choose` to stay.

    Each step must lower the `merit`, or be half as long as the one before.
    """
    history, place, last_length, has_stood_still = _History(), start, 0.0, False
    for _ in range(_MOST_STEPS):
        choice = choose(place)
        if _has_settled(start, place, choice, blur):
            return RehearsalResult(choice, True)
        best, length = min(within(history.leap(place, choice)), choice, key=merit), math.dist(place, choice)
        halves = (within(place + (choice - place) / 2**power) for power in range(1, _HALVINGS + 1))
        better = next((each for each in chain([best], halves) if merit(each) < merit(place)), None)
        if length <= last_length / 2 and np.isfinite(merit(best)):
            better = best
        if better is None:  # the multipliers have moved on, so one more try from here may do better
            if has_stood_still:
                break
            history = _History()
        place, last_length, has_stood_still = place if better is None else better, length, better is None
    return RehearsalResult(place, False)


def settle(start: Vector, choose: Map, blur: float, within: Map = lambda place: place) -> RehearsalResult:
    """Seek any place at which the units, anchored there, `choose` to stay. Raises SolveError.

    A leap after which they would move much further than before is taken back.
    """
    history, place, last_length, plain = _History(), start, np.inf, None
    for _ in range(_MOST_STEPS):
        choice = choose(place)
        if _has_settled(start, place, choice, blur):
            return RehearsalResult(choice, True)
        length = math.dist(place, choice)
        if plain is not None and length > _SETBACK * last_length:
            history, place, plain = _History(), plain, None
        else:
            place, last_length, plain = within(history.leap(place, choice)), length, choice
            plain = None if len(history.places) < 2 else plain
    return RehearsalResult(place, False)


def _has_settled(start: Vector, place: Vector, choice: Vector, blur: float) -> bool:
    return bool(np.abs(choice - place).max() <= max(blur, _SETTLED_SHARE * np.abs(choice - start).max()))


@dataclass
class _History:
    places: list[Vector] = field(default_factory=list)
    choices: list[Vector] = field(default_factory=list)

    def leap(self, place: Vector, choice: Vector) -> Vector:
        """Anderson's acceleration: the mix of the choices so far whose mix of steps is shortest."""
        self.places = [*self.places, place][-_REMEMBERED:]
        self.choices = [*self.choices, choice][-_REMEMBERED:]
        if len(self.places) < 2:
            return choice
        changes = np.diff(np.subtract(self.choices, self.places), axis=0)
        sizes = np.linalg.norm(changes, axis=1)[:, None] + 1e-300
        shares = np.linalg.lstsq((changes / sizes).T, choice - place, rcond=1e-6)[0]
        leap: Vector = choice - shares @ (np.diff(self.choices, axis=0) / sizes)
        # A leap backwards is to a point that the plain steps lead away from, such as a saddle.
        return leap if (leap - place) @ (choice - place) > 0 else choice
