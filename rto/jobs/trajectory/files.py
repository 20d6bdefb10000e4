"""A trajectory as a CSV table, and as an HTML page with a small chart for each variable on one time axis."""

import csv
import math
from pathlib import Path
from typing import Any

from rto.errors import InputError, RtoError, excerpt
from rto.jobs.pages import COLOURS, check_plot_path, check_writable, label, write_charts
from rto.journal.export import escape_formula
from rto.model.application import Compiled
from rto.records.results import Trajectory

_MAX_CHARTS = 16  # in a section
_MAX_MARKS = 120
_COSTATES = "Costates: the change in the objective for each unit added to a state"
_SHADE = {"type": "rect", "fillcolor": "#0000000f", "line": {"width": 0}}
_DOTTED = {"type": "line", "line": {"color": "#999", "width": 1, "dash": "dot"}}
_DASHED = {"type": "line", "line": {"color": "#555", "width": 1, "dash": "dash"}, "layer": "below"}


class TrajectoryFiles:
    """The names are checked at once, so that a slip does not cost the solve."""

    def __init__(self, plot: str | Path | None, table: str | Path | None) -> None:
        self._plot = None if plot is None else check_plot_path(Path(plot))
        self._table = None if table is None else _check_table_path(Path(table))

    def refuse(self, application: Compiled) -> None:
        """For a steady problem: raises InputError if either file was asked for."""
        if self._plot or self._table:
            raise InputError(
                f"{application.origins.main}: a steady state has no trajectory to "
                f"{'plot' if self._plot else 'write'}. Add a [horizon] table, or leave the option out."
            )

    def write(self, trajectory: Trajectory, application: Compiled) -> None:
        """Nothing is written when no plan was found."""
        if self._table and trajectory.time:
            _write_table(trajectory, self._table)
        if self._plot and trajectory.time:
            _write_plot(trajectory, application, self._plot)


def _check_table_path(path: Path) -> Path:
    if path.suffix.lower() != ".csv":
        raise InputError(f"csv: '{excerpt(str(path))}' does not end in .csv. Give a name such as plan.csv.")
    if check_writable(path, "csv").is_file():
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            if file.read(2) not in ("", "t,"):
                remedy = "Move it, or give another name."
                raise InputError(f"{path}: exists, and is not an earlier trajectory. {remedy}")
    return path


def _write_table(trajectory: Trajectory, path: Path) -> None:
    named = trajectory.setpoints | trajectory.states | trajectory.variables
    named |= {f"{name}.costate": values for name, values in trajectory.costates.items()}
    columns = [each if isinstance(each, list) else [each] * len(trajectory.time) for each in named.values()]
    try:
        with path.open("w", encoding="utf-8-sig", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(["t", *map(escape_formula, named)])
            writer.writerows(zip(trajectory.time, *columns, strict=True))
    except OSError as error:
        message = f"{path}: cannot be written ({error.strerror}). Give the table another name."
        raise RtoError(message) from None


def _write_plot(trajectory: Trajectory, application: Compiled, path: Path) -> None:
    charts = _TrajectoryCharts(trajectory, application)
    outputs = [name for name in charts.watched if name in trajectory.variables]
    sections = [
        charts.section("Set points", trajectory.setpoints, COLOURS[1]),
        charts.section("Outputs", {name: trajectory.variables[name] for name in outputs}, COLOURS[2]),
        charts.section("States", trajectory.states, COLOURS[0]),
        charts.section(_COSTATES, trajectory.costates, COLOURS[3], is_costate=True),
    ]
    facts = [f"{trajectory.status.capitalize()}, by {trajectory.method}."]
    if trajectory.objective is not None:
        objective = f"{trajectory.objective:.7g} {application.objective_unit}"
        facts.append(f"The objective is {objective.strip()}.")
    facts += [f"{name} is {v:.6g}." for name, v in trajectory.setpoints.items() if not isinstance(v, list)]
    write_charts(
        path,
        [section for section in sections if section["charts"]],
        name=application.name,
        subject="the planned trajectory",
        facts=" ".join(facts),
        remarks=" ".join([trajectory.message, *trajectory.warnings]),
        key="The curves are the plan as an adaptive integrator carries it out on the model. A dashed line "
        "is a min or a max, a dotted one is a switch, and every other stage is shaded.",
    )


class _TrajectoryCharts:
    def __init__(self, trajectory: Trajectory, application: Compiled) -> None:
        self._trajectory, model = trajectory, application.model
        self._units = model.units
        self._time = f"Time ({application.time_unit})" if application.time_unit else "Time"
        self._limits = {
            d.name: [vars(d.entry).get(key, math.inf) for key in ("min", "max")]
            for d in application.declarations
            if d.is_variable
        }
        in_limits = [name for formula in model.constraints for name in formula.expression.names]
        watched = *model.measurements, *in_limits, *application.file.switches, *model.algebraics
        self.watched = dict.fromkeys(watched)
        # Shading shows every other stage, and dotted lines the moments at which a switch changes over.
        marks = [_SHADE | {"x0": visit.start, "x1": visit.end} for visit in trajectory.stages[:_MAX_MARKS:2]]
        if len(trajectory.switches) <= _MAX_MARKS // 6:
            marks += [_DOTTED | {"x0": switch.time, "x1": switch.time} for switch in trajectory.switches]
        self._marks = [mark | {"yref": "paper", "y0": 0, "y1": 1, "layer": "below"} for mark in marks]

    def section(
        self, title: str, series: dict[str, Any], colour: str, is_costate: bool = False
    ) -> dict[str, Any]:
        names = [name for name, values in series.items() if isinstance(values, list)]
        names.sort(key=lambda name: name not in self.watched)
        note = ""
        if len(names) > _MAX_CHARTS:
            note = f"These are {_MAX_CHARTS} of {len(names)}. The CSV file has them all."
        charts = [self._chart(name, series[name], colour, is_costate) for name in names[:_MAX_CHARTS]]
        return {"title": title, "note": note, "time": self._trajectory.time, "charts": charts}

    def _chart(self, name: str, values: list[float], colour: str, is_costate: bool) -> dict[str, Any]:
        unit = "" if is_costate else self._units.get(name, "")
        title = label(f"{name} ({unit})" if unit else name)
        finite = [value for value in values if math.isfinite(value)] or [0.0]
        reach = max(finite) - min(finite)
        bounds = [
            _DASHED | {"xref": "paper", "x0": 0, "x1": 1, "y0": bound, "y1": bound}
            for bound in ([] if is_costate else self._limits.get(name, []))
            if min(finite) - reach <= bound <= max(finite) + reach
        ]
        # Eight digits, so that rounding noise on a level line is not drawn as a signal.
        shown = [float(f"{value:.8g}") if math.isfinite(value) else None for value in values]
        return {
            "data": [{"y": shown, "mode": "lines", "name": "", "line": {"color": colour, "width": 2}}],
            "layout": {
                "title": {"text": title, "font": {"size": 15}, "x": 0.02},
                "xaxis": {"title": {"text": self._time, "standoff": 4}, "zeroline": False},
                "yaxis": {"automargin": True, "exponentformat": "e", "zeroline": False},
                "shapes": [*self._marks, *bounds],
                "height": 250,
                "margin": {"t": 36, "r": 16, "b": 44, "l": 56},
            },
        }
