"""Parse the declarations' expressions, and check that their names fit together."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from rto.config.declarations import Declaration
from rto.config.tables import Key, Origins, dotted
from rto.errors import excerpt, raise_mistakes, suggestion
from rto.model.expressions import (
    NAME,
    RESERVED,
    TIME,
    Expression,
    ExpressionError,
    parse_constraint,
    parse_expression,
)

_FORMULA_KEYS = ("expression", "rate", "residual", "minimize", "maximize", "law", "on", "off")
_FORMULA_TABLES = ("rates", "jumps", "jumps_on", "jumps_off")
_MEASURABLE = ("equations", "states", "algebraics")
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
    mistakes = _naming_mistakes(declarations, origins)
    tables = {d.name: d.table for d in declarations if d.is_variable}
    formulas: list[Formula] = []
    for declaration in declarations:
        if len(mistakes) > _MOST_MISTAKES:
            break
        if declaration.table == "measurements" and tables.get(declaration.name) not in _MEASURABLE:
            mistakes.append(f"{origins.locate(declaration.key)}: {_unmeasurable(declaration.name, tables)}")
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
                mistakes.append(f'{origins.locate(key)}: in "{excerpt(text)}", {error}')
                continue
            formulas += parsed
            parts = [part for f in parsed for part in (f.expression, *(t.of for t in f.expression.terms))]
            unknown = [name for part in parts for name in part.names if name not in tables and name != TIME]
            for name in unknown[:5]:
                remedy = suggestion(name, tables, "Give it an equation, or add it to [parameters].")
                mistakes.append(f"{origins.locate(key)}: unknown name '{excerpt(name)}'. {remedy}")
    raise_mistakes(mistakes)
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


def _naming_mistakes(declarations: Sequence[Declaration], origins: Origins) -> list[str]:
    mistakes = []
    first: dict[tuple[str, str], Declaration] = {}
    for declaration in declarations:
        name, is_variable = declaration.name, declaration.is_variable
        earlier = first.setdefault(declaration.identity, declaration)
        if earlier is not declaration:
            cause = f"this name is already defined at {dotted(earlier.key)}. Names are global: rename one."
        elif len(name) > _LONGEST_NAME or not name.isprintable():
            cause = f"this cannot be a name. Use up to {_LONGEST_NAME} printable characters."
        elif is_variable and name in RESERVED:
            cause = f"'{name}' has a fixed meaning in expressions. Choose another name."
        elif is_variable and not NAME.fullmatch(name):
            cause = "an expression could not use this name. Use letters, digits and _, and no digit first."
        else:
            continue
        mistakes.append(f"{origins.locate(declaration.key)}: {cause}")
    return mistakes


def _unmeasurable(name: str, tables: dict[str, str]) -> str:
    if name in tables:
        return (
            f"'{name}' is in [{tables[name]}], but only equations, states and algebraics are measured. "
            "Remove it here: set points and disturbances are always read."
        )
    measurable = [other for other, table in tables.items() if table in _MEASURABLE]
    remedy = suggestion(name, measurable, "Add one under [equations].")
    return f"'{excerpt(name)}' has no equation, so the model cannot predict it. {remedy}"
