"""The names under which a connector carries the handshake with the control system.

A variable's name has no dot, so these cannot clash with one.
"""

ENABLE = "handshake.enable"  # read: not zero while the operator allows closed loop
HEARTBEAT = "handshake.heartbeat"  # written: a counter that the control system's watchdog follows
PLANT_HEARTBEAT = "handshake.plant_heartbeat"  # read: a counter that runs while the control system does
BATCH = "batch.running"  # read: zero between batches, and a new value other than zero at each start


def remote_flag(setpoint: str) -> str:
    """Read: whether that set point's loop takes its value from the optimiser."""
    return f"{setpoint}.remote"
