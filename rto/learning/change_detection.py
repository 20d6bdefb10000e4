"""Two explanations that the data may call for: the plant has changed, or the model lacks a coupling."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rto.learning.hyperparameters import SCREENING
from rto.learning.layout import OWN, GpLayout
from rto.learning.posterior import Evidence, GpData
from rto.vectors import Matrix, Vector

_LOOK_BACK = 4  # steady states over which a change may have gone unnoticed
_CHANGE_ODDS = 1e-3  # between two steady states
_ACROSS_A_MOVE = 1e-2  # a factor on that: a surprise is then more likely the fault of the hypotheses
_KNOWN_GROUND = 0.04  # of a set point's scale. Much further from every earlier visit, it always is
_CHANGE_SIZES = (0.003, 0.03, 0.3)
_SHARED_CHANGE = 0.3
_SHORTLIST = 3
_COUPLING_ODDS = 0.1  # shared among all the inputs that a measurement could lack
_COUPLING_SIZES = (0.03, 0.1, 0.4)


@dataclass(frozen=True)
class PlantChange:
    first_new: int  # the first visit since
    noticed: NDArray[np.bool_]
    sizes: Vector


class Suspicions:
    """`inputs` holds all the plant's, scaled, by visit. Each suspicion is a regressor, judged by its odds."""

    def __init__(self, sample: GpData, layout: GpLayout, inputs: Matrix) -> None:
        self._layout = layout
        count, visits = sample.errors.shape
        self._firsts = np.arange(max(visits - _LOOK_BACK, 1), visits)
        steps = np.broadcast_to(np.arange(visits)[:, None] < self._firsts, (count, visits, len(self._firsts)))
        places = inputs[:, : layout.setpoint_count]
        steps_to = [np.abs(places[:first] - places[first]).max(1) for first in self._firsts]
        moved = np.array([each[-1] > 1e-6 for each in steps_to], dtype=bool)
        novelty = np.array([each.min() for each in steps_to]) / _KNOWN_GROUND
        self._prior_odds = np.log(_CHANGE_ODDS * np.where(moved, _ACROSS_A_MOVE, 1.0)) - novelty**4
        self._shortlist = _shortlist(sample, layout, inputs)
        self.evidence = Evidence.of(sample, np.dstack([steps, inputs[:, self._shortlist].swapaxes(0, 1)]))

    def couplings(self) -> dict[int, int]:
        """By measurement, an input that its error is likely to depend on."""
        eligible = self._layout.eligible
        factors, _ = self.evidence.for_regressors(slice(len(self._firsts), None), _COUPLING_SIZES)
        odds = factors + np.log(_COUPLING_ODDS / np.maximum(eligible.sum(1, keepdims=True), 1))
        odds[~np.take_along_axis(eligible, self._shortlist, 1)] = -np.inf
        bar = self._change_odds()[0].max(1, initial=0.0)
        return {
            int(row): int(self._shortlist[row, odds[row].argmax()])
            for row in np.flatnonzero(odds.max(1) > bar)
        }

    def change(self) -> PlantChange | None:
        odds, shifts = self._change_odds()
        if not (odds > 0).any():
            return None
        column = int(np.argmax(odds.max(0)))
        noticed, sizes = odds[:, column] > 0, np.abs(shifts[:, column])
        # What changed one measurement has likely changed those that share a set point with it.
        layout = self._layout
        shared = (layout.kinds[..., OWN] > 0) & (layout.index < layout.setpoint_count)
        by_input = np.zeros(layout.eligible.shape[1])
        np.maximum.at(by_input, layout.index, shared * (noticed * sizes)[:, None])
        near = _SHARED_CHANGE * np.max(shared * by_input[layout.index], axis=1)
        return PlantChange(
            int(self._firsts[column]), noticed, np.where(noticed | (near > 0), np.maximum(sizes, near), 0)
        )

    def _change_odds(self) -> tuple[Matrix, Matrix]:
        factors, shifts = self.evidence.for_regressors(slice(len(self._firsts)), _CHANGE_SIZES)
        return factors + self._prior_odds, shifts


def _shortlist(sample: GpData, layout: GpLayout, inputs: Matrix) -> NDArray[np.intp]:
    """For each measurement, the inputs that best match what its own ones leave unexplained."""
    whitening = np.linalg.inv(sample.factors(SCREENING)[:, 0])
    white = whitening @ inputs
    pull = ((whitening @ sample.errors[..., None]) * white).sum(1)
    scores = np.where(layout.eligible, pull**2 / ((white**2).sum(1) + _COUPLING_SIZES[-1] ** -2), -1.0)
    return np.argsort(-scores, axis=1, kind="stable")[:, :_SHORTLIST]
