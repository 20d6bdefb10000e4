"""What a supervisor of plans keeps from one sample to the next, and through a restart."""

import math
from collections.abc import Mapping

import numpy as np
from pydantic import Field

from rto.estimation.mhe import MheState
from rto.online.mpc.trajectory import InputTrajectory
from rto.records.cycle import Cycle
from rto.records.move import NEVER_ARRIVED, Write
from rto.supervisor.modes import HeartbeatState
from rto.supervisor.saturation import SaturationState
from rto.vectors import Data, Vector


class PlanMemory(Data):
    last_sample: float | None = None
    last_record: float = 0.0
    checksum: int = 0
    pulse: HeartbeatState = Field(default_factory=HeartbeatState)
    estimate_due: float = -math.inf
    plan_due: float = -math.inf
    setpoints: Vector | None = None  # where they should be
    held: list[str] = Field(default_factory=list)
    course: InputTrajectory | None = None  # the plan in force
    planned_at: float = 0.0
    written_at: float = -math.inf
    before_the_write: dict[str, float] | None = None  # until its outcome is taken into account
    moves_made: int = 0
    uptake: SaturationState = Field(default_factory=SaturationState)
    window: MheState | None = None
    is_a_first_guess: bool = True
    failures: int = 0  # of the estimator, in a row

    def open_a_move(self, cycle: Cycle, is_written: bool) -> None:
        """A shadow's is not written."""
        self.written_at, self.before_the_write = cycle.time, cycle.setpoints
        self.setpoints = np.array([*(cycle.proposal if is_written else cycle.setpoints).values()])
        self.moves_made += 1

    def close_the_last_move(self, writes: Mapping[str, Write]) -> None:
        """A cycle begins, so the outcome of those writes is final."""
        if self.before_the_write is not None and writes:
            outcomes = {write.outcome for write in writes.values()}
            self.moves_made -= outcomes <= set(NEVER_ARRIVED)
            is_harmless = outcomes <= {*NEVER_ARRIVED, "ignored"}
            self.uptake = self.uptake.after(self.before_the_write, writes, is_harmless)
        self.before_the_write = None

    def drop_the_plan(self) -> None:
        self.course, self.plan_due = None, -math.inf
