"""Cut a model into its units, and derive the streams that join them."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import casadi
import numpy as np

from rto.config.declarations import Declaration
from rto.config.schema import Setpoint
from rto.config.tables import Origins
from rto.model.expressions import TIME, Absolute
from rto.model.formulas import Formula
from rto.model.model import Model
from rto.vectors import Indices, column

SITE = ""  # the unit of whatever stands outside all the subsystems


@dataclass(frozen=True)
class Subsystem:
    """All that one decision unit knows of the plant. Its interaction inputs are declared as set points."""

    name: str
    declarations: tuple[Declaration, ...]
    setpoints: tuple[str, ...]
    interaction_inputs: tuple[str, ...]
    outputs: tuple[str, ...]  # its measured variables, then the others that are used elsewhere

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.setpoints + self.interaction_inputs

    @property
    def title(self) -> str:
        return self.name or "the top level"


class SubsystemModel(Model):
    """Its economics end with the subsystem's outputs."""

    def __init__(self, subsystem: Subsystem, origins: Origins) -> None:
        self._outputs = subsystem.outputs
        super().__init__(subsystem.declarations, origins)

    def cost_and_excesses(
        self, inputs: list[casadi.SX], measured: casadi.SX, absolute: Absolute | None
    ) -> casadi.SX:
        values = self.as_measured(inputs, measured, absolute)
        outputs = (values[name] for name in self._outputs)
        return column([super().cost_and_excesses(inputs, measured, absolute), *outputs])

    @property
    def limits_on_measurements(self) -> Indices:
        """The constraints that use a measurement. Not a state's bounds, which may keep the model defined."""
        rows = np.unique(self.economics.jac_sparsity(0, 4).row()).astype(np.intp) - 1
        return rows[(rows >= 0) & (rows < len(self.constraints))]


class Partition:
    """A model's decision `units`. `start` is its steady state, from which each unit's own is sought.

    The `passive` ones have nothing to decide: the units that have no inputs, and the limits across units.
    `suppliers` gives the unit of each variable that one owns.
    """

    def __init__(self, model: Model, start: Mapping[str, float]) -> None:
        self._model, self._start = model, start
        self._variables = {d.name: d for d in model.declarations if d.is_variable}
        self._positions = {d.identity: position for position, d in enumerate(model.declarations)}
        self._formulas: dict[tuple[str, str], list[Formula]] = defaultdict(list)
        for formula in model.formulas:
            self._formulas[formula.owner.identity].append(formula)
        common = self._shared_names()
        self.suppliers = {name: d.subsystem for name, d in self._variables.items() if name not in common}

        members: dict[str, list[Declaration]] = defaultdict(list)
        across = []
        for declaration in model.declarations:
            if (owner := self._unit_of(declaration)) is not None:
                members[owner].append(declaration)
            elif declaration.table == "constraints":
                across.append(declaration)
        units = [self._subsystem(name, own) for name, own in members.items()]
        shared = [self._subsystem("the limits across units", across)] if across else []
        wanted = {name for each in units + shared for name in each.interaction_inputs}
        for index, unit in enumerate(units):
            owned = (d.name for d in members[unit.name] if d.is_variable)
            others = tuple(name for name in owned if name in wanted and name not in unit.outputs)
            units[index] = replace(unit, outputs=unit.outputs + others)
        self.units = [unit for unit in units if unit.inputs]
        self.passive = [unit for unit in units if not unit.inputs] + shared

    def _shared_names(self) -> set[str]:
        """What is no stream, so that each unit gets a copy: what no set point affects, and mere shorthand."""
        model = self._model
        givens, shorthand = {TIME, *model.parameters, *model.disturbances}, set()
        for name in model.explicit:
            if name in model.measurements:
                continue
            if givens.issuperset(model.definitions[name].expression.names):
                givens.add(name)
            elif self._variables[name].subsystem == SITE:
                shorthand.add(name)
        return givens | shorthand

    def _unit_of(self, declaration: Declaration) -> str | None:
        if declaration.table == "constraints" and declaration.subsystem == SITE:
            units = {self.suppliers[name] for name in self._used([declaration]) if name in self.suppliers}
            return units.pop() if len(units) == 1 else None
        if declaration.table in ("constraints", "objective"):
            return declaration.subsystem
        return None if declaration.table == "balances" else self.suppliers.get(declaration.name)

    def _used(self, declarations: Iterable[Declaration]) -> list[str]:
        """The names in their formulas, and in those of the shared names that they use."""
        found: dict[str, None] = {}
        waiting = list(declarations)
        while waiting:
            for formula in self._formulas.get(waiting.pop().identity, ()):
                new = [name for name in formula.expression.names if name not in found and name != TIME]
                found |= dict.fromkeys(new)
                waiting += [self._variables[name] for name in new if name not in self.suppliers]
        return sorted(found, key=lambda name: self._positions["variables", name])

    def _subsystem(self, name: str, own: Sequence[Declaration]) -> Subsystem:
        used, owned = self._used(own), {d.name for d in own if d.is_variable}
        copies = [self._variables[each] for each in used if each not in self.suppliers]
        fed = tuple(each for each in used if each in self.suppliers and each not in owned)
        as_setpoints = [
            replace(self._variables[each], table="setpoints", entry=Setpoint(start=self._start[each]))
            for each in fed
        ]
        return Subsystem(
            name,
            (*map(self._started, own), *copies, *as_setpoints),
            tuple(d.name for d in own if d.table == "setpoints"),
            fed,
            tuple(d.name for d in own if d.table == "measurements"),
        )

    def _started(self, declaration: Declaration) -> Declaration:
        """With its steady value as its first guess."""
        if declaration.table not in ("states", "algebraics", "equations"):
            return declaration
        entry = declaration.entry.model_copy(update={"start": self._start[declaration.name]})
        return replace(declaration, entry=entry)
