"""Predict each measurement from its own unit's inputs, as they were measured."""

from contextlib import suppress

import numpy as np

from rto.errors import InputError, SolveError
from rto.model.interactions import Interactions, OpenModel
from rto.solve.steady_model import Point, SteadyModel
from rto.vectors import Matrix, Vector


class UnitPredictor:
    """If the units cannot be solved apart, the measurements are predicted from the set points alone."""

    def __init__(self, steady: SteadyModel) -> None:
        self._count = len(steady.model.parameters)
        with suppress(InputError, SolveError):
            self._open(steady, Interactions.of(steady.model))
            return
        self._open(steady, Interactions.uncut(steady.model))

    def predict(self, guess: Point, measured: Vector) -> tuple[Point, Vector]:
        """The units' steady state and their outputs, given every measurement. Raises SolveError."""
        found = self._steady.settle(self._with(guess, measured))
        return guess.but(unknowns=found.unknowns), self._steady.outputs(found)

    def jacobians(self, point: Point, measured: Vector) -> tuple[Matrix, Matrix]:
        """Of the outputs: (measurements, parameters) and (measurements, measurements)."""
        jacobian = self._steady.parameter_jacobian(self._with(point, measured))
        return jacobian[:, : self._count], jacobian[:, self._count :]

    def setpoint_jacobian(self, point: Point, measured: Vector) -> Matrix:
        """Of the outputs, with the measured inputs held: (measurements, set points)."""
        return self._steady.output_jacobian(self._with(point, measured))

    def _open(self, steady: SteadyModel, interactions: Interactions) -> None:
        self.interactions = interactions
        outputs = steady.outputs(steady.start)
        start = self._with(steady.start, outputs)
        self._steady = steady.variant(OpenModel(interactions), start, steady.scales.unknowns)
        self.predict(steady.start, outputs)

    @staticmethod
    def _with(point: Point, measured: Vector) -> Point:
        return point.but(parameters=np.append(point.parameters, measured))
