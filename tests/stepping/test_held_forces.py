"""A `Held` force is sampled on the grid alone, whatever splits a step."""

import numpy as np
import pytest
from small_models import Load
from systems import Oscillator

import lgvi

FREE = Oscillator(stiffness=0)
LOOP = {"step": 0.2, "forces": [lgvi.Held(Load(of=lambda t, q, v: -4 * q - v))]}


def closed_loop(steps, h=0.2):
    """Return the exact (q, v) of the sampled system."""
    A = np.array([[1, h], [0, 1]]) + np.outer([h * h / 2, h], [-4, -1])
    return np.linalg.matrix_power(A, steps) @ [1, 0]


def idle_jump(time):
    return {"idle": lgvi.Event(lambda t, q, v: t - time, then=lambda t, q, v: (q, v))}


@pytest.mark.parametrize(
    "split",
    [
        {"breakpoints": [0.3, 0.35, 0.4, 0.5, 0.7]},
        {"events": idle_jump(0.3)},
        {"events": idle_jump(0.4)},
    ],
)
def test_it_is_held_to_the_next_time_of_the_grid(split):
    run = lgvi.simulate(FREE, FREE.state(1, 0), duration=5, **LOOP, **split)
    np.testing.assert_allclose([run.q[-1], run.v[-1]], closed_loop(25), atol=1e-13)


@pytest.mark.parametrize("later", [None, [], [0.39]])
def test_it_is_held_across_a_pause_within_a_step(later, tmp_path):
    run = lgvi.simulate(FREE, FREE.state(1, 0), duration=0.35, breakpoints=[0.1, 0.3], **LOOP)
    run.save(tmp_path / "run.nc")
    options = {"duration": 5, "forces": LOOP["forces"], "breakpoints": later}
    run = lgvi.resume(lgvi.load(tmp_path / "run.nc"), FREE, **options)
    np.testing.assert_allclose([run.q[-1], run.v[-1]], closed_loop(25), atol=1e-13)
