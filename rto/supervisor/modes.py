"""What the control system and its operator allow, sample by sample."""

from typing import NamedTuple

from connectors import Reading
from connectors.handshake import ENABLE, PLANT_HEARTBEAT, remote_flag
from rto.estimation.validation import Readings
from rto.model.wiring import Wiring
from rto.records.cycle import Mode
from rto.records.run import Orders
from rto.vectors import Data

_MISSED_BEATS = 3


class ModeStatus(NamedTuple):
    """The mode in force, and why it is not the one requested."""

    mode: Mode
    why: str = ""
    held: tuple[str, ...] = ()  # by the operator's order, and in closed loop those that are not in remote
    is_fresh: bool = True  # false while the plant's counter is overdue, but not yet given up


class HeartbeatState(Data):
    """The plant's counter, as last seen."""

    count: float | None = None
    changed_at: float | None = None
    misses: int = 0

    def after(self, time: float, reading: Reading) -> "HeartbeatState":
        if not reading.usable or reading.value == self.count:
            return HeartbeatState(count=self.count, changed_at=self.changed_at, misses=self.misses + 1)
        return HeartbeatState(count=reading.value, changed_at=None if self.count is None else time)


class Modes:
    """Any doubt about a signal of the handshake counts as a no."""

    def __init__(self, requested: Mode, wiring: Wiring) -> None:
        self.requested = requested
        self.orders = Orders()
        self._wiring = wiring
        self._timeout = _MISSED_BEATS * wiring.beat_period

    @property
    def idle(self) -> str:
        """Why nothing is to be decided, whatever the plant allows. Empty if something is."""
        if self.requested == "off":
            return "the mode is off"
        if self.orders.is_paused:
            return "the operator has paused it"
        holds_all = len(self.orders.held) == len(self._wiring.setpoints)
        return "the operator holds every set point" if holds_all else ""

    def judge(
        self, time: float, readings: Readings, heartbeat: HeartbeatState, is_approved: bool = False
    ) -> tuple[ModeStatus, HeartbeatState]:
        """A move that `is_approved` needs all that closed loop needs of the plant."""
        if self.idle:
            return ModeStatus("off"), heartbeat
        if not any(reading.usable for reading in readings.values()):
            return ModeStatus("off", "nothing can be read from the plant"), heartbeat
        is_fresh = True
        if PLANT_HEARTBEAT in self._wiring.sources:
            heartbeat = heartbeat.after(time, readings[PLANT_HEARTBEAT])
            is_fresh = heartbeat.changed_at is not None and 0 <= time - heartbeat.changed_at <= self._timeout
            if not is_fresh and heartbeat.misses >= _MISSED_BEATS:
                return ModeStatus("off", "the plant's heartbeat stands still"), heartbeat
        if self.requested == "advisory" and not is_approved:
            return ModeStatus("advisory", "", self.orders.held, is_fresh), heartbeat
        return self._permitted(readings)._replace(is_fresh=is_fresh), heartbeat

    def _permitted(self, readings: Readings) -> ModeStatus:
        wiring, by_order = self._wiring, self.orders.held
        if ENABLE in wiring.sources and not _shows(readings[ENABLE], None):
            state = "is off" if readings[ENABLE].usable else "cannot be read"
            return ModeStatus("advisory", f"the operator's enable {state}", by_order)
        remote = wiring.remote_values
        held = tuple(name for name in remote if not _shows(readings[remote_flag(name)], remote[name]))
        if by_order:
            held = tuple(name for name in wiring.setpoints if name in held or name in by_order)
        if len(held) == len(wiring.setpoints):
            return ModeStatus("advisory", f"no {'other ' if by_order else ''}loop is in remote", by_order)
        return ModeStatus("closed-loop", held=held)


def _shows(reading: Reading, value: float | None) -> bool:
    return reading.usable and (reading.value != 0 if value is None else reading.value == value)
