"""Compare an NLP's solution with a simulation of its plan, and say which elements to split."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from rto.dynamic.direct.transcription import NlpTrajectory, Transcription
from rto.dynamic.mesh import Mesh
from rto.dynamic.solution import OcpSolution
from rto.dynamic.trace import Trace
from rto.dynamic.verify.verifier import PlanVerifier, subdivisions
from rto.solve.deadline import Deadline
from rto.solve.flow import PROGRESS
from rto.vectors import Indices, Vector

_UNSTABLE_GROWTH = 1e3  # of an error over the horizon
_ORDER = 4  # at which an element's error is taken to fall; a stiff model does not reach the scheme's own


class AccuracyCheck:
    """`simulated` runs from start to end, and is None if that failed. `guess` is to start the next NLP.

    An unstable model magnifies any error until that simulation says nothing. The plan is then checked
    piecewise, with each element simulated from the NLP's own state at its start.
    """

    def __init__(
        self, verifier: PlanVerifier, nlp: Transcription, found: NlpTrajectory, deadline: Deadline, warm: bool
    ) -> None:
        self._verifier, self._nlp, self.predicted = verifier, nlp, found
        self._multipliers = nlp.scaled.named_multipliers(found.iterate)
        self.simulated = verifier.try_simulate(found.plan, nlp.guess.base, deadline)
        self.guess = self.simulated if self.simulated and self._global_error < 0.1 else self._piecewise
        growth = np.abs(self.guess.states[:, -1]).max(axis=0) / verifier.sizes.states
        if not warm or growth.max() > 3 or np.median(growth) < 0.3:
            verifier.update_sizes(self.guess)
        self._is_unstable = False
        self._evaluate(self.simulated or self._piecewise)
        strays = self._global_error > verifier.tolerance and not (self.is_accurate or nlp.problem.switches)
        if strays and self._global_error > _UNSTABLE_GROWTH * self._local_errors.sum():
            self._is_unstable, self.guess = True, self._piecewise
            self._evaluate(self._piecewise)

    @property
    def cost_size(self) -> float:
        size = self._verification.cost_size
        return size if np.isfinite(size) else self._verifier.sizes.cost

    @property
    def error(self) -> float:
        return max(self._integration_error, self._verification.violation)

    @property
    def is_accurate(self) -> bool:
        return self.error <= self._verifier.tolerance

    @cached_property
    def infeasible_start(self) -> OcpSolution | None:
        """No mesh would help then."""
        return None if self.is_accurate else self._verifier.infeasible_start(self._verification.trace)

    def pieces(self) -> Indices:
        """Into how many to split each element of the base mesh."""
        base, tolerance, verification = self._nlp.guess.base, self._verifier.tolerance, self._verification
        violations = np.minimum(verification.by_element, 1.0)
        excesses = _largest_on(base, verification.trace.mesh, violations) / tolerance
        # A path limit is violated between the points, or else by the error of the states that led there.
        error = max(self._integration_error, min(self._global_error, excesses.max() * tolerance))
        excesses = excesses * (excesses * tolerance > 2 * self._global_error)
        # A violation between two points goes with the square of their distance.
        pieces = np.where(excesses > 0.5, np.clip(np.ceil(1.5 * np.sqrt(excesses)), 2, 8), 1)
        if error > tolerance / 2:
            errors = _largest_on(base, self.predicted.mesh, self._local_errors)
            pieces = np.maximum(pieces, _equidistributed(errors, min(error, 1.0) / tolerance))
        return pieces.astype(np.intp)

    def solution(self, remedy: str) -> OcpSolution:
        solution = replace(
            self._verifier.solution(self._verification, self.predicted.cost, remedy),
            costates=self._nlp.costates(self.predicted),
            multipliers=self._multipliers,
            elements=len(self._nlp.mesh),
        )
        if self._is_unstable:
            solution.warnings.append(
                "The model is unstable along this plan, so it was checked one element at a time. The gaps "
                f"between them add up to {self._local_errors.sum():.1g} of the states' sizes. "
                "On a plant the plan needs feedback."
            )
        if not self.is_accurate and solution.status in ("optimal", "feasible"):
            message = f"The simulation does not confirm the plan. {remedy}"
            return replace(solution, status="inaccurate", message=message)
        return solution

    def _evaluate(self, trace: Trace) -> None:
        self._verification = found = self._verifier.evaluate(trace, self._nlp.decisions.linear_limits)
        totals = [excess.relative for excess in found.excesses if excess.time is None]
        gaps = 0.0 if trace is self.simulated else self._local_errors.sum() if self._is_unstable else np.inf
        errors = [found.error(self.predicted.cost), self._lost_to_slack() / found.cost_size, gaps, *totals]
        self._integration_error = float(np.nan_to_num(np.max(errors), nan=np.inf))

    def _lost_to_slack(self) -> float:
        """The cost of limits that are active in the NLP, although the simulated plan has a margin to them."""
        margins: dict[str, float] = {}
        for excess in self._verification.excesses:
            margin = -excess.value if excess.is_imposed else 0.0
            margins[excess.name] = min(margins.get(excess.name, np.inf), margin)
        margins |= self._nlp.layout.relaxations
        return sum(abs(self._multipliers.get(name, 0.0)) * m for name, m in margins.items() if 0 < m < np.inf)

    @cached_property
    def _global_error(self) -> float:
        """The largest relative difference between the simulated states and the NLP's, at the knots."""
        if self.simulated is None:
            return np.inf
        simulated = self.simulated.states[self.simulated.mesh.closes_interval, -1]
        predicted = self.predicted.final[self.predicted.mesh.closes_interval, : simulated.shape[1]]
        sizes = np.maximum(self._verifier.sizes.states, np.abs(predicted).max(axis=0))
        return float(np.max(np.abs(simulated - predicted) / sizes))

    @cached_property
    def _local_errors(self) -> Vector:
        """The relative error that each element makes by itself, in the states and the integrals."""
        trace, count = self._restarted, len(self.predicted.mesh)
        pieces = len(trace.mesh) // count
        integrals = trace.integrals.reshape(count, pieces, -1).sum(axis=1)
        simulated = np.column_stack([trace.states[pieces - 1 :: pieces, -1], integrals])
        predicted = self.predicted.final[:, : simulated.shape[1]]
        errors = np.abs(simulated - predicted) / self._verifier.simulator.scale[: simulated.shape[1]]
        errors = np.where(np.isnan(predicted), 0.0, np.where(np.isnan(errors), 1.0, errors))
        return np.asarray(errors.max(axis=1))

    @cached_property
    def _restarted(self) -> Trace:
        plan, mesh, _, initial, *_ = self.predicted
        return self._verifier.simulator.run_piecewise(plan, mesh, initial, subdivisions(mesh))

    @cached_property
    def _piecewise(self) -> Trace:
        """`_restarted`, with a straight line for each element that could not be integrated."""
        trace, (_, mesh, _, initial, final, _) = self._restarted, self.predicted
        pieces = len(trace.mesh) // len(mesh)
        progress = ((np.arange(pieces)[:, None] + PROGRESS) / pieces)[None, :, :, None]
        final = np.where(np.isnan(final), initial, final)
        lines = initial[:, None, None] * (1 - progress) + final[:, None, None] * progress
        lines = lines.reshape(len(trace.mesh), len(PROGRESS), -1)
        straight = self._verifier.simulator.trace(trace.plan, trace.mesh, lines)
        pairs = [(getattr(trace, p), getattr(straight, p)) for p in ("states", "algebraics", "integrals")]
        return Trace(trace.plan, trace.mesh, *(np.where(np.isnan(own), line, own) for own, line in pairs))


def _largest_on(base: Mesh, finer: Mesh, values: Vector) -> Vector:
    """From a value for each element of `finer` to the largest within each element of `base`."""
    largest = np.zeros(len(base))
    np.maximum.at(largest, base.containing(finer), values)
    return largest


def _equidistributed(errors: Vector, reduction: float) -> Vector:
    """The pieces of each element that spread the errors evenly and make their sum that many times smaller."""
    errors = np.where(np.isfinite(errors), errors, 1.0) + 1e-300
    roots = errors ** (1 / (_ORDER + 1))
    wanted = errors.sum() / (3 * reduction)
    pieces: Vector = np.clip(np.ceil(roots * (roots.sum() / wanted) ** (1 / _ORDER) - 0.2), 1, 4)
    pieces[errors.argmax()] = max(pieces[errors.argmax()], 2)
    return pieces
