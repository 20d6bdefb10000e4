"""What a probing method remembers from one steady state to the next."""

from pydantic import Field

from rto.solve.formulation import Correction
from rto.solve.nlp import Iterate
from rto.solve.steady_model import SteadyModel
from rto.steady.method import Observation
from rto.steady.probing.curvature import Curvature
from rto.steady.probing.gradient import MismatchGradient
from rto.steady.probing.secants import SecantHistory
from rto.steady.trust_region import TrustRegion
from rto.vectors import Data, Matrix, Vector


class MovePrediction(Data):
    """The corrected model that a move came from, and the fall of the cost that it predicted."""

    correction: Correction
    multipliers: Vector
    gain: float


class ProbingState(Data):
    curvature: Curvature
    multipliers: Vector
    base: Observation | None = None  # the operating point that probes and steps start from
    expected: Vector | None = None  # where the last proposal should have left the plant
    planned: list[Vector] = Field(default_factory=list)  # the probes still to make
    probed: list[Observation] = Field(default_factory=list)
    gradient: MismatchGradient | None = None
    unfiltered: MismatchGradient | None = None
    secants: SecantHistory | None = None  # if the gradient is estimated from the moves
    searching_moves: int = 0  # that have been used so since the last rest
    prediction: MovePrediction | None = None  # of the last move
    region: TrustRegion = TrustRegion()
    warm: Iterate | None = None
    retries: int = 0  # of a move that did harm
    wide_probes: bool = False
    probe_size: float = 0.0  # as last chosen
    retreated: bool = False  # whether the last move was a step back inside the limits
    at_rest: bool = False

    def plant_jacobian(self, steady: SteadyModel, at: Observation) -> Matrix:
        """The best present knowledge, which is the model's until the plant has been probed."""
        if self.gradient is None:
            return steady.output_jacobian(at.point)
        return self.gradient.plant_jacobian(steady, at.point)
