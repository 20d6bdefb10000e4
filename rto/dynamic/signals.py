"""Feed a known function of time into a simulation, as a control that nobody chooses."""

import casadi
import numpy as np

from rto.model.control_problem import Control
from rto.model.profiles import Profile
from rto.solve.flow import PROGRESS
from rto.vectors import Matrix

NODES = PROGRESS[::2]
_PROFILE = Profile("collocated", tuple(NODES))


def signals(symbols: casadi.SX) -> list[Control]:
    return [
        Control(name="", symbol=symbol, start=0.0, profile=_PROFILE) for symbol in casadi.vertsplit(symbols)
    ]


def coefficients_of(values: Matrix) -> Matrix:
    """From the signals' values by interval, node and signal."""
    return np.swapaxes(values, 1, 2).reshape(len(values), -1)
