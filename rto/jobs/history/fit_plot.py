"""A fit as one HTML page: each measurement beside the model, the residuals, and the inputs."""

import html
from pathlib import Path
from typing import Any

import numpy as np

from rto.estimation.offline.regression import Flags, HistoryProblem, RegressionFit
from rto.jobs.history.results import EstimateResult, Period
from rto.jobs.pages import COLOURS, label, write_charts
from rto.model.model import Model
from rto.runtime.history.files import Histories
from rto.vectors import Indices, Vector

_MOST_CHARTS, _MOST_POINTS = 16, 4000
_UNITS = {"d": 86400, "h": 3600, "min": 60}
_GREY = "#b4b4b4"
_CROSS = {"color": "#000", "symbol": "x-thin-open", "size": 9}
Trace = dict[str, Any]


def write_plot(
    path: Path,
    name: str,
    result: EstimateResult,
    model: Model,
    histories: Histories,
    problem: HistoryProblem,
    fit: RegressionFit,
    is_outlier: Flags,
) -> None:
    charts, readings = _FitCharts(model, histories), problem.readings
    times, values = readings.times, readings.values
    fits, residuals = [], []
    for index, measurement in enumerate(model.measurements):
        if not (rows := readings.names == index).any():
            continue
        outliers, inliers = rows & is_outlier, rows & ~is_outlier
        is_sparse = rows.sum() < 100
        dots = {"mode": "markers", "marker": {"color": COLOURS[0], "size": 7 if is_sparse else 3}}
        if result.fit == "steady":
            ring = {
                "color": COLOURS[1],
                "symbol": "circle-open",
                "size": 12 if is_sparse else 5,
                "line": {"width": 2},
            }
            traces = [
                *charts.raw(measurement),
                charts.trace("Steady value", times[inliers], values[inliers], **dots),
                charts.trace("Model", times[rows], fit.predicted[rows], mode="markers", marker=ring),
            ]
        else:
            curve = _broken_between(result.periods, times[rows], fit.predicted[rows])
            traces = [
                charts.trace("Reading", times[inliers], values[inliers], **dots),
                charts.trace("Model", *curve, mode="lines", line={"color": COLOURS[1], "width": 2}),
            ]
        traces.append(
            charts.trace("Outlier", times[outliers], values[outliers], mode="markers", marker=_CROSS)
        )
        fits.append(charts.chart(measurement, traces))
        residual = charts.trace("", times[inliers], (values - fit.predicted)[inliers], **dots)
        residuals.append(charts.chart(measurement, [residual], "tozero"))
    inputs = [
        charts.chart(each, traces)
        for each in (*model.setpoints, *model.disturbances)
        if (traces := charts.raw(each))
    ]
    sections = [
        {
            "title": title,
            "note": f"These are {_MOST_CHARTS} of {len(own)}." * (len(own) > _MOST_CHARTS),
            "charts": own[:_MOST_CHARTS],
        }
        for title, own in (
            ("Measurements and the model", fits),
            ("What the model misses, without the outliers", residuals),
            ("Inputs", inputs),
        )
        if own
    ]
    write_charts(
        path,
        sections,
        name=name,
        subject="the fit",
        facts=f"A {result.fit} fit to {result.rows_used:,} rows of {histories.name}.",
        remarks=" ".join(result.warnings),
        key="",
        table=_table(result, model),
    )


def _broken_between(spans: list[Period], times: Vector, values: Vector) -> tuple[Vector, Vector]:
    """A NaN between two spans lifts the pen."""
    numbers = np.searchsorted([span.start for span in spans], times, "right")
    breaks = np.flatnonzero((np.diff(numbers) != 0) | (np.diff(times) < 0)) + 1
    return np.insert(times, breaks, np.nan), np.insert(values, breaks, np.nan)


def _table(result: EstimateResult, model: Model) -> str:
    starts = result.periods[0].states if len(result.periods) == 1 else {}
    rows = [
        (
            f"{name} at the start" if name in starts else name,
            f"{each.value:.6g}",
            f"{each.low:.5g} to {each.high:.5g}",
            model.units[name],
            each.status,
        )
        for name, each in (result.parameters | starts).items()
    ]
    cells = [
        "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in row)
        for tag, own in (("th", [("Fitted", "Value", "95% interval", "Unit", "Status")]), ("td", rows))
        for row in own
    ]
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in cells)}</table>" if rows else ""


class _FitCharts:
    def __init__(self, model: Model, histories: Histories) -> None:
        self._model, self._histories = model, [history for _, history in histories.experiments]
        kinds = {history.time_kind for history in self._histories}
        span = max(np.ptp(each.times) for history in self._histories for each in history.series.values())
        unit, size = next(((unit, size) for unit, size in _UNITS.items() if span >= 5 * size), ("s", 1))
        self._axis: dict[str, object]
        if kinds == {"dates"}:
            self._factor, self._axis = 1e3, {"type": "date", "title": {"text": "UTC", "standoff": 4}}
        else:
            self._factor, title = (1.0, "Row") if kinds == {"none"} else (1 / size, f"Time ({unit})")
            self._axis = {"title": {"text": title, "standoff": 4}}

    def raw(self, name: str) -> list[Trace]:
        line = (
            {"color": _GREY, "width": 1}
            if name in self._model.measurements
            else {"color": "#555", "width": 1.5}
        )
        line |= {"shape": "hv"} if name in self._model.setpoints else {}
        found = [history.series[name] for history in self._histories if name in history.series]
        return [
            self.trace("History", each.times, each.values, mode="lines", line=line, showlegend=False)
            for each in found
        ]

    def trace(self, name: str, times: Vector, values: Vector, **style: object) -> Trace:
        kept = _decimated(values)
        x: list[float | str | None] = [*_plain(times[kept] * self._factor, 13)]
        if self._axis.get("type") == "date":  # Plotly would show a number in the reader's own zone
            x = [None if each is None else str(np.datetime64(round(float(each)), "ms")) for each in x]
        return {"name": name, "x": x, "y": _plain(values[kept], 8), **style}

    def chart(self, name: str, traces: list[Trace], extent: str = "normal") -> dict[str, Any]:
        unit = self._model.units.get(name, "")
        return {
            "data": [trace for trace in traces if trace["x"]],
            "layout": {
                "title": {
                    "text": label(f"{name} ({unit})" if unit else name),
                    "font": {"size": 15},
                    "x": 0.02,
                },
                "xaxis": self._axis | {"zeroline": False, "automargin": True},
                "yaxis": {"automargin": True, "exponentformat": "e", "rangemode": extent},
                "legend": {"orientation": "h", "x": 1, "xanchor": "right", "y": 1, "yanchor": "bottom"},
                "height": 300,
                "margin": {"t": 64, "r": 16, "b": 44, "l": 56},
            },
        }


def _plain(values: Vector, digits: int) -> list[float | None]:
    return [float(f"{value:.{digits}g}") if np.isfinite(value) else None for value in values]


def _decimated(values: Vector) -> Indices:
    """The lowest and the highest of each run of them, so that no spike is lost."""
    if len(values) <= _MOST_POINTS:
        return np.arange(len(values))
    size = -(-2 * len(values) // _MOST_POINTS)
    runs = np.pad(values, (0, -len(values) % size), "edge").reshape(-1, size)
    extremes = [np.nan_to_num(sign * runs, nan=np.inf).argmin(axis=1) for sign in (1, -1)]
    return np.unique(np.minimum(extremes + size * np.arange(len(runs)), len(values) - 1))
