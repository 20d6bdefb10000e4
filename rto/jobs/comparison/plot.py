"""A comparison as one HTML page that needs no network."""

import html
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from typing import Any, Literal

import numpy as np

from rto.jobs.comparison.scores import LEVELS, CompareResult, RunScore
from rto.jobs.pages import COLOURS, label, write_page
from rto.vectors import Matrix

Trace = dict[str, Any]

_DASHES = ["solid", "dash", "dot"]
_LEAST_GAP = 1e-3  # percent; a log axis has no zero
_GUIDE = {"color": "#777", "width": 1, "dash": "dot"}


def write_plot(result: CompareResult, unit: str, path: Path) -> None:
    failed = sum(method.failed for method in result.methods)
    remarks = [f"{failed} run(s) failed."] if failed else []
    remarks += ["It was stopped before all runs had finished."] if result.status == "stopped" else []
    figures = {"gap": _gap(result), "arrival": _arrival(result), "loss": _loss(result, unit)}
    figures |= {"excess": _excess(result), "violations": _violations(result)}
    write_page(
        path,
        files(__package__).joinpath("plot.html"),
        figures,
        name=html.escape(result.name),
        optimum=html.escape(f"{result.optimum:.6g} {unit}".strip()),
        gap_scale=f"{result.gap_scale:.6g}",
        runs=len(result.runs),
        remarks=html.escape(" ".join([*remarks, *result.warnings])),
        tolerance=f"{result.limit_tolerance:g}",
        horizon=result.horizon,
        least_gap=f"{_LEAST_GAP:g}",
    )


def _gap(result: CompareResult) -> Trace:
    traces = []
    for style, runs in _each_method(result):
        gaps = np.maximum(100 * _by_change(result, runs, "gap"), _LEAST_GAP)
        low, middle, high = np.percentile(gaps, [10, 50, 90], axis=0).tolist()
        band = style | {"mode": "lines", "line": {"width": 0}, "showlegend": False, "hoverinfo": "skip"}
        is_over = np.median(_by_change(result, runs, "excess"), axis=0) > result.limit_tolerance
        symbols, sizes = np.where(is_over, "x", "circle").tolist(), np.where(is_over, 13, 6).tolist()
        marker = style["marker"] | {"symbol": symbols, "size": sizes}
        traces += [
            band | {"y": low},
            band | {"y": high, "fill": "tonexty", "fillcolor": f"{style['line']['color']}26"},
            style | {"y": middle, "mode": "lines+markers", "marker": marker},
        ]
    axis = {"type": "log", "ticksuffix": "%", "dtick": 1, "exponentformat": "none"}
    guides = [100 * level for level in LEVELS.values()]
    return _figure(traces, _CHANGES, _titled("Gap") | axis, shapes=[_guide(y) for y in guides])


def _excess(result: CompareResult) -> Trace:
    traces = []
    for style, runs in _each_method(result):
        traces.append(style | {"y": _by_change(result, runs, "excess").max(axis=0).tolist()})
    axis = _titled("Worst excess") | {"rangemode": "tozero", "exponentformat": "e"}
    return _figure(traces, _CHANGES, axis, shapes=[_guide(result.limit_tolerance)])


def _arrival(result: CompareResult) -> Trace:
    traces = []
    for index, method in enumerate(result.methods):
        arrivals = list(method.changes_to.values())
        notes = [
            ("never" if each.median is None else f"{each.median:g}")
            + ("" if method.runs == 1 else f"<br>{each.reached}/{method.runs}")
            for each in arrivals
        ]
        bars = {"type": "bar", "x": list(LEVELS), "y": [each.median or 0 for each in arrivals]}
        labels = {"text": notes, "textposition": "outside", "cliponaxis": False, "hoverinfo": "name+text"}
        style = _style(index, method.method)
        traces.append(style | bars | labels | {"textfont": {"color": style["line"]["color"]}})
    levels = _titled("Within") | {"type": "category"}
    return _figure(traces, levels, _titled("Set-point changes") | {"rangemode": "nonnegative"})


def _loss(result: CompareResult, unit: str) -> Trace:
    box = {"type": "box", "boxpoints": "all", "pointpos": 0, "hoveron": "points", "hoverinfo": "x+text"}
    traces = [
        style | box | {"x": [run.loss for run in runs], "text": [f"seed {run.seed}" for run in runs]}
        for style, runs in _each_method(result)
    ]
    title = f"Loss ({unit} \N{MULTIPLICATION SIGN} cycles)" if unit else "Loss"
    return _figure(traces, _titled(title) | {"rangemode": "tozero"}, _METHODS, showlegend=False)


def _violations(result: CompareResult) -> Trace:
    bar = {"type": "bar", "orientation": "h", "textposition": "outside", "cliponaxis": False}
    traces = []
    for index, method in enumerate(result.methods):
        share = method.share_over_limit
        data = {"x": [100 * share], "y": [label(method.method)], "text": [f"{share:.1%}"]}
        traces.append(_style(index, method.method) | bar | data | {"hoverinfo": "name+text"})
    axis = _titled("Share of changes") | {"ticksuffix": "%", "rangemode": "nonnegative"}
    return _figure(traces, axis, _METHODS, showlegend=False, barmode="overlay")


def _each_method(result: CompareResult) -> Iterator[tuple[Trace, list[RunScore]]]:
    for index, method in enumerate(result.methods):
        if runs := [run for run in result.runs if run.method == method.method and run.path]:
            yield _style(index, method.method), runs


def _by_change(result: CompareResult, runs: list[RunScore], field: Literal["gap", "excess"]) -> Matrix:
    """A row for each run. One that has stopped moving stays as it ended."""
    rows = np.array([[getattr(run, f"final_{field}")] * (result.horizon + 1) for run in runs])
    for row, run in zip(rows, runs, strict=True):
        row[: len(run.path)] = [getattr(step, field) for step in run.path[: len(row)]]
    return rows


def _titled(title: str) -> Trace:
    return {"title": {"text": label(title)}, "automargin": True}


def _style(index: int, method: str) -> Trace:
    turn, place = divmod(index, len(COLOURS))
    line = {"color": COLOURS[place], "dash": _DASHES[turn % len(_DASHES)]}
    marker = {"color": COLOURS[place], "size": 5}
    return {"name": label(method), "legendgroup": str(index), "line": line, "marker": marker}


def _guide(height: float) -> Trace:
    return {"type": "line", "xref": "paper", "x0": 0, "x1": 1, "y0": height, "y1": height, "line": _GUIDE}


def _figure(traces: list[Trace], across: Trace, up: Trace, **layout: Any) -> Trace:
    usual = {
        "margin": {"t": 50, "r": 50},
        "showlegend": True,
        "legend": {"orientation": "h", "y": -0.22, "yanchor": "top"},
        "hoverlabel": {"namelength": -1},
    }
    return {"data": traces, "layout": usual | {"xaxis": across, "yaxis": up} | layout}


_CHANGES = _titled("Set-point changes, probes included")
_METHODS = {"type": "category", "autorange": "reversed", "automargin": True}
