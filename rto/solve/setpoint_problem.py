"""The best steady set points of a model, with or without a correction from the plant."""

from dataclasses import dataclass, replace
from typing import Any

import casadi
import numpy as np

from rto.errors import SolveError, listed
from rto.model.undefined import explain_undefined
from rto.model.vectors import Data, Matrix, Vector, flat, symbols
from rto.solve.deadline import Deadline
from rto.solve.nlp import Bounds, Iterate, Nlp, Outcome, Status
from rto.solve.steady_model import Point, SteadyModel

_MOST_TESTED_FOR_CONFLICT = 30
_COST_WEIGHT_WHEN_INFEASIBLE = 1e-6  # only breaks ties between equal violations


class Correction(Data):
    """What a method adds to the model. Slopes multiply the step from `anchor`."""

    anchor: Vector
    output_offset: Vector | None = None
    # The measured variables become `output_offset + output_slopes @ step`, without the model.
    output_slopes: Matrix | None = None
    cost_slopes: Vector | None = None
    limit_slopes: Matrix | None = None
    cost_curvature: Matrix | None = None

    @property
    def terms(self) -> dict[str, Vector]:
        return {name: value for name, value in self if value is not None and value.size}


@dataclass(frozen=True)
class Request:
    """One optimisation: from where, inside which box, and with which correction."""

    point: Point
    lower: Vector
    upper: Vector
    correction: Correction
    curvature: float = 0.0  # of the convexifying term, in scaled units
    curvature_centre: Vector | None = None
    backoff: Vector | float = 0.0
    cost_weight: float = 1.0

    @property
    def centre(self) -> Vector:
        return self.point.setpoints if self.curvature_centre is None else self.curvature_centre


@dataclass(frozen=True)
class Optimum:
    """If the limits cannot all be met, `feasible` is false and this is the least violation."""

    point: Point
    feasible: bool
    cost: float
    multipliers: Vector  # cost saved for each unit by which a limit is eased
    bound_multipliers: Vector  # the same for the box: above zero at its upper side
    iterate: Iterate


class UnboundedError(SolveError):
    """The objective improves without end."""


def describe_conflict(names: list[str]) -> str:
    if len(names) == 1:
        return f"The limit {names[0]} cannot be met by any set points. Ease it, or check its equations."
    return f"The limits {listed(names)} cannot all be met. Ease one of them."


@dataclass(frozen=True)
class _Built:
    nlp: Nlp
    economics: casadi.Function


