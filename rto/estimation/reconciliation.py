"""Data reconciliation: adjust the measurements to meet the balances, and find gross errors."""

from contextlib import suppress
from dataclasses import dataclass

import casadi
import numpy as np

from rto.errors import SolveError, listed
from rto.estimation.statistics import z_limit
from rto.model.expressions import TIME
from rto.model.scaling import magnitudes
from rto.records.measurement import Adjustment, MeterStatus
from rto.solve.steady_model import Point, SteadyModel
from rto.vectors import Matrix, Vector, column, flat, symbols

_LEAST_STD = 1e-4  # of a measurement's scale: even a noise-free plant is never quite at rest
_MOST_ITERATIONS = 30
_NEGLIGIBLE = 1e-8
_ALIKE = 0.999  # the correlation of two adjustments at which no test can tell their meters apart
_FALSE_ALARMS = 0.04  # the share of steady states in which some sound meter is blamed
_DECISIVE = 25.0  # a difference in chi-square, as of five standard deviations


@dataclass(frozen=True)
class Reconciled:
    """A steady state's measurements after the balances. Each vector has an entry for each, in its own unit.

    Methods take `outputs` and `std`. A fit takes the readings as they came, since their errors are
    independent: `measured`, and `measured_std`, which is infinite for a meter with a gross error.
    """

    outputs: Vector
    std: Vector
    measured: Vector
    measured_std: Vector
    adjustments: dict[str, Adjustment]
    objection: str | None = None  # why these values must not be used

    @property
    def dropped(self) -> list[str]:
        return [name for name, adjustment in self.adjustments.items() if adjustment.status == "gross-error"]


@dataclass(frozen=True)
class _BalanceFit:
    values: Vector
    gain: Matrix  # of the adjusted values by the measured ones
    scores: Vector  # each adjustment over its standard deviation
    checks: Matrix  # orthonormal rows, one for each redundancy; a column for each meter
    chi_square: float


