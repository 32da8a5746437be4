"""Tests forces with norms, directions, tables and jumps, and energies with no derivative."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from small_models import Ball, G, Load, time_in
from systems import Oscillator

import lgvi

LAWS = {
    "quadratic": lambda xp, v: -0.01 * xp.linalg.norm(v) * v,
    "direction": lambda xp, v: -2 * v / xp.linalg.norm(v),
    "table": lambda xp, v: (
        -v * xp.interp(xp.linalg.norm(v), xp.array([0.0, 20, 60]), xp.array([0.1, 0.2, 0.8]))
    ),
}


def drag(name):
    return [Load(of=lambda t, q, v: LAWS[name](jnp, v))]


@pytest.mark.parametrize(
    ("law", "options"),
    [
        *((law, {}) for law in LAWS),
        ("quadratic", {"rule": lgvi.Galerkin(2, lgvi.GaussLegendre(2))}),
        ("quadratic", {"engine": "jax"}),
    ],
)
def test_a_thrown_ball(law, options):
    def field(t, y):
        return [*y[3:], *(LAWS[law](np, y[3:]) - [0, 0, G])]

    exact = solve_ivp(field, (0, 5), [0, 0, 0, 30, 0, 40], rtol=1e-11, atol=1e-11).y[:3, -1]
    start = Ball().state([0, 0, 0], [30, 0, 40])
    run = lgvi.simulate(Ball(), start, step=1e-3, duration=5, forces=drag(law), **options)
    np.testing.assert_allclose(run.q[-1], exact, atol=1e-4)


def test_a_ball_falls_from_rest():
    start, terminal = Ball().state([0, 0, 0], [0, 0, 0]), np.sqrt(G / 0.01)
    options = {"step": 1e-3, "forces": drag("quadratic")}
    exact = -terminal * np.tanh(G * 5 / terminal)
    assert lgvi.simulate(Ball(), start, duration=5, **options).v[-1, 2] == pytest.approx(exact)
    assert lgvi.advance(Ball(), start, steps=5000, **options).p[2] == pytest.approx(exact)


@pytest.mark.slow
def test_a_flight_with_drag_has_a_derivative():
    def reach(speed):
        start = Ball().state([0, 0, 0], speed * jnp.array([0.6, 0, 0.8]))
        return lgvi.advance(Ball(), start, step=0.01, steps=100, forces=drag("quadratic")).q[0]

    slope = float(reach(50.001) - reach(49.999)) / 0.002
    assert float(jax.grad(reach)(50.0)) == pytest.approx(slope, rel=1e-6)


def test_dry_friction_is_named_and_the_remedy_works():
    problem, options = (Oscillator(), Oscillator().state(1, 0)), {"step": 1e-3, "duration": 20}
    with pytest.raises(lgvi.SimulationError, match=r"force Load jumps by 0.3 in v") as failure:
        lgvi.simulate(*problem, forces=[Load(of=lambda t, q, v: -0.15 * jnp.sign(v))], **options)
    message = str(failure.value)
    assert time_in(message) == pytest.approx(3 * np.pi, abs=0.01)
    assert "smaller step" not in message
    width = float(re.search(r"tanh\(v / (\S+)\)", message)[1])
    smooth = Load(of=lambda t, q, v: -0.15 * jnp.tanh(v / width))
    # Each half swing loses 0.3: 1, −0.7, 0.4, −0.1
    assert lgvi.simulate(*problem, forces=[smooth], **options).q[-1] == pytest.approx(
        -0.1, abs=1e-3
    )


class Bodies(lgvi.MechanicalModel):
    group = lgvi.Euclidean(3, 3)

    def kinetic_energy(self, t, q, v):
        return jnp.sum(v**2) / 2

    def potential_energy(self, t, q):
        distances = jnp.linalg.norm(q[:, None] - q, axis=-1)
        return -jnp.sum(jnp.triu(1 / distances, 1))


class Bouncing(Ball):
    def potential_energy(self, t, q):
        return G * q[2] + jnp.where(q[2] < 0, (-q[2]) ** 2.5, 0)


@pytest.mark.parametrize(
    ("model", "q", "line"), [(Bodies(), np.eye(3), "distances"), (Bouncing(), [0, 0, 1], "2.5")]
)
def test_the_line_without_a_derivative_is_named(model, q, line):
    with pytest.raises((lgvi.InputError, lgvi.SimulationError)) as failure:
        lgvi.simulate(model, model.state(q, np.zeros_like(q)), step=0.01, duration=1)
    message = str(failure.value)
    assert re.search(r"derivative.*not finite.*potential_energy.*where", message, re.DOTALL)
    assert re.search(r"at line \d+", message)
    assert line in message


def test_a_while_loop_in_an_energy_gets_a_message():
    class Iterated(Oscillator):
        def potential_energy(self, t, q):
            return jax.lax.while_loop(lambda x: x > 1, lambda x: x / 2, q)

    with pytest.raises(lgvi.InputError, match=r"while_loop.*fori_loop"):
        lgvi.simulate(Iterated(), Iterated().state(3, 0), step=0.01, duration=1)
