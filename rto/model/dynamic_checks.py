"""Mistakes in how a file uses the keys of a dynamic problem."""

from collections.abc import Iterable, Iterator, Sequence

from rto.config.declarations import MODE_TABLES, Declaration
from rto.config.horizon import Horizon, StageTable, SwitchTable
from rto.config.schema import ApplicationFile, Constraint, Setpoint
from rto.config.tables import Key, Mistake
from rto.errors import excerpt, listed, suggestion
from rto.model.formulas import Formula

_DYNAMIC_KEYS = ("profile", "continuous", "max_rate", "law", "free_start", "during", "sampled")


def needs_of_a_horizon(declarations: Sequence[Declaration]) -> Iterator[Mistake]:
    """The mistakes of a file without [horizon]. To ignore a key such as max_rate would be unsafe."""
    for declaration in declarations:
        keys = [(*declaration.key, key) for key in _DYNAMIC_KEYS if vars(declaration.entry).get(key)]
        for key in [declaration.key] if declaration.table in MODE_TABLES else keys:
            yield key, "this describes a trajectory. Add a [horizon] table, or remove it."


def clashing_tables(file: ApplicationFile) -> Iterator[Mistake]:
    if file.batches and not file.horizon:
        yield ("batches",), "a batch needs a length. Add a [horizon] table."
    if file.transitions and file.horizon:
        cause = "this is for a steady objective, and [horizon] plans the way by itself."
        yield ("transitions",), f"{cause} Remove one of the two."
    if file.schedule.plan and not (file.horizon or file.transitions):
        yield ("schedule", "plan"), "nothing is planned. Add [transitions], or remove it."


def reference_mistakes(
    declarations: Sequence[Declaration], formulas: Sequence[Formula], horizon: Horizon
) -> Iterator[Mistake]:
    """Names that are not of the kind which their place needs, and keys that exclude each other."""
    states, stages = ([d.name for d in declarations if d.table == table] for table in ("states", "stages"))
    setpoints = {d.name: d.entry for d in declarations if isinstance(d.entry, Setpoint)}
    holdable = [name for name, entry in setpoints.items() if entry.is_control]

    def unknown(names: Iterable[str | None], known: list[str], kind: str, key: Key) -> Iterator[Mistake]:
        for name in names:
            if name is not None and name not in known:
                remedy = suggestion(name, known, "Name one that is.")
                yield key, f"'{excerpt(name)}' is not {kind}. {remedy}"

    if not states:
        yield ("horizon",), "nothing changes over time. Add [states], or remove [horizon]."
    if isinstance(horizon.periodic, list):
        yield from unknown(horizon.periodic, states, "a state", ("horizon", "periodic"))
    for formula in formulas:
        yield from unknown([term.stage for term in formula.expression.terms], stages, "a stage", formula.key)
    for declaration in declarations:
        entry, key = declaration.entry, declaration.key
        if isinstance(entry, StageTable | SwitchTable):
            for table in ("rates", "jumps", "jumps_on", "jumps_off"):
                yield from unknown(getattr(entry, table, ()), states, "a state", (*key, table))
        if isinstance(entry, StageTable):
            yield from unknown(entry.hold, holdable, "a set point that changes over time", (*key, "hold"))
            for name, value in entry.hold.items():
                if name in holdable and not setpoints[name].min <= value <= setpoints[name].max:
                    cause = f"{value:g} is outside the set point's min and max. Correct one of them."
                    yield (*key, "hold", name), cause
        if isinstance(entry, Constraint):
            yield from unknown([entry.during], stages, "a stage", (*key, "during"))
        if isinstance(entry, Setpoint) and (clash := _clash(entry)):
            yield key, f"{listed(clash)} exclude each other. Remove one."


def _clash(entry: Setpoint) -> list[str]:
    given = [key for key in ("continuous", "max_rate") if getattr(entry, key)]
    if entry.law is not None:
        return ["law", *given, "profile"][:2] if given or entry.profile else []
    if entry.profile in ("invariant", "collocated") and given:
        return [f'profile = "{entry.profile}"', given[0]]
    return ['profile = "constant"', "continuous"] if entry.profile == "constant" and entry.continuous else []
