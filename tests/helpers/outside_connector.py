"""A connector as another package would write it: a tank whose level is twice its flow, on a virtual clock.

The tests build a wheel of this file, and install that.
"""

from connectors import Clock, Connector, ConnectorError, Quality, Reading


class VirtualClock(Clock):
    time = 0.0

    def now(self):
        return self.time

    def wait(self, until):
        self.time = max(self.time, until)


class Tank(Connector):
    def __init__(self, gain, remote=True):
        if gain <= 0:
            raise ValueError("the gain must be above zero")
        self.clock, self._gain, self._remote, self._c, self._is_open = (
            VirtualClock(),
            gain,
            remote,
            0.0,
            False,
        )

    def open(self):
        self._is_open = True

    def close(self):
        self._is_open = False

    def read(self, names):
        self._require_open()
        values = {"c": self._c, "y": self._gain * self._c, "target": 3.0, "c.remote": float(self._remote)}
        return {n: Reading(values[n]) if n in values else Reading(0.0, Quality.BAD) for n in names}

    def write(self, values):
        self._require_open()
        self._c = values.get("c", self._c)
        return {name: "it is not a set point" for name in values if name != "c"}

    def _require_open(self):
        if not self._is_open:
            raise ConnectorError("the tank is not connected")


def nothing():
    return None
