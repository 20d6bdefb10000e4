"""Keep the link to the plant up, and the heartbeat going."""

import math
import time as wall
from collections.abc import Mapping, Sequence

from connectors import Connector, ConnectorError, Quality, Reading
from connectors.handshake import HEARTBEAT
from rto.errors import RtoError
from rto.runtime.reporter import Reporter
from rto.supervisor.alarms import AlarmCondition

_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 30.0
_HIGHEST_BEAT = 32_767  # fits a PLC's INT
_NO_READING = Reading(math.nan, Quality.BAD)


def read_all(connector: Connector, names: Sequence[str]) -> dict[str, Reading]:
    """A reading that is left out is bad. Raises ConnectorError, or RtoError for a name that is unknown."""
    try:
        readings = connector.read(names)
    except KeyError as error:
        if not error.args or error.args[0] not in names:
            raise
        raise RtoError(
            f"The connector has no tag named {error.args[0]}. Have it give one, or take that signal "
            "out of the application."
        ) from error
    return {name: readings.get(name, _NO_READING) for name in names}


class Link:
    """Wraps an open connector. While that is down, every reading is bad and nothing is queued.

    The heartbeat has no thread of its own, so it stops whenever the service's loop does.
    """

    def __init__(self, connector: Connector, reporter: Reporter) -> None:
        self.connector = connector
        self.whole_numbers = connector.whole_numbers()
        self.beat_period: float | None = None  # in seconds
        self.fault: str | None = None  # why it is down
        self._reporter = reporter
        self._lent: Connector | None = None
        self._pause = 0.0
        self._retry_due = self._beat_due = -math.inf
        self._beats = int(wall.time())  # so that a restart is unlikely to repeat the last beat

    def replace(self, connector: Connector) -> None:
        """With one that is open."""
        self.connector.close()
        self.connector, self.fault, self.whole_numbers = connector, None, connector.whole_numbers()

    def switch_to(self, connector: Connector) -> None:
        """One that is not open yet. If it will not open, the link is down until it does."""
        self.connector.close()
        self.connector = connector
        self._open()

    def use_writer(self, writer: Connector | None) -> None:
        """An open connector that takes the writes, until another or None is lent."""
        if self._lent is not None:
            self._lent.close()
        self._lent = writer

    def maintain(self) -> None:
        """Reconnect and beat, each if it is due."""
        if self.fault is not None and wall.monotonic() >= self._retry_due:
            self._open()
        self.beat()

    def beat(self) -> None:
        if self.beat_period is None or self.fault is not None or wall.monotonic() < self._beat_due:
            return
        self._beat_due, self._beats = wall.monotonic() + self.beat_period, self._beats + 1
        _, highest = self.whole_numbers.get(HEARTBEAT, (0, _HIGHEST_BEAT))
        try:
            refused = self._write({HEARTBEAT: self._beats % (min(highest, _HIGHEST_BEAT) + 1)})
        except ConnectorError:
            return
        messages = [f"The plant refuses the heartbeat: {why}." for why in refused.values()]
        alarms = [AlarmCondition("", message, "The plant takes the heartbeat again.") for message in messages]
        self._reporter.update({"heartbeat": alarms})

    def read(self, names: Sequence[str]) -> dict[str, Reading]:
        if self.fault is None:
            try:
                readings = read_all(self.connector, names)
            except ConnectorError as error:
                self._drop(error)
            else:
                if self._pause:
                    self._pause = 0.0
                    self._reporter.update({"link": []})
                return readings
        return dict.fromkeys(names, _NO_READING)

    def write(self, values: Mapping[str, float]) -> dict[str, str]:
        """As Connector.write, errors included."""
        return self._write(values) if self._lent is None else self._lent.write(values)

    def _write(self, values: Mapping[str, float]) -> dict[str, str]:
        try:
            return self.connector.write(values)
        except ConnectorError as error:
            self._drop(error)
            raise

    def _open(self) -> None:
        try:
            self.connector.open()
        except ConnectorError as error:
            self._drop(error)
        else:
            self.fault, self._beat_due = None, -math.inf
            self.whole_numbers = self.connector.whole_numbers()

    def _drop(self, error: ConnectorError) -> None:
        self.connector.close()
        self.fault, self._retry_due = str(error), wall.monotonic() + self._pause
        self._pause = min(max(2 * self._pause, _FIRST_PAUSE), _LONGEST_PAUSE)
        message = f"The link is down, and the plant keeps its set points. {error}"
        self._reporter.update({"link": [AlarmCondition(self.fault, message, "The link is up again.")]})
