"""Two explanations that the data may call for: the plant has changed, or the model lacks a coupling."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rto.learning.hyperparameters import SCREENING
from rto.learning.layout import OWN, GpLayout
from rto.learning.posterior import Evidence, GpData
from rto.learning.tuning import TUNING
from rto.vectors import Indices, Matrix, Vector


@dataclass(frozen=True)
class PlantChange:
    first_new: int  # the first training point since
    noticed: NDArray[np.bool_]  # by measurement
    sizes: Vector  # of the step in each scaled residual


class ChangeDetector:
    """A step at a recent point and a missing input are both regressors, judged by their posterior odds.

    `inputs` (points, inputs) holds all of the plant's, scaled.
    """

    def __init__(self, data: GpData, layout: GpLayout, inputs: Matrix) -> None:
        self._layout = layout
        count, points = data.residuals.shape
        self._onsets = onsets = np.arange(max(points - TUNING.change_window, 1), points)
        steps = np.broadcast_to(np.arange(points)[:, None] < onsets, (count, points, len(onsets)))
        self._shortlist = _shortlist(data, layout, inputs)
        self.evidence = Evidence.of(data, np.dstack([steps, inputs[:, self._shortlist].swapaxes(0, 1)]))

        setpoints = inputs[:, : layout.setpoint_count]
        distances = [np.abs(setpoints[:onset] - setpoints[onset]).max(1) for onset in onsets]
        moved = np.array([each[-1] > 1e-6 for each in distances], dtype=bool)
        novelty = np.array([each.min() for each in distances]) / TUNING.known_distance
        log_prior = np.log(TUNING.change_odds * np.where(moved, TUNING.move_odds_factor, 1.0)) - novelty**4
        log_factors, self._step_sizes = self.evidence.for_regressors(slice(len(onsets)), TUNING.change_sizes)
        self._step_log_odds = log_factors + log_prior

    def missing_inputs(self) -> dict[int, int]:
        """By measurement, an input that explains its residual better than a change of the plant does."""
        eligible = self._layout.eligible
        log_factors, _ = self.evidence.for_regressors(slice(len(self._onsets), None), TUNING.coupling_sizes)
        log_odds = log_factors + np.log(TUNING.coupling_odds / np.maximum(eligible.sum(1, keepdims=True), 1))
        log_odds[~np.take_along_axis(eligible, self._shortlist, 1)] = -np.inf
        rows = np.flatnonzero(log_odds.max(1) > self._step_log_odds.max(1, initial=0.0))
        return {int(row): int(self._shortlist[row, log_odds[row].argmax()]) for row in rows}

    def change(self) -> PlantChange | None:
        layout, log_odds = self._layout, self._step_log_odds
        if not (log_odds > 0).any():
            return None
        column = int(np.argmax(log_odds.max(0)))
        noticed, sizes = log_odds[:, column] > 0, np.abs(self._step_sizes[:, column])
        # What changed one measurement has likely changed those that share a set point with it.
        shared = (layout.kinds[..., OWN] > 0) & (layout.index < layout.setpoint_count)
        by_input = np.zeros(layout.eligible.shape[1])
        np.maximum.at(by_input, layout.index, shared * (noticed * sizes)[:, None])
        near = TUNING.shared_change * np.max(shared * by_input[layout.index], axis=1)
        sizes = np.where(noticed | (near > 0), np.maximum(sizes, near), 0)
        return PlantChange(int(self._onsets[column]), noticed, sizes)


def _shortlist(data: GpData, layout: GpLayout, inputs: Matrix) -> Indices:
    """For each measurement, the inputs that best match what its own ones leave unexplained."""
    whitening = np.linalg.inv(data.cholesky(SCREENING)[:, 0])
    white = whitening @ inputs
    score = ((whitening @ data.residuals[..., None]) * white).sum(1)
    information = (white**2).sum(1) + TUNING.coupling_sizes[-1] ** -2
    ranks = np.argsort(-np.where(layout.eligible, score**2 / information, -1.0), axis=1, kind="stable")
    return ranks[:, : TUNING.coupling_shortlist]
