"""What a plan in the loop is judged by, in the symbols of a live model."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi

from rto.model.augmented_model import AugmentedModel
from rto.model.dynamic_model import DynamicModel
from rto.model.expressions import TIME
from rto.model.formulas import Formula
from rto.model.model import Limit, sense_of
from rto.vectors import column, symbols


class Reduction(NamedTuple):
    """How one number is taken from a trajectory. `kind` is a term's, or "length". `time` is in seconds."""

    kind: str
    time: float | None = None
    stage: int | None = None


class Path(NamedTuple):
    limit: Limit
    is_sampled: bool = False
    stage: int | None = None


@dataclass(frozen=True)
class Goal:
    """`overall` takes the terms and the model's inputs, and gives the cost and the excess of each total."""

    reductions: list[Reduction]
    term_values: casadi.SX  # of an integral, its integrand times the element's length
    paths: list[Path]
    path_excesses: casadi.SX
    totals: list[Limit]
    overall: casadi.Function
    sense: float

    @classmethod
    def steady(cls, augmented: AugmentedModel) -> "Goal":
        """The steady objective, added up over time."""
        total, model = symbols(1), augmented.model
        return cls(
            [Reduction("integral")],
            augmented.economics[0] * augmented.length / model.time_unit,
            [Path(limit) for limit in model.limits],
            augmented.economics[1:, 0],
            [],
            casadi.Function("overall", [total, augmented.inputs], [total]),
            model.sense,
        )

    @classmethod
    def of_horizon(cls, augmented: AugmentedModel, dynamic: DynamicModel) -> "Goal":
        model, kinds = augmented.model, dynamic.kinds
        stages = {stage.name: index for index, stage in enumerate(dynamic.problem.stages)}
        reductions, term_values = [], []
        for term in kinds.terms:
            is_length = term.kind == "final" and term.of.steps == (TIME,)
            time = None if term.time is None else term.time * model.time_unit
            reductions.append(
                Reduction("length" if is_length else term.kind, time, stages.get(term.stage or "?"))
            )
            value = casadi.SX(1) if is_length else term.of.evaluate(augmented.values)
            adds_up = is_length or term.kind == "integral"
            term_values.append(value * augmented.length / model.time_unit if adds_up else value)

        terms = symbols(len(reductions))
        values: dict[Any, casadi.SX] = augmented.values | {
            term: terms[i] for i, term in enumerate(kinds.terms)
        }
        for name, expression in kinds.summaries.items():
            values[name] = expression.evaluate(values)
        costs = (sense_of(formula) * formula.expression.evaluate(values) for formula in dynamic.objectives)
        rows = [sum(costs, casadi.SX(0)), *(formula.expression.evaluate(values) for formula in kinds.totals)]
        entries = {formula.owner.name: vars(formula.owner.entry) for formula in kinds.paths}
        return cls(
            reductions,
            column(term_values),
            [
                Path(limit, entry.get("sampled", False), stages.get(entry.get("during") or "?"))
                for limit in model.limits
                for entry in [{} if limit.is_bound else entries.get(limit.name, {})]
            ],
            augmented.economics[1:, 0],
            [_total(formula) for formula in kinds.totals],
            casadi.Function("overall", [terms, augmented.inputs], [column(rows)]),
            dynamic.problem.sense,
        )

    @property
    def limits(self) -> list[Limit]:
        return [*(path.limit for path in self.paths), *self.totals]


def _total(formula: Formula) -> Limit:
    return Limit(formula.owner.name, formula.is_equality, priority=vars(formula.owner.entry)["priority"])
