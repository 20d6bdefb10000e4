"""The operator's lasting orders: how a request changes them, and how they change the application.

`filed` is the application as its file gives it, before any order.
"""

import math
from collections.abc import Mapping
from functools import reduce
from operator import getitem
from typing import Any

from rto.config.declarations import Declaration
from rto.config.schema import Constraint, Setpoint
from rto.errors import InputError, excerpt, listed, suggestion
from rto.model.application import Compiled
from rto.model.expressions import parse_constraint
from rto.records.run import Orders
from rto.runtime.operator.requests import OperatorRequest

_ORIGIN = "the operator's orders"


def tightenable_limits(application: Compiled) -> dict[str, Declaration]:
    """Each inequality by its name, and each set point's bound as NAME.min or NAME.max."""
    found: dict[str, Declaration] = {}
    for each in application.declarations:
        entry = each.entry
        if isinstance(entry, Setpoint) and each.name in application.model.setpoints:
            found |= {f"{each.name}.{s}": each for s in ("min", "max") if math.isfinite(getattr(entry, s))}
        elif isinstance(entry, Constraint) and not parse_constraint(entry.expression)[0].is_equality:
            found[each.name] = each
    return found


def orders_in_force(orders: Orders, filed: Compiled) -> Orders:
    """A change of the file's mode overrules the operator's, and a limit that is gone needs no tightening."""
    changes: dict[str, Any] = {}
    if orders.mode and orders.instead_of != filed.mode:
        changes |= {"mode": None, "instead_of": None}
    if orders.tightened:
        limits = tightenable_limits(filed)
        changes["tightened"] = {name: by for name, by in orders.tightened.items() if name in limits}
    return orders.model_copy(update=changes)


def apply_orders(orders: Orders, filed: Compiled) -> Compiled:
    """The application as it is to be run."""
    changes: dict[Any, Any] = {"optimizer": {"mode": orders.mode}} if orders.mode else {}
    limits = tightenable_limits(filed) if orders.tightened else {}
    for declaration in (limits[name] for name in orders.tightened):
        table = reduce(lambda outer, key: outer.setdefault(key, {}), declaration.key[:-1], changes)
        given = reduce(getitem, declaration.key, dict[Any, Any](filed.tables))
        entry = given if isinstance(given, dict) else {declaration.entry.shorthand: given}
        table[declaration.name] = entry | _tightened(declaration, orders.tightened)
    return filed.with_keys(_ORIGIN, **changes) if changes else filed


def amend_orders(
    orders: Orders, request: OperatorRequest, filed: Compiled, present: Mapping[str, float]
) -> Orders:
    """Raises InputError for an order that cannot be obeyed. `present` holds the plant's set points."""
    name, setpoints = request.name or "", filed.model.setpoints
    changes: dict[str, Any]
    if request.action in ("pause", "resume"):
        changes = {"is_paused": request.action == "pause"}
    elif request.action == "mode":
        is_own = request.mode == filed.mode
        changes = {"mode": None if is_own else request.mode, "instead_of": None if is_own else filed.mode}
    elif request.action == "tighten":
        tightened = {n: by for n, by in (orders.tightened | {name: request.by or 0.0}).items() if by}
        _check_tightening(name, tightened, filed, present)
        changes = {"tightened": tightened}
    elif name in setpoints:
        held = {*orders.held, name} if request.action == "hold" else set(orders.held) - {name}
        changes = {"held": tuple(each for each in setpoints if each in held)}
    else:
        remedy = suggestion(name, setpoints, f"Name one of {listed(setpoints)}.")
        raise InputError(f"'{excerpt(name)}' is not a set point. {remedy}")
    return orders.model_copy(update=changes)


def describe_orders(orders: Orders) -> str:
    """As a clause, which is empty if there are none."""
    phrases = ["the optimiser is paused"] if orders.is_paused else []
    if orders.mode:
        phrases.append(f"the mode is {orders.mode} where the file says {orders.instead_of}")
    phrases += [f"{name} is held" for name in orders.held]
    return listed(phrases + [f"{name} is tightened by {by:g}" for name, by in orders.tightened.items()])


def _tightened(declaration: Declaration, amounts: Mapping[str, float]) -> dict[str, float]:
    entry, name = declaration.entry, declaration.name
    if isinstance(entry, Constraint):
        return {"tightened_by": entry.tightened_by + amounts[name]}
    assert isinstance(entry, Setpoint)
    # The file may have changed since the order, so that the two would cross.
    low = min(entry.min + amounts.get(f"{name}.min", 0.0), entry.max)
    high = max(entry.max - amounts.get(f"{name}.max", 0.0), low)
    bounds = {side: bound for side, bound in (("min", low), ("max", high)) if math.isfinite(bound)}
    return bounds | {"start": min(max(entry.start, low), high)}


def _check_tightening(
    name: str, amounts: Mapping[str, float], filed: Compiled, present: Mapping[str, float]
) -> None:
    limits = tightenable_limits(filed)
    if name not in limits:
        remedy = suggestion(name, limits, f"Name one of {listed(limits)}." if limits else "There is none.")
        raise InputError(f"'{excerpt(name)}' is neither an inequality nor a set point's bound. {remedy}")
    entry, setpoint = limits[name].entry, limits[name].name
    if not isinstance(entry, Setpoint) or name not in amounts:
        return
    bounds = _tightened(limits[name], amounts)
    low, high = bounds.get("min", -math.inf), bounds.get("max", math.inf)
    if low >= high:
        remedy = "Tighten it by less, or hold it."
        raise InputError(f"That leaves {setpoint} no room between its bounds. {remedy}")
    now = present.get(setpoint, entry.start)
    if entry.max_move and (low - now if name.endswith(".min") else now - high) > entry.max_move:
        raise InputError(
            f"{setpoint} is at {now:.6g}, which is more than its max_move of {entry.max_move:g} beyond that "
            "bound, so no move could keep both. Tighten it in steps."
        )
