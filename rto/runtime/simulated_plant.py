"""Build the simulator that an application describes, from its model and its [plant] tables."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import casadi
import numpy as np

import plant_sim
from plant_sim.parts import Event
from rto.config.durations import format_duration
from rto.errors import InputError, SolveError, listed
from rto.model.application import Compiled
from rto.model.forecast import Forecast, forecasts_of
from rto.model.model import Model
from rto.model.plant import Fault, InstrumentTable, LoopTable, Plant, TakeoverTable, Varying, plant_of
from rto.model.scaling import magnitudes
from rto.model.undefined import explain_undefined
from rto.solve.deadline import Deadline
from rto.solve.integrator import Integrator, at_rest
from rto.solve.roots import LOOP_GUESSES, RootFinder
from rto.vectors import Vector, column, flat, named

TRUE_OBJECTIVE = "plant.objective"  # no variable can have this name
_SAMPLES_BETWEEN_BATCHES = 4


def checked_seed(seed: int) -> int:
    """Raises InputError for one that the journal or the simulator cannot take."""
    if not 0 <= seed < 2**63:
        raise InputError(f"seed: {seed} cannot be a seed. Give a whole number from 0 to 2^63 - 1.")
    return int(seed)


def build_simulator(application: Compiled, seed: int) -> plant_sim.Simulator:
    """Raises InputError for a mistake in [plant], or if the plant has no solution at its start."""
    plant = plant_of(application)
    sample = application.sample
    sensors = {name: plant_sim.Sensor(period=sample) for name in application.model.disturbances}
    for name, entry in plant.model.measurements.items():
        sensors[name] = _sensor(_widened(InstrumentTable, entry), sample)
    outputs = list(dict.fromkeys([*sensors, *varying_inputs(plant)]))
    horizon = application.file.horizon
    equations = _PlantEquations(plant.model, outputs, bool(horizon and horizon.from_steady_state))
    dynamics = plant_sim.Dynamics(
        inputs=equations.inputs,
        outputs=[*outputs, TRUE_OBJECTIVE],
        observe=equations.observe,
        start=equations.start.tolist(),
        advance=equations.advance,
    )
    actuators = {name: _actuator(_widened(LoopTable, entry)) for name, entry in plant.model.setpoints.items()}
    events = [*_events(plant), *_forecasts_and_batches(plant, application)]
    return plant_sim.Simulator(dynamics, actuators=actuators, sensors=sensors, events=events, seed=seed)


def varying_inputs(plant: Plant) -> list[str]:
    """The parameters and disturbances that change with time. The simulator's `truth` includes them."""
    kinds = plant_sim.Change | plant_sim.Drift | plant_sim.Wander
    return list(dict.fromkeys(event.name for event in _events(plant) if isinstance(event, kinds)))


def last_scheduled_time(application: Compiled) -> float:
    """The time in seconds at which the last of the simulator's events and faults is over."""
    plant = plant_of(application)
    spells: list[Fault | TakeoverTable] = [*plant.faults, *plant.takeovers]
    ends = [event.at + event.over for event in plant.events] + [s.at + (s.duration or 0) for s in spells]
    return max(ends, default=0.0)


def _widened(kind: Any, entry: Any) -> Any:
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
    rate_limit = entry.rate_limit or math.inf
    return plant_sim.Actuator(
        lag=entry.lag, rate_limit=rate_limit, dead_time=entry.dead_time, min=entry.min, max=entry.max
    )


def _forecasts_and_batches(plant: Plant, application: Compiled) -> Iterator[Event]:
    """The forecasts come true, and the batches follow each other."""
    forecasts = forecasts_of(plant.model.declarations, application.unit_seconds, application.origins)
    for name, forecast in forecasts.items():
        offset = partial(_forecast_offset, forecast, plant.model.disturbances[name].value)
        yield plant_sim.Follow(name, offset=offset, period=application.sample)
    if application.file.batches:
        assert application.problem is not None
        length, sample = application.problem.length.start * application.unit_seconds, application.sample
        delay = max((entry.delay for entry in plant.model.measurements.values()), default=0.0)
        turnaround = plant.batches.turnaround or delay + _SAMPLES_BETWEEN_BATCHES * sample
        # A batch and its turnaround add up to whole samples.
        turnaround = sample * math.ceil((length + turnaround) / sample - 1e-9) - length
        scatter = [plant.batches.start_std.get(name, 0.0) for name in plant.model.states]
        yield plant_sim.Batches(length=length, turnaround=turnaround, start_std=scatter)


def _forecast_offset(forecast: Forecast, value: float, time: float) -> float:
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


