"""A fit written out: its values as a file for an application to include, and its charts as an HTML page."""

import html
import json
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

from rto.config.schema import FORMAT_VERSION
from rto.errors import InputError, RtoError, excerpt
from rto.jobs.history.fit_statistics import FitStatistics
from rto.jobs.history.results import EstimateResult, Period
from rto.jobs.pages import COLOURS, check_writable, label, write_charts
from rto.model.model import Model
from rto.runtime.history.files import Histories
from rto.vectors import Indices, Vector


def check_output(path: Path) -> Path:
    """Only an earlier fit is replaced."""
    if check_writable(path, "output").exists():
        try:
            with path.open(encoding="utf-8-sig") as file:
                tables = tomllib.loads(file.read(1_000_000))
        except (OSError, ValueError, RecursionError):
            tables = {"unreadable": True}
        if tables.keys() - {"format", "fitted"}:
            raise InputError(f"{path}: exists, and is not an earlier fit. Give --output another name.")
    return path


def write_fitted(path: Path, result: EstimateResult, histories: Histories) -> None:
    """A state's start is written only if it has free_start, and the fit has just one span."""
    starts = result.periods[0].states if len(result.periods) == 1 else {}
    marked = {name: each for name, each in starts.items() if histories.model.states[name].free_start}
    source = excerpt(histories.name, 200)
    lines = [
        f"# A {result.fit} fit to {result.rows_used:,} rows of {source}, with 95% intervals.",
        f"# To use it: include = [{json.dumps(excerpt(path.name, 200), ensure_ascii=False)}]",
        f"format = {FORMAT_VERSION}",
        "",
        "[fitted]",
    ]
    for name, each in (result.parameters | marked).items():
        remark = f"{each.low:.6g} to {each.high:.6g}" + f", {each.status}" * (each.status != "determined")
        key = name if name.isascii() else f'"{name}"'
        lines.append(f"{key} = {each.value!r}  # {remark}")
    try:
        path.write_text("\n".join([*lines, ""]), encoding="utf-8")
    except OSError as error:
        raise RtoError(f"{path}: cannot be written ({error.strerror}). Give --output another name.") from None


_MOST_CHARTS, _MOST_POINTS = 16, 4000
_UNITS = {"d": 86400, "h": 3600, "min": 60}
_GREY_LINE, _DARK_LINE = {"color": "#b4b4b4", "width": 1}, {"color": "#555", "width": 1.5}
_RING = {"color": COLOURS[1], "symbol": "circle-open", "size": 5, "line": {"width": 2}}
_CROSS = {"color": "#000", "symbol": "x-thin-open", "size": 9}
Trace = dict[str, Any]


def write_plot(
    path: Path, name: str, result: EstimateResult, statistics: FitStatistics, histories: Histories
) -> None:
    """Each measurement beside the model, the residuals, and the inputs."""
    model, charts = histories.model, _FitCharts(histories)
    predicted = statistics.fit.predicted
    times, values = statistics.problem.readings.times, statistics.problem.readings.values
    fits, residuals = [], []
    for measurement, rows in statistics.by_measurement():
        outliers, inliers = rows & statistics.is_outlier, rows & ~statistics.is_outlier
        is_sparse = rows.sum() < 100
        dots = {"mode": "markers", "marker": {"color": COLOURS[0], "size": 7 if is_sparse else 3}}
        if result.fit == "steady":
            ring = _RING | {"size": 12} if is_sparse else _RING
            traces = [
                *charts.raw(measurement),
                charts.trace("Steady value", times[inliers], values[inliers], **dots),
                charts.trace("Model", times[rows], predicted[rows], mode="markers", marker=ring),
            ]
        else:
            curve = _broken_between(result.periods, times[rows], predicted[rows])
            traces = [
                charts.trace("Reading", times[inliers], values[inliers], **dots),
                charts.trace("Model", *curve, mode="lines", line={"color": COLOURS[1], "width": 2}),
            ]
        crosses = charts.trace("Outlier", times[outliers], values[outliers], mode="markers", marker=_CROSS)
        fits.append(charts.chart(measurement, [*traces, crosses]))
        residual = charts.trace("", times[inliers], (values - predicted)[inliers], **dots)
        residuals.append(charts.chart(measurement, [residual], "tozero"))
    inputs = {each: charts.raw(each) for each in (*model.setpoints, *model.disturbances)}
    sections = [
        _section("Measurements and the model", fits),
        _section("What the model misses, without the outliers", residuals),
        _section("Inputs", [charts.chart(each, traces) for each, traces in inputs.items() if traces]),
    ]
    write_charts(
        path,
        [section for section in sections if section["charts"]],
        name=name,
        subject="the fit",
        facts=f"A {result.fit} fit to {result.rows_used:,} rows of {histories.name}.",
        remarks=" ".join(result.warnings),
        key="",
        table=_table(result, model),
    )


