"""From the tables of a file with [horizon] to its control problem."""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import casadi
import numpy as np

from rto.config import schema
from rto.config.declarations import MODE_TABLES, Declaration
from rto.config.horizon import Horizon, StageTable, SwitchTable
from rto.config.tables import Key, Origins
from rto.errors import listed
from rto.model import control_problem as parts
from rto.model.control_problem import ControlProblem, Criteria, TrajectoryLimit, Variable, bound_limits
from rto.model.dynamic_checks import reference_mistakes
from rto.model.expressions import TIME, Expression, TrajectoryFunction
from rto.model.forecast import as_equations, forecasts_of
from rto.model.formulas import Formula, FormulaRoles, parse_formulas
from rto.model.model import sense_of
from rto.model.profiles import Profile
from rto.model.timeline import Timeline
from rto.vectors import column, flat, symbols


class DynamicModel:
    """Raises InputError for a mistake in the tables. `rounding` takes the corners off abs, min and max."""

    def __init__(
        self, declarations: Sequence[Declaration], horizon: Horizon, origins: Origins, rounding: float = 0.0
    ) -> None:
        self._horizon, self._origins, self._all = horizon, origins, declarations
        self._stages = {d.name: d.entry for d in declarations if isinstance(d.entry, StageTable)}
        if forecasts := forecasts_of(declarations, horizon.unit_seconds, origins):
            total = Timeline(horizon, self._stages, origins).total
            reach = horizon.unit_seconds * (total.upper if total.upper < math.inf else 10 * total.start)
            declarations = list(as_equations(declarations, forecasts, reach))
        self._absolute = partial(self._rounded_off, rounding) if rounding else None
        self._declarations = {d.name: d for d in declarations if d.is_variable}
        formulas = parse_formulas(declarations, origins, has_horizon=True)
        origins.refuse(reference_mistakes(declarations, formulas, horizon))
        self._expressions = {formula.key: formula.expression for formula in formulas}
        self.roles = roles = FormulaRoles(declarations, formulas, origins)
        self._timeline = Timeline(horizon, self._stages, origins)

        computed = {*roles.explicit, *roles.summaries}
        free = (name for name in (*self._declarations, TIME) if name not in computed)
        self._values: dict[Any, casadi.SX] = {name: symbols(1) for name in free}
        self._jumping = column(self._values[name] for name in roles.jumping if name in self._values)
        self._moving = column(self._values[n] for n in (*self._entries("states"), *roles.implicit, TIME))
        self._finds_switches = True
        self._conditions: list[tuple[casadi.SX, parts.Switch]] = []
        for name, expression in roles.explicit.items():
            self._values[name] = self._evaluate(expression, name in roles.driving)
        outputs = {name: self._values[name] for name, d in self._declarations.items() if self._is_output(d)}
        terms = self._terms()

        switches, clocks = self._switches()
        states, algebraics = [*self._states(), *clocks], list(self._algebraics())
        setpoints: dict[str, schema.Setpoint] = self._entries("setpoints")
        laws = [Variable(**self._variable(n)) for n, entry in setpoints.items() if entry.law is not None]
        invariants = [name for name, entry in setpoints.items() if entry.profile == "invariant"]
        paths = [self._limit(formula) for formula in roles.paths] + bound_limits(laws)
        self.objectives = objectives = [formula for formula in formulas if formula.owner.table == "objective"]
        has_corners = not rounding and any(formula.expression.has_corners for formula in formulas)
        self.problem = ControlProblem(
            origins=origins,
            time=self._values[TIME],
            states=states,
            algebraics=algebraics,
            controls=[self._control(name, entry) for name, entry in setpoints.items() if entry.is_control],
            invariants=[Variable(**self._variable(name)) for name in invariants],
            parameters=[
                Variable(name=name, symbol=self._values[name], start=entry.value)
                for name, entry in (self._entries("parameters") | self._entries("disturbances")).items()
            ],
            stages=list(self._timed_stages(states)),
            switches=[
                *(replace(switch, jump=self._switch_jump(switch, states)) for switch in switches),
                *(switch for _, switch in self._conditions),
            ],
            cycles=horizon.cycles,
            length=self._timeline.total,
            terms=terms,
            cost=self._cost(),
            sense=sense_of(objectives[0]) if objectives else 1.0,
            totals=[self._limit(formula) for formula in roles.totals],
            paths=paths,
            outputs=outputs,
            summaries={name: self._values[name] for name in roles.summaries},
            rounded=(lambda share: DynamicModel(declarations, horizon, origins, share).problem)
            if has_corners
            else None,
        )
        self.objective_unit = objectives[0].owner.entry.unit if objectives else ""
        self._check_marks()

    def criteria_in(self, values: Mapping[str, casadi.SX]) -> Criteria:
        """The problem's criteria in other symbols, with one in `values` for each name. It has no `paths`.

        An if_else stays an expression, and a stage counts as under way: the caller minds each term's stage.
        """
        other = copy.copy(self)
        other._values = {**values, **dict.fromkeys(self._stages, casadi.SX(1))}
        other._finds_switches = False
        terms, cost, totals = other._terms(), other._cost(), list(map(other._limit, self.roles.totals))
        return Criteria(terms=terms, cost=cost, sense=self.problem.sense, totals=totals, paths=[])

    def _terms(self) -> list[parts.Term]:
        """It also gives values to the equations that hold them."""
        terms = [self._term(term) for term in self.roles.terms]
        for name, expression in self.roles.summaries.items():
            self._values[name] = self._evaluate(expression, False)
        return terms

    def _cost(self) -> casadi.SX | None:
        costs = [sense_of(formula) * self._evaluate(formula.expression, False) for formula in self.objectives]
        return sum(costs[1:], costs[0]) if costs else None

    def _entries(self, table: str) -> dict[str, Any]:
        return {name: d.entry for name, d in self._declarations.items() if d.table == table}

    def _is_output(self, declaration: Declaration) -> bool:
        if isinstance(declaration.entry, schema.Setpoint):
            return declaration.entry.profile != "invariant"
        is_summary = declaration.name in self.roles.summaries
        return declaration.table in ("equations", "algebraics", "switches") and not is_summary

    def without_horizon(self) -> Iterator[Declaration]:
        """A law becomes an equation, and a stage or a switch a parameter. What holds a term is left out."""
        first_stage = next(iter(self._stages), None)
        dropped = {formula.owner.key for formula in self.roles.totals}
        dropped |= {self._declarations[name].key for name in self.roles.summaries}
        for declaration in self._all:
            entry, name = declaration.entry, declaration.name
            if declaration.table in MODE_TABLES:
                is_on = entry.start if isinstance(entry, SwitchTable) else name == first_stage
                yield replace(declaration, table="parameters", entry=schema.Parameter(value=float(is_on)))
            elif isinstance(entry, schema.Setpoint) and entry.law is not None:
                law = schema.Equation(expression=entry.law, start=entry.start, unit=entry.unit)
                yield replace(declaration, table="equations", entry=law, key=(*declaration.key, "law"))
            elif declaration.table != "objective" and declaration.key not in dropped:
                yield declaration
        yield from self._objective_at_rest()

    def _objective_at_rest(self) -> Iterator[Declaration]:
        """What an objective that only adds up over time earns at a steady state."""
        problem, terms = self.problem, self.roles.terms
        is_plain = not (self._stages or problem.totals) and problem.length.is_fixed
        if problem.cost is None or not is_plain or {term.kind for term in terms} != {"integral"}:
            return
        gradient = casadi.gradient(problem.sense * problem.cost, parts.stacked(problem.terms))
        given = [each for each in problem.parameters if each.name in self._entries("parameters")]
        gradient = casadi.substitute(
            gradient, parts.stacked(given), casadi.SX(casadi.DM(parts.starts(given)))
        )
        if gradient.is_constant():
            weights = flat(casadi.evalf(gradient)).tolist()
            text = " + ".join(f"{weight!r}*({t.of.text})" for weight, t in zip(weights, terms, strict=True))
            entry = schema.Objective.model_validate({"minimize" if problem.sense > 0 else "maximize": text})
            yield replace(self.objectives[0].owner, entry=entry)

    def _evaluate(self, expression: Expression, with_switches: bool = True) -> casadi.SX:
        below = self._switch_for if with_switches and self._finds_switches else None
        return expression.evaluate(self._values, self._absolute, below)

    def _rounded_off(self, share: float, argument: casadi.SX) -> casadi.SX:
        """A corner is as wide as that share of what its variables' ranges make of its argument."""
        inputs = casadi.symvar(argument)
        entries = {
            v.element_hash(): vars(self._declarations[n].entry)
            for n, v in self._values.items()
            if n in self._declarations and v.is_symbolic()
        }
        values, sizes = [], []
        for entry in (entries.get(symbol.element_hash(), {}) for symbol in inputs):
            values.append(entry.get("value", entry.get("start") or 0.0))
            reach = entry.get("max", math.inf) - entry.get("min", -math.inf)
            sizes.append(0.0 if "value" in entry else reach if reach < 1e5 else abs(values[-1]) or 1.0)
        if not any(sizes):
            return casadi.fabs(argument)
        gradient = casadi.Function("gradient", [column(inputs)], [casadi.gradient(argument, column(inputs))])
        width = share * (np.nan_to_num(np.abs(flat(gradient(values))), posinf=0) @ sizes or 1.0)
        # What a logarithmic barrier makes of a corner. Newton's method overshoots on the root alone.
        root = casadi.sqrt(argument**2 + width**2)
        return root - width * (1 + casadi.log((width + root) / (2 * width)))

    def _at(self, *key: str | int) -> casadi.SX:
        return self._evaluate(self._expressions[key])

    def _switch_for(self, difference: casadi.SX) -> casadi.SX | None:
        """An if_else on the state or the time becomes a switch, so that its moment is found exactly."""
        if parts.depends(difference, self._jumping) or not parts.depends(difference, self._moving):
            return None
        for known, switch in self._conditions:
            if casadi.is_equal(known, difference, 8):
                return switch.symbol
        symbol = symbols(1)
        named = {n: value for n, value in self._values.items() if isinstance(n, str) and value.is_symbolic()}
        name = f"the if_else on {listed((n for n in named if casadi.depends_on(difference, named[n])), 3)}"
        switch = parts.Switch(name=name, symbol=symbol, guard=(1 - 2 * symbol) * difference, start=False)
        self._conditions.append((difference, switch))
        return symbol

    def _variable(self, name: str) -> dict[str, Any]:
        entry = vars(self._declarations[name].entry)
        start = 1.0 if entry["start"] is None else entry["start"]
        limits = {"lower": entry.get("min", -math.inf), "upper": entry.get("max", math.inf)}
        return {"name": name, "symbol": self._values[name], "start": start, **limits}

    def _states(self) -> Iterator[parts.State]:
        periodic = self._horizon.periodic
        for name, entry in self._entries("states").items():
            rate = self._at(*self._declarations[name].key, "rate")
            for stage in (stage for stage, table in self._stages.items() if name in table.rates):
                rate = casadi.if_else(self._values[stage], self._at("stages", stage, "rates", name), rate)
            is_periodic = periodic if isinstance(periodic, bool) else name in periodic
            is_free = entry.free_start or is_periodic
            yield parts.State(**self._variable(name), rate=rate, is_free=is_free, is_periodic=is_periodic)

    def _algebraics(self) -> Iterator[parts.Algebraic]:
        for name, expression in self.roles.implicit.items():
            value, variable = self._evaluate(expression), self._variable(name)
            if self._declarations[name].table != "algebraics":
                # The bounds of a law are among the path limits.
                value = self._values[name] - value
                variable = variable | {"lower": -math.inf, "upper": math.inf}
            yield parts.Algebraic(**variable, residual=value)

    def _control(self, name: str, entry: schema.Setpoint) -> parts.Control:
        is_continuous = bool(entry.continuous or entry.max_rate)
        profile = Profile.named(entry.profile or ("linear" if is_continuous else "constant"))
        has_grid = all(self._timeline.shares)
        return parts.Control(
            **self._variable(name),
            profile=profile,
            is_continuous=profile.size > 1 and (is_continuous or profile.kind == "blended"),
            max_rate=self._timeline.rate(entry.max_rate or math.inf),
            max_move=(has_grid and entry.max_move) or math.inf,
            held={i: stage.hold[name] for i, stage in enumerate(self._stages.values()) if name in stage.hold},
        )

    def _term(self, term: TrajectoryFunction) -> parts.Term:
        value = self._evaluate(term.of, with_switches=term.kind == "integral")
        if term.stage and term.kind == "integral":
            value = casadi.if_else(self._values[term.stage], value, 0)
        self._values[term] = symbol = symbols(1)
        return parts.Term(
            kind=term.kind,
            symbol=symbol,
            value=value,
            time=term.time,
            stage=self._index(term.stage),
            is_duration=term.kind == "final" and term.of.steps == (TIME,),
        )

    def _index(self, stage: str | None) -> int | None:
        return None if stage is None else list(self._stages).index(stage)

    def _limit(self, formula: Formula) -> TrajectoryLimit:
        entry = formula.owner.entry
        assert isinstance(entry, schema.Constraint)
        excess = self._evaluate(formula.expression, with_switches=formula not in self.roles.totals)
        return TrajectoryLimit(
            name=formula.owner.name,
            excess=casadi.if_else(self._values[entry.during], excess, 0) if entry.during else excess,
            is_equality=formula.is_equality,
            priority=entry.priority,
            is_sampled=entry.sampled,
            stage=self._index(entry.during),
            imposed="knots" if entry.sampled else "points",
        )

    def _jump(self, key: Key, states: Sequence[parts.State]) -> casadi.SX:
        given = (self._expressions.get((*key, state.name)) for state in states)
        return column(
            state.symbol if expression is None else self._evaluate(expression, with_switches=False)
            for state, expression in zip(states, given, strict=True)
        )

    def _timed_stages(self, states: Sequence[parts.State]) -> Iterator[parts.Stage]:
        timeline = self._timeline
        for index, name in enumerate(self._stages or [""]):
            has_jumps = name and self._stages[name].jumps
            yield parts.Stage(
                name=name,
                symbol=self._values[name] if name else symbols(1),
                length=timeline.lengths[index],
                shares=timeline.shares[index],
                interval_length=timeline.interval_lengths[index],
                jump=self._jump(("stages", name, "jumps"), states) if has_jumps else None,
            )

    def _switches(self) -> tuple[list[parts.Switch], list[parts.State]]:
        """A switch with a least or greatest time gets a clock, which is a state."""
        switches, clocks = [], []
        for name, entry in self._entries("switches").items():
            symbol, turns_on = self._values[name], self._at("switches", name, "on")
            turns_off = -turns_on if entry.off is None else self._at("switches", name, "off")
            guard = casadi.if_else(symbol, turns_off, turns_on)
            if entry.min_time is not None or entry.max_time is not None:
                least, most = map(self._timeline.time, (entry.min_time or 0, entry.max_time or math.inf))
                if least > most or least == math.inf:
                    cause = "min_time is above max_time. Swap or correct them."
                    raise self._origins.error(("switches", name), cause)
                clock = parts.State(name=f"{name}.time", symbol=symbols(1), start=0.0, rate=casadi.SX(1))
                guard = casadi.fmax(guard, least - clock.symbol)
                guard = casadi.fmin(guard, most - clock.symbol) if most < math.inf else guard
                clocks.append(clock)
            switches.append(parts.Switch(name=name, symbol=symbol, guard=guard, start=entry.start))
        return switches, clocks

    def _switch_jump(self, switch: parts.Switch, states: Sequence[parts.State]) -> casadi.SX | None:
        key = ("switches", switch.name)
        off, on = (self._jump((*key, table), states) for table in ("jumps_off", "jumps_on"))
        jump = column(
            0 if state.name == f"{switch.name}.time" else casadi.if_else(switch.symbol, off[i], on[i])
            for i, state in enumerate(states)
        )
        entry = self._entries("switches")[switch.name]
        has_clock = any(state.name == f"{switch.name}.time" for state in states)
        return jump if has_clock or entry.jumps_on or entry.jumps_off else None

    def _check_marks(self) -> None:
        end, _, longest = self.problem.length
        longest = min(longest, self._horizon.cycles * sum(s.length.upper for s in self.problem.stages))
        for key, expression in self._expressions.items():
            for time in (term.time or 0 for term in expression.terms):
                if time > min(longest, end) * (1 + 1e-12):
                    remedy = "Lengthen the horizon" if time > longest else "Raise the length's start"
                    cause = f"the time {time:g} is after the horizon's end ({end:g})."
                    raise self._origins.error(key, f"{cause} {remedy}, or correct the time.")
