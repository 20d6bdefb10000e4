"""The trajectories of a linear discrete model, and the nearest of them to any other (Owens and Jones, A2)."""

from dataclasses import dataclass

import numpy as np

from rto.vectors import Matrix, Vector


@dataclass(frozen=True, eq=False)
class LinearModel:
    """A point has a row for each knot: the states, and then the other variables.

    `steps[k] @ [row, 1]` gives the next states, and `ties[k] @ [row, 1]` is zero.
    """

    start: Vector
    steps: Matrix
    ties: Matrix


class Trajectories:
    """The Riccati recursion is done here, once. A projection then takes one pass back and one forward.

    `weights` has the shape of a point. Each of the `conditions` has that shape too, and its sum of
    products with a trajectory must be its entry of `targets`.
    """

    def __init__(self, model: LinearModel, weights: Matrix, conditions: Matrix, targets: Vector) -> None:
        self._model, self._weights = model, weights
        count = len(model.start)
        self._stages: list[tuple[Matrix, Matrix, Vector, Vector]] = []
        riccati = np.zeros((count, count))
        for step, tie, weight in zip(model.steps[::-1], model.ties[::-1], weights[::-1], strict=True):
            curvature = np.diag(weight) + step[:, :-1].T @ riccati @ step[:, :-1]
            others = len(weight) - count
            system = np.block(
                [
                    [curvature[count:, count:], tie[:, count:-1].T],
                    [tie[:, count:-1], np.zeros((len(tie),) * 2)],
                ]
            )
            inverse = np.linalg.inv(system)[:others]
            # The whole row, from the states and from the slope of the cost.
            from_states = np.vstack(
                [np.eye(count), -inverse @ np.vstack([curvature[count:, :count], tie[:, :count]])]
            )
            tied = np.append(np.zeros(count), -inverse[:, others:] @ tie[:, -1])
            slope = step[:, :-1].T @ riccati @ step[:, -1] + curvature @ tied
            self._stages.insert(0, (from_states, -inverse[:, :others], tied, slope))
            riccati = from_states.T @ curvature @ from_states
        self._conditions, self._targets = conditions, targets
        self._responses = np.array([self._least(-each, is_affine=False) for each in conditions]).reshape(
            conditions.shape
        )
        self._mending = np.linalg.pinv(np.einsum("aij,bij->ab", conditions, self._responses))

    def nearest(self, point: Matrix) -> Matrix:
        found = self._least(-self._weights * point, is_affine=True)
        missed = self._targets - np.einsum("aij,ij->a", self._conditions, found)
        mended: Matrix = found + np.tensordot(self._mending @ missed, self._responses, 1)
        return mended

    def _least(self, slopes: Matrix, is_affine: bool) -> Matrix:
        """The trajectory with the least of half its weighted square plus its products with `slopes`."""
        model, count = self._model, len(self._model.start)
        ahead, pushes = np.zeros(count), np.zeros(slopes.shape)
        for knot in reversed(range(len(slopes))):
            from_states, from_slope, tied, slope = self._stages[knot]
            slope = is_affine * slope + slopes[knot] + ahead @ model.steps[knot, :, :-1]
            pushes[knot] = is_affine * tied
            pushes[knot, count:] += from_slope @ slope[count:]
            ahead = slope @ from_states
        states, found = is_affine * model.start, pushes
        for knot, (from_states, *_) in enumerate(self._stages):
            found[knot] += from_states @ states
            states = model.steps[knot] @ np.append(found[knot], is_affine)
        return found
