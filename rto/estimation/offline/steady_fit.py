"""The steady model against the means of steady periods."""

import numpy as np

from rto.errors import SolveError
from rto.estimation.offline.periods import Periods
from rto.estimation.offline.regression import (
    FitReadings,
    HistoryProblem,
    last_of,
    meters_of,
    parameters_of,
)
from rto.solve.steady_model import SteadyModel
from rto.solve.steady_rows import SteadyRows
from rto.vectors import Matrix, Vector


class SteadyProblem(HistoryProblem):
    """Periods at which the model has no steady state to start from are left out as `unsolved`."""

    def __init__(self, steady: SteadyModel, periods: Periods) -> None:
        self._steady, model = steady, steady.model
        self._positions = [index for index, entry in enumerate(model.parameters.values()) if entry.estimate]
        self._rows, self.periods = SteadyRows(steady, self._positions), periods
        self._guesses = np.tile(steady.start.unknowns, (len(periods.starts), 1))
        found, outputs, jacobian = self._solve(model.start_parameters[self._positions])
        is_solved = np.asarray(np.isfinite(outputs).all(axis=1))
        if not is_solved.any():
            setpoints, conditions = self._inputs()  # one solve by itself may raise with the cause
            steady.outputs(steady.settle(steady.start.but(setpoints=setpoints[0], conditions=conditions[0])))
            raise SolveError("The model has no steady state at the file's inputs. Check their units.")
        self.unsolved = int((~is_solved).sum())
        self.periods, self._guesses = periods.only(is_solved), found[is_solved]
        periods, self._last = self.periods, (np.full(len(self._positions), np.nan), outputs, jacobian)
        self.places = rows, names = np.nonzero(~np.isnan(periods.outputs))
        middles = (periods.starts + periods.ends)[rows] / 2
        columns = (each[self.places] for each in (periods.outputs, periods.std, periods.counts))
        self.readings = FitReadings(middles, names, *columns)
        self.meters = meters_of(model, self.readings)
        relative_jacobian = jacobian[is_solved][self.places] / self.meters.scale[names, None]
        self.unknowns = parameters_of(model, relative_jacobian)
        self.is_late = last_of(rows)

    def predict(self, values: Vector) -> Vector:
        if not np.array_equal(values, self._last[0]):
            found, outputs, jacobian = self._solve(values)
            if not np.isfinite(outputs).all():
                raise SolveError(
                    "The model has no steady state with these parameters. Give each a min and a max."
                )
            self._last, self._found = (values.copy(), outputs, jacobian), found
        return self._last[1][self.places]

    def jacobian(self, values: Vector) -> Matrix:
        self.predict(values)
        self._guesses = self._found  # only of a step that was taken
        return self._last[2][self.places]

    def _inputs(self) -> tuple[Matrix, Matrix]:
        setpoints, disturbances = np.split(self.periods.inputs, [len(self._steady.space.names)], axis=1)
        return setpoints, np.column_stack([disturbances, (self.periods.starts + self.periods.ends) / 2])

    def _solve(self, values: Vector) -> tuple[Matrix, Matrix, Matrix]:
        parameters = self._steady.model.start_parameters
        parameters[self._positions] = values
        setpoints, conditions = self._inputs()
        return self._rows.solve(setpoints, self._guesses, parameters, conditions)
