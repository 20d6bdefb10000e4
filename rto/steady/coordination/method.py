"""A hierarchical method: an outer loop that deals with the plant, over a coordinator of the units."""

from dataclasses import replace

from pydantic import Field

from rto.records.cycle import Coordination
from rto.solve.deadline import Deadline
from rto.solve.formulation import SolveRequest
from rto.solve.setpoint_problem import Optimum
from rto.solve.steady_model import SteadyModel
from rto.steady.coordination.coordinator import Coordinator, CoordinatorState
from rto.steady.coordination.isope import isope_search
from rto.steady.coordination.price_method import PriceMethod
from rto.steady.coordination.schemes import CoordinationScheme
from rto.steady.coordination.subproblems import InlineSubproblems, PoolFactory
from rto.steady.learned.method import LearnedCorrection
from rto.steady.method import Method, Observation, Proposal, State
from rto.steady.options import IsopeOptions, PriceOptions
from rto.steady.probing.corrections import CORRECTED_OUTPUTS, LINEAR_MODEL
from rto.steady.probing.method import ProbingMethod
from rto.vectors import Data

_Options = PriceOptions | IsopeOptions


class _HierarchicalState(Data):
    outer: State = Field(default_factory=dict)
    coordinator: CoordinatorState | None = None


class Hierarchical:
    """A `Method`. The local problems are solved in line, unless `pool` says where."""

    def __init__(
        self, scheme: CoordinationScheme, steady: SteadyModel, options: _Options, pool: PoolFactory | None
    ) -> None:
        self._coordinator = Coordinator(steady, scheme, options.gains, pool or InlineSubproblems)
        self._outer = _outer_loop(self._coordinator, options)

    def step(self, state: State, observation: Observation, deadline: Deadline) -> tuple[State, Proposal]:
        memory = _HierarchicalState.model_validate(state)
        self._coordinator.resume(memory.coordinator)
        outer, proposal = self._outer.step(memory.outer, observation, deadline)
        memory = _HierarchicalState(outer=outer, coordinator=self._coordinator.state)
        return memory.model_dump(), replace(proposal, coordination=self._coordinator.report)

    def carry_over(self, state: State) -> State:
        outer = self._outer.carry_over(_HierarchicalState.model_validate(state).outer)
        return _HierarchicalState(outer=outer).model_dump()


def coordinated_optimum(
    scheme: CoordinationScheme, steady: SteadyModel, request: SolveRequest, deadline: Deadline
) -> tuple[Optimum, Coordination | None]:
    """The model's own optimum, by prices alone. It has the method's augmentation. Raises SolveError."""
    options = PriceOptions()
    open_loop = replace(scheme, has_feedback=False, is_single_loop=False, keeps_model=True)
    coordinator = Coordinator(steady, open_loop, options.gains, InlineSubproblems)
    optimum = PriceMethod(coordinator, options).model_optimum(request, deadline)
    return optimum, coordinator.report if optimum.feasible else None


def _outer_loop(coordinator: Coordinator, options: _Options) -> Method:
    if isinstance(options, PriceOptions):
        return PriceMethod(coordinator, options)
    steady, search = coordinator.network.steady, isope_search(coordinator, options)
    if options.gradient == "learned" and steady.model.measurements:
        return LearnedCorrection(steady, options.for_learning, search)
    correction = CORRECTED_OUTPUTS if coordinator.scheme.keeps_model else LINEAR_MODEL
    return ProbingMethod(correction, steady, options.for_probing, search)
