"""Hold an NLP's answer against a simulation of its plan."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from rto.dynamic.direct.mesh_rules import gathered, pieces_for_accuracy, pieces_for_limits
from rto.dynamic.direct.transcriber import MeshRound
from rto.dynamic.solution import OcpSolution, Verification
from rto.dynamic.trace import Trace
from rto.dynamic.verify.verifier import PlanVerifier
from rto.solve.deadline import Deadline
from rto.solve.flow import PROGRESS
from rto.solve.nlp import NlpResult
from rto.vectors import Indices, Vector

_UNSTABLE = 1e3  # the growth of an error over the horizon


class AccuracyCheck:
    """`chained` is the simulation from start to end, unless that broke down.

    An unstable model magnifies any error until that simulation says nothing.
    The plan is then judged element by element, each from the NLP's own start of it.
    """

    def __init__(
        self,
        bench: PlanVerifier,
        played: MeshRound,
        outcome: NlpResult,
        parameters: Vector,
        deadline: Deadline,
    ) -> None:
        self._bench = bench
        self._transcription = played.transcription
        self._outcome = outcome
        self._base = played.base
        self.answer = played.transcription.answer(outcome, parameters)
        self._multipliers = played.transcription.scaled.named_multipliers(outcome.iterate)
        self.chained = bench.attempt(self.answer.plan, played.base, deadline)
        self.guide = self.chained if self.chained and self._drift < 0.1 else self._piecewise
        growth = np.abs(self.guide.states[:, -1]).max(axis=0) / bench.sizes.states
        if played.warm is None or growth.max() > 3 or np.median(growth) < 0.3:
            bench.remeasure(self.guide)
        self._is_unstable = False
        self._judge(self.chained or self._piecewise)
        may_be_unstable = not (self.is_accurate or bench.problem.switches) and self._drift > bench.tolerance
        if may_be_unstable and self._drift > _UNSTABLE * self._errors.sum():
            self._is_unstable, self.guide = True, self._piecewise
            self._judge(self._piecewise)

    @property
    def cost_size(self) -> float:
        return self._verdict.cost_size if np.isfinite(self._verdict.cost_size) else self._bench.sizes.cost

    @property
    def error(self) -> float:
        return max(self._shortfall, self._verdict.violation)

    @property
    def is_accurate(self) -> bool:
        return self.error <= self._bench.tolerance

    @cached_property
    def doomed(self) -> OcpSolution | None:
        """If the start itself breaks a limit, which no mesh will mend."""
        return None if self.is_accurate else self._bench.doomed(self._verdict.trace)

    def pieces(self) -> Indices:
        """For each element of the mesh without crossings."""
        base, tolerance, verdict = self._base, self._bench.tolerance, self._verdict
        owners = base.holding(verdict.trace.mesh)
        excesses = gathered(np.minimum(verdict.by_element, 1.0), owners, len(base)) / tolerance
        # A broken path limit lies between the points, or else the states have drifted on the way to it.
        shortfall = max(self._shortfall, min(self._drift, excesses.max() * tolerance))
        pieces = pieces_for_limits(excesses * (excesses * tolerance > 2 * self._drift))
        if shortfall > tolerance / 2:
            errors = gathered(self._errors, base.holding(self.answer.mesh), len(base))
            pieces = np.maximum(pieces, pieces_for_accuracy(errors, min(shortfall, 1.0) / tolerance))
        return pieces

    def finding(self, remedy: str) -> OcpSolution:
        nlp, outcome = self._transcription, self._outcome
        finding = replace(
            self._bench.finding(self._verdict, self.answer.cost, remedy),
            costates=nlp.costates(outcome, self.answer),
            multipliers=self._multipliers,
            elements=len(nlp.mesh),
        )
        gaps = self._errors.sum() if self._verdict.trace is not self.chained else 0.0
        if not self.is_accurate and finding.status in ("optimal", "feasible"):
            finding = replace(
                finding, status="inaccurate", message=f"The simulation does not bear the plan out. {remedy}"
            )
        if self._is_unstable:
            warning = (
                "The model is unstable along this plan, so it was checked one element at a time. The gaps "
                f"between them add up to {gaps:.1g} of the states' sizes. On a plant the plan needs feedback."
            )
            finding = replace(finding, warnings=[warning])
        return finding

    def _judge(self, trace: Trace) -> None:
        self._verdict = verdict = self._bench.verdict(trace, self._transcription.decisions.linear_limits)
        totals = [excess.share for excess in verdict.excesses if excess.time is None]
        gaps = 0.0 if trace is self.chained else self._errors.sum() if self._is_unstable else np.inf
        errors = [verdict.error(self.answer.cost), self._forgone(verdict) / verdict.cost_size, gaps, *totals]
        self._shortfall = float(np.nan_to_num(np.max(errors), nan=np.inf))

    def _forgone(self, verdict: Verification) -> float:
        """What is lost to limits that hold the NLP back, although the simulated plan has room to them."""
        margins: dict[str, float] = {}
        for excess in verdict.excesses:
            room = -excess.value if excess.is_imposed else 0.0
            margins[excess.name] = min(margins.get(excess.name, np.inf), room)
        margins |= self._transcription.skeleton.leeways
        return sum(
            abs(self._multipliers.get(name, 0.0)) * room
            for name, room in margins.items()
            if 0 < room < np.inf
        )

    @cached_property
    def _drift(self) -> float:
        """How far the simulated states get from the NLP's, at the knots."""
        if self.chained is None:
            return np.inf
        simulated = self.chained.states[self.chained.mesh.closes_interval, -1]
        believed = self.answer.lasts[self.answer.mesh.closes_interval, : simulated.shape[1]]
        sizes = np.maximum(self._bench.sizes.states, np.abs(believed).max(axis=0))
        return float(np.max(np.abs(simulated - believed) / sizes))

    @cached_property
    def _restarted(self) -> Trace:
        answer, bench = self.answer, self._bench
        return bench.simulator.run_in_pieces(
            answer.plan, answer.mesh, answer.firsts, bench.pieces(answer.mesh)
        )

    @cached_property
    def _piecewise(self) -> Trace:
        """An element that could not be integrated is drawn as a straight line."""
        trace, answer = self._restarted, self.answer
        pieces = len(trace.mesh) // len(answer.mesh)
        progress = ((np.arange(pieces)[:, None] + PROGRESS) / pieces)[None, :, :, None]
        lasts = np.where(np.isnan(answer.lasts), answer.firsts, answer.lasts)
        lines = answer.firsts[:, None, None] * (1 - progress) + lasts[:, None, None] * progress
        straight = self._bench.simulator.trace(
            trace.plan, trace.mesh, lines.reshape(len(trace.mesh), len(PROGRESS), -1)
        )
        parts = ("states", "algebraics", "integrals")
        return replace(
            trace,
            **{
                p: np.where(np.isnan(getattr(trace, p)), getattr(straight, p), getattr(trace, p))
                for p in parts
            },
        )

    @cached_property
    def _errors(self) -> Vector:
        """What each element gets wrong by itself, as a share of the states' and integrals' sizes."""
        trace, count = self._restarted, len(self.answer.mesh)
        pieces = len(trace.mesh) // count
        simulated = np.column_stack(
            [trace.states[pieces - 1 :: pieces, -1], trace.integrals.reshape(count, pieces, -1).sum(axis=1)]
        )
        believed = self.answer.lasts[:, : simulated.shape[1]]
        errors = np.abs(simulated - believed) / self._bench.simulator.scale[: simulated.shape[1]]
        worst: Vector = np.where(np.isnan(believed), 0.0, np.where(np.isnan(errors), 1.0, errors)).max(axis=1)
        return worst
