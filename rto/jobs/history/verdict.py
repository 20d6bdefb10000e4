"""What a fit shows: intervals, what it cannot determine, and how well the model agrees."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri, stdtrit

from rto.errors import listed
from rto.estimation.offline.regression import Flags, Problem, RegressionFit
from rto.estimation.parameters import NOTABLE_CORRELATION
from rto.jobs.history.results import Agreement, Correlation, Fitted, Outlier
from rto.model.model import Model
from rto.vectors import Vector

_UNTOLD = 0.5  # of its size: a deviation beyond this says nothing of an unknown
_TIED = 0.99
_OUTLIER = 0.5  # of the full trust
_MOST_OUTLIERS = 1000
_MANY_OUTLIERS = 0.2
_WORSE, _CHANCE = 2.0, 1e-3
_LONG_MEMORY = 4.0


class Verdict:
    """`names` are those of the first unknowns, the parameters. `check` is a fit without the late readings."""

    def __init__(
        self,
        model: Model,
        problem: Problem,
        names: list[str],
        fit: RegressionFit,
        check: RegressionFit | None,
    ) -> None:
        self._model, self._problem, self._names, self._fit, self._check = model, problem, names, fit, check
        unknowns, std = problem.unknowns, np.sqrt(np.diag(fit.covariance))
        reach = stdtrit(fit.freedom, 0.975) * std
        sizes = np.maximum(
            unknowns.scale, np.where(np.isfinite(unknowns.upper - unknowns.lower), 0, np.abs(fit.values))
        )
        is_stuck = np.minimum(fit.values - unknowns.lower, unknowns.upper - fit.values) <= np.minimum(
            1e-6 * sizes, std
        )
        is_blind = (std > _UNTOLD * sizes) | (std > _UNTOLD * unknowns.prior_std)
        self.unknowns = [
            Fitted(
                value=value,
                std=deviation,
                low=low,
                high=high,
                status="undetermined" if blind else "at-bound" if stuck else "determined",
            )
            for value, deviation, low, high, blind, stuck in zip(
                fit.values.tolist(),
                std.tolist(),
                np.maximum(fit.values - reach, unknowns.lower).tolist(),
                np.minimum(fit.values + reach, unknowns.upper).tolist(),
                is_blind,
                is_stuck,
                strict=True,
            )
        ]
        self.parameters = dict(zip(names, self.unknowns, strict=False))
        ratios = np.triu(fit.covariance / np.outer(std, std), 1)[: len(names), : len(names)].clip(-1, 1)
        self.correlations = [
            Correlation(name=names[i], other=names[j], value=float(ratios[i, j]))
            for i, j in np.argwhere(np.abs(ratios) >= NOTABLE_CORRELATION)
        ]
        self.is_outlier: Flags = fit.trust < _OUTLIER

    @property
    def measurements(self) -> dict[str, Agreement]:
        return {
            name: Agreement(
                readings=int(rows.sum()),
                outliers=int((rows & self.is_outlier).sum()),
                error=self._error(self._fit, rows),
                held_out_error=self._error(self._check, rows & self._problem.is_late),
            )
            for name, rows in self._by_measurement()
        }

    @property
    def outliers(self) -> list[Outlier]:
        readings, names = self._problem.readings, list(self._model.measurements)
        return [
            Outlier(
                time=float(readings.times[row]),
                name=names[readings.names[row]],
                value=float(readings.values[row]),
                predicted=float(self._fit.predicted[row]),
            )
            for row in np.flatnonzero(self.is_outlier)[:_MOST_OUTLIERS]
        ]

    def warnings(self, is_steady: bool) -> Iterator[str]:
        yield from self._about_the_parameters(is_steady)
        fit, readings, entries = self._fit, self._problem.readings, self._model.measurements
        misfits, worse, wild = [], [], []
        for name, rows in self._by_measurement():
            kept = rows & ~self.is_outlier
            floor = 1e-4 * self._problem.meters.scale[list(entries).index(name)]
            noise = np.maximum(readings.std, entries[name].noise / np.sqrt(readings.counts))
            misses = readings.values - fit.predicted
            is_beyond_noise = noise[kept].all() and _exceeds(
                misses[kept] / np.hypot(noise, entries[name].accuracy)[kept]
            )
            has_a_pattern = fit.memories[list(entries).index(name)] > _LONG_MEMORY
            misfits += [name] * bool(
                (is_beyond_noise or has_a_pattern) and (self._error(fit, rows) or 0) > floor
            )
            wild += [name] * bool(self.is_outlier[rows].mean() > _MANY_OUTLIERS)
            if self._check is not None:
                late = kept & self._problem.is_late
                scatter = np.hypot(np.hypot(self._check.std, floor), self._check.predicted_std)
                worse += [name] * _exceeds((readings.values - self._check.predicted)[late] / scatter[late])
        if len(readings.values) <= len(fit.values) and not readings.std.any():
            yield "No value is left to check the fit, so its intervals rest on the declared noise or a guess."
        if misfits:
            yield (
                f"The model misses {listed(misfits)} by more than noise. The intervals are widened for that, "
                "but they are those of this model's best fit, which need not be the plant's true values."
            )
        if wild:
            yield f"Many readings of {listed(wild)} count as outliers. Look at the plot before you trust it."
        if worse:
            yield (
                f"Fitted without the last quarter of the data, the model predicts {listed(worse)} there far "
                "worse than it fits the rest. The plant may have changed, or the model may not carry over."
            )

    def _about_the_parameters(self, is_steady: bool) -> Iterator[str]:
        entries = self._model.parameters
        blind = [
            n
            for n, each in self.parameters.items()
            if each.status == "undetermined" and not entries[n].prior_std
        ]
        tied = [c for c in self.correlations if abs(c.value) > _TIED and {c.name, c.other} <= set(blind)]
        if blind:
            together = listed(dict.fromkeys(name for each in tied for name in (each.name, each.other)))
            cause = f" They tell only a combination of {together}." if tied else ""
            remedy = ", try --fit dynamic" if is_steady and self._model.states else ""
            yield (
                f"The data cannot determine {listed(blind)}.{cause} "
                f"Fix a value, give a prior_std{remedy}, or add data from other conditions."
            )
        if stuck := [name for name, each in self.parameters.items() if each.status == "at-bound"]:
            yield f"The fit holds {listed(stuck)} at its min or max. Check the model and that bound."

    def _by_measurement(self) -> Iterator[tuple[str, Flags]]:
        for index, name in enumerate(self._model.measurements):
            if (rows := self._problem.readings.names == index).any():
                yield name, rows

    def _error(self, fit: RegressionFit | None, rows: Flags) -> float | None:
        if fit is None or not (kept := rows & ~self.is_outlier).any():
            return None
        return float(np.sqrt(np.mean((self._problem.readings.values - fit.predicted)[kept] ** 2)))


def _exceeds(scores: Vector) -> bool:
    """Whether they are far above one in size, and not by chance."""
    total = float(scores @ scores)
    return len(scores) > 0 and bool(total > max(_WORSE**2 * len(scores), chdtri(len(scores), _CHANCE)))
