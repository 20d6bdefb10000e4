"""A trajectory as one HTML page: a small chart for each variable, all on one time axis."""

import math
from pathlib import Path
from typing import Any

from rto.jobs.pages import COLOURS, label, write_charts
from rto.model.application import Compiled
from rto.records.results import Trajectory

_MOST_CHARTS = 16  # in a section
_MOST_MARKS = 120


def write_plot(trajectory: Trajectory, application: Compiled, path: Path) -> None:
    charts = _Charts(trajectory, application)
    outputs = [name for name in charts.watched if name in trajectory.variables]
    sections = [
        charts.section("Set points", trajectory.setpoints, COLOURS[1]),
        charts.section("Outputs", {name: trajectory.variables[name] for name in outputs}, COLOURS[2]),
        charts.section("States", trajectory.states, COLOURS[0]),
        charts.section(
            "Costates: the change in the objective for each unit added to a state",
            trajectory.costates,
            COLOURS[3],
            True,
        ),
    ]
    objective = (
        "" if trajectory.objective is None else f"{trajectory.objective:.7g} {application.objective_unit}"
    )
    facts = [f"{trajectory.status.capitalize()}, by {trajectory.method}."]
    facts += [f"The objective is {objective.strip()}."] if objective else []
    facts += [
        f"{name} is {value:.6g}."
        for name, value in trajectory.setpoints.items()
        if not isinstance(value, list)
    ]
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


class _Charts:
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
        self.watched = list(
            dict.fromkeys([*model.measurements, *in_limits, *application.file.switches, *model.algebraics])
        )
        # Shading shows every other stage, and dotted lines the moments at which a switch changes over.
        self._marks = [
            {
                "type": "rect",
                "x0": visit.start,
                "x1": visit.end,
                "fillcolor": "#0000000f",
                "line": {"width": 0},
            }
            for visit in trajectory.stages[:_MOST_MARKS:2]
        ]
        if len(trajectory.switches) <= _MOST_MARKS // 6:
            line = {"color": "#999", "width": 1, "dash": "dot"}
            self._marks += [
                {"type": "line", "x0": s.time, "x1": s.time, "line": line} for s in trajectory.switches
            ]
        self._marks = [mark | {"yref": "paper", "y0": 0, "y1": 1, "layer": "below"} for mark in self._marks]

    def section(
        self, title: str, series: dict[str, Any], colour: str, is_bare: bool = False
    ) -> dict[str, Any]:
        names = [name for name, values in series.items() if isinstance(values, list)]
        names.sort(key=lambda name: name not in self.watched)
        note = (
            f"These are {_MOST_CHARTS} of {len(names)}. The CSV file has them all."
            if len(names) > _MOST_CHARTS
            else ""
        )
        charts = [self._chart(name, series[name], colour, is_bare) for name in names[:_MOST_CHARTS]]
        return {"title": title, "note": note, "time": self._trajectory.time, "charts": charts}

    def _chart(self, name: str, values: list[float], colour: str, is_bare: bool) -> dict[str, Any]:
        unit = "" if is_bare else self._units.get(name, "")
        finite = [value for value in values if math.isfinite(value)] or [0.0]
        reach = max(finite) - min(finite)
        line = {"color": "#555", "width": 1, "dash": "dash"}
        bounds = [
            {
                "type": "line",
                "xref": "paper",
                "x0": 0,
                "x1": 1,
                "y0": bound,
                "y1": bound,
                "line": line,
                "layer": "below",
            }
            for bound in ([] if is_bare else self._limits.get(name, []))
            if min(finite) - reach <= bound <= max(finite) + reach
        ]
        # Eight digits, so that rounding noise on a level line is not drawn as a signal.
        shown = [float(f"{value:.8g}") if math.isfinite(value) else None for value in values]
        return {
            "data": [{"y": shown, "mode": "lines", "name": "", "line": {"color": colour, "width": 2}}],
            "layout": {
                "title": {
                    "text": label(f"{name} ({unit})" if unit else name),
                    "font": {"size": 15},
                    "x": 0.02,
                },
                "xaxis": {"title": {"text": self._time, "standoff": 4}, "zeroline": False},
                "yaxis": {"automargin": True, "exponentformat": "e", "zeroline": False},
                "shapes": [*self._marks, *bounds],
                "height": 250,
                "margin": {"t": 36, "r": 16, "b": 44, "l": 56},
            },
        }
