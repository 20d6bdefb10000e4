"""How each unit's error has changed with its inputs, over the last few steady states."""

import numpy as np

from rto.steady.coordination.network import Network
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
