"""Trace a NaN or an infinity back to the equation that made it."""

import casadi
import numpy as np

from rto.errors import excerpt, listed
from rto.model.formulas import Formula
from rto.model.model import Model
from rto.vectors import Vector, column, flat, named, symbols


def explain_undefined(model: Model, *arguments: Vector, outputs: Vector | None = None) -> str | None:
    """Name the first formula that has no finite value at a point, or else no finite gradient.

    `arguments` are the set points, unknowns, parameters and conditions. `outputs` stand in
    for the measured variables.
    """
    values = named(model.variable_names, flat(model.variables(*arguments)))
    measured = {} if outputs is None else named(model.measurements, outputs)
    values |= measured
    explicit = {name: model.definitions[name] for name in model.explicit}
    formulas = (formula for formula in model.formulas if formula.owner.table != "balances")
    others = [formula for formula in formulas if explicit.get(formula.owner.name) is not formula]
    steep = None
    # Upstream formulas come first, so the first to fail is the cause and not a consequence.
    for formula in (*(f for name, f in explicit.items() if name not in measured), *others):
        value, *gradient = _value_and_gradient(formula, values)
        if not np.isfinite(value):
            return _describe(model, formula, values, "is not a finite number")
        if explicit.get(formula.owner.name) is formula:
            values[formula.owner.name] = value
        if steep is None and not np.isfinite(gradient).all():
            steep = _describe(model, formula, values, "has no finite slope")
    return steep


def _value_and_gradient(formula: Formula, values: dict[str, float]) -> Vector:
    names = formula.expression.names
    inputs = symbols(len(names))
    value = formula.expression.evaluate({name: inputs[i] for i, name in enumerate(names)})
    function = casadi.Function("formula", [inputs], [column([value, casadi.gradient(value, inputs)])])
    return flat(function([values[name] for name in names]))


def _describe(model: Model, formula: Formula, values: dict[str, float], fault: str) -> str:
    inputs = listed(f"{name} = {values[name]:.6g}" for name in formula.expression.names)
    return (
        f'{model.origins.locate(formula.key)}: "{excerpt(formula.expression.text)}" {fault}'
        f"{f' at {inputs}' if inputs else ''}. Choose start values, min and max that keep logs, roots, "
        "powers and divisions in range."
    )
