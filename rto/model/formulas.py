"""Parse the declarations' expressions, check that their names fit together, and sort them by role."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from rto.config.declarations import MODE_TABLES, Declaration
from rto.config.schema import Constraint, Setpoint
from rto.config.tables import Key, Mistake, Origins, dotted
from rto.errors import excerpt, suggestion
from rto.model.expressions import (
    NAME,
    RESERVED,
    TIME,
    Expression,
    ExpressionError,
    parse_constraint,
    parse_expression,
)
from rto.model.graph import evaluation_order, reachable

_FORMULA_KEYS = ("expression", "rate", "residual", "minimize", "maximize", "law", "on", "off")
_FORMULA_TABLES = ("rates", "jumps", "jumps_on", "jumps_off")
DEFINING_TABLES = ("equations", "states", "algebraics")
_MOVING = ("states", "algebraics", *MODE_TABLES)
_LONGEST_NAME = 200
_MOST_MISTAKES = 50  # suggestions are slow in a large model, and nobody reads more


@dataclass(frozen=True)
class Formula:
    """A parsed expression and the place where it was written."""

    owner: Declaration
    key: Key
    expression: Expression
    is_equality: bool = False


def parse_formulas(
    declarations: Sequence[Declaration], origins: Origins, has_horizon: bool = False
) -> list[Formula]:
    """Raises InputError for bad, doubled and unknown names, and for text that does not parse."""
    mistakes = list(_naming_mistakes(declarations))
    tables = {d.name: d.table for d in declarations if d.is_variable}
    formulas: list[Formula] = []
    for declaration in declarations:
        if len(mistakes) > _MOST_MISTAKES:
            break
        if declaration.table == "measurements" and tables.get(declaration.name) not in DEFINING_TABLES:
            mistakes.append((declaration.key, _unmeasurable(declaration.name, tables)))
        for key, text in _texts(declaration):
            try:
                parsed = _parse(declaration, key, text)
                terms = [term for formula in parsed for term in formula.expression.terms]
                if terms and not has_horizon:
                    raise ExpressionError(
                        f"{terms[0].kind}() describes a trajectory. Add a [horizon] table, "
                        "or use the variable itself, which stands for its steady value."
                    )
            except ExpressionError as error:
                mistakes.append((key, f'in "{excerpt(text)}", {error}'))
                continue
            formulas += parsed
            parts = [part for f in parsed for part in (f.expression, *(t.of for t in f.expression.terms))]
            unknown = [name for part in parts for name in part.names if name not in tables and name != TIME]
            for name in unknown[:5]:
                remedy = suggestion(name, tables, "Give it an equation, or add it to [parameters].")
                mistakes.append((key, f"unknown name '{excerpt(name)}'. {remedy}"))
    origins.refuse(mistakes)
    return formulas


def _texts(declaration: Declaration) -> Iterator[tuple[Key, str]]:
    entry = vars(declaration.entry)
    for field in _FORMULA_KEYS:
        if entry.get(field) is not None:
            yield declaration.key if field == "expression" else (*declaration.key, field), entry[field]
    for table in _FORMULA_TABLES:
        for name, text in entry.get(table, {}).items():
            yield (*declaration.key, table, name), text


def _parse(owner: Declaration, key: Key, text: str) -> list[Formula]:
    if owner.table == "switches" and len(key) == len(owner.key) + 1:
        comparison, *more = parse_constraint(text)
        if more or comparison.is_equality:
            raise ExpressionError('a switch turns on one inequality. Write one such as "level >= 2".')
        return [Formula(owner, key, comparison.excess)]
    if owner.table == "balances" and (text.count("==") != 1 or not parse_constraint(text)[0].is_equality):
        raise ExpressionError('a balance is one equality. Write one such as "feed == top + bottom".')
    if owner.table in ("constraints", "balances"):
        by = vars(owner.entry).get("tightened_by")
        return [Formula(owner, key, *(each.tightened(by) if by else each)) for each in parse_constraint(text)]
    return [Formula(owner, key, parse_expression(text))]


def _naming_mistakes(declarations: Sequence[Declaration]) -> Iterator[Mistake]:
    first: dict[tuple[str, str], Declaration] = {}
    for each in declarations:
        name, key, earlier = each.name, each.key, first.setdefault(each.identity, each)
        if earlier is not each:
            yield key, f"this name is already defined at {dotted(earlier.key)}. Names are global: rename one."
        elif len(name) > _LONGEST_NAME or not name.isprintable():
            yield key, f"this cannot be a name. Use up to {_LONGEST_NAME} printable characters."
        elif each.is_variable and name in RESERVED:
            yield key, f"'{name}' has a fixed meaning in expressions. Choose another name."
        elif each.is_variable and not NAME.fullmatch(name):
            yield key, "an expression could not use this name. Use letters, digits and _, and no digit first."


def _unmeasurable(name: str, tables: dict[str, str]) -> str:
    if name in tables:
        return (
            f"'{name}' is in [{tables[name]}], but only equations, states and algebraics are measured. "
            "Remove it here: set points and disturbances are always read."
        )
    measurable = [other for other, table in tables.items() if table in DEFINING_TABLES]
    remedy = suggestion(name, measurable, "Add one under [equations].")
    return f"'{excerpt(name)}' has no equation, so the model cannot predict it. {remedy}"


class FormulaRoles:
    """Formulas hold at each instant, or for the whole horizon. Raises InputError for one that mixes them.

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

        controls = [d.name for d in declarations if isinstance(d.entry, Setpoint) and d.entry.is_control]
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
        mistakes = [(equations[name].key, in_a_loop) for name in loops]
        for formula in formulas:
            if cause := self._mistake(formula):
                mistakes.append((formula.key, f'in "{excerpt(formula.expression.text)}", {cause}'))
        origins.refuse(mistakes)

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
