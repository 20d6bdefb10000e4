"""A hierarchical method: an outer loop that deals with the plant, over a coordinator of the units."""

from dataclasses import replace

from pydantic import Field

from rto.records.cycle import Coordination
from rto.solve.deadline import Deadline
from rto.solve.formulation import SolveRequest
from rto.solve.setpoint_problem import Optimum
from rto.solve.steady_model import SteadyModel
from rto.steady.coordination.coordinator import Coordinator, Ledger
from rto.steady.coordination.isope import AdaptiveSearch
from rto.steady.coordination.price_method import PriceMethod
from rto.steady.coordination.schemes import CoordinationScheme
from rto.steady.coordination.subproblems import InlineSubproblems, PoolFactory
from rto.steady.learned.method import LearnedCorrection
from rto.steady.method import Method, Observation, Proposal, State
from rto.steady.options import IsopeOptions, PriceOptions
from rto.steady.probing.corrections import CORRECTED_OUTPUTS, LINEAR_MODEL
from rto.steady.probing.method import ProbingMethod
from rto.vectors import Data


class _Memory(Data):
    outer: State = Field(default_factory=dict)
    ledger: Ledger | None = None


class Hierarchical:
    def __init__(
        self,
        recipe: CoordinationScheme,
        steady: SteadyModel,
        options: PriceOptions | IsopeOptions,
        hire: PoolFactory | None,
    ) -> None:
        self._coordinator = Coordinator(steady, recipe, options.gains, hire or InlineSubproblems)
        self._outer = _outer_loop(self._coordinator, options)

    def step(self, state: State, observation: Observation, deadline: Deadline) -> tuple[State, Proposal]:
        memory = _Memory.model_validate(state)
        self._coordinator.resume(memory.ledger)
        outer, proposal = self._outer.step(memory.outer, observation, deadline)
        memory = _Memory(outer=outer, ledger=self._coordinator.ledger)
        return memory.model_dump(), replace(proposal, coordination=self._coordinator.report)

    def carry_over(self, state: State) -> State:
        return _Memory(outer=self._outer.carry_over(_Memory.model_validate(state).outer)).model_dump()


def coordinated_optimum(
    recipe: CoordinationScheme, steady: SteadyModel, request: SolveRequest, deadline: Deadline
) -> tuple[Optimum, Coordination | None]:
    """The model's own optimum, by prices alone. It has the method's augmentation. Raises SolveError."""
    options = PriceOptions()
    open_loop = replace(recipe, has_feedback=False, is_single_loop=False, keeps_model=True)
    coordinator = Coordinator(steady, open_loop, options.gains, InlineSubproblems)
    optimum = PriceMethod(coordinator, options).model_optimum(request, deadline)
    return optimum, coordinator.report if optimum.feasible else None


def _outer_loop(coordinator: Coordinator, options: PriceOptions | IsopeOptions) -> Method:
    if isinstance(options, PriceOptions):
        return PriceMethod(coordinator, options)
    steady, search = coordinator.network.steady, AdaptiveSearch(coordinator, options)
    if options.gradient == "learned" and steady.model.measurements:
        return LearnedCorrection(steady, options.for_learning, search)
    variant = CORRECTED_OUTPUTS if coordinator.recipe.keeps_model else LINEAR_MODEL
    return ProbingMethod(variant, steady, options.for_probing, search)
