"""What a fit shows: intervals, what it cannot determine, and how well the model agrees."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri, stdtrit

from rto.errors import listed
from rto.estimation.offline.dynamic_fit import DynamicProblem
from rto.estimation.offline.regression import Flags, RegressionFit, estimated
from rto.estimation.offline.steady_fit import SteadyProblem
from rto.estimation.parameters import NOTABLE_CORRELATION
from rto.jobs.history.results import Agreement, Correlation, Fitted, Outlier
from rto.model.model import Model
from rto.solve.fit import Prior
from rto.vectors import Vector

_UNDETERMINED = 0.5  # a standard deviation above this share of an unknown's size says nothing of it
_COLLINEAR = 0.99  # a correlation
_OUTLIER_WEIGHT = 0.5  # a reading to which the robust loss gives less weight is an outlier
_MOST_OUTLIERS = 1000
_MANY_OUTLIERS = 0.2  # of a measurement's readings
_MISFIT_RATIO, _SIGNIFICANCE = 2.0, 1e-3  # of residuals to their standard deviation, and of a chi-square test
_LONG_CORRELATION = 4.0  # readings over which residuals stay correlated


FitProblem = SteadyProblem | DynamicProblem


class FitStatistics:
    """The parameters are the first of the `unknowns`. `check` is a fit without the late readings."""

    def __init__(
        self, model: Model, problem: FitProblem, fit: RegressionFit, check: RegressionFit | None
    ) -> None:
        self._model, self.problem, self.fit, self._check = model, problem, fit, check
        names = estimated(model)
        std = np.sqrt(np.diag(fit.covariance))
        self.unknowns = _with_intervals(problem.unknowns, fit, std)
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
                error=self._error(self.fit, rows),
                held_out_error=self._error(self._check, rows & self.problem.is_late),
            )
            for name, rows in self.by_measurement()
        }

    @property
    def outliers(self) -> list[Outlier]:
        readings, names = self.problem.readings, list(self._model.measurements)
        return [
            Outlier(
                time=float(readings.times[row]),
                name=names[readings.names[row]],
                value=float(readings.values[row]),
                predicted=float(self.fit.predicted[row]),
            )
            for row in np.flatnonzero(self.is_outlier)[:_MOST_OUTLIERS]
        ]

    def warnings(self) -> Iterator[str]:
        yield from self._parameter_warnings()
        fit, check, readings, entries = self.fit, self._check, self.problem.readings, self._model.measurements
        misfits, worse, outlying = [], [], []
        for name, rows in self.by_measurement():
            index = list(entries).index(name)
            kept = rows & ~self.is_outlier
            floor = 1e-4 * self.problem.meters.scale[index]
            noise = np.maximum(readings.std, entries[name].noise / np.sqrt(readings.counts))
            scores = (readings.values - fit.predicted) / np.hypot(noise, entries[name].accuracy)
            is_beyond_noise = noise[kept].all() and _is_misfit(scores[kept])
            is_autocorrelated = fit.memories[index] > _LONG_CORRELATION
            if (is_beyond_noise or is_autocorrelated) and (self._error(fit, rows) or 0) > floor:
                misfits.append(name)
            outlying += [name] * bool(self.is_outlier[rows].mean() > _MANY_OUTLIERS)
            if check is not None:
                late = kept & self.problem.is_late
                scatter = np.hypot(np.hypot(check.std, floor), check.predicted_std)
                worse += [name] * _is_misfit((readings.values - check.predicted)[late] / scatter[late])
        if len(readings.values) <= len(fit.values) and not readings.std.any():
            yield "No value is left to check the fit, so its intervals rest on the declared noise or a guess."
        if misfits:
            yield (
                f"The model misses {listed(misfits)} by more than noise. The intervals are widened for that, "
                "but they are those of this model's best fit, which need not be the plant's true values."
            )
        if outlying:
            names = listed(outlying)
            yield f"Many readings of {names} count as outliers. Look at the plot before you trust it."
        if worse:
            yield (
                f"Fitted without the last quarter of the data, the model predicts {listed(worse)} there far "
                "worse than it fits the rest. The plant may have changed, or the model may not carry over."
            )
        if not fit.has_settled:
            yield "The search ran out of steps. Give the parameters better values, and a min and a max."

    def _parameter_warnings(self) -> Iterator[str]:
        without_prior = [name for name in self.parameters if not self._model.parameters[name].prior_std]
        if undetermined := [name for name in without_prior if self.parameters[name].status == "undetermined"]:
            pairs = [(each.name, each.other) for each in self.correlations if abs(each.value) > _COLLINEAR]
            tied = dict.fromkeys(name for pair in pairs if set(pair) <= set(undetermined) for name in pair)
            cause = f" They tell only a combination of {listed(tied)}." if tied else ""
            may_be_dynamic = isinstance(self.problem, SteadyProblem) and self._model.states
            remedy = ", try --fit dynamic" if may_be_dynamic else ""
            yield (
                f"The data cannot determine {listed(undetermined)}.{cause} "
                f"Fix a value, give a prior_std{remedy}, or add data from other conditions."
            )
        if at_bound := [name for name, each in self.parameters.items() if each.status == "at-bound"]:
            yield f"The fit holds {listed(at_bound)} at its min or max. Check the model and that bound."

    def by_measurement(self) -> Iterator[tuple[str, Flags]]:
        for index, name in enumerate(self._model.measurements):
            if (rows := self.problem.readings.names == index).any():
                yield name, rows

    def _error(self, fit: RegressionFit | None, rows: Flags) -> float | None:
        if fit is None or not (kept := rows & ~self.is_outlier).any():
            return None
        return float(np.sqrt(np.mean((self.problem.readings.values - fit.predicted)[kept] ** 2)))


def _with_intervals(prior: Prior, fit: RegressionFit, std: Vector) -> list[Fitted]:
    values, lower, upper = fit.values, prior.lower, prior.upper
    half_width = stdtrit(fit.freedom, 0.975) * std
    lows, highs = np.maximum(values - half_width, lower), np.minimum(values + half_width, upper)
    sizes = np.maximum(prior.scale, np.where(np.isfinite(upper - lower), 0, np.abs(values)))
    is_at_bound = np.minimum(values - lower, upper - values) <= np.minimum(1e-6 * sizes, std)
    is_undetermined = (std > _UNDETERMINED * sizes) | (std > _UNDETERMINED * prior.std)
    statuses = np.select([is_undetermined, is_at_bound], ["undetermined", "at-bound"], "determined")
    rows = zip(*(each.tolist() for each in (values, std, lows, highs, statuses)), strict=True)
    return [
        Fitted(value=value, std=deviation, low=low, high=high, status=status)
        for value, deviation, low, high, status in rows
    ]


def _is_misfit(scores: Vector) -> bool:
    """Whether these standardised residuals are far above one in size, and not by chance."""
    total, count = float(scores @ scores), len(scores)
    return count > 0 and bool(total > max(_MISFIT_RATIO**2 * count, chdtri(count, _SIGNIFICANCE)))
