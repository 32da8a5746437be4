"""Tests that a body which friction holds still has no velocity, or that the run warns of it."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
from small_models import Ball, rule_named, step_offered

import lgvi


class Table(Ball):
    def potential_energy(self, t, q):
        return 0 * q[2]


class Friction(lgvi.Force):
    """Dry friction along x against a belt, with a push along x from the time 2 on."""

    width: float = 1e-6
    belt: float = 0.0
    push: float = 0.0

    def __call__(self, model, t, q, v):
        force = -4.905 * jnp.tanh((v[0] - self.belt) / self.width) + self.push * (t > 2)
        return jnp.array([force, 0, 0])


def slide(friction, sideways=0.0, **options):
    start, options = Table().state([0, 0, 0], [2, sideways, 0]), {"step": 0.01} | options
    return lgvi.simulate(Table(), start, forces=[friction], **{"duration": 5} | options)


@pytest.mark.parametrize("rule", ["verlet", pytest.param("gauss-4", marks=pytest.mark.slow)])
def test_a_stuck_block_gets_a_warning_with_two_cures(rule):
    rule = rule_named(rule)
    with pytest.warns(lgvi.AccuracyWarning, match=r"v\[0\] is false by 0\.0"):
        (message,) = slide(Friction(), rule=rule).warnings
    width = float(re.search(r"tanh\(v / (\S+)\)", message)[1])
    widened = slide(Friction(width=width), rule=rule)
    assert abs(widened.v[-1, 0]) < 1e-12
    distance = (2**2 / 2 + (np.pi * width) ** 2 / 12) / 4.905  # ∫ v dv / force
    assert widened.q[-1, 0] == pytest.approx(distance, rel=1e-4)
    resolved = slide(
        Friction(), rule=rule, step=step_offered(message), duration=0.41, save_every=10**9
    )
    assert abs(resolved.v[-1, 0]) < 1e-12


@pytest.mark.parametrize(
    ("friction", "options"),
    [
        (Friction(belt=1), {}),
        (Friction(), {"sideways": 100}),
        (Friction(push=10), {"save_every": 1000}),
        (Friction(), {"duration": 0.45}),
    ],
    ids=["on a belt", "beside a fast motion", "for a while", "at the very end"],
)
def test_it_is_found_however_the_block_sticks(friction, options):
    with pytest.warns(lgvi.AccuracyWarning, match=r"v\[0\] is false"):
        slide(friction, **options)


@pytest.mark.parametrize("rule", ["verlet", pytest.param("gauss-4", marks=pytest.mark.slow)])
def test_a_tolerance_stops_the_block_wherever_in_a_step_it_sticks(rule):
    options = {"tolerance": 1e-8, "duration": 5, "forces": [Friction()], "rule": rule_named(rule)}
    for speed in np.linspace(1, 3, 7):
        run = lgvi.simulate(Table(), Table().state([0, 0, 0], [speed, 0, 0]), **options)
        assert run.q[-1, 0] == pytest.approx(speed**2 / 9.81, rel=1e-8) and abs(run.v[-1, 0]) < 1e-7


def test_friction_that_the_step_damps_in_time_gets_no_warning():
    for width in np.geomspace(2e-3, 0.1, 8):
        assert abs(slide(Friction(width=width)).v[-1, 0]) < 1e-12
