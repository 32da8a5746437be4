"""A plan's steps end on the breakpoints of its forces."""

import jax.numpy as jnp
import numpy as np
import pytest
from systems import Oscillator

import lgvi

FREE = Oscillator(stiffness=0)


class Pulse(lgvi.Force):
    breakpoints: tuple

    def __call__(self, model, t, q, v):
        return jnp.where((t >= self.breakpoints[0]) & (t < self.breakpoints[1]), 1.0, 0.0)


def plan_of(on, off, **options):
    forces = [Pulse(breakpoints=(on, off))]
    return lgvi.optimal_control(
        FREE,
        FREE.state(0, 0),
        force=lambda t, q, v, u: u,
        guess=0.0,
        intervals=10,
        forces=forces,
        tries=1,
        **options,
    )


@pytest.mark.parametrize(("on", "off"), [(0, 0.5), (0.53, 0.57)])
def test_the_least_effort_cancels_a_pulse_evenly(on, off):
    plan = plan_of(
        on, off, duration=1, target=lambda t, q, v: v, running_cost=lambda t, q, v, u: u**2
    )
    np.testing.assert_allclose(plan.u, on - off, atol=1e-7)


@pytest.mark.slow
def test_the_least_time_counts_a_pulse_that_the_grid_moves_across():
    options = {"bounds": (-1, 1), "duration": (0.1, 2), "final_cost": lambda t, q, v: t}
    plan = plan_of(0.53, 0.57, target=lambda t, q, v: v - 1, **options)
    assert plan.duration == pytest.approx(0.96, abs=1e-6)