class _PlantEquations:
    """A model as the callables of `plant_sim.Dynamics`.

    The inputs are the set points, parameters and disturbances. The state is the model's states.
    `observe` gives the variables in `outputs`, then the objective.
    Raises InputError if the model has no finite solution at its start values.
    """

    def __init__(self, model: Model, outputs: list[str], starts_at_rest: bool) -> None:
        self._model = model
        self._count = len(model.states)
        self._offsets = np.cumsum([len(model.setpoints), len(model.parameters)])
        values = np.concatenate([model.start_setpoints, model.start_parameters, model.start_conditions[:-1]])
        self.inputs = named([*model.setpoints, *model.parameters, *model.disturbances], values)
        self.start = model.start_unknowns()[: self._count]

        arguments = model.new_symbols()
        variables = model.variables(*arguments)
        objective = model.sense * model.economics(*arguments, model.outputs(*arguments))[0]
        position = {name: index for index, name in enumerate(model.variable_names)}
        observed = column([*(variables[position[name]] for name in outputs), objective])
        self._observed = casadi.Function("observed", arguments, [observed])
        equations, time = casadi.vertcat(observed, model.residuals(*arguments)), arguments[3][-1]
        self._depends_on_time = bool(casadi.depends_on(equations, time))
        self._latest: tuple[bytes, Vector] | None = None
        self._unknowns = model.start_unknowns()
        self._find_start(values)
        if self._count:
            self._integrator = Integrator(model, magnitudes(self._unknowns))
        if starts_at_rest:
            self._unknowns = at_rest(model, self._arguments(0.0, self.start, values))
            self.start = self._unknowns[: self._count]

    def observe(self, time: float, state: Vector, inputs: Vector) -> Vector:
        # A static plant is sampled many times between two moves.
        key = np.concatenate([state, inputs, [time if self._depends_on_time else 0.0]]).tobytes()
        if self._latest is None or self._latest[0] != key:
            self._latest = key, flat(self._observed(*self._consistent(time, state, inputs)))
        return self._latest[1]

    def advance(self, time: float, state: Vector, duration: float, path: plant_sim.InputPath) -> Vector:
        arguments = self._consistent(time, state, path.level + path.decay)
        # The integrator takes the time as one more input.
        terms = map(np.append, (path.level, path.slope, path.decay, path.lag), (time, 1, 0, 1))
        try:
            self._unknowns = self._integrator.advance(arguments[1], duration, *terms)
        except SolveError:
            states = listed(self._model.states)
            cause = f"The states {states} run away, or leave the range of their equations."
            raise self._breakdown(time, arguments, cause) from None
        return self._unknowns[: self._count]

    def _find_start(self, inputs: Vector) -> None:
        faults = []
        for loop_guess in LOOP_GUESSES:
            self._unknowns = self._model.start_unknowns(loop_guess)
            guess = self._arguments(0.0, self.start, inputs)
            self._roots = RootFinder(self._model, self._count, guess, magnitudes(self._unknowns))
            try:
                arguments = self._consistent(0.0, self.start, inputs)
            except SolveError as error:
                faults.append(str(error))
                continue
            values = casadi.vertcat(self._observed(*arguments), self._model.residuals(*arguments))
            if np.isfinite(flat(values)).all():
                return
            faults.append(str(explain_undefined(self._model, *arguments)))
        raise InputError(faults[0])

    def _arguments(self, time: float, state: Vector, inputs: Vector) -> list[Vector]:
        first, second = self._offsets
        unknowns = np.concatenate([state, self._unknowns[self._count :]])
        return [inputs[:first], unknowns, inputs[first:second], np.append(inputs[second:], time)]

    def _consistent(self, time: float, state: Vector, inputs: Vector) -> list[Vector]:
        """The model's arguments, with the algebraics and loops solved."""
        arguments = self._arguments(time, state, inputs)
        if len(self._unknowns) == self._count:
            return arguments
        found = self._roots.newton(*arguments)
        if found is None or not self._roots.within_bounds(found):
            found = self._roots.search(*arguments, deadline=Deadline())
        if found is None:
            cause = f"The equations for {listed(self._model.unknowns[self._count :])} have no solution."
            raise self._breakdown(time, arguments, cause)
        arguments[1] = self._unknowns = found
        return arguments

    def _breakdown(self, time: float, arguments: list[Vector], otherwise: str) -> SolveError:
        cause = explain_undefined(self._model, *arguments)
        where = f"{self._model.origins.main}: plant: the simulation broke down at {format_duration(time)}."
        return SolveError(f"{where} {cause or f'{otherwise} Check those equations and their start values.'}")
