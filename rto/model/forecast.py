"""What a disturbance is expected to do: an expression in t, or a table of steps."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import partial

import casadi
import numpy as np

from rto.config.declarations import Declaration
from rto.config.durations import parse_duration
from rto.config.schema import Disturbance, Equation, Parameter
from rto.config.tables import Origins
from rto.errors import excerpt
from rto.model.expressions import TIME, ExpressionError, parse_expression
from rto.vectors import Vector, flat, symbols

_MOST_WRITTEN_STEPS = 500


class Forecast:
    """It maps a vector of times in seconds to values. `unit` is the seconds in the file's unit of time."""

    def __init__(
        self, declaration: Declaration, constants: dict[str, float], unit: float, origins: Origins
    ) -> None:
        entry = declaration.entry
        assert isinstance(entry, Disturbance) and entry.forecast is not None
        self._error = partial(origins.error, (*declaration.key, "forecast"))
        self._unit = unit
        self._first = entry.value
        self._repeat = math.inf if entry.repeat is None else self._seconds(entry.repeat)
        self._text = entry.forecast if isinstance(entry.forecast, str) else None
        if isinstance(entry.forecast, str):
            self._function = self._compiled(entry.forecast, constants)
            return
        self._times = np.array([self._seconds(time) for time, _ in entry.forecast])
        self._values = np.array([value for _, value in entry.forecast])
        if (np.diff(self._times) <= 0).any():
            raise self._error("its times must rise. Sort them.")
        if self._times[-1] >= self._repeat:
            raise self._error("its times must stay below `repeat`. Lengthen that.")
        if self._repeat < math.inf:
            self._first = self._values[-1]

    def __call__(self, times: Vector) -> Vector:
        if self._text is not None:
            return flat(self._function(times[None, :] / self._unit))
        reached = np.searchsorted(self._times, (times + 1e-6) % self._repeat, side="right")
        return np.append(self._first, self._values)[reached]

    def as_expression(self, length: float) -> str:
        """The text of an expression in t, which holds from time 0 for `length` seconds."""
        if self._text is not None:
            return self._text
        rounds = np.arange(min(length // self._repeat, _MOST_WRITTEN_STEPS) + 1 if length < math.inf else 1)
        times = (np.nan_to_num(self._repeat, posinf=0) * rounds[:, None] + self._times).ravel()
        times = np.append(0.0, times[(times > 0) & (times < length)])
        if len(times) > _MOST_WRITTEN_STEPS or self._repeat < length == math.inf:
            raise self._error(f"it has more than {_MOST_WRITTEN_STEPS} steps within the horizon. Use fewer.")
        values = self(times)
        steps = zip((times[1:] / self._unit).tolist(), np.diff(values).tolist(), strict=True)
        return " + ".join([repr(float(values[0])), *(f"if_else(t >= {t!r}, {by!r}, 0)" for t, by in steps)])

    def _seconds(self, time: float | str) -> float:
        if not isinstance(time, str):
            return time * self._unit
        with suppress(ValueError):
            return parse_duration(time)
        with suppress(ValueError):
            if (moment := datetime.fromisoformat(time.strip())).tzinfo is not None:
                return moment.timestamp()
        remedy = 'Give a duration such as "6h", or a date with its zone such as "2027-03-01T06:00+01:00".'
        raise self._error(f'"{excerpt(time)}" is not a time. {remedy}')

    def _compiled(self, text: str, constants: dict[str, float]) -> casadi.Function:
        try:
            expression = parse_expression(text)
        except ExpressionError as error:
            raise self._error(f'in "{excerpt(text)}", {error}') from None
        if expression.terms or set(expression.names) - {TIME, *constants}:
            cause = f'"{excerpt(text)}" may use only t, and parameters that are not estimated.'
            raise self._error(f"{cause} Remove the rest.")
        time = symbols(1)
        values = {name: casadi.SX(value) for name, value in constants.items()} | {TIME: time}
        return casadi.Function("forecast", [time], [casadi.densify(expression.evaluate(values))])


def forecasts_of(declarations: Sequence[Declaration], unit: float, origins: Origins) -> dict[str, Forecast]:
    entries = {d.name: d.entry for d in declarations if isinstance(d.entry, Parameter)}
    constants = {name: entry.value for name, entry in entries.items() if not entry.estimate}
    return {
        d.name: Forecast(d, constants, unit, origins)
        for d in declarations
        if isinstance(d.entry, Disturbance) and d.entry.forecast is not None
    }


def as_equations(
    declarations: Sequence[Declaration], forecasts: dict[str, Forecast], length: float
) -> Iterator[Declaration]:
    """With an equation for each forecast over `length` seconds, since an open-loop plan reads nothing."""
    for each in declarations:
        if each.table == "disturbances" and each.name in forecasts:
            equation = Equation(expression=forecasts[each.name].as_expression(length), unit=each.entry.unit)
            yield replace(each, table="equations", entry=equation)
        else:
            yield each
