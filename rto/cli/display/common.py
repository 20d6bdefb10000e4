"""What several displays share."""

from collections.abc import Iterator, Mapping, Sequence

from rto.cli.terminal import table
from rto.errors import listed
from rto.jobs.formatting import number
from rto.model.application import Compiled
from rto.model.units import limit_units, per
from rto.records.cycle import Cycle
from rto.records.results import ConstraintStatus, Price

MOST_ROWS = 30


def assignments(values: Mapping[str, float], most: int = 12) -> str:
    return listed((f"{name} = {number(value)}" for name, value in values.items()), most)


def describe_decision(cycle: Cycle, setpoints: Mapping[str, float]) -> str:
    """Its reason, after those set points if there are any."""
    values = assignments(setpoints, most=8)
    return f"{cycle.action.capitalize()} {values}. {cycle.full_reason}" if values else cycle.full_reason


def section(headings: Sequence[str], rows: Sequence[Sequence[str]], numeric: Sequence[int]) -> list[object]:
    """A blank line and a table, unless there are no rows."""
    return ["", table(headings, rows, numeric)] if rows else []


def of_limits(limits: Mapping[str, ConstraintStatus], application: Compiled) -> Iterator[object]:
    units = limit_units(application)
    binding = {name: limit for name, limit in limits.items() if limit.status != "inactive"}
    shown = limits if len(limits) <= MOST_ROWS else binding
    rows = [
        [name, each.status, number(each.margin, 3), units.get(name, ""), number(each.multiplier or None, 4)]
        for name, each in shown.items()
    ]
    yield from section(["Limit", "Status", "Margin", "Unit", "Shadow price"], rows, numeric=(2, 4))
    if len(shown) < len(limits):
        yield f"{len(limits) - len(shown)} more are inactive."
    if any(limit.multiplier for limit in shown.values()):
        yield "A shadow price is what the objective would gain for each unit by which the limit is eased."
        constraints = (vars(d.entry) for d in application.declarations if d.table == "constraints")
        if any("==" in entry["expression"] for entry in constraints):
            yield "For a == b, that is each unit added to b."


def of_prices(prices: list[Price], application: Compiled) -> Iterator[object]:
    if not prices:
        return
    model, rows = application.model, []
    for each in prices[:MOST_ROWS]:
        unit = per(model.objective_unit, model.units[each.name])
        seller, buyer = each.seller or "(top level)", each.buyer or "(top level)"
        rows.append([each.name, seller, buyer, number(each.price, 4), unit])
    yield from section(["Stream", "From", "To", "Price", "Unit"], rows, numeric=(3,))
    if len(prices) > MOST_ROWS:
        yield f"--json lists all {len(prices)} streams."
    yield "Price is what one more unit of the stream is worth to the unit that takes it."
