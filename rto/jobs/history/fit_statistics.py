"""What a fit shows: intervals, what it cannot determine, and how well the model agrees."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri, stdtrit

from rto.errors import listed
from rto.estimation.offline.regression import Flags, HistoryProblem, RegressionFit
from rto.estimation.parameters import NOTABLE_CORRELATION
from rto.jobs.history.results import Agreement, Correlation, Fitted, Outlier
from rto.model.model import Model
from rto.vectors import Vector

_UNDETERMINED = 0.5  # a standard deviation above this share of an unknown's size says nothing of it
_COLLINEAR = 0.99  # a correlation
_OUTLIER_WEIGHT = 0.5  # a reading to which the robust loss gives less weight is an outlier
_MOST_OUTLIERS = 1000
_MANY_OUTLIERS = 0.2  # of a measurement's readings
_MISFIT_RATIO, _SIGNIFICANCE = 2.0, 1e-3  # of residuals to their standard deviation, and of a chi-square test
_LONG_CORRELATION = 4.0  # readings over which residuals stay correlated


class FitStatistics:
    """`names` are those of the first unknowns, the parameters. `check` is a fit without the late readings."""

    def __init__(
        self,
        model: Model,
        problem: HistoryProblem,
        names: list[str],
        fit: RegressionFit,
        check: RegressionFit | None,
    ) -> None:
        self._model, self._problem, self._names, self._fit, self._check = model, problem, names, fit, check
        unknowns, std = problem.unknowns, np.sqrt(np.diag(fit.covariance))
        half_width = stdtrit(fit.freedom, 0.975) * std
        sizes = np.maximum(
            unknowns.scale, np.where(np.isfinite(unknowns.upper - unknowns.lower), 0, np.abs(fit.values))
        )
        is_at_bound = np.minimum(fit.values - unknowns.lower, unknowns.upper - fit.values) <= np.minimum(
            1e-6 * sizes, std
        )
        is_undetermined = (std > _UNDETERMINED * sizes) | (std > _UNDETERMINED * unknowns.std)
        self.unknowns = [
            Fitted(
                value=value,
                std=deviation,
                low=low,
                high=high,
                status="undetermined" if undetermined else "at-bound" if at_bound else "determined",
            )
            for value, deviation, low, high, undetermined, at_bound in zip(
                fit.values.tolist(),
                std.tolist(),
                np.maximum(fit.values - half_width, unknowns.lower).tolist(),
                np.minimum(fit.values + half_width, unknowns.upper).tolist(),
                is_undetermined,
                is_at_bound,
                strict=True,
            )
        ]
        self.parameters = dict(zip(names, self.unknowns, strict=False))
        correlation = np.triu(fit.covariance / np.outer(std, std), 1)[: len(names), : len(names)].clip(-1, 1)
        self.correlations = [
            Correlation(name=names[i], other=names[j], value=float(correlation[i, j]))
            for i, j in np.argwhere(np.abs(correlation) >= NOTABLE_CORRELATION)
        ]
        self.is_outlier: Flags = fit.trust < _OUTLIER_WEIGHT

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
        yield from self._parameter_warnings(is_steady)
        fit, readings, entries = self._fit, self._problem.readings, self._model.measurements
        misfits, worse, outlying = [], [], []
        for name, rows in self._by_measurement():
            kept = rows & ~self.is_outlier
            floor = 1e-4 * self._problem.meters.scale[list(entries).index(name)]
            noise = np.maximum(readings.std, entries[name].noise / np.sqrt(readings.counts))
            residuals = readings.values - fit.predicted
            is_beyond_noise = noise[kept].all() and _is_misfit(
                residuals[kept] / np.hypot(noise, entries[name].accuracy)[kept]
            )
            is_autocorrelated = fit.memories[list(entries).index(name)] > _LONG_CORRELATION
            misfits += [name] * bool(
                (is_beyond_noise or is_autocorrelated) and (self._error(fit, rows) or 0) > floor
            )
            outlying += [name] * bool(self.is_outlier[rows].mean() > _MANY_OUTLIERS)
            if self._check is not None:
                late = kept & self._problem.is_late
                scatter = np.hypot(np.hypot(self._check.std, floor), self._check.predicted_std)
                worse += [name] * _is_misfit((readings.values - self._check.predicted)[late] / scatter[late])
        if len(readings.values) <= len(fit.values) and not readings.std.any():
            yield "No value is left to check the fit, so its intervals rest on the declared noise or a guess."
        if misfits:
            yield (
                f"The model misses {listed(misfits)} by more than noise. The intervals are widened for that, "
                "but they are those of this model's best fit, which need not be the plant's true values."
            )
        if outlying:
            yield (
                f"Many readings of {listed(outlying)} count as outliers. "
                "Look at the plot before you trust it."
            )
        if worse:
            yield (
                f"Fitted without the last quarter of the data, the model predicts {listed(worse)} there far "
                "worse than it fits the rest. The plant may have changed, or the model may not carry over."
            )

    def _parameter_warnings(self, is_steady: bool) -> Iterator[str]:
        entries = self._model.parameters
        undetermined = [
            n
            for n, each in self.parameters.items()
            if each.status == "undetermined" and not entries[n].prior_std
        ]
        collinear = [
            c
            for c in self.correlations
            if abs(c.value) > _COLLINEAR and {c.name, c.other} <= set(undetermined)
        ]
        if undetermined:
            together = listed(dict.fromkeys(name for each in collinear for name in (each.name, each.other)))
            cause = f" They tell only a combination of {together}." if collinear else ""
            remedy = ", try --fit dynamic" if is_steady and self._model.states else ""
            yield (
                f"The data cannot determine {listed(undetermined)}.{cause} "
                f"Fix a value, give a prior_std{remedy}, or add data from other conditions."
            )
        if at_bound := [name for name, each in self.parameters.items() if each.status == "at-bound"]:
            yield f"The fit holds {listed(at_bound)} at its min or max. Check the model and that bound."

    def _by_measurement(self) -> Iterator[tuple[str, Flags]]:
        for index, name in enumerate(self._model.measurements):
            if (rows := self._problem.readings.names == index).any():
                yield name, rows

    def _error(self, fit: RegressionFit | None, rows: Flags) -> float | None:
        if fit is None or not (kept := rows & ~self.is_outlier).any():
            return None
        return float(np.sqrt(np.mean((self._problem.readings.values - fit.predicted)[kept] ** 2)))


def _is_misfit(scores: Vector) -> bool:
    """Whether these standardised residuals are far above one in size, and not by chance."""
    total = float(scores @ scores)
    return len(scores) > 0 and bool(
        total > max(_MISFIT_RATIO**2 * len(scores), chdtri(len(scores), _SIGNIFICANCE))
    )