class SetpointProblem:
    """Variables are scaled set points and unknowns, and slacks that open only when limits conflict."""

    def __init__(self, steady: SteadyModel) -> None:
        self.steady = steady
        self._built: dict[tuple[str, ...], _Built] = {}
        self._offsets = np.cumsum([len(steady.space.names), len(steady.model.unknowns)])
        self._slacks = len(steady.model.limits) + int(steady.is_equality.sum())

    def solve(self, request: Request, deadline: Deadline, warm: Iterate | None = None) -> Optimum:
        """Raises SolveError, which names the cause."""
        outcome = self._attempt(request, self._bounds(request), deadline, warm)
        if outcome.status is Status.OPTIMAL:
            return self._optimum(request, outcome, feasible=True)
        if self._slacks and outcome.status in (Status.INFEASIBLE, Status.FAILED):
            eased = replace(request, cost_weight=_COST_WEIGHT_WHEN_INFEASIBLE * request.cost_weight)
            eased = replace(eased, curvature=_COST_WEIGHT_WHEN_INFEASIBLE * request.curvature)
            least = self._attempt(eased, self._bounds(request, elastic=True), deadline)
            if least.status is Status.OPTIMAL and self._violation(least) > 1e-8:
                return self._optimum(request, least, feasible=False)
            if least.status is Status.OPTIMAL:  # the limits can be met after all, so start from there
                inside = replace(request, point=self._point(request, least))
                outcome = self._attempt(inside, self._bounds(request), deadline)
                if outcome.status is Status.OPTIMAL:
                    return self._optimum(request, outcome, feasible=True)
        raise self._failure(request, outcome)

    def predict(self, point: Point, correction: Correction) -> Vector:
        """The corrected cost and limits at a steady state of the model."""
        terms = correction.terms
        return flat(self._build(terms).economics(*point.arguments, *terms.values()))

    def named_multipliers(self, request: Request, optimum: Optimum) -> dict[str, float]:
        """By limit, and by the bound of any set point that presses on one."""
        space = self.steady.space
        found: dict[str, float] = {}
        for limit, multiplier in zip(self.steady.model.limits, optimum.multipliers, strict=True):
            found[limit.name] = found.get(limit.name, 0.0) + float(multiplier)
        for index, push in enumerate(optimum.bound_multipliers):
            if push > 0 and request.upper[index] == space.upper[index]:
                found[f"{space.names[index]}.max"] = float(push)
            elif push < 0 and request.lower[index] == space.lower[index]:
                found[f"{space.names[index]}.min"] = float(-push)
        return found

    def conflict(self, request: Request, least: Optimum, deadline: Deadline) -> list[str]:
        """Limits and bounds that cannot hold together, none of which is needless.

        The multipliers of the least violation give the suspects. Each is then
        dropped in turn, and stays dropped if the rest still conflict.
        """
        limits, names = self.steady.model.limits, self.steady.space.names
        full = self._bounds(request, elastic=True)
        rows = np.abs(least.iterate.row_multipliers[len(request.point.unknowns) :]) > 1e-5
        pushes = least.iterate.bound_multipliers[: len(names)]
        suspects = [limit.name for limit, pressed in zip(limits, rows, strict=True) if pressed]
        space = self.steady.space
        suspects += [
            f"{names[i]}.max" for i in np.flatnonzero((pushes > 1e-5) & (request.upper == space.upper))
        ]
        suspects += [
            f"{names[i]}.min" for i in np.flatnonzero((pushes < -1e-5) & (request.lower == space.lower))
        ]
        suspects = list(dict.fromkeys(suspects))

        def conflicting(kept: list[str]) -> bool:
            dropped = [False] * len(request.point.unknowns) + [limit.name not in kept for limit in limits]
            lower, upper = full.lower.copy(), full.upper.copy()
            for index, name in enumerate(names):
                lower[index] = lower[index] if f"{name}.min" in kept else -np.inf
                upper[index] = upper[index] if f"{name}.max" in kept else np.inf
            bounds = Bounds(
                lower,
                upper,
                np.where(dropped, -np.inf, full.row_lower),
                np.where(dropped, np.inf, full.row_upper),
            )
            outcome = self._attempt(replace(request, cost_weight=0, curvature=1e-9), bounds, deadline)
            return outcome.status is Status.OPTIMAL and self._violation(outcome) > 1e-7

        for suspect in list(suspects) if len(suspects) <= _MOST_TESTED_FOR_CONFLICT else []:
            rest = [name for name in suspects if name != suspect]
            if rest and conflicting(rest):
                suspects = rest
        return suspects

    def _attempt(
        self, request: Request, bounds: Bounds, deadline: Deadline, warm: Iterate | None = None
    ) -> Outcome:
        point, terms = request.point, request.correction.terms
        givens: list[Any] = [
            point.parameters,
            point.conditions,
            [request.cost_weight, request.curvature],
            request.centre,
            *(term.ravel(order="F") for term in terms.values()),
        ]
        guess = [
            self._scaled(point.setpoints),
            point.unknowns / self.steady.scales.unknowns,
            np.zeros(self._slacks),
        ]
        return self._build(terms).nlp.solve(
            np.concatenate(guess), np.concatenate(givens), bounds, deadline, warm
        )

    def _scaled(self, setpoints: Vector) -> Vector:
        return (setpoints - self.steady.start.setpoints) / self.steady.space.scale

    def _bounds(self, request: Request, elastic: bool = False) -> Bounds:
        free = np.full(len(request.point.unknowns), np.inf)
        equal = self.steady.is_equality
        most = np.where(equal, 0.0, -request.backoff / self.steady.scales.limits)
        return Bounds(
            np.concatenate([self._scaled(request.lower), -free, np.zeros(self._slacks)]),
            np.concatenate(
                [self._scaled(request.upper), free, np.full(self._slacks, np.inf if elastic else 0.0)]
            ),
            np.concatenate([np.zeros(len(free)), np.where(equal, 0.0, -np.inf)]),
            np.concatenate([np.zeros(len(free)), most]),
        )

    def _violation(self, outcome: Outcome) -> float:
        return float(outcome.iterate.variables[self._offsets[1] :].sum())

    def _point(self, request: Request, outcome: Outcome) -> Point:
        scaled, unknowns, _ = np.split(outcome.iterate.variables, self._offsets)
        scale = self.steady.space.scale
        setpoints = np.clip(self.steady.start.setpoints + scaled * scale, request.lower, request.upper)
        for bound in (request.lower, request.upper):  # an interior-point answer stops just short
            setpoints = np.where(np.abs(setpoints - bound) < 1e-8 * scale, bound, setpoints)
        return request.point.but(setpoints=setpoints, unknowns=unknowns * self.steady.scales.unknowns)

    def _optimum(self, request: Request, outcome: Outcome, feasible: bool) -> Optimum:
        scales, iterate = self.steady.scales, outcome.iterate
        rows = iterate.row_multipliers[len(request.point.unknowns) :]
        box = iterate.bound_multipliers[: self._offsets[0]]
        rows, box = (np.where(feasible & (np.abs(m) > 1e-8), m, 0.0) for m in (rows, box))
        return Optimum(
            self._point(request, outcome),
            feasible,
            outcome.cost * scales.cost,
            rows * scales.cost / scales.limits,
            box * scales.cost / self.steady.space.scale,
            iterate,
        )

    def _failure(self, request: Request, outcome: Outcome) -> SolveError:
        model, last = self.steady.model, self._point(request, outcome)
        runaway = [
            n for n, x in zip(model.setpoints, self._scaled(last.setpoints), strict=True) if abs(x) > 1e6
        ]
        if runaway:
            return UnboundedError(
                f"{model.origins.main}: the objective improves without end as {listed(runaway)} runs off. "
                "Give it a min and a max, or add the limit that stops it."
            )
        return SolveError(
            explain_undefined(model, *last.arguments)
            or self._undefined_nearby(request, last)
            or f"{model.origins.main}: the solver found no optimum (IPOPT: {outcome.solver_says}). "
            "Give start values nearer the answer, and a min and a max for each set point. If the optimum "
            "lies on a corner of abs, min, max or if_else, write the corner as constraints."
        )

    def _undefined_nearby(self, request: Request, last: Point) -> str | None:
        """A solver that is pressed against the edge of a formula's domain stops just inside it."""
        steps = 1e-3 * np.diag(self.steady.space.scale)[:_MOST_TESTED_FOR_CONFLICT]
        for step in (*steps, *-steps):
            try:
                near = self.steady.settle(
                    last.but(setpoints=np.clip(last.setpoints + step, request.lower, request.upper))
                )
                self.steady.economics(near, self.steady.outputs(near))
            except SolveError as error:
                return str(error)
        return None

    def _build(self, terms: dict[str, Vector]) -> _Built:
        """One NLP for each set of terms, so that an unused term costs no sparsity."""
        key = tuple(terms)
        if key not in self._built:
            self._built[key] = self._formulate({name: symbols(*term.shape) for name, term in terms.items()})
        return self._built[key]

    def _formulate(self, terms: dict[str, Any]) -> _Built:
        steady, scales = self.steady, self.steady.scales
        inputs = steady.model.new_symbols()
        economics = casadi.Function("economics", [*inputs, *terms.values()], [self._corrected(inputs, terms)])

        scaled_setpoints, scaled_unknowns, parameters, conditions = inputs
        setpoints = steady.start.setpoints + scaled_setpoints * steady.space.scale
        arguments = [setpoints, scaled_unknowns * scales.unknowns, parameters, conditions]
        cost, excesses = casadi.vertsplit(
            economics(*arguments, *terms.values()) / scales.economics, [0, 1, len(scales.economics)]
        )
        slacks = symbols(self._slacks)
        easing = casadi.horzcat(
            casadi.DM.eye(excesses.numel()),
            *(-casadi.DM.eye(excesses.numel())[:, int(i)] for i in np.flatnonzero(steady.is_equality)),
        )
        cost_weight, curvature, centre = symbols(1), symbols(1), symbols(len(steady.space.names))
        convexifier = curvature / 2 * casadi.sumsqr((setpoints - centre) / steady.space.scale)
        nlp = Nlp(
            casadi.vertcat(scaled_setpoints, scaled_unknowns, slacks),
            casadi.vertcat(
                parameters, conditions, cost_weight, curvature, centre, *map(casadi.vec, terms.values())
            ),
            cost_weight * cost + convexifier + casadi.sum1(slacks),
            casadi.vertcat(
                steady.model.residuals(*arguments) / steady.residual_scale, excesses - easing @ slacks
            ),
        )
        return _Built(nlp, economics)

    def _corrected(self, inputs: list[casadi.SX], terms: dict[str, Any]) -> casadi.SX:
        model = self.steady.model
        step = inputs[0] - terms["anchor"]
        outputs = terms["output_slopes"] @ step if "output_slopes" in terms else model.outputs(*inputs)
        economics = model.economics(*inputs, outputs + terms.get("output_offset", 0))
        if "cost_slopes" in terms:
            economics[0] += casadi.dot(terms["cost_slopes"], step)
        if "cost_curvature" in terms:
            economics[0] += casadi.bilin(terms["cost_curvature"], step, step) / 2
        if "limit_slopes" in terms:
            economics[1:] += terms["limit_slopes"] @ step
        return economics
