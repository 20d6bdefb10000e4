"""The standard two-step method."""

from rto.solve.deadline import Deadline
from rto.solve.formulation import Correction
from rto.solve.nlp import Iterate
from rto.solve.steady_model import SteadyModel
from rto.steady.method import Observation, Proposal, State
from rto.steady.options import StepOptions
from rto.steady.stepper import Stepper
from rto.steady.trust_region import UNLIMITED, TrustRegion
from rto.vectors import Data

_SOURCE = "the fitted model"


class _TwoStepState(Data):
    region: TrustRegion = UNLIMITED
    warm: Iterate | None = None
    at_rest: bool = False


class TwoStep:
    """Fit the parameters, optimise the model, repeat (Hendawy 6.2.1, equations 6.3 and 6.4).

    It needs no probes, but it matches only the plant's values and not its gradients,
    so with a wrong model it settles beside the optimum.
    """

    def __init__(self, steady: SteadyModel, options: StepOptions) -> None:
        self._stepper = Stepper(steady, options)

    def step(self, state: State, observation: Observation, deadline: Deadline) -> tuple[State, Proposal]:
        if not observation.fitted:
            return state, Proposal("Waiting for the parameters to be fitted at these set points.")
        memory, stepper, now = _TwoStepState.model_validate(state), self._stepper, observation
        request = stepper.request(now, now, Correction(anchor=now.point.setpoints), memory.region)
        optimum = stepper.problem.solve(request, deadline, memory.warm)
        step = stepper.assess(now, now, request, optimum, memory.region, None, memory.at_rest, deadline)
        if step.worthwhile:
            moving = _TwoStepState(region=step.region, warm=optimum.iterate)
            return moving.model_dump(), stepper.move(step, _SOURCE)
        resting = _TwoStepState(warm=optimum.iterate, at_rest=True)
        return resting.model_dump(), stepper.hold(step, _SOURCE, deadline)

    def carry_over(self, state: State) -> State:
        _TwoStepState.model_validate(state)
        return {}
