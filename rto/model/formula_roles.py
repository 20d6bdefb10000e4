"""Sort a dynamic model's formulas into those that hold at each instant and those about the whole horizon."""

from collections.abc import Sequence

from rto.config.declarations import MODE_TABLES, Declaration
from rto.config.schema import Constraint, Setpoint
from rto.config.tables import Origins
from rto.errors import excerpt, raise_mistakes
from rto.model.dynamic_checks import is_control
from rto.model.expressions import TIME, Expression
from rto.model.formulas import Formula
from rto.model.graph import evaluation_order, reachable

_MOVING = ("states", "algebraics", *MODE_TABLES)


class FormulaRoles:
    """Raises InputError for a formula that mixes the two.

    `terms` are the calls of final(), integral() and at(). `summaries` are the equations that depend on one,
    and `explicit` the other equations and the control laws, each in an order in which they can be evaluated.
    `implicit` are the algebraics and the loops. `paths` are the path constraints, and `totals` the others.
    `jumping` are the names that step when a set point does, and `driving` those that the rates,
    the integrals and the path constraints depend on.
    """

    def __init__(
        self, declarations: Sequence[Declaration], formulas: Sequence[Formula], origins: Origins
    ) -> None:
        def of_tables(*tables: str) -> list[Formula]:
            return [formula for formula in formulas if formula.owner.table in tables]

        defining = {f.owner.name: f.expression for f in of_tables("equations", "setpoints", "algebraics")}
        equations = {f.owner.name: f for f in of_tables("equations")}
        algebraics = [f.owner.name for f in of_tables("algebraics")]
        uses = {name: expression.names for name, expression in defining.items()}
        users: dict[str, list[str]] = {}
        for name, used in uses.items():
            for each in used:
                users.setdefault(each, []).append(name)

        controls = [d.name for d in declarations if isinstance(d.entry, Setpoint) and is_control(d.entry)]
        moving = [d.name for d in declarations if d.table in _MOVING]
        self._varying = reachable([*controls, *moving, TIME], users)
        self.jumping = reachable(controls, users)
        self._overall = reachable([n for n in equations if defining[n].terms], users) & equations.keys()

        order, loops = evaluation_order({name: uses[name] for name in equations if name in self._overall})
        self.summaries = {name: defining[name] for name in order}
        others = {*algebraics, *self._overall}
        explicit, looped = evaluation_order({name: uses[name] for name in uses if name not in others})
        self.explicit = {name: defining[name] for name in explicit}
        self.implicit = {name: defining[name] for name in (*algebraics, *looped)}
        self.terms = list(dict.fromkeys(term for formula in formulas for term in formula.expression.terms))
        self.paths = [f for f in of_tables("constraints") if self._varying.intersection(f.expression.names)]
        self.totals = [f for f in of_tables("constraints") if self._varying.isdisjoint(f.expression.names)]
        roots = [f.expression for f in (*of_tables(*_MOVING), *self.paths)]
        roots += [term.of for term in self.terms if term.kind == "integral"]
        self.driving = reachable([name for root in roots for name in root.names], uses)

        in_a_loop = "it holds final(), integral() or at(), and depends on itself. Break the loop."
        mistakes = [f"{origins.locate(equations[name].key)}: {in_a_loop}" for name in loops]
        for f in formulas:
            if mistake := self._mistake(f):
                mistakes.append(f'{origins.locate(f.key)}: in "{excerpt(f.expression.text)}", {mistake}')
        raise_mistakes(mistakes)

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
