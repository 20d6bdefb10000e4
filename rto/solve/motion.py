"""Follow an augmented model over a row of elements, on each of which its inputs stand still."""

import contextlib
from functools import cached_property, lru_cache

import casadi
import numpy as np

from rto.errors import SolveError
from rto.model.augmented_model import AugmentedModel
from rto.solve.flow import integrator_kinds, integrator_options
from rto.solve.muting import muted_stderr
from rto.solve.native import Native
from rto.solve.tangents import POINTS, DenseTangent, SparseTangent, Tangent
from rto.vectors import Indices, Matrix, Vector, finite_part, symbols

_MOST_DENSE = 30


class Motion:
    """Values come from an integrator with error control, at three points of each element.

    `watched` are further expressions to evaluate there. Derivatives are by the states at an element's start
    and by the `varied` inputs. `scale` holds the size of each unknown.
    """

    def __init__(
        self,
        augmented: AugmentedModel,
        watched: casadi.SX,
        varied: Indices,
        scale: Vector,
        accuracy: float = 1e-6,
    ) -> None:
        self.augmented, self.varied, self._scale, self._accuracy = augmented, varied, scale, accuracy
        self._progress = symbols(1)
        time, count = augmented.inputs[augmented.time_index], augmented.state_count
        residuals, now = augmented.residuals, time + self._progress * augmented.length
        changes = casadi.vertcat(augmented.length * residuals[:count], residuals[count:, 0])
        self._changes = casadi.densify(casadi.substitute(changes, time, now))
        self._watched = casadi.densify(casadi.substitute(watched, time, now))
        self._arguments = [augmented.unknowns, self._progress, augmented.inputs]
        self._by = casadi.vertcat(augmented.unknowns, *(augmented.inputs[int(index)] for index in varied))
        self._kinds = integrator_kinds(count, has_algebraics=count < len(scale))
        self._step = lru_cache(4)(self._build_step)
        self._chain = lru_cache(128)(lambda kind, count: Native(self._step(kind).mapaccum(count)))
        self._at_points = lru_cache(256)(self._build_at_points)

    def run(self, starts: Matrix, inputs: Matrix, is_given: Vector | None = None) -> Matrix:
        """The unknowns by element and point. Raises SolveError.

        The first element begins at `starts`, and each other where the last ended. With `is_given`,
        `starts` has a row for each element, and those that are marked begin there.
        """
        count = len(inputs)
        if is_given is None:
            starts, is_given = np.broadcast_to(starts, (count, len(self._scale))), np.zeros(count)
        scaled = starts / self._scale
        for kind in self._kinds:
            with contextlib.suppress(SolveError), muted_stderr():
                points = self._chain(kind, count)(scaled[0], scaled, is_given, inputs)[1]
                if np.isfinite(points).all():
                    return points.reshape(count, len(POINTS), -1) * self._scale
        raise SolveError(
            "The model could not be integrated: a state runs away, or leaves the range of a log, root or "
            "division. Give the states a min and a max, or shorten the horizon."
        )

    def watch(self, points: Matrix, inputs: Matrix) -> Matrix:
        """By element, point and expression. Raises SolveError if one has no value."""
        (values,) = self._at_points(self._values, len(inputs))(points, POINTS, inputs)
        if not np.isfinite(values).all():
            raise SolveError("A measurement, the objective or a limit has no value along the trajectory.")
        return values.reshape(len(inputs), len(POINTS), -1)

    def tangent(self, points: Matrix, inputs: Matrix) -> Tangent:
        """Raises SolveError."""
        kind = DenseTangent if len(self._scale) <= _MOST_DENSE else SparseTangent
        return kind(self._dense(self._jacobian, points, inputs), len(self._scale), self.augmented.state_count)

    def jacobian_at(self, unknowns: Vector, inputs: Vector) -> Matrix:
        """Of the watched rows at an element's end, by the states there and the varied inputs."""
        count, width = self.augmented.state_count, len(unknowns)
        jacobian = self._dense(self._jacobian, np.tile(unknowns, len(POINTS)), inputs[None])[0, -1, count:]
        if count == width:
            return jacobian
        others, by_algebraics = np.delete(jacobian, slice(count, width), axis=1), jacobian[:, count:width]
        rows = width - count
        return others[rows:] - by_algebraics[rows:] @ np.linalg.lstsq(by_algebraics[:rows], others[:rows])[0]

    def curvature(self, points: Matrix, inputs: Matrix, of_changes: Matrix, of_watched: Matrix) -> Matrix:
        """At each point, the Hessian of the changes and the watched expressions under those weights."""
        return self._dense(self._hessian, points, inputs, np.concatenate([of_changes, of_watched], axis=2))

    def _dense(self, function: casadi.Function, points: Matrix, inputs: Matrix, *more: Matrix) -> Matrix:
        """A derivative by element and point. One that is infinite, as a root's at zero, counts as none."""
        (entries,) = self._at_points(function, len(inputs))(points, POINTS, inputs, *more)
        rows, columns = _pattern(function)
        dense = np.zeros((len(inputs), len(POINTS), *function.size_out(0)))
        dense[:, :, rows, columns] = finite_part(entries).reshape(len(inputs), len(POINTS), -1)
        return dense

    @cached_property
    def _values(self) -> casadi.Function:
        return casadi.Function("values", self._arguments, [self._watched], {"cse": True})

    @cached_property
    def _jacobian(self) -> casadi.Function:
        jacobian = casadi.jacobian(casadi.vertcat(self._changes, self._watched), self._by)
        return casadi.Function("slopes", self._arguments, [jacobian], {"cse": True})

    @cached_property
    def _hessian(self) -> casadi.Function:
        rows = casadi.vertcat(self._changes, self._watched)
        weights = symbols(rows.numel())
        hessian, _ = casadi.hessian(casadi.dot(weights, rows), self._by)
        return casadi.Function("hessian", [*self._arguments, weights], [hessian], {"cse": True})

    def _build_at_points(self, function: casadi.Function, count: int) -> Native:
        more = [False] * (function.n_in() - 3)
        element = function.map(len(POINTS), [False, False, True, *more], [False])
        return Native(element.map(count, [False, True, False, *more], [False]))

    def _build_step(self, kind: str) -> casadi.Function:
        augmented, count, width = self.augmented, self.augmented.state_count, len(self._scale)
        scaled = symbols(width)
        changes = casadi.substitute(self._changes, augmented.unknowns, scaled * self._scale)
        equations = {
            "x": scaled[:count],
            "z": scaled[count:, 0],
            "ode": casadi.cse(changes[:count] / self._scale[:count]),
            "alg": changes[count:, 0],
            "t": self._progress,
            "p": augmented.inputs,
        }
        options = integrator_options(kind, self._accuracy) | ({"max_num_steps": 200} if kind == "erk" else {})
        integrator = casadi.integrator("element", kind, equations, 0, POINTS.tolist(), options)
        sizes = width, width, 1, augmented.inputs.numel()
        last, given, is_given, inputs = (casadi.MX.sym("s", size) for size in sizes)
        states, algebraics = casadi.vertsplit(last + is_given * (given - last), [0, count, width])
        found = integrator(x0=states, z0=algebraics, p=inputs)
        points = casadi.vertcat(found["xf"], found["zf"]) if count < width else found["xf"]
        return casadi.Function("step", [last, given, is_given, inputs], [points[:, -1], points])


@lru_cache(64)
def _pattern(function: casadi.Function) -> tuple[Indices, Indices]:
    rows, columns = function.sparsity_out(0).get_triplet()
    return np.array(rows, dtype=int), np.array(columns, dtype=int)
