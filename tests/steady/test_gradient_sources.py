"""Broyden updates and dual control, which estimate the plant's gradient from the optimising moves."""

import itertools
import json

import numpy as np
import pytest
from generated_plants import GeneratedPlant
from support import (
    PUBLISHED,
    WILLIAMS_OTTO_OPTIMUM,
    one_knob,
    recorded,
    two_knob_optimum,
    two_knobs,
    williams_otto,
)
from tiers import first_quick

import rto
from rto.model.application import compiled
from rto.runtime.assembly import SteadyAssembly
from rto.solve.deadline import Deadline
from rto.steady.method import Observation
from rto.steady.probing.gradient import Stencil
from rto.steady.probing.secants import broyden_weights

each_source = pytest.mark.parametrize("gradient", ["broyden", "dual"])
PROBE = 0.006  # without noise, a thousandth of the range from -2 to 4
READ_FROM_MOVES = ("without probes", "measures the gradient", "where the last moves did not")


def curved_plant(a, b):
    return [2 * a + 0.5 * b + 0.2 * a * b, b - 0.3 * a + 0.1 * b**2]


def driven(gradient, plant=curved_plant, std=0.0, **tables):
    """Each state, observation and proposal up to convergence, without a simulator."""
    optimiser = SteadyAssembly(compiled(two_knobs(optimizer={"gradient": gradient}, **tables)), "isope")
    steady, state, at = optimiser.steady, {}, np.zeros(2)
    for _ in range(150):
        point = steady.settle(steady.start.but(setpoints=at))
        observation = Observation(point=point, outputs=plant(*at), std=[std] * 2)
        state, proposal = optimiser.method.step(state, observation, Deadline())
        yield state, observation, proposal
        if proposal.setpoints is None:
            return
        at = proposal.setpoints
    pytest.fail("no convergence")


def test_broydens_update_fits_the_last_move_and_keeps_the_slope_across_it():
    # Probes find the slopes (1, 2), which predict 3 for the move (1, 1). It gave 5.
    steps = np.array([[0.1, 0], [0, -0.1], [1, 1]])
    assert broyden_weights(steps) @ [0.1, -0.2, 5] == pytest.approx([2, 3])


def test_the_bias_of_a_gradient_read_from_moves_on_a_quadratic():
    points = np.array([[0, 0], [1, 0.2], [0.7, 1.5]])
    gradient, curvature = np.array([1.0, -2]), np.array([[3.0, 1], [1, -2]])
    stencil = Stencil(starts=points[:-1], ends=points[1:], weights=np.linalg.inv(np.diff(points, axis=0)))

    def value(at):
        return gradient @ at + at @ curvature @ at / 2

    last, step = points[-1], np.array([0.4, -0.3])
    read = stencil.weights @ np.diff([value(at) for at in points])
    assert read - stencil.bias(curvature, last) == pytest.approx(gradient + curvature @ last)
    error = value(last + step) - value(last) - read @ step
    assert np.sum(stencil.error_by_hessian(last, step) * curvature) == pytest.approx(error)


def test_two_moves_share_the_noise_of_the_reading_between_them():
    # The mean slope from 0 to 1 and from 1 to 2 is (y2 - y0)/2, whatever the noise of y1.
    stencil = Stencil(starts=[[0], [1]], ends=[[1], [2]], weights=[[0.5, 0.5]])
    assert stencil.variance(np.array([[3], [100]]), np.array([[100], [4]])).item() == pytest.approx(25 / 4)


@pytest.mark.parametrize(
    ("name", "method"), [("five-setpoint", "isope"), ("augmented-nonconvex", "modifier-adaptation")]
)
@pytest.mark.slow
def test_a_published_optimum_takes_fewer_changes_than_with_forward_probes(name, method):
    forward, *others = (
        rto.run(rto.Application(include=[name], optimizer={"gradient": gradient}), method=method)
        for gradient in ("forward", "broyden", "dual")
    )
    for result in others:
        assert result.status == "converged"
        assert result.true_objective == pytest.approx(PUBLISHED[name][0], rel=1e-4)
        assert min(limit.margin for limit in result.constraints.values()) > -1e-6
        assert result.setpoint_changes < forward.setpoint_changes


@each_source
def test_a_generated_plant(gradient):
    plant = GeneratedPlant(6, cost_is_measured=False)
    app = rto.Application(**plant.tables(), optimizer={"gradient": gradient})
    reached = np.array(list(rto.run(app, method="linear-model").setpoints.values()))
    assert plant.cost(reached) == pytest.approx(plant.optimum_near(reached), rel=1e-4)
    assert plant.excess(reached) < 1e-6


@each_source
@pytest.mark.slow
def test_williams_otto_with_noise(gradient):
    app = rto.Application(include=["williams-otto"], optimizer={"gradient": gradient})
    result = rto.run(app, method="modifier-adaptation")
    profit, unreacted, waste = williams_otto(**result.setpoints)
    assert (result.status, profit) == ("converged", pytest.approx(WILLIAMS_OTTO_OPTIMUM, rel=0.02))
    assert unreacted < 0.1202 and waste < 0.0802


@each_source
def test_every_proposal_keeps_the_bounds_and_the_move_limits(gradient):
    # Asked of the method itself, since the supervisor would round or refuse a proposal that did not.
    limits = {"a": {"max": 0.9, "min_move": 0.05}, "b": {"max_move": 0.3, "resolution": 0.02}}
    *moves, (_, _, last) = driven(gradient, setpoints=limits)
    path = np.array([[0, 0], *(proposal.setpoints for _, _, proposal in moves)])
    steps = np.abs(np.diff(path, axis=0))
    assert last.status == "converged" and path[:, 0].max() <= 0.9
    assert (steps <= np.array([0.5, 0.3]) + 1e-9).all()
    assert ((steps[:, 0] == 0) | (steps[:, 0] > 0.05 - 1e-6)).all()
    assert path[:, 1] / 0.02 == pytest.approx(np.round(path[:, 1] / 0.02))


