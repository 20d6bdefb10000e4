"""Make the simulator that an application describes. Only here do the [plant] tables come alive."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import plant_sim
from plant_sim.parts import Event
from rto.errors import InputError
from rto.model.application import Compiled
from rto.model.forecast import Forecast, forecasts_of
from rto.model.plant import Fault, InstrumentTable, LoopTable, Plant, TakeoverTable, Varying, plant_of
from rto.solve.plant_dynamics import PlantDynamics

TRUE_OBJECTIVE = "plant.objective"  # no variable can have this name
_SAMPLES_BETWEEN_BATCHES = 4


def checked_seed(seed: int) -> int:
    if not 0 <= seed < 2**63:
        raise InputError(f"seed: {seed} cannot be a seed. Give a whole number from 0 to 2^63 - 1.")
    return int(seed)


def build_simulator(application: Compiled, seed: int) -> plant_sim.Simulator:
    plant = plant_of(application)
    sample = application.sample
    sensors = {name: plant_sim.Sensor(period=sample) for name in application.model.disturbances}
    sensors |= {
        name: _sensor(_as(InstrumentTable, entry), sample) for name, entry in plant.model.measurements.items()
    }
    outputs = list(dict.fromkeys([*sensors, *varying_inputs(plant)]))
    horizon = application.file.horizon
    motion = PlantDynamics(plant.model, outputs, bool(horizon and horizon.from_steady_state))
    dynamics = plant_sim.Dynamics(
        inputs=motion.inputs,
        outputs=[*outputs, TRUE_OBJECTIVE],
        observe=motion.observe,
        start=motion.start.tolist(),
        advance=lambda time, state, duration, path: motion.advance(
            time, state, duration, path.level, path.slope, path.decay, path.lag
        ),
    )
    actuators = {name: _actuator(_as(LoopTable, entry)) for name, entry in plant.model.setpoints.items()}
    return plant_sim.Simulator(
        dynamics,
        actuators=actuators,
        sensors=sensors,
        events=[*_events(plant), *_routine(plant, application)],
        seed=seed,
    )


def varying_inputs(plant: Plant) -> list[str]:
    """The parameters and disturbances that change with time. The simulator's `truth` includes them."""
    kinds = plant_sim.Change | plant_sim.Drift | plant_sim.Wander
    return list(dict.fromkeys(event.name for event in _events(plant) if isinstance(event, kinds)))


def last_scheduled_time(application: Compiled) -> float:
    """When the last of the simulator's events and faults is over."""
    plant = plant_of(application)
    spells: list[Fault | TakeoverTable] = [*plant.faults, *plant.takeovers]
    ends = [event.at + event.over for event in plant.events] + [s.at + (s.duration or 0) for s in spells]
    return max(ends, default=0.0)


def _as(kind: Any, entry: Any) -> Any:
    """An entry that [plant] left alone, with the defaults of the plant's wider entry."""
    return entry if isinstance(entry, kind) else kind.model_construct(**dict(entry))


def _sensor(entry: InstrumentTable, sample: float) -> plant_sim.Sensor:
    return plant_sim.Sensor(
        period=entry.period or sample,
        noise=entry.noise,
        correlation_time=entry.correlation_time,
        bias=entry.bias,
        drift=entry.drift,
        delay=entry.delay,
    )


def _actuator(entry: LoopTable) -> plant_sim.Actuator:
    return plant_sim.Actuator(
        lag=entry.lag,
        rate_limit=entry.rate_limit or math.inf,
        dead_time=entry.dead_time,
        min=entry.min,
        max=entry.max,
    )


def batch_cycle(application: Compiled) -> tuple[float, float]:
    """The length of a simulated batch, and the time between two, which add up to whole samples."""
    assert application.problem is not None
    plant, sample = plant_of(application), application.sample
    length = application.problem.length.start * application.unit_seconds
    delay = max((entry.delay for entry in plant.model.measurements.values()), default=0.0)
    turnaround = plant.batches.turnaround or delay + _SAMPLES_BETWEEN_BATCHES * sample
    return length, sample * math.ceil((length + turnaround) / sample - 1e-9) - length


def _routine(plant: Plant, application: Compiled) -> Iterator[Event]:
    """The forecasts come true, and the batches follow each other."""
    for name, forecast in forecasts_of(
        plant.model.declarations, application.unit_seconds, application.origins
    ).items():
        offset = partial(_departure, forecast, plant.model.disturbances[name].value)
        yield plant_sim.Follow(name, offset=offset, period=application.sample)
    if application.file.batches:
        length, turnaround = batch_cycle(application)
        scatter = [plant.batches.start_std.get(name, 0.0) for name in plant.model.states]
        yield plant_sim.Batches(length=length, turnaround=turnaround, start_std=scatter)


def _departure(forecast: Forecast, value: float, time: float) -> float:
    return float(forecast(np.array([time]))[0] - value)


def _events(plant: Plant) -> Iterator[Event]:
    for name, entry in (*plant.model.parameters.items(), *plant.model.disturbances.items()):
        if isinstance(entry, Varying) and entry.drift:
            yield plant_sim.Drift(name, rate=entry.drift)
        if isinstance(entry, Varying) and entry.std:
            yield plant_sim.Wander(name, std=entry.std, correlation_time=entry.correlation_time)
    for event in plant.events:
        for name, value in event.set.items():
            yield plant_sim.Change(name, at=event.at, value=value, over=event.over)
    for fault in plant.faults:
        shared: dict[str, Any] = {"at": fault.at, "kind": fault.kind, "duration": fault.duration}
        if fault.setpoint is not None:
            yield plant_sim.WriteFault(fault.setpoint, min=fault.min, max=fault.max, **shared)
        if fault.sensor is not None:
            yield plant_sim.SensorFault(fault.sensor, size=fault.size or 0.0, **shared)
    for takeover in plant.takeovers:
        yield plant_sim.Takeover(**dict(takeover))
