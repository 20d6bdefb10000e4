"""The linear subproblem of the MHE: a fixed-interval Kalman smoother, with bounds on the path.

It is solved for the readings' multipliers, so its cost follows their number and not the path's length.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.optimize import nnls

from rto.vectors import Indices, Matrix, Vector

_OUTLIER = 4.0  # standard deviations from what all the other readings predict
_WIDENING, _MOST_WIDENINGS = 10.0, 3
_MOST_OUTLIERS, _MOST_BOUNDS, _BOUND_ROUNDS = 5, 40, 4


class NodeJacobian(NamedTuple):
    """Linear outputs: each row of `jacobian` (rows, states) acts on the state at one of the `nodes`."""

    nodes: Indices
    jacobian: Matrix


class Smoother:
    """`z[k + 1] = transitions[k] @ z[k] + defects[k] + noise`, from `z[0] = first + noise`.

    `transitions` is (nodes - 1, states, states). `process_noise` (nodes, states) has the variances that are
    added at each node, and `covariance` is that of `first` before its own are added.
    """

    def __init__(
        self, first: Vector, covariance: Matrix, transitions: Matrix, defects: Matrix, process_noise: Matrix
    ) -> None:
        self._covariance, self._transitions, self._process_noise = covariance, transitions, process_noise
        self._prior = np.empty((len(transitions) + 1, len(first)))
        self._prior[0] = first
        for node, transition in enumerate(transitions):
            self._prior[node + 1] = transition @ self._prior[node] + defects[node]

    def read(self, rows: NodeJacobian, values: Vector, variances: Vector) -> None:
        """Take these readings, one for each row, in place of any earlier ones."""
        self._rows, self._cross = rows, self._cross_covariance(rows)
        self._innovations = values - np.sum(rows.jacobian * self._prior[rows.nodes], axis=1)
        self._gram = self._apply(rows, self._cross) + np.diag(variances)  # the innovations' covariance
        self._inverse = np.linalg.inv(self._gram)

    def read_robustly(
        self, rows: NodeJacobian, values: Vector, variances: Vector, widens: Vector
    ) -> tuple[Matrix, Vector]:
        """Like `read`, but it inflates an outlier's variance. It returns the process noise and variances.

        Several outliers mean that the plant has changed, or the model lacks something. The process noise of
        the states that `widens` marks then grows until it can explain them.
        """
        self.read(rows, values, variances)
        for _ in range(_MOST_WIDENINGS):
            chi_square = self._innovations @ self._inverse @ self._innovations
            if chi_square - (self._z_scores() ** 2).max(initial=0.0) <= 2 * len(values) + _OUTLIER**2:
                break
            self._process_noise = self._process_noise * _WIDENING**widens
            self.read(rows, values, variances)
        variances = variances.copy()
        for _ in range(_MOST_OUTLIERS):
            if not (scores := self._z_scores()).max(initial=0.0) > 1.5 * _OUTLIER:
                break
            worst = int(scores.argmax())
            variances[worst] += ((scores[worst] / _OUTLIER) ** 2 - 1) / self._inverse[worst, worst]
            self.read(rows, values, variances)
        return self._process_noise, variances

    def _z_scores(self) -> Vector:
        """How many standard deviations each reading is from what the others predict."""
        std = np.sqrt(np.maximum(np.diag(self._inverse), 1e-300))
        return np.asarray(np.abs(self._inverse @ self._innovations) / std)

    def path(self, lower: Matrix, upper: Matrix, scale: Vector) -> Matrix:
        """The likeliest path (nodes, states) within those bounds. `scale` is each state's typical size."""
        free = path = self._prior + self._cross @ (self._inverse @ self._innovations)
        is_included = np.zeros((2, *path.shape), dtype=bool)
        for _ in range(_BOUND_ROUNDS):
            violations = np.where(is_included, 0.0, np.array([lower - path, path - upper]) / scale)
            worst = np.argsort(-violations, axis=None)[:_MOST_BOUNDS]
            if not len(worst := worst[violations.flat[worst] > 1e-6]):
                break
            is_included.flat[worst] = True
            sides, nodes, entries = np.nonzero(is_included)
            signs = (1.0 - 2 * sides) / scale[entries]
            rows = NodeJacobian(nodes, signs[:, None] * np.eye(len(scale))[entries])
            cross = self._cross_covariance(rows)
            cross -= self._cross @ (self._inverse @ self._apply(self._rows, cross))
            bounds = np.where(sides, upper[nodes, entries], lower[nodes, entries])
            gaps = signs * (bounds - free[nodes, entries])
            values, vectors = linalg.eigh(self._apply(rows, cross))
            roots = np.sqrt(np.maximum(values, 1e-9 * values.max() + 1e-14))
            # The dual of the bounds' QP is a non-negative least-squares problem.
            dual = roots[:, None] * vectors.T, vectors.T @ gaps / roots
            multipliers, _ = nnls(*dual, maxiter=30 * len(gaps))
            path = free + cross @ multipliers
        return np.asarray(np.clip(path, lower, upper))

    def filtered(self, node: int) -> tuple[Vector, Matrix]:
        """The mean and covariance at a node before its own noise, from the readings before it alone."""
        covariance = self._covariance
        for transition, noise in zip(self._transitions[:node], self._process_noise, strict=False):
            covariance = transition @ (covariance + np.diag(noise)) @ transition.T
        earlier = self._rows.nodes < node
        cross = self._cross[node][:, earlier]
        gain = np.linalg.solve(self._gram[np.ix_(earlier, earlier)], cross.T).T
        covariance = covariance - gain @ cross.T
        return self._prior[node] + gain @ self._innovations[earlier], (covariance + covariance.T) / 2

    def _cross_covariance(self, rows: NodeJacobian) -> Matrix:
        """The covariance of each node with those rows."""
        cross = np.zeros((*self._prior.shape, len(rows.nodes)))
        cross[rows.nodes, :, np.arange(len(rows.nodes))] = rows.jacobian
        for node in reversed(range(len(self._transitions))):
            cross[node] += self._transitions[node].T @ cross[node + 1]
        first = self._covariance @ cross[0]
        cross *= self._process_noise[:, :, None]
        cross[0] += first
        for node, transition in enumerate(self._transitions):
            cross[node + 1] += transition @ cross[node]
        return cross

    @staticmethod
    def _apply(rows: NodeJacobian, cross: Matrix) -> Matrix:
        found: Matrix = (rows.jacobian[:, None] @ cross[rows.nodes])[:, 0]
        return found
