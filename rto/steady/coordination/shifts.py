"""The deal that the units strike once their fixed models are shifted to what the plant shows."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from pydantic import Field

from rto.errors import unless_it_fails
from rto.solve.deadline import Deadline
from rto.solve.formulation import SolveRequest
from rto.steady.coordination.coordinator import Coordinator, Deal
from rto.steady.coordination.decomposition import Scene
from rto.steady.coordination.dual_problem import PriceRound
from rto.steady.coordination.fixed_point import settle
from rto.steady.coordination.network import Network
from rto.steady.method import Observation
from rto.steady.options import Gains
from rto.vectors import Data, Matrix, Vector

REMEMBERED = 8
# What is expected of an error, scaled, before any has been seen.
_USUAL_SLOPE, _USUAL_CURVATURE = 0.5, 0.05
_STEEPEST = 5.0  # a change beyond this is the plant's own


class Sighting(Data):
    values: Vector  # of all the variables, scaled
    errors: Vector
    noise: Vector


class Secants:
    """They only foresee the shift that a move will call for. The prices never see them, as ISOPE's would."""

    def __init__(self, network: Network, latest: Sighting, earlier: list[Sighting]) -> None:
        self._units, self._latest = network.units, latest
        self._slopes = [np.zeros((len(unit.measurements), len(unit.inputs))) for unit in network.units]
        if not earlier:
            return
        moves = np.array([each.values - latest.values for each in earlier])
        changes = np.array([each.errors - latest.errors for each in earlier])
        noise = np.array([np.hypot(each.noise, latest.noise) for each in earlier])
        for slopes, unit in zip(self._slopes, network.units, strict=True):
            for row, measurement in enumerate(unit.measurements):
                slopes[row] = _fitted(moves[:, unit.inputs], changes[:, measurement], noise[:, measurement])

    def errors(self, values: Vector) -> Vector:
        errors, move = self._latest.errors.copy(), values - self._latest.values
        for slopes, unit in zip(self._slopes, self._units, strict=True):
            errors[unit.measurements] += slopes @ move[unit.inputs]
        return errors


def _fitted(moves: Matrix, changes: Vector, noise: Vector) -> Vector:
    """By ridge regression, in which curvature makes a far point count for less."""
    lengths = np.linalg.norm(moves, axis=1)
    doubt = np.hypot(_USUAL_CURVATURE * lengths**2, 3 * noise + 1e-9)
    weights = (np.abs(changes) <= _STEEPEST * lengths + 3 * noise) / doubt
    rows = np.vstack([moves * weights[:, None], np.eye(moves.shape[1]) / _USUAL_SLOPE])
    slopes: Vector = np.linalg.lstsq(rows, np.append(changes * weights, np.zeros(moves.shape[1])))[0]
    return slopes


class Shifts(Data):
    """Scaled. There is no `latest` before the first steady state."""

    latest: Vector | None = None
    sightings: list[Sighting] = Field(default_factory=list)


@dataclass(frozen=True)
class ShiftedDeal:
    deal: Deal
    shifts: Shifts
    misses: Vector  # the units' plans less what the plant shows, by port
    lag: float  # of the shifts behind the model's errors


class ShiftedSearch:
    def __init__(self, coordinator: Coordinator, gains: Gains) -> None:
        self._coordinator, self._gains, recipe = coordinator, gains, coordinator.recipe
        self.is_as_published = gains.price_gain is not None or gains.gain is not None
        # The augmented single loop has an inner loop for its penalty, which can carry the prices too.
        self._rehearses = not self.is_as_published and (recipe.closes_gaps or not recipe.is_single_loop)

    def deal(
        self, before: Shifts, seen: Observation, request: SolveRequest, is_open: bool, deadline: Deadline
    ) -> ShiftedDeal:
        """In an open loop, `seen` is the model's own steady state. Raises SolveError."""
        coordinator, network = self._coordinator, self._coordinator.network
        values = network.values(seen.point, seen.outputs)
        anchor = coordinator.survey(seen.point, values, deadline)
        frame = coordinator.frame(request, anchor, network.steady.economics(seen.point, seen.outputs)[1:])
        lag = (
            0.0
            if before.latest is None
            else (1 - (self._gains.gain or 1.0)) * (anchor.errors - before.latest)
        )
        scene, sightings = Scene(anchor, frame, anchor.errors - lag), list[Sighting]()
        if is_open or self._rehearses:
            noise = seen.std / network.steady.scales.outputs
            earlier = [] if seen.interrupted else before.sightings
            latest = Sighting(values=values / network.variable_scales, errors=anchor.errors, noise=noise)
            deal = self._rehearsed(scene, seen, Secants(network, latest, earlier), latest.values, deadline)
            sightings = [] if is_open else [*earlier, latest][-REMEMBERED:]
        else:
            will_do = partial(self._will_do, seen) if coordinator.recipe.is_single_loop else None
            deal = coordinator.clear(scene, deadline, will_do)
        shifts = Shifts(latest=scene.shift, sightings=sightings)
        return ShiftedDeal(deal, shifts, deal.ports - anchor.ports, float(np.abs(lag).max(initial=0.0)))

    def _rehearsed(
        self, scene: Scene, seen: Observation, secants: Secants, start: Vector, deadline: Deadline
    ) -> Deal:
        """Places hold all the variables, scaled. If none is settled on, the nearest to that will do."""
        coordinator, network, tried = self._coordinator, self._coordinator.network, list[tuple[float, Deal]]()

        def choose(place: Vector) -> Vector:
            values = place * network.variable_scales
            anchor = coordinator.survey(seen.point, values, deadline) if tried else scene.anchor
            there = replace(scene, anchor=anchor, shift=secants.errors(place))
            deal = coordinator.clear(there, deadline, is_newton=coordinator.recipe.has_feedback)
            choice = network.with_ports(start, deal.ports)
            tried.append((math.dist(place, choice), deal))
            return choice

        first = choose(start)  # without which there is no deal at all
        with unless_it_fails():
            outcome = settle(
                start, lambda place: first if place is start else choose(place), coordinator.blur
            )
            if outcome.is_settled:
                return tried[-1][1]
        return replace(min(tried, key=lambda each: each[0])[1], is_settled=False)

    def _will_do(self, seen: Observation, now: PriceRound) -> bool:
        """Answers that would not move the plant are balanced first, or else the run could never rest."""
        network, present = self._coordinator.network, seen.point.setpoints
        room = seen.room(network.steady.space)
        target = now.ports[network.setpoint_ports] * room.scale
        is_near = self._gains.price_gain is not None or now.is_nearly_balanced(
            (target - present) / room.scale
        )
        return is_near and bool(room.differ(room.reachable(target, present), present))
