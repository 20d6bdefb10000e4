"""A discrete-event plant: continuous dynamics behind loops, sensors, disturbances and faults.

Start at `parts`, which describes a plant, and `simulator`, which runs one as a connector in virtual time.
A write passes through `control_system` to the `process`, and a reading comes back through `instruments`.
`server` puts a simulator behind OPC UA.
"""

from typing import TYPE_CHECKING, Any

from plant_sim.parts import (
    Actuator,
    Batches,
    Change,
    Drift,
    Dynamics,
    Follow,
    InputPath,
    Sensor,
    SensorFault,
    Takeover,
    Wander,
    WriteFault,
)
from plant_sim.simulator import Simulator

if TYPE_CHECKING:
    from plant_sim.server import serve_opcua

__all__ = [
    "Actuator",
    "Batches",
    "Change",
    "Drift",
    "Dynamics",
    "Follow",
    "InputPath",
    "Sensor",
    "SensorFault",
    "Simulator",
    "Takeover",
    "Wander",
    "WriteFault",
    "serve_opcua",
]


def __getattr__(name: str) -> Any:
    if name == "serve_opcua":  # asyncua takes half a second to import
        from plant_sim.server import serve_opcua

        return serve_opcua
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