def _section(title: str, charts: list[dict[str, Any]]) -> dict[str, Any]:
    note = f"These are {_MOST_CHARTS} of {len(charts)}." if len(charts) > _MOST_CHARTS else ""
    return {"title": title, "note": note, "charts": charts[:_MOST_CHARTS]}


def _broken_between(spans: list[Period], times: Vector, values: Vector) -> tuple[Vector, Vector]:
    """A NaN between two spans lifts the pen."""
    numbers = np.searchsorted([span.start for span in spans], times, "right")
    breaks = np.flatnonzero((np.diff(numbers) != 0) | (np.diff(times) < 0)) + 1
    return np.insert(times, breaks, np.nan), np.insert(values, breaks, np.nan)


def _table(result: EstimateResult, model: Model) -> str:
    def row(tag: str, *cells: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    starts = result.periods[0].states if len(result.periods) == 1 else {}
    header = row("th", "Fitted", "Value", "95% interval", "Unit", "Status")
    rows = ""
    for name, each in (result.parameters | starts).items():
        title = f"{name} at the start" if name in starts else name
        interval = f"{each.low:.5g} to {each.high:.5g}"
        rows += row("td", title, f"{each.value:.6g}", interval, model.units[name], each.status)
    return f"<table>{header}{rows}</table>" if rows else ""


class _FitCharts:
    def __init__(self, histories: Histories) -> None:
        self._model, self._histories = histories.model, [history for _, history in histories.experiments]
        kinds = histories.time_kinds
        span = max(np.ptp(each.times) for history in self._histories for each in history.series.values())
        unit, size = next(((unit, size) for unit, size in _UNITS.items() if span >= 5 * size), ("s", 1))
        self._axis: dict[str, object]
        if kinds == {"dates"}:
            self._factor, self._axis = 1e3, {"type": "date", "title": {"text": "UTC", "standoff": 4}}
        else:
            self._factor, title = (1.0, "Row") if kinds == {"none"} else (1 / size, f"Time ({unit})")
            self._axis = {"title": {"text": title, "standoff": 4}}

    def raw(self, name: str) -> list[Trace]:
        line = _GREY_LINE if name in self._model.measurements else _DARK_LINE
        if name in self._model.setpoints:
            line = line | {"shape": "hv"}
        found = [history.series[name] for history in self._histories if name in history.series]
        style = {"mode": "lines", "line": line, "showlegend": False}
        return [self.trace("History", each.times, each.values, **style) for each in found]

    def trace(self, name: str, times: Vector, values: Vector, **style: object) -> Trace:
        kept = _decimated(values)
        x: list[float | str | None] = [*_plain(times[kept] * self._factor, 13)]
        if self._axis.get("type") == "date":  # Plotly would show a number in the reader's own zone
            x = [None if each is None else str(np.datetime64(round(float(each)), "ms")) for each in x]
        return {"name": name, "x": x, "y": _plain(values[kept], 8), **style}

    def chart(self, name: str, traces: list[Trace], extent: str = "normal") -> dict[str, Any]:
        unit = self._model.units.get(name, "")
        title = label(f"{name} ({unit})" if unit else name)
        return {
            "data": [trace for trace in traces if trace["x"]],
            "layout": {
                "title": {"text": title, "font": {"size": 15}, "x": 0.02},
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
