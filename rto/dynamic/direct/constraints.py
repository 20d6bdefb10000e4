"""The rows of a direct method's NLP besides the model: its limits, its switches and its terms."""

import casadi
import numpy as np

from rto.dynamic.direct.kernels import PathGroup
from rto.dynamic.direct.layout import NlpLayout, Sites
from rto.dynamic.direct.nlp import COST
from rto.dynamic.mesh import Mesh
from rto.model.control_problem import bounds, depends
from rto.vectors import Indices


def add_side_conditions(skeleton: NlpLayout, tolerance: float) -> None:
    """After the dynamics, since a path limit holds at their points too."""
    for group in skeleton.kernels.path_groups:
        _add_paths(skeleton, group)
    _add_crossings(skeleton)
    if skeleton.draft.keeps_modes:
        _add_clearances(skeleton, tolerance)
    _add_point_terms(skeleton)
    _add_totals(skeleton)
    _add_periodicity(skeleton)
    if np.isfinite(bounds(skeleton.problem.algebraics)).any():  # the bounds must hold on both sides of a step
        skeleton.edges(_steps(skeleton.mesh), 0, with_algebraics=True)
        skeleton.edges(skeleton.elements, 1, with_algebraics=True)


def _add_paths(skeleton: NlpLayout, group: PathGroup) -> None:
    limits = [skeleton.problem.paths[index] for index in group.indices]
    excesses = [limit.excess for limit in limits]
    opening, closing = _steps(skeleton.mesh), skeleton.elements
    if group.at_knots:
        opening, closing = skeleton.mesh.knot_sites(skeleton.draft.plan, group.stage)
    needs_algebraics = skeleton.needs_algebraics(excesses)
    parts = [skeleton.edges(closing, 1, needs_algebraics), skeleton.edges(opening, 0, needs_algebraics)]
    parts += [] if group.at_knots or skeleton.inner is None else [skeleton.inner]
    sites = Sites(*map(np.concatenate, zip(*parts, strict=True)))
    if group.stage is not None:
        sites = sites.only(sites.modes[:, group.stage] == 1)
    if group.is_continuous:
        sites = sites.only(np.unique(sites.states[:, 0], return_index=True)[1])
        if skeleton.decisions.is_given.all() and not skeleton.problem.invariants:
            sites = sites.only(sites.states[:, 0] != skeleton.decisions.start[0])
    lower = [0.0 if limit.is_equality else -np.inf for limit in limits]
    rows = skeleton.program.rows(
        (len(sites.elements), len(limits)), skeleton.sizes.paths[group.indices], lower
    )
    skeleton.evaluate(excesses, sites, rows)
    skeleton.program.named_rows += [(limit.name, rows[:, i], 1.0) for i, limit in enumerate(limits)]


def _add_crossings(skeleton: NlpLayout) -> None:
    """A crossing that moves is held where its guard is zero, or at its time."""
    problem, program = skeleton.problem, skeleton.program
    by_switch: dict[int | None, list[tuple[int, float]]] = {}
    for element, crossing in skeleton.mesh.crossings:
        if crossing.moves(problem):
            by_switch.setdefault(crossing.switch, []).append((element - 1, crossing.mark or 0.0))
    for switch, places in by_switch.items():
        elements, marks = map(np.array, zip(*places, strict=True))
        guard = problem.time if switch is None else problem.switches[switch].guard
        size = skeleton.sizes.time if switch is None else skeleton.sizes.guards[switch]
        rows = program.rows((len(places), 1), size, marks[:, None], marks[:, None])
        skeleton.evaluate_at_edges([guard], elements, 1, rows)


def _add_clearances(skeleton: NlpLayout, tolerance: float) -> None:
    """Each guard stays above zero, but in an interval that has a crossing and at the knot before it."""
    mesh, crossed = skeleton.mesh, [crossing.interval for _, crossing in skeleton.mesh.crossings]
    following = np.append(mesh.intervals[1:], -1)
    elements = np.flatnonzero(~np.isin(mesh.intervals, crossed) & ~np.isin(following, crossed))
    for switch, size in zip(skeleton.problem.switches, skeleton.sizes.guards, strict=True):
        if len(elements) and depends(switch.guard, *skeleton.problem.instant.varied):
            rows = skeleton.program.rows((len(elements), 1), size, tolerance * size, np.inf)
            skeleton.evaluate_at_edges([switch.guard], elements, 1, rows)


def _add_point_terms(skeleton: NlpLayout) -> None:
    by_site: dict[tuple[int, int], list[tuple[casadi.SX, int]]] = {}
    for index, row in zip(skeleton.kernels.lifted, skeleton.term_rows, strict=True):
        term = skeleton.problem.terms[index]
        if term.kind != "integral":
            site = skeleton.mesh.site_of(skeleton.draft.plan, term.time, term.stage)
            by_site.setdefault(site, []).append((term.value, row))
    # Sites that ask for the same values, as a series of measurements does, share one call.
    calls: dict[tuple[int, int], tuple[list[casadi.SX], list[int], list[list[int]]]] = {}
    for (element, side), terms in by_site.items():
        values = [value for value, _ in terms]
        _, elements, rows = calls.setdefault(
            (id(skeleton.kernels.pointwise(*values)), side), (values, [], [])
        )
        elements.append(element)
        rows.append([row for _, row in terms])
    for (_, side), (values, elements, rows) in calls.items():
        skeleton.evaluate_at_edges(values, np.array(elements), side, np.array(rows))


def _add_totals(skeleton: NlpLayout) -> None:
    problem, program = skeleton.problem, skeleton.program
    lower = [0.0 if limit.is_equality else -np.inf for limit in problem.totals]
    rows = program.rows((len(lower),), skeleton.sizes.overall[1:], lower)
    program.named_rows += [(limit.name, row, 1.0) for limit, row in zip(problem.totals, rows, strict=True)]
    slots = np.append(skeleton.terms, skeleton.decisions.invariants)
    program.call(skeleton.kernels.overall, slots[None], np.zeros((1, 0)), np.append(COST, rows))


def _add_periodicity(skeleton: NlpLayout) -> None:
    problem, program = skeleton.problem, skeleton.program
    is_periodic = np.array([state.is_periodic for state in problem.states])
    rows = program.rows((is_periodic.sum(),), skeleton.sizes.states[is_periodic])
    program.add(rows, skeleton.ends[-1, is_periodic])
    program.add(rows, skeleton.decisions.start[is_periodic], -1.0)
    names = [f"{state.name}.periodic" for state in problem.states if state.is_periodic]
    program.named_rows += [(name, row, 1.0) for name, row in zip(names, rows, strict=True)]


def _steps(mesh: Mesh) -> Indices:
    """The elements at whose start something may jump."""
    crossed = [element for element, _ in mesh.crossings if element < len(mesh)]
    return np.union1d(mesh.opens_interval, crossed).astype(np.intp)