def test_broyden_moves_without_probes_and_confirms_by_probes():
    *moves, (_, end, last) = driven("broyden")
    kinds = "".join("p" if proposal.is_probe else "m" for _, _, proposal in moves)
    assert kinds.startswith("ppmmm") and "without probes" in moves[3][2].reason
    probes = [proposal.setpoints for _, _, proposal in moves if proposal.is_probe]
    assert last.status == "converged"
    assert np.abs(probes[-2:] - end.point.setpoints).max() <= 1.5 * PROBE


def test_broyden_learns_nothing_from_a_move_too_short_for_the_noise():
    # At this noise a probe is about as long as max_move, so no move is two probes long.
    proposals = [proposal for _, _, proposal in driven("broyden", std=0.05)]
    assert any("too short to show the gradient" in proposal.reason for proposal in proposals)
    assert not any("without probes" in proposal.reason for proposal in proposals)


def test_dual_control_leaves_the_line_that_the_best_moves_would_follow():
    # Both set points rise at their max_move, so the best moves all lie on the diagonal.
    far = {"parameters": {"target": 8}, "objective": {"minimize": "(y1 - target)^2 + (y2 - 3)^2"}}
    *moves, (_, end, _) = driven("dual", plant=lambda a, b: [2 * a + 0.5 * b, b - 0.3 * a], **far)
    path = np.array([proposal.setpoints for _, _, proposal in moves])
    assert end.point.setpoints == pytest.approx(np.linalg.solve([[2, 0.5], [-0.3, 1]], [8, 3]), abs=1e-3)
    assert sum("Probe" in proposal.reason for _, _, proposal in moves) == 2
    travelling = np.diff(path[2:7], axis=0)
    assert max(np.linalg.cond(travelling[index : index + 2]) for index in range(3)) < 30
    assert np.abs(path[-3:] - end.point.setpoints).max() <= 3 * PROBE


@each_source
def test_a_jump_of_the_plant_during_a_move_is_not_taken_for_a_slope(gradient):
    def plant(a, b):
        return np.add(curved_plant(a, b), [0, -20 * (max(a, b) > 0.75)])

    reasons = (
        proposal.reason for _, _, proposal in driven(gradient, plant, objective={"maximize": "-y2 + 3*y1"})
    )
    assert any("cannot explain" in reason for reason in reasons)


@each_source
def test_nothing_is_kept_outside_the_state(gradient):
    newcomer = SteadyAssembly(compiled(two_knobs(optimizer={"gradient": gradient})), "isope").method
    steps = list(driven(gradient))
    for (before, _, _), (after, observation, _) in reversed(list(itertools.pairwise(steps))):
        stored = json.loads(json.dumps(before, allow_nan=False))
        assert newcomer.step(stored, observation, Deadline())[0] == after


@each_source
def test_a_held_loop_stays_put_and_the_run_replays(gradient):
    takeover = {"at": 900, "duration": "1h", "loops": ["b"], "set": {"b": -1}}
    app = two_knobs(
        connector={"handshake": {}}, plant={"takeovers": [takeover]}, optimizer={"gradient": gradient}
    )
    result, journal = recorded(app, method="modifier-adaptation")
    during = journal["moves"].query("900 <= time < 4500")
    assert set(during.name) == {"a"}
    assert during.value.iloc[-1] == pytest.approx(two_knob_optimum(b=-1)["a"], abs=5e-3)
    assert result.setpoints == pytest.approx(two_knob_optimum(), abs=5e-3)
    assert rto.replay("run.sqlite").identical


@each_source
@pytest.mark.parametrize(
    ("change", "optimum"),
    first_quick(({"target": 5}, 2.0), ({"gain": 1}, 1.5)),  # gain*target/(gain^2 + 1)
    ids=["price", "plant"],
)
def test_a_moving_optimum_is_followed(gradient, change, optimum):
    app = one_knob(plant={"events": [{"at": "1h", "set": change}]}, optimizer={"gradient": gradient})
    result = rto.run(app, method="isope", until="2h")
    assert [move for move in result.moves if move.time < 3600][-1].setpoints["c"] == pytest.approx(
        1.2, abs=2e-3
    )
    assert (result.status, result.setpoints["c"]) == ("converged", pytest.approx(optimum, abs=2e-3))


@each_source
def test_probes_take_over_from_moves_that_hunt_around_a_corner(gradient):
    def cone(a, b):
        return [np.hypot(a - 0.7, b - 0.4), 0]

    *moves, (_, end, last) = driven(gradient, cone, objective={"minimize": "y1"})
    reasons = [proposal.reason for _, _, proposal in moves]
    [takeover] = [index for index, reason in enumerate(reasons) if "probes take over" in reason]
    assert "Probe 1 of 2" in reasons[takeover] and "Probe 2 of 2" in reasons[takeover + 1]
    assert not any(words in text for text in reasons[takeover:] for words in READ_FROM_MOVES)
    assert any(words in text for text in reasons[:takeover] for words in READ_FROM_MOVES)
    assert (last.status, end.point.setpoints) == ("converged", pytest.approx([0.7, 0.4], abs=PROBE))
