"""Integrate a model's states with SUNDIALS."""

import casadi
import numpy as np

from rto.errors import InputError, SolveError
from rto.model.model import Model
from rto.model.scaling import magnitudes
from rto.solve.muting import muted_stderr
from rto.vectors import Vector, flat, symbols


class Integrator:
    """Follows inputs of the form `level + slope*s + decay*exp(-s/lag)`, `s` seconds into an interval.

    The inputs are the set points, parameters and conditions in one vector. That form holds
    steps, ramps and first-order lags exactly, so none of them limits the length of an interval.
    """

    def __init__(self, model: Model, scale: Vector) -> None:
        self._scale = scale
        self._states = len(model.states)
        setpoints, _, parameters, conditions = model.new_symbols()
        offsets = np.cumsum([0, setpoints.numel(), parameters.numel(), conditions.numel()]).tolist()
        level, slope, decay, lag = (symbols(offsets[-1]) for _ in range(4))
        duration, progress, scaled = symbols(1), symbols(1), symbols(len(scale))
        elapsed = duration * progress
        inputs = level + slope * elapsed + decay * casadi.exp(-elapsed / lag)
        setpoints, parameters, conditions = casadi.vertsplit(inputs, offsets)
        residuals = model.residuals(setpoints, scaled * scale, parameters, conditions) / scale
        problem = {
            "t": progress,
            "x": scaled[: self._states],
            "p": casadi.vertcat(duration, level, slope, decay, lag),
            "ode": duration * residuals[: self._states],
        }
        quiet = {"disable_internal_warnings": True, "show_eval_warnings": False}
        options = {"abstol": 1e-11, "reltol": 1e-10, **quiet}
        if len(scale) > self._states:
            problem |= {"z": scaled[self._states :], "alg": residuals[self._states :]}
            # IDAS is not told how fast the algebraics move at the start, and fails its error test on them.
            options["suppress_algebraic"] = True
        kind = "idas" if "z" in problem else "cvodes"
        self._integrator = casadi.integrator("plant", kind, problem, 0, 1, options)

    def advance(
        self, unknowns: Vector, duration: float, level: Vector, slope: Vector, decay: Vector, lag: Vector
    ) -> Vector:
        """The unknowns after `duration` seconds. Raises SolveError if the integration breaks down."""
        scaled = unknowns / self._scale
        givens = np.concatenate([[duration], level, slope, decay, lag])
        try:
            with muted_stderr():
                end = self._integrator(x0=scaled[: self._states], z0=scaled[self._states :], p=givens)
        except RuntimeError:
            raise SolveError("the states could not be integrated") from None
        return np.concatenate([flat(end["xf"]), flat(end["zf"])]) * self._scale

    def relax(
        self, setpoints: Vector, unknowns: Vector, parameters: Vector, conditions: Vector
    ) -> Vector | None:
        """Where the states come to rest with the inputs held, or None if they run away."""
        level = np.concatenate([setpoints, parameters, conditions])
        try:
            return self.advance(unknowns, 1e9, level, 0 * level, 0 * level, np.ones(len(level)))
        except SolveError:
            return None


def at_rest(model: Model, arguments: list[Vector]) -> Vector:
    """The unknowns once they have settled from the model's four arguments. Raises InputError."""
    found = Integrator(model, magnitudes(arguments[1])).relax(*arguments)
    if found is None:
        raise InputError(
            f"{model.origins.locate(('horizon', 'from_steady_state'))}: the states do not come to rest. "
            "Give the set points other start values, or remove this key."
        )
    return found
