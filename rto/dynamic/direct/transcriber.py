"""A round of a direct method is one NLP on one mesh."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rto.dynamic.direct.kernels import Kernels
from rto.dynamic.direct.layout import Draft
from rto.dynamic.direct.mesh_rules import pieces_for_a_guess
from rto.dynamic.direct.transcription import Transcription
from rto.dynamic.mesh import Crossing, Mesh
from rto.dynamic.options import DirectOptions
from rto.dynamic.plan import Plan
from rto.dynamic.trace import Trace
from rto.dynamic.verify.verifier import PlanVerifier
from rto.model.control_problem import ControlProblem
from rto.solve.nlp import Iterate
from rto.vectors import finite_part

_FIRST_ELEMENTS = 20
_OF_A_HELD_STAGE = 4  # it is one interval, however much happens in it


@dataclass(frozen=True)
class Discretisation:
    """One direct method. It refines a mesh to about `most_elements`."""

    kernels: Callable[[ControlProblem, Any], Kernels]
    transcription: Callable[[Any, Any, Draft], Transcription]
    most_elements: int
    is_shooting: bool = False


@dataclass(frozen=True, eq=False)
class MeshRound:
    """An NLP, the mesh that it has without its crossings, and how it is to be started."""

    transcription: Transcription
    base: Mesh
    is_near: bool
    warm: Iterate | None = None


class Rounds:
    """Builds them for one problem, scaled by the bench's latest sizes."""

    def __init__(self, kind: Discretisation, problem: ControlProblem, options: DirectOptions) -> None:
        self.kind, self.problem, self.options = kind, problem, options
        self.bench = PlanVerifier(problem, options.tolerance, kind.is_shooting)
        self.keeps_modes = False
        self._kernels = kind.kernels(problem, options)

    def first(self, trace: Trace, is_near: bool = False, finer: int = 1) -> MeshRound:
        """For the plan of that simulation."""
        crossings = [crossing for _, crossing in trace.mesh.crossings]
        return self.next(trace.plan, self._first_mesh(trace, finer), trace, crossings, is_near)

    def next(
        self, plan: Plan, base: Mesh, trace: Trace, crossings: Sequence[Crossing], is_near: bool = True
    ) -> MeshRound:
        gauge, mesh = self.bench.judge.gauge, base.cut_at(self.problem, trace.mesh.first_switches, crossings)
        terms = finite_part(gauge.terms(trace, trace.sampled(gauge.values)))
        draft = Draft(plan, mesh, self.bench.sizes, trace, terms, self.keeps_modes)
        return MeshRound(self.kind.transcription(self._kernels, self.options, draft), base, is_near)

    def _first_mesh(self, trace: Trace, finer: int) -> Mesh:
        problem, plan = self.problem, trace.plan
        if self.options.elements is not None:
            return Mesh.even(np.full(len(plan.visits), self.options.elements))
        least = np.array(
            [_OF_A_HELD_STAGE if problem.is_held(stage) else 1 for stage in range(plan.stage_count)]
        )
        shares = np.ceil(_FIRST_ELEMENTS * np.diff(plan.knots) / plan.knots[-1] - 0.1)
        pieces = finer * np.maximum(shares, least[plan.stages]).astype(np.intp)
        if any(control.profile.kind == "blended" for control in problem.controls):
            pieces += pieces % 2  # a blend ends in the middle
        mesh = Mesh.even(pieces)
        for _ in range(2):
            pieces = pieces_for_a_guess(mesh, trace, self.bench.sizes.states)
            mesh = mesh.split(pieces) if 2 * pieces.sum() <= self.kind.most_elements else mesh
        return mesh
