"""The likeliest path of a linear system with noise, given some readings of it and bounds on it.

It is solved for the readings' multipliers, so its cost follows their number and not the path's length.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.optimize import nnls

from rto.vectors import Indices, Matrix, Vector

_OUTLIER = 4.0  # deviations from what all the other readings predict
_WIDENING, _MOST_WIDENINGS = 10.0, 3
_MOST_OUTLIERS, _MOST_BOUNDS, _BOUND_ROUNDS = 5, 40, 4


class Rows(NamedTuple):
    """Each is `slopes` times the deviation at its node."""

    nodes: Indices
    slopes: Matrix


class Smoother:
    """`z[k + 1] = steps[k] @ z[k] + defects[k] + noise`, from `z[0] = first + noise`.

    `noises` has the variances that are added at each node, and `covariance` is the first's besides.
    """

    def __init__(
        self, first: Vector, covariance: Matrix, steps: Matrix, defects: Matrix, noises: Matrix
    ) -> None:
        self._covariance, self._steps, self._noises = covariance, steps, noises
        self._prior = np.empty((len(steps) + 1, len(first)))
        self._prior[0] = first
        for node, step in enumerate(steps):
            self._prior[node + 1] = step @ self._prior[node] + defects[node]

    def read(self, rows: Rows, values: Vector, variances: Vector) -> None:
        self._rows, self._links = rows, self._links_to(rows)
        self._misses = values - np.sum(rows.slopes * self._prior[rows.nodes], axis=1)
        self._gram = self._between(rows, self._links) + np.diag(variances)
        self._inverse = np.linalg.inv(self._gram)

    def read_warily(
        self, rows: Rows, values: Vector, variances: Vector, widens: Vector
    ) -> tuple[Matrix, Vector]:
        """A reading that is far from what the others predict counts for less.

        If several are, the plant has changed, or the model misses something. The noises that `widens` marks
        then grow until they can explain it. It returns the noises and the variances that it ends with.
        """
        self.read(rows, values, variances)
        for _ in range(_MOST_WIDENINGS):
            squares = self._scores() ** 2
            if (
                self._misses @ self._inverse @ self._misses - squares.max(initial=0.0)
                <= 2 * len(values) + _OUTLIER**2
            ):
                break
            self._noises = self._noises * _WIDENING**widens
            self.read(rows, values, variances)
        variances = variances.copy()
        for _ in range(_MOST_OUTLIERS):
            if not (scores := self._scores()).max(initial=0.0) > 1.5 * _OUTLIER:
                break
            worst = int(scores.argmax())
            variances[worst] += ((scores[worst] / _OUTLIER) ** 2 - 1) / self._inverse[worst, worst]
            self.read(rows, values, variances)
        return self._noises, variances

    def _scores(self) -> Vector:
        """How many deviations each reading is from what the others predict."""
        return np.asarray(
            np.abs(self._inverse @ self._misses) / np.sqrt(np.maximum(np.diag(self._inverse), 1e-300))
        )

    def path(self, lower: Matrix, upper: Matrix, scale: Vector) -> Matrix:
        """The deviation at each node, within those bounds."""
        free = path = self._prior + self._links @ (self._inverse @ self._misses)
        counted = np.zeros((2, *path.shape), dtype=bool)
        for _ in range(_BOUND_ROUNDS):
            beyond = np.where(counted, 0.0, np.array([lower - path, path - upper]) / scale)
            worst = np.argsort(-beyond, axis=None)[:_MOST_BOUNDS]
            if not len(worst := worst[beyond.flat[worst] > 1e-6]):
                break
            counted.flat[worst] = True
            sides, nodes, entries = np.nonzero(counted)
            signs = (1.0 - 2 * sides) / scale[entries]
            rows = Rows(nodes, signs[:, None] * np.eye(len(scale))[entries])
            links = self._links_to(rows)
            links -= self._links @ (self._inverse @ self._between(self._rows, links))
            gaps = signs * (
                np.where(sides, upper[nodes, entries], lower[nodes, entries]) - free[nodes, entries]
            )
            values, vectors = linalg.eigh(self._between(rows, links))
            roots = np.sqrt(np.maximum(values, 1e-9 * values.max() + 1e-14))
            pushes = nnls(roots[:, None] * vectors.T, vectors.T @ gaps / roots, maxiter=30 * len(gaps))[0]
            path = free + links @ pushes
        return np.asarray(np.clip(path, lower, upper))

    def filtered(self, node: int) -> tuple[Vector, Matrix]:
        """The mean and covariance at a node before its own noise, from the readings before it alone."""
        covariance = self._covariance
        for step, noise in zip(self._steps[:node], self._noises, strict=False):
            covariance = step @ (covariance + np.diag(noise)) @ step.T
        earlier = self._rows.nodes < node
        links = self._links[node][:, earlier]
        gain = np.linalg.solve(self._gram[np.ix_(earlier, earlier)], links.T).T
        covariance = covariance - gain @ links.T
        return self._prior[node] + gain @ self._misses[earlier], (covariance + covariance.T) / 2

    def _links_to(self, rows: Rows) -> Matrix:
        """The covariance of each node with those rows."""
        links = np.zeros((*self._prior.shape, len(rows.nodes)))
        links[rows.nodes, :, np.arange(len(rows.nodes))] = rows.slopes
        for node in reversed(range(len(self._steps))):
            links[node] += self._steps[node].T @ links[node + 1]
        first = self._covariance @ links[0]
        links *= self._noises[:, :, None]
        links[0] += first
        for node, step in enumerate(self._steps):
            links[node + 1] += step @ links[node]
        return links

    @staticmethod
    def _between(rows: Rows, links: Matrix) -> Matrix:
        found: Matrix = (rows.slopes[:, None] @ links[rows.nodes])[:, 0]
        return found
