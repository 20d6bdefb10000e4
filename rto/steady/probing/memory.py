"""What a probing method remembers from one steady state to the next."""

from pydantic import Field

from rto.solve.formulation import Correction
from rto.solve.nlp import Iterate
from rto.solve.steady_model import SteadyModel
from rto.steady.method import Observation
from rto.steady.probing.curvature import Curvature
from rto.steady.probing.gradient import MismatchGradient
from rto.steady.probing.secants import Trail
from rto.steady.trust_region import TrustRegion
from rto.vectors import Data, Matrix, Vector


class Promise(Data):
    """The corrected model that a move came from."""

    correction: Correction
    multipliers: Vector
    gain: float


class MethodMemory(Data):
    curvature: Curvature
    multipliers: Vector
    base: Observation | None = None  # the operating point that probes and steps start from
    expected: Vector | None = None  # where the last proposal should have left the plant
    planned: list[Vector] = Field(default_factory=list)
    probed: list[Observation] = Field(default_factory=list)
    slopes: MismatchGradient | None = None
    unfiltered: MismatchGradient | None = None
    trail: Trail | None = None  # for a gradient source that reads the slopes from the moves
    searching_moves: int = 0  # that such a source has read since the last rest
    promise: Promise | None = None
    control: TrustRegion = TrustRegion()
    warm: Iterate | None = None
    retries: int = 0
    wide_probes: bool = False
    probe_size: float = 0.0  # as last chosen
    retreated: bool = False
    at_rest: bool = False

    def plant_slopes(self, steady: SteadyModel, at: Observation) -> Matrix:
        """The best present knowledge, which is the model's until the plant has been probed."""
        return self.slopes.of_plant(steady, at.point) if self.slopes else steady.output_slopes(at.point)
