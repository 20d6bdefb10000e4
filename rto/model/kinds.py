"""Sort a dynamic model's formulas into those that hold at each instant and those about the whole horizon."""

from collections.abc import Iterable, Mapping, Sequence

from rto.config.declarations import MODE_TABLES, Declaration
from rto.config.schema import Constraint, Setpoint
from rto.config.tables import Origins
from rto.errors import excerpt, raise_mistakes
from rto.model.expressions import TIME, Expression
from rto.model.formulas import Formula
from rto.model.ordering import evaluation_order


class Kinds:
    """Raises InputError for a formula that mixes the two.

    `summaries` are the equations that depend on a term, and `explicit` the other equations and laws, each in
    an order in which they can be evaluated. `implicit` are the algebraics and the loops.
    `jumping` are the names that step when a set point does, and `driving` those that the rates,
    the integrals and the path limits depend on.
    """

    def __init__(
        self, declarations: Sequence[Declaration], formulas: Sequence[Formula], origins: Origins
    ) -> None:
        defining = {
            f.owner.name: f for f in formulas if f.owner.table in ("equations", "setpoints", "algebraics")
        }
        uses = {name: formula.expression.names for name, formula in defining.items()}
        users: dict[str, list[str]] = {}
        for name, used in uses.items():
            for each in used:
                users.setdefault(each, []).append(name)
        chosen = [d for d in declarations if isinstance(d.entry, Setpoint) and d.name not in defining]
        controls = [d.name for d in chosen if vars(d.entry)["profile"] != "invariant"]
        moving = [d.name for d in declarations if d.table in ("states", "algebraics", *MODE_TABLES)]
        self._varying = _reached([*controls, *moving, TIME], users)
        self.jumping = _reached(controls, users)
        equations = {name: f for name, f in defining.items() if f.owner.table == "equations"}
        self._overall = (
            _reached([n for n, f in equations.items() if f.expression.terms], users) & equations.keys()
        )
        order, loops = evaluation_order({name: uses[name] for name in equations if name in self._overall})
        self.summaries = {name: equations[name].expression for name in order}
        rest = [
            name
            for name, f in defining.items()
            if f.owner.table != "algebraics" and name not in self._overall
        ]
        explicit, looped = evaluation_order({name: uses[name] for name in rest})
        self.explicit = {name: defining[name].expression for name in explicit}
        algebraics = [name for name, formula in defining.items() if formula.owner.table == "algebraics"]
        self.implicit = {name: defining[name].expression for name in (*algebraics, *looped)}
        self.terms = list(dict.fromkeys(term for formula in formulas for term in formula.expression.terms))
        constraints = [formula for formula in formulas if formula.owner.table == "constraints"]
        self.paths = [f for f in constraints if self._varying.intersection(f.expression.names)]
        self.totals = [f for f in constraints if not self._varying.intersection(f.expression.names)]
        raise_mistakes(
            [
                f"{origins.locate(equations[name].key)}: it holds final(), integral() or at(), "
                "and depends on itself. Break the loop."
                for name in loops
            ]
            + [
                f'{origins.locate(f.key)}: in "{excerpt(f.expression.text)}", {mistake}'
                for f in formulas
                if (mistake := self._mistake(f))
            ]
        )
        rates = [f.expression for f in formulas if f.owner.table in ("states", "algebraics", *MODE_TABLES)]
        roots = [
            *rates,
            *(f.expression for f in self.paths),
            *(t.of for t in self.terms if t.kind == "integral"),
        ]
        self.driving = _reached([name for root in roots for name in root.names], uses)

    def _is_overall(self, expression: Expression) -> bool:
        return bool(expression.terms or self._overall.intersection(expression.names))

    def _mistake(self, formula: Formula) -> str | None:
        expression, table, entry = formula.expression, formula.owner.table, formula.owner.entry
        varying = next((name for name in expression.names if name in self._varying), None)
        if any(self._is_overall(term.of) for term in expression.terms):
            return "a final(), integral() or at() depends on another. Write them side by side."
        if self._is_overall(expression) and table not in ("objective", "constraints", "equations"):
            return (
                "a final(), integral() or at() is used, which is known only at the end. "
                "Make a state that adds it up as time goes on."
            )
        if varying and (table == "objective" or self._is_overall(expression)):
            return (
                f"'{varying}' changes over the horizon, and one number is needed here. "
                f"Write final({varying}), integral({varying}) or at({varying}, time)."
            )
        if not varying and isinstance(entry, Constraint) and (entry.during or entry.sampled):
            return "nothing changes over time, so 'during' and 'sampled' do not apply. Remove them."
        return None


def _reached(roots: Iterable[str], edges: Mapping[str, Sequence[str]]) -> set[str]:
    found = set(roots)
    waiting = list(found)
    while waiting:
        new = set(edges.get(waiting.pop(), ())) - found
        found |= new
        waiting += new
    return found
