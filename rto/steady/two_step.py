"""The standard two-step method."""

from rto.solve.deadline import Deadline
from rto.solve.formulation import Correction
from rto.solve.nlp import Iterate
from rto.solve.steady_model import SteadyModel
from rto.steady.method import Observation, Proposal, State
from rto.steady.options import StepOptions
from rto.steady.stepper import Stepper
from rto.steady.trust_region import TrustRegion
from rto.vectors import Data

_SOURCE = "the fitted model"


class _Memory(Data):
    # With no slopes to doubt there is no trust region: only bounds and move limits shorten a step.
    control: TrustRegion = TrustRegion(radius=1e6)
    warm: Iterate | None = None
    at_rest: bool = False


class TwoStep:
    """Fit the parameters, optimise the model, repeat (Hendawy 6.2.1, equations 6.3 and 6.4).

    It needs no probes, but it matches only the plant's values and not its slopes,
    so with a wrong model it settles beside the optimum.
    """

    def __init__(self, steady: SteadyModel, options: StepOptions) -> None:
        self._stepper = Stepper(steady, options)

    def step(self, state: State, observation: Observation, deadline: Deadline) -> tuple[State, Proposal]:
        if not observation.fitted:
            return state, Proposal("Waiting for the parameters to be fitted at these set points.")
        memory, stepper, present = _Memory.model_validate(state), self._stepper, observation.point.setpoints
        request = stepper.request(observation, observation, Correction(anchor=present), memory.control)
        optimum = stepper.problem.solve(request, deadline, memory.warm)
        step = stepper.weigh(
            observation, observation, request, optimum, memory.control, None, memory.at_rest, deadline
        )
        if step.worthwhile:
            moving = _Memory(control=step.control, warm=optimum.iterate)
            return moving.model_dump(), stepper.move(step, _SOURCE)
        return _Memory(warm=optimum.iterate, at_rest=True).model_dump(), stepper.hold(step, _SOURCE, deadline)

    def carry_over(self, state: State) -> State:
        _Memory.model_validate(state)
        return {}
