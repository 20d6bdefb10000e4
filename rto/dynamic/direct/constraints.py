"""The constraints of a direct method's NLP besides the model: its limits, switches and terms."""

import casadi
import numpy as np

from rto.dynamic.direct.builder import COST
from rto.dynamic.direct.functions import PathGroup
from rto.dynamic.direct.layout import MeshPoints, NlpLayout
from rto.dynamic.mesh import Mesh
from rto.model.control_problem import bounds, depends
from rto.vectors import Indices


def add_constraints(layout: NlpLayout, tolerance: float) -> None:
    """After the dynamics, since a path limit holds at their points too."""
    for group in layout.functions.path_groups:
        _add_paths(layout, group)
    _add_crossings(layout)
    if layout.guess.keeps_modes:
        _add_clearances(layout, tolerance)
    _add_point_terms(layout)
    _add_totals(layout)
    _add_periodicity(layout)
    if np.isfinite(bounds(layout.problem.algebraics)).any():  # the bounds must hold on both sides of a step
        layout.edges(_discontinuities(layout.mesh), 0, with_algebraics=True)
        layout.edges(layout.elements, 1, with_algebraics=True)


def _add_paths(layout: NlpLayout, group: PathGroup) -> None:
    limits = [layout.problem.paths[index] for index in group.indices]
    excesses = [limit.excess for limit in limits]
    opening, closing = _discontinuities(layout.mesh), layout.elements
    if group.at_knots:
        opening, closing = layout.mesh.knot_sites(layout.guess.plan, group.stage)
    needs_algebraics = layout.needs_algebraics(excesses)
    parts = [layout.edges(closing, 1, needs_algebraics), layout.edges(opening, 0, needs_algebraics)]
    parts += [] if group.at_knots or layout.inner is None else [layout.inner]
    points = MeshPoints(*map(np.concatenate, zip(*parts, strict=True)))
    if group.stage is not None:
        points = points.only(points.modes[:, group.stage] == 1)
    if group.is_continuous:
        points = points.only(np.unique(points.states[:, 0], return_index=True)[1])
        if layout.decisions.is_given.all() and not layout.problem.invariants:
            points = points.only(points.states[:, 0] != layout.decisions.start[0])
    lower = [0.0 if limit.is_equality else -np.inf for limit in limits]
    rows = layout.builder.rows((len(points.elements), len(limits)), layout.sizes.paths[group.indices], lower)
    layout.evaluate(excesses, points, rows)
    layout.builder.named_rows += [(limit.name, rows[:, i], 1.0) for i, limit in enumerate(limits)]


def _add_crossings(layout: NlpLayout) -> None:
    """A crossing that moves is held where its guard is zero, or at its time."""
    problem, builder = layout.problem, layout.builder
    by_switch: dict[int | None, list[tuple[int, float]]] = {}
    for element, crossing in layout.mesh.crossings:
        if crossing.moves(problem):
            by_switch.setdefault(crossing.switch, []).append((element - 1, crossing.mark or 0.0))
    for switch, places in by_switch.items():
        elements, marks = map(np.array, zip(*places, strict=True))
        guard = problem.time if switch is None else problem.switches[switch].guard
        size = layout.sizes.time if switch is None else layout.sizes.guards[switch]
        rows = builder.rows((len(places), 1), size, marks[:, None], marks[:, None])
        layout.evaluate_at_edges([guard], elements, 1, rows)


def _add_clearances(layout: NlpLayout, tolerance: float) -> None:
    """Each guard stays above zero, but in an interval that has a crossing and at the knot before it."""
    mesh, crossed = layout.mesh, [crossing.interval for _, crossing in layout.mesh.crossings]
    following = np.append(mesh.intervals[1:], -1)
    elements = np.flatnonzero(~np.isin(mesh.intervals, crossed) & ~np.isin(following, crossed))
    for switch, size in zip(layout.problem.switches, layout.sizes.guards, strict=True):
        if len(elements) and depends(switch.guard, *layout.problem.instant.varied):
            rows = layout.builder.rows((len(elements), 1), size, tolerance * size, np.inf)
            layout.evaluate_at_edges([switch.guard], elements, 1, rows)


def _add_point_terms(layout: NlpLayout) -> None:
    by_site: dict[tuple[int, int], list[tuple[casadi.SX, int]]] = {}
    for index, row in zip(layout.functions.lifted, layout.term_rows, strict=True):
        term = layout.problem.terms[index]
        if term.kind != "integral":
            site = layout.mesh.site_of(layout.guess.plan, term.time, term.stage)
            by_site.setdefault(site, []).append((term.value, row))
    # Points that ask for the same values, as a series of measurements does, share one call.
    calls: dict[tuple[int, int], tuple[list[casadi.SX], list[int], list[list[int]]]] = {}
    for (element, side), terms in by_site.items():
        values = [value for value, _ in terms]
        key = id(layout.functions.pointwise(*values)), side
        _, elements, rows = calls.setdefault(key, (values, [], []))
        elements.append(element)
        rows.append([row for _, row in terms])
    for (_, side), (values, elements, rows) in calls.items():
        layout.evaluate_at_edges(values, np.array(elements), side, np.array(rows))


def _add_totals(layout: NlpLayout) -> None:
    problem, builder = layout.problem, layout.builder
    lower = [0.0 if limit.is_equality else -np.inf for limit in problem.totals]
    rows = builder.rows((len(lower),), layout.sizes.overall[1:], lower)
    builder.named_rows += [(limit.name, row, 1.0) for limit, row in zip(problem.totals, rows, strict=True)]
    slots = np.append(layout.terms, layout.decisions.invariants)
    builder.call(layout.functions.overall, slots[None], np.zeros((1, 0)), np.append(COST, rows))


def _add_periodicity(layout: NlpLayout) -> None:
    problem, builder = layout.problem, layout.builder
    is_periodic = np.array([state.is_periodic for state in problem.states])
    rows = builder.rows((is_periodic.sum(),), layout.sizes.states[is_periodic])
    builder.add(rows, layout.ends[-1, is_periodic])
    builder.add(rows, layout.decisions.start[is_periodic], -1.0)
    names = [f"{state.name}.periodic" for state in problem.states if state.is_periodic]
    builder.named_rows += [(name, row, 1.0) for name, row in zip(names, rows, strict=True)]


def _discontinuities(mesh: Mesh) -> Indices:
    """The elements at whose start something may jump."""
    crossed = [element for element, _ in mesh.crossings if element < len(mesh)]
    return np.union1d(mesh.opens_interval, crossed).astype(np.intp)
