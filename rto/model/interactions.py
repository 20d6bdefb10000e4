"""Cut a model at its measurements, so that each measured variable depends on a few inputs of its own."""

from dataclasses import dataclass

import casadi

from rto.model.expressions import Absolute
from rto.model.model import Model
from rto.model.ordering import components
from rto.vectors import column


@dataclass(frozen=True)
class Interactions:
    """`reads` gives, for each defined variable, the measurements that its formula takes as they were read."""

    model: Model
    reads: dict[str, frozenset[str]]

    @classmethod
    def of(cls, model: Model) -> "Interactions":
        """Every measurement is read, except inside the balances of the unit that it belongs to.

        There a reading would take the place of an unknown, and leave nothing to fix the others.
        """
        formulas = model.definitions
        within_unit = {
            name: [
                used
                for used in formula.expression.names
                if used in formulas and formulas[used].owner.subsystem == formula.owner.subsystem
            ]
            for name, formula in formulas.items()
        }
        reads = {}
        for component in components(within_unit):
            together = set(component) if any(name not in model.equations for name in component) else set()
            for name in component:
                measured = (used for used in formulas[name].expression.names if used in model.measurements)
                reads[name] = frozenset(used for used in measured if used != name and used not in together)
        return cls(model, reads)

    @classmethod
    def uncut(cls, model: Model) -> "Interactions":
        return cls(model, dict.fromkeys(model.definitions, frozenset()))

    def inputs_of(self, measurement: str) -> set[str]:
        """The set points, disturbances and other measurements that the model predicts it from."""
        model, found, seen, waiting = self.model, set(), {measurement}, [measurement]
        while waiting:
            name = waiting.pop()
            for used in model.definitions[name].expression.names:
                if used in self.reads[name] or used in model.setpoints or used in model.disturbances:
                    found.add(used)
                elif used in model.definitions and used not in seen:
                    seen.add(used)
                    waiting.append(used)
        return found - {measurement}

    def evaluate(
        self, inputs: list[casadi.SX], measured: casadi.SX, absolute: Absolute | None = None
    ) -> tuple[dict[str, casadi.SX], casadi.SX, casadi.SX]:
        """Every variable, the residuals, and the predictions of the measurements.

        `inputs` are the model's four arguments.
        """
        model = self.model
        values = model.by_name(inputs)
        readings = {name: measured[index] for index, name in enumerate(model.measurements)}

        def value(name: str) -> casadi.SX:
            expression, reads = model.definitions[name].expression, self.reads[name]
            seen = {used: (readings if used in reads else values)[used] for used in expression.names}
            return expression.evaluate(seen, absolute)

        for name in model.explicit:
            values[name] = value(name)
        residuals = (values[n] - value(n) if n in model.equations else value(n) for n in model.unknowns)
        return values, column(residuals), column(values[name] for name in model.measurements)