class Reconciler:
    """Weighted least squares under the balances, with serial elimination of gross errors.

    The measurements in a balance are adjusted. Set points, disturbances and constants are exact.
    Any other name is unknown and is eliminated, since the model's value for it may be wrong.
    No chi-square test of the whole comes first, since many sound meters would hide one bad one in it.
    """

    def __init__(self, steady: SteadyModel) -> None:
        self._steady = steady
        model = steady.model
        used = dict.fromkeys(name for balance in model.balances for name in balance.expression.names)
        self._rows = [row for row, name in enumerate(model.measurements) if name in used]
        self.meters = [name for name in model.measurements if name in used]
        constants = [name for name, entry in model.parameters.items() if not entry.estimate]
        exact = {*model.setpoints, *model.disturbances, *constants, TIME}
        names = [*self.meters, *(n for n in used if n not in exact and n not in model.measurements)]
        self._count = len(names)
        names += [name for name in used if name in exact]
        position = {name: index for index, name in enumerate(model.variable_names)}
        self._positions = [position[name] for name in names]
        self._accuracy = np.array([entry.accuracy for entry in model.measurements.values()])
        values = symbols(len(names))
        by_name = {name: values[index] for index, name in enumerate(names)}
        residuals = column(balance.expression.evaluate(by_name) for balance in model.balances)
        jacobian = casadi.jacobian(residuals, values)
        self._linearised = casadi.Function("balances", [values], [residuals, jacobian])

    def reconcile(self, point: Point, outputs: Vector, std: Vector) -> Reconciled:
        """`outputs` are the measurements' averages, and `std` the standard deviations of those.

        `point` gives the exact values, and first guesses of the unknown ones. Raises SolveError.
        """
        raw, raw_std = outputs, np.hypot(std, self._accuracy)
        if not self.meters:
            return Reconciled(outputs, std, raw, raw_std, {})
        measured, noise = outputs[self._rows], std[self._rows]
        start = flat(self._steady.model.variables(*point.arguments))[self._positions]
        start[: len(measured)] = measured
        sigma = np.maximum(raw_std[self._rows], _LEAST_STD * self._steady.scales.outputs[self._rows])
        dropped: dict[int, float] = {}
        suspects: list[int] = []
        while True:
            fit = self._fit(start, sigma, list(dropped))
            sizes = np.linalg.norm(fit.checks, axis=0)
            checked = np.flatnonzero(sizes > _NEGLIGIBLE)
            worst = int(np.argmax(np.abs(fit.scores)))
            if abs(fit.scores[worst]) <= z_limit(len(checked), _FALSE_ALARMS):
                break
            cosines = np.abs(fit.checks[:, worst] @ fit.checks[:, checked]) / sizes[checked] / sizes[worst]
            alike = self._likeliest(checked[cosines > _ALIKE].tolist(), start, sigma, list(dropped))
            # Dropping the last check would leave nothing to show that the rest are sound.
            if len(alike) > 1 or len(fit.checks) == 1:
                suspects = alike
                break
            dropped[alike[0]] = float(fit.scores[alike[0]])

        outputs, std = outputs.copy(), std.copy()
        # A meter's own offset is the same at every steady state, so only noise blurs their differences.
        outputs[self._rows], std[self._rows] = fit.values, np.sqrt(fit.gain**2 @ noise**2)
        statuses: dict[int, MeterStatus] = dict.fromkeys(checked.tolist(), "ok")
        statuses |= dict.fromkeys(suspects, "suspect")
        statuses |= dict.fromkeys(dropped, "gross-error")
        adjustments = {}
        for i, (name, row) in enumerate(zip(self.meters, self._rows, strict=True)):
            score, status = dropped.get(i, float(fit.scores[i])), statuses.get(i, "unchecked")
            adjustments[name] = Adjustment(float(outputs[row]), float(std[row]), score, status)
        raw_std[[self._rows[index] for index in dropped]] = np.inf
        return Reconciled(outputs, std, raw, raw_std, adjustments, self._objection(suspects))

    def unchecked(self) -> list[str]:
        """The meters in the balances that have no redundancy at the model's start."""
        steady = self._steady
        found = self.reconcile(steady.start, steady.outputs(steady.start), 1e3 * steady.scales.outputs)
        return [name for name, adjustment in found.adjustments.items() if adjustment.status == "unchecked"]

    def _likeliest(self, alike: list[int], start: Vector, sigma: Vector, dropped: list[int]) -> list[int]:
        """A wild reading bends nonlinear balances until meters look alike, so try doing without each."""
        if len(alike) == 1:
            return alike
        chi_squares = dict.fromkeys(alike, np.inf)
        for meter in alike:
            with suppress(SolveError):
                chi_squares[meter] = self._fit(start, sigma, [*dropped, meter]).chi_square
        return [meter for meter in alike if chi_squares[meter] <= 2 * min(chi_squares.values()) + _DECISIVE]

    def _objection(self, suspects: list[int]) -> str | None:
        if not suspects:
            return None
        names = listed(self.meters[index] for index in suspects)
        cause = (
            f"one of {names} is wrong, and they cannot be told apart" if suspects[1:] else f"{names} is wrong"
        )
        return f"the balances do not close: {cause}, or there is a leak"

    def _fit(self, start: Vector, sigma: Vector, dropped: list[int]) -> _BalanceFit:
        """Gauss-Newton steps, each of which projects the unknown and the dropped values out."""
        meters = len(sigma)
        free = [*dropped, *range(meters, self._count)]
        kept_sigma = sigma.copy()
        kept_sigma[dropped] = 0.0
        values = start.copy()
        for _ in range(_MOST_ITERATIONS):
            residuals, jacobian = (matrix.full() for matrix in self._linearised(values))
            if not (np.isfinite(residuals).all() and np.isfinite(jacobian[:, : self._count]).all()):
                break
            by_meters = jacobian[:, :meters] * kept_sigma
            noise = np.linalg.norm(jacobian[:, :meters] * sigma, axis=1)
            size = magnitudes(noise, np.abs(jacobian[:, free]).sum(axis=1))
            by_meters, by_free = by_meters / size[:, None], jacobian[:, free] / size[:, None]
            free_size = magnitudes(np.linalg.norm(by_free, axis=0))
            # The balances' residuals, with the meters back at their readings.
            imbalances = residuals[:, 0] / size - by_meters @ ((values - start)[:meters] / sigma)
            free_inverse = np.linalg.pinv(by_free / free_size, rcond=_NEGLIGIBLE) / free_size[:, None]
            projection = np.eye(len(imbalances)) - by_free @ free_inverse
            left, singular_values, checks = np.linalg.svd(projection @ by_meters, full_matrices=False)
            kept = singular_values > _NEGLIGIBLE
            checks, whitened = checks[kept], (left[:, kept].T @ imbalances) / singular_values[kept]
            adjustments = -checks.T @ whitened
            earlier = values.copy()
            values[:meters] = start[:meters] + sigma * adjustments
            values[free] = earlier[free] - free_inverse @ (imbalances + by_meters @ adjustments)
            moved = np.abs(values - earlier)[: self._count]
            scales = np.append(sigma, 1 / free_size[len(dropped) :])
            if (moved <= 1e-6 * scales + 1e-12 * np.abs(values[: self._count])).all():
                response = np.eye(meters) - checks.T @ checks
                gain = kept_sigma[:, None] * response / sigma
                gain[dropped] = -free_inverse[: len(dropped)] @ by_meters @ response / sigma
                sizes = np.linalg.norm(checks, axis=0)
                scores = np.where(sizes > _NEGLIGIBLE, adjustments / np.maximum(sizes, _NEGLIGIBLE), 0.0)
                return _BalanceFit(values[:meters], gain, scores, checks, float(whitened @ whitened))
        model = self._steady.model
        raise SolveError(
            f"{model.origins.locate(model.balances[0].key[:-1])}: the readings cannot be reconciled. "
            "Check the meters, and that the balances' divisions, logs and roots stay in range."
        )
