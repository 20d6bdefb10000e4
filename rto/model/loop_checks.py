"""What an open-loop plan may use, but a plan that is sent to a plant may not."""

import math
from collections.abc import Iterator

from rto.config.horizon import MOST_LIVE_INTERVALS, StageTable
from rto.config.schema import Setpoint, StateTable
from rto.config.tables import Mistake
from rto.errors import raise_mistakes
from rto.model.application import Compiled

_OFFLINE = "Remove it, or plan in open loop with `rto solve`."


def require_runnable(application: Compiled) -> None:
    """Raises InputError."""
    application.origins.refuse(_mistakes(application))
    raise_mistakes(application.wiring.mistakes())


def _mistakes(application: Compiled) -> Iterator[Mistake]:
    file, problem = application.file, application.problem
    if problem is None or file.horizon is None:
        if application.uses_mhe and not application.model.states:
            cause = "the model has no states, so it says nothing of motion. Add [states], or remove this."
            yield ("transitions" if file.transitions else "estimator",), cause
        return
    if not problem.controls:
        yield ("setpoints",), "a run needs a set point to move. Add one, or simulate with `rto solve`."
    if problem.cost is None:
        yield ("objective",), 'a run needs something to optimise. Add minimize = "..." or maximize = "...".'
    if problem.length.lower == math.inf:
        yield ("horizon", "length"), "a run plans a horizon of some length again and again. Give it one."
    if file.horizon.periodic:
        yield ("horizon", "periodic"), f"a plan in the loop starts from the plant as it is. {_OFFLINE}"
    if file.horizon.interval_length:
        cause = "in the loop, only a stage or the horizon has a free length."
        yield ("horizon", "interval_length"), f"{cause} {_OFFLINE}"
    intervals = sum(len(problem.shares_in_the_loop(i)) for i in range(len(problem.stages)))
    if problem.cycles * intervals > MOST_LIVE_INTERVALS:
        yield ("horizon",), f"a plan in the loop has at most {MOST_LIVE_INTERVALS} intervals. Use fewer."
    if file.batches and not problem.has_fixed_times:
        yield ("batches",), "the plant times a batch and its stages. Give each length as one number."
    if problem.marks and not file.batches:
        remedy = "Add [batches], or use final()."
        yield ("horizon",), f"at() names a time of a batch, and a receding horizon has none. {remedy}"
    yield from _of_the_entries(application)


def _of_the_entries(application: Compiled) -> Iterator[Mistake]:
    assert application.dynamic is not None
    used = {name for formula in application.model.formulas for name in formula.expression.names}
    used |= {name for term in application.dynamic.roles.terms for name in term.of.names}
    unseen = "the plant knows of a stage only through the set points that it holds. Use `hold` instead."
    for declaration in application.declarations:
        entry, key = declaration.entry, declaration.key
        if declaration.table == "switches":
            yield (key, "a run does not estimate a switch. Use if_else, or [stages] that hold a set point.")
        if isinstance(entry, StageTable):
            yield from (((*key, table), unseen) for table in ("rates", "jumps") if getattr(entry, table))
            if declaration.name in used:
                yield key, f"an expression uses its name, but {unseen}"
            if entry.interval_length:
                cause = "in the loop, only a whole stage has a free length."
                yield (*key, "interval_length"), f"{cause} {_OFFLINE}"
        if isinstance(entry, StateTable) and entry.free_start:
            yield (*key, "free_start"), f"a plan in the loop starts from the plant as it is. {_OFFLINE}"
        if isinstance(entry, Setpoint) and (entry.law is not None or entry.profile == "invariant"):
            given = "law" if entry.law is not None else "profile"
            yield (*key, given), f"a run writes each set point as a row of steps. {_OFFLINE}"
