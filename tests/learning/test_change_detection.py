"""A step in the plant and a missing input are told apart, and neither is seen in plain noise."""

import numpy as np
import pytest

from rto.learning.change_detection import ChangeDetector
from rto.learning.layout import OWN, GpLayout
from rto.learning.posterior import GpData

POINTS, NOISE = 20, 1e-3


def detector(step=0.0, coupling=0.0):
    """One measurement, whose equation has the first of two set points. The last two points repeat one."""
    random = np.random.default_rng(0)
    inputs = random.uniform(-0.5, 0.5, (POINTS, 2))
    inputs[-2:] = inputs[-3]
    inputs -= inputs[-1]
    residuals = inputs @ [0.4, coupling] + step * (np.arange(POINTS) >= POINTS - 2)
    residuals += random.normal(0, NOISE, POINTS)
    kinds, zeros = np.eye(3)[None, [OWN]], np.zeros((1, POINTS))
    layout = GpLayout([[0]], np.array([[0]]), kinds, np.array([[False, True]]), setpoint_count=2)
    data = GpData(inputs[None, :, :1], kinds, residuals[None], zeros + NOISE**2, zeros, zeros[0], np.zeros(1))
    return ChangeDetector(data, layout, inputs)


def test_noise_is_neither():
    assert (detector().change(), detector().missing_inputs()) == (None, {})


def test_a_step_is_found_with_its_time_and_its_size():
    found = detector(step=0.1)
    assert (found.change().first_new, found.missing_inputs()) == (POINTS - 2, {})
    assert found.change().sizes == pytest.approx([0.1], abs=5 * NOISE)


def test_a_missing_input_is_found():
    found = detector(coupling=0.2)
    assert (found.change(), found.missing_inputs()) == (None, {0: 1})
