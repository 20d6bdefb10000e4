"""A model at steady state: its solution, slopes and scales at any set points."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import casadi
import numpy as np

from rto.errors import InputError, SolveError, listed
from rto.model.model import Model
from rto.model.scaling import Scaling, SetpointSpace, magnitudes
from rto.model.undefined import explain_undefined
from rto.solve.deadline import Deadline
from rto.solve.integrator import Integrator
from rto.solve.roots import LOOP_GUESSES, RootFinder
from rto.vectors import Data, Matrix, Vector, finite_part, flat, named, symbols


class Point(Data):
    """The four arguments of a model's functions."""

    setpoints: Vector
    unknowns: Vector
    parameters: Vector
    conditions: Vector

    @property
    def arguments(self) -> list[Vector]:
        return [self.setpoints, self.unknowns, self.parameters, self.conditions]

    def but(self, **changes: Vector) -> "Point":
        return self.model_copy(update=changes)


class SteadyModel:
    """Raises InputError if the model has no finite steady state at its start values.

    "Economics" is the cost followed by the excess of each limit, in one vector.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.space = SetpointSpace.of(model.setpoints)
        self.is_equality = np.array([limit.is_equality for limit in model.limits], dtype=bool)
        self.priorities = np.array([limit.priority for limit in model.limits])
        self.priority_order: list[float] = sorted(set(self.priorities.tolist()), reverse=True)
        self.start = self._find_start()
        self._rescale(magnitudes(np.maximum(np.abs(self.start.unknowns), 1e-6 * self._size)), self.start)
        self.scales = self._measure_scales()
        self._rescale(self.scales.unknowns, self.start)

    def variant(self, model: Model, start: Point, unknown_scales: Vector) -> "SteadyModel":
        """For a model that has this one's set points, outputs and limits, and is to be scaled alike."""
        other = SteadyModel.__new__(SteadyModel)
        other.model, other.start, other.space = model, start, self.space
        other.is_equality, other.priorities = self.is_equality, self.priorities
        other.priority_order = self.priority_order
        other.scales = replace(self.scales, unknowns=unknown_scales)
        other._rescale(unknown_scales, start)
        return other

    @property
    def residual_scale(self) -> Vector:
        return self._roots.residual_scale

    def settle(self, guess: Point) -> Point:
        """The steady state at `guess`'s inputs, near its unknowns. Raises SolveError if there is none."""
        roots, states = self._roots, slice(len(self.model.states))
        found = roots.newton(*guess.arguments)
        # Newton can jump to a root that the plant would never reach, such as a negative concentration.
        if found is None or not roots.within_bounds(found) or ((found * guess.unknowns)[states] < 0).any():
            found = self._search(guess, found)
        if found is None:
            raise SolveError(explain_undefined(self.model, *guess.arguments) or self._no_steady_state(guess))
        return guess.but(unknowns=found)

    def settle_quickly(self, guess: Point) -> Point | None:
        """By Newton's method alone, for an answer that nothing should have to wait for."""
        found = self._roots.newton(*guess.arguments)
        return guess.but(unknowns=found) if found is not None and self._roots.within_bounds(found) else None

    def outputs(self, point: Point) -> Vector:
        return self._finite(flat(self.model.outputs(*point.arguments)), point)

    def economics(self, point: Point, outputs: Vector) -> Vector:
        """The cost and the limits' excesses if the measured variables were `outputs`."""
        return self._finite(flat(self.model.economics(*point.arguments, outputs)), point, outputs)

    def cost_size(self, cost: float) -> float:
        """What a share of the cost is taken of, even where that is near zero or has a large constant."""
        return float(np.clip(abs(cost), 1e-3 * self.scales.cost, self.scales.cost))

    def violations(self, excesses: Vector) -> Vector:
        """Above zero where a limit is broken."""
        return np.where(self.is_equality, np.abs(excesses), excesses)

    def economics_by_outputs(self, point: Point, outputs: Vector) -> Matrix:
        return finite_part(self._economics_jacobians(*point.arguments, outputs)[2].full())

    def economics_std(self, point: Point, outputs: Vector, std: Vector) -> Vector:
        """What the measurements' standard deviations mean for the cost and the limits."""
        return np.asarray(np.sqrt(self.economics_by_outputs(point, outputs) ** 2 @ std**2))

    def economics_jacobian(self, point: Point, outputs: Vector, output_jacobian: Matrix) -> Matrix:
        """The slopes of the cost and the limits by the set points, if the measured variables had these."""
        jacobians = self._economics_jacobians(*point.arguments, outputs)
        by_setpoints, by_unknowns, by_outputs = (finite_part(each.full()) for each in jacobians)
        return by_setpoints + by_outputs @ output_jacobian + by_unknowns @ self.unknown_jacobian(point)

    def lagrangian_curvature(
        self, point: Point, outputs: Vector, output_jacobian: Matrix, multipliers: Vector
    ) -> Matrix:
        """The second derivatives by the set points, if all variables moved along their slopes."""
        hessian = self._lagrangian_hessian(*point.arguments, outputs, np.append(1.0, multipliers)).full()
        tangents = np.vstack([np.eye(len(point.setpoints)), self.unknown_jacobian(point), output_jacobian])
        return np.asarray(tangents.T @ finite_part(hessian) @ tangents)

    def output_jacobian(self, point: Point) -> Matrix:
        """The steady-state gains of the measured variables by the set points."""
        slopes = self._slopes(point, by=0)[1]
        if not np.isfinite(slopes).all():  # as for a square root at its bound: look just inside
            inset = 1e-6 * np.minimum(self.space.scale, self.space.upper - self.space.lower)
            inside = np.clip(point.setpoints, self.space.lower + inset, self.space.upper - inset)
            slopes = self._slopes(self.settle(point.but(setpoints=inside)), by=0)[1]
        return finite_part(slopes)

    def unknown_jacobian(self, point: Point) -> Matrix:
        if not len(point.unknowns):
            return np.zeros((0, len(point.setpoints)))
        return finite_part(self._slopes(point, by=0)[0])

    def rounded(self, width: float) -> Model:
        """The model with its corners rounded off, over that share of its variables' scales."""
        start, scales = self.start, self.scales
        spans = self.space.scale, scales.unknowns, 0 * start.parameters, 0 * start.conditions, scales.outputs
        return self.model.rounded([*start.arguments, self.outputs(start)], [width * span for span in spans])

    def parameter_jacobian(self, point: Point) -> Matrix:
        return finite_part(self._slopes(point, by=2)[1])

    @cached_property
    def time_constant(self) -> float:
        """The slowest time constant at the start, in seconds; zero for a model without stable dynamics."""
        count = len(self.model.states)
        if not count:
            return 0.0
        jacobian = self._jacobians[0](*self.start.arguments)[0].full()
        try:
            algebraics = np.linalg.solve(jacobian[count:, count:], jacobian[count:, :count])
            rates = jacobian[:count, :count] - jacobian[:count, count:] @ algebraics
            slowest = float(np.max(np.linalg.eigvals(rates).real))
        except np.linalg.LinAlgError:
            return 0.0
        return -1 / slowest if slowest < -1e-9 else 0.0

    def _find_start(self) -> Point:
        model = self.model
        faults = []
        for loop_guess in LOOP_GUESSES if model.looped else LOOP_GUESSES[:1]:
            guess = Point(
                setpoints=model.start_setpoints,
                unknowns=model.start_unknowns(loop_guess),
                parameters=model.start_parameters,
                conditions=model.start_conditions,
            )
            self._rescale(magnitudes(guess.unknowns), guess)
            newton = self._roots.newton(*guess.arguments)
            trusted = newton is not None and not model.states and self._roots.within_bounds(newton)
            found = newton if trusted else self._search(guess, newton)
            point = guess if found is None else guess.but(unknowns=found)
            fault = explain_undefined(model, *point.arguments) if self._has_nan(point) else None
            if found is not None and fault is None:
                return point
            faults.append(fault or self._no_steady_state(guess))
        raise InputError(faults[0])

    def _has_nan(self, point: Point) -> bool:
        model, arguments = self.model, point.arguments
        economics = model.economics(*arguments, model.outputs(*arguments))
        values = casadi.vertcat(model.variables(*arguments), model.residuals(*arguments), economics)
        return not np.isfinite(flat(values)).all()

    def _rescale(self, size: Vector, reference: Point) -> None:
        self._size = size
        self._roots = RootFinder(self.model, 0, reference.arguments, size)
        self._integrator = Integrator(self.model, size) if self.model.states and self._is_index_one else None

    @cached_property
    def _is_index_one(self) -> bool:
        count = len(self.model.states)
        pattern = self._jacobians[0].sparsity_out(0)
        algebraic = casadi.DM.ones(pattern)[count:, count:].sparsity()
        return bool(casadi.sprank(algebraic) == algebraic.size1())

    def _search(self, guess: Point, fallback: Vector | None) -> Vector | None:
        """Follow the dynamics if there are any, then try a damped search inside the bounds."""
        rested = self._integrator.relax(*guess.arguments) if self._integrator else None
        found = None if rested is None else self._roots.newton(*guess.but(unknowns=rested).arguments)
        if found is None:
            found = self._roots.search(*guess.arguments, deadline=Deadline())
        return fallback if found is None else found

    def _no_steady_state(self, guess: Point) -> str:
        model = self.model
        residuals = np.abs(flat(model.residuals(*guess.arguments))) / self.residual_scale
        worst = model.definitions[model.unknowns[int(np.argmax(np.nan_to_num(residuals)))]]
        at = listed(f"{name} = {v:.6g}" for name, v in named(model.setpoints, guess.setpoints).items())
        return (
            f"{model.origins.locate(worst.key)}: no steady solution for {listed(model.unknowns)} was found "
            f"at {at}. Check that these equations agree and are independent, "
            "and give start values near the answer."
        )

    def _finite(self, values: Vector, point: Point, outputs: Vector | None = None) -> Vector:
        if np.isfinite(values).all():
            return values
        raise SolveError(explain_undefined(self.model, *point.arguments, outputs=outputs))

    def _slopes(self, point: Point, by: int) -> tuple[Matrix, Matrix]:
        """Total derivatives of the unknowns and of the outputs, by the implicit function theorem."""
        jacobians = self._jacobians[by](*point.arguments)
        residuals_by_unknowns, residuals_by_inputs, by_unknowns, by_inputs = jacobians
        unknowns = casadi.densify(residuals_by_inputs)
        if unknowns.numel():
            try:
                unknowns = -casadi.solve(residuals_by_unknowns, unknowns, "csparse")
            except RuntimeError:  # singular or not finite
                unknowns *= np.nan
            by_inputs += by_unknowns @ unknowns
        return unknowns.full(), by_inputs.full()

    @cached_property
    def _jacobians(self) -> dict[int, casadi.Function]:
        inputs = self.model.new_symbols()
        functions = [self.model.residuals(*inputs), self.model.outputs(*inputs)]
        outputs = {by: [casadi.jacobian(f, inputs[i]) for f in functions for i in (1, by)] for by in (0, 2)}
        return {by: casadi.Function("jacobians", inputs, each) for by, each in outputs.items()}

    @cached_property
    def _economics_jacobians(self) -> casadi.Function:
        inputs = self.model.economics_symbols()
        economics = self.model.economics(*inputs)
        jacobians = [casadi.jacobian(economics, inputs[i]) for i in (0, 1, 4)]
        return casadi.Function("jacobians", inputs, jacobians)

    @cached_property
    def _lagrangian_hessian(self) -> casadi.Function:
        inputs = self.model.economics_symbols()
        weights = symbols(1 + len(self.model.limits))
        lagrangian = casadi.dot(weights, self.model.economics(*inputs))
        hessian, _ = casadi.hessian(lagrangian, casadi.vertcat(*(inputs[i] for i in (0, 1, 4))))
        return casadi.Function("hessian", [*inputs, weights], [hessian])

    def _measure_scales(self) -> Scaling:
        directions = np.random.RandomState(0).uniform(-1, 1, (4, len(self.space.names)))  # a frozen stream
        steps = (0.125 * np.sign(directions) + 0.25 * directions) * self.space.scale
        at_start, changes = self._responses(self.start), []
        for step in (*steps, *-steps):
            setpoints = self.space.clip(self.start.setpoints + step)
            if self.space.differ(setpoints, self.start.setpoints):
                with suppress(SolveError):
                    moved = self.settle(self.start.but(setpoints=setpoints))
                    changes.append(self._responses(moved) - at_start)
        return Scaling.of_steady_state(self.model, at_start, np.array(changes or [0 * at_start]))

    def _responses(self, point: Point) -> Vector:
        outputs, variables = self.outputs(point), finite_part(flat(self.model.variables(*point.arguments)))
        return np.concatenate([point.unknowns, outputs, variables, self.economics(point, outputs)])
