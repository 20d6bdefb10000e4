"""The [plant] tables: the simulator's truth, laid over the model. The optimiser never imports this."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from rto.config import schema
from rto.config.declarations import Declaration
from rto.config.tables import (
    Bound,
    Duration,
    Entry,
    Key,
    Mistake,
    NonNegative,
    Number,
    Period,
    PositiveRate,
    Rate,
    Table,
    mistake_in_table,
    validate,
)
from rto.errors import InputError, raise_mistakes, suggestion
from rto.model.application import Compiled
from rto.model.model import Model


class LoopTable(schema.Setpoint):
    """A set point, and the regulatory loop that follows it."""

    lag: Duration = 0.0
    rate_limit: PositiveRate | None = None
    dead_time: Duration = 0.0


class InstrumentTable(schema.Measurement):
    correlation_time: Duration = 0.0
    bias: Number = 0.0
    drift: Rate = 0.0


class Varying(Table):
    drift: Rate = 0.0
    std: NonNegative = 0.0
    correlation_time: Period = 3600.0


class VaryingParameter(Varying, schema.Parameter):
    shorthand = "value"


class VaryingDisturbance(Varying, schema.Disturbance):
    shorthand = "value"


class EventTable(Table):
    """New values for parameters or disturbances, at once or as a ramp."""

    at: Duration
    set: dict[str, Number]
    over: Duration = 0.0


class Fault(Table):
    """Of a sensor, or of the writes to a set point. Without a duration only a spike ever ends."""

    at: Duration
    sensor: str | None = None
    setpoint: str | None = None
    kind: Literal["stuck", "bad-quality", "uncertain-quality", "nan", "spike", "refuse", "ignore", "clamp"]
    duration: Period | None = None
    size: Number | None = None
    min: Bound = -math.inf
    max: Bound = math.inf

    @model_validator(mode="after")
    def _check_keys_of_the_kind(self) -> Self:
        needed = "setpoint" if self.kind in ("refuse", "ignore", "clamp") else "sensor"
        if self.model_fields_set & {"sensor", "setpoint"} != {needed}:
            cause = f"the kind '{self.kind}' is a fault of one {needed}. Name it with '{needed}'."
        elif (self.kind == "spike") != (self.size is not None):
            cause = "a spike needs a size, and no other fault takes one. Add or remove 'size'."
        elif (self.kind == "clamp") != bool(self.model_fields_set & {"min", "max"}):
            cause = "a clamp needs min or max, and no other fault takes them. Add or remove them."
        else:
            return self
        raise mistake_in_table(cause)


class TakeoverTable(Table):
    """The operator puts `loops` in manual, or without any withdraws the enable, and enters `set`."""

    at: Duration
    duration: Period | None = None
    loops: list[str] = Field(default_factory=list)
    set: dict[str, Number] = Field(default_factory=dict)


class Campaign(Table):
    """How the plant makes its batches. `start_std` scatters the first states from one to the next."""

    turnaround: Period | None = None
    start_std: dict[str, NonNegative] = Field(default_factory=dict)


class PlantUnit(Table):
    # An entry may give only the keys that differ from the model's, so it is checked after merging.
    setpoints: dict[str, Any] = Field(default_factory=dict)
    parameters: dict[str, Any] = Field(default_factory=dict)
    disturbances: dict[str, Any] = Field(default_factory=dict)
    equations: dict[str, Any] = Field(default_factory=dict)
    states: dict[str, Any] = Field(default_factory=dict)
    algebraics: dict[str, Any] = Field(default_factory=dict)
    measurements: dict[str, Any] = Field(default_factory=dict)
    constraints: dict[str, Any] = Field(default_factory=dict)
    objective: schema.Objective | None = None


class PlantTables(PlantUnit):
    subsystems: dict[str, PlantUnit] = Field(default_factory=dict)
    events: list[EventTable] = Field(default_factory=list)
    faults: list[Fault] = Field(default_factory=list)
    takeovers: list[TakeoverTable] = Field(default_factory=list)
    batches: Campaign = Field(default_factory=Campaign)


_ENTRY_TYPES: dict[str, type[Entry]] = {
    "setpoints": LoopTable,
    "parameters": VaryingParameter,
    "disturbances": VaryingDisturbance,
    "equations": schema.Equation,
    "states": schema.StateTable,
    "algebraics": schema.AlgebraicTable,
    "measurements": InstrumentTable,
    "constraints": schema.Constraint,
}


@dataclass(frozen=True)
class Plant:
    model: Model
    events: list[EventTable]
    faults: list[Fault]
    takeovers: list[TakeoverTable]
    batches: Campaign


def plant_of(application: Compiled) -> Plant:
    """The simulated plant. Without [plant] it is the model itself. Raises InputError."""
    origins = application.origins
    tables = validate(PlantTables, application.file.plant, origins, ("plant",))
    modelled = {declaration.identity: declaration for declaration in application.model.declarations}
    units: list[tuple[Key, str, PlantUnit]] = [(("plant",), "", tables)]
    units += [(("plant", "subsystems", name), name, unit) for name, unit in tables.subsystems.items()]
    overrides, mistakes = [], []
    for prefix, subsystem, unit in units:
        for table in _ENTRY_TYPES:
            for name, given in getattr(unit, table).items():
                place = Declaration(table, name, Entry(), (*prefix, table, name), subsystem)
                try:
                    overrides.append(_override(place, given, modelled.get(place.identity), application.model))
                except InputError as error:
                    mistakes.append(str(error))
        if unit.objective:
            key = (*prefix, "objective")
            overrides.append(Declaration("objective", subsystem, unit.objective, key, subsystem))
    raise_mistakes(mistakes)
    replaced = {declaration.identity for declaration in overrides}
    kept = [d for identity, d in modelled.items() if identity not in replaced and d.table != "balances"]
    model = Model([*kept, *overrides], origins, application.unit_seconds)
    plant = Plant(model, tables.events, tables.faults, tables.takeovers, tables.batches)
    origins.refuse(_schedule_mistakes(plant, application))
    return plant


def _override(place: Declaration, given: object, modelled: Declaration | None, model: Model) -> Declaration:
    is_setpoint = modelled is not None and modelled.table == "setpoints"
    if place.table == "setpoints" and not is_setpoint:
        remedy = suggestion(place.name, model.setpoints, "Add it to [setpoints] too.")
        raise model.origins.error(place.key, f"the model has no set point of this name. {remedy}")
    if is_setpoint and place.table != "setpoints":
        cause = f"'{place.name}' is a set point, which the plant must accept. Rename this one."
        raise model.origins.error(place.key, cause)
    entry_type = _ENTRY_TYPES[place.table]
    if modelled and modelled.table == place.table and isinstance(keys := entry_type.expand(given), dict):
        # The bounds on an estimate or on a reading do not bind the true value.
        unbounded = {"min", "max"} if place.table in ("parameters", "disturbances") else set()
        given = modelled.entry.model_dump(exclude_unset=True, exclude=unbounded) | keys
    return replace(place, entry=validate(entry_type, given, model.origins, place.key))


def _schedule_mistakes(plant: Plant, application: Compiled) -> Iterator[Mistake]:
    known = {
        "a parameter or a disturbance": [*plant.model.parameters, *plant.model.disturbances],
        "a measurement or a disturbance": [*plant.model.measurements, *application.model.disturbances],
        "a set point": list(plant.model.setpoints),
        "a state": list(plant.model.states),
    }
    changeable, sensor, setpoint, state = known
    uses: list[tuple[Key, str | None, str]]
    uses = [(("batches", "start_std", name), name, state) for name in plant.batches.start_std]
    for index, event in enumerate(plant.events):
        uses += [(("events", index, "set", name), name, changeable) for name in event.set]
    for index, fault in enumerate(plant.faults):
        uses.append((("faults", index, "sensor"), fault.sensor, sensor))
        uses.append((("faults", index, "setpoint"), fault.setpoint, setpoint))
    for index, takeover in enumerate(plant.takeovers):
        uses += [(("takeovers", index, "loops", i), name, setpoint) for i, name in enumerate(takeover.loops)]
        uses += [(("takeovers", index, "set", name), name, setpoint) for name in takeover.set]
    for key, name, what in uses:
        if name is not None and name not in known[what]:
            yield ("plant", *key), f"this is not {what}. {suggestion(name, known[what], 'Name one that is.')}"
