"""What lets a method go on without a round of probes at every operating point."""

from dataclasses import dataclass, replace
from typing import Protocol

from rto.solve.deadline import Deadline
from rto.steady.method import Observation, Proposal
from rto.steady.slopes import MismatchGradient
from rto.steady.stepper import ModelStep
from rto.steady.trail import Secant, Trail


@dataclass(frozen=True)
class NeedsProbes:
    reason: str  # a sentence for the engineer


@dataclass(frozen=True)
class Steered:
    step: ModelStep
    remark: str = ""  # follows the usual reason for the move
    purpose: str = ""  # replaces it, for a move that is made only to measure

    def explained(self, move: Proposal) -> Proposal:
        if self.purpose:
            return replace(move, reason=self.purpose, is_probe=True)
        return replace(move, reason=f"{move.reason} {self.remark}".rstrip())


class GradientSource(Protocol):
    """Reads the plant's slopes from the optimising moves, after a first round of probes."""

    def record(self, trail: Trail, move: Secant, gain: float) -> Trail | NeedsProbes:
        """Take in a move that promised `gain`."""
        ...

    def slopes(self, trail: Trail, at: Observation) -> MismatchGradient: ...

    def steer(
        self, trail: Trail, step: ModelStep, now: Observation, deadline: Deadline
    ) -> Steered | NeedsProbes:
        """The move to make, given the best `step` of the corrected model, even if that is not worthwhile."""
        ...
