"""Tests derivatives that exist, though the chain rule gives 0·∞ for them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy.linalg import norm
from small_models import Load

import lgvi
from lgvi._tracing.limit_derivatives import with_limit_derivatives

AT_REST = lgvi.State(0.0, np.zeros(2), np.zeros(2))


class Stone(lgvi.MechanicalModel):
    gravity: float = 0.0
    group = lgvi.Euclidean(2)

    def kinetic_energy(self, t, q, v):
        return v @ v / 2

    def potential_energy(self, t, q):
        return self.gravity * q[1]


def drag(t, q, v):
    return -0.1 * norm(v) * v


@pytest.mark.parametrize("engine", ["native", pytest.param("jax", marks=pytest.mark.slow)])
def test_drag_has_a_derivative_at_rest(engine):
    options = {"step": 0.01, "steps": 100, "forces": [Load(of=drag)], "engine": engine}
    slope = jax.grad(lambda g: lgvi.advance(Stone(gravity=g), AT_REST, **options).q[1])(0.0)
    assert slope == pytest.approx(-0.5, rel=1e-13)
    free_flight = np.kron([[1, 1], [0, 1]], np.eye(2))
    np.testing.assert_allclose(lgvi.linearize(Stone(), AT_REST, **options), free_flight, atol=1e-13)


@pytest.mark.slow
def test_so_has_a_held_force_in_a_rollout_of_a_higher_rule():
    forces, rule = (
        [lgvi.Held(Load(of=drag)), Load(of=drag)],
        lgvi.Galerkin(2, lgvi.GaussLegendre(2)),
    )

    def heights(g):
        options = {"step": 0.5, "steps": 2, "forces": forces, "rule": rule}
        return lgvi.rollout(Stone(gravity=g), AT_REST, **options).q[:, 1]

    np.testing.assert_allclose(jax.jacrev(heights)(0.0), [0, -1 / 8, -1 / 2], atol=1e-14)


def test_powers_of_norms_in_energies_have_derivatives_at_zero():
    class Spring(Stone):
        def kinetic_energy(self, t, q, v):
            return norm(v) ** 2 / 2

        def potential_energy(self, t, q):
            return norm(q) ** 2 / 2 + norm(q) ** 3 + jnp.sqrt(q @ q) ** 2.5

    A = lgvi.linearize(Spring(), Spring().state([0, 0], [0, 0]), step=0.1)
    verlet = [[1 - 0.01 / 2, 0.1], [-0.1 + 0.001 / 4, 1 - 0.01 / 2]]
    np.testing.assert_allclose(A, np.kron(verlet, np.eye(2)), atol=1e-15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "slope"),
    [
        (lambda v: (1 + jnp.sqrt(v @ np.diag([1.0, 2]) @ v)) * v, 1),
        (lambda v: jnp.abs(v) ** 0.5 * v, 0),
        (lambda v: norm(v) ** 0.3 * v + jnp.arctan2(v[1], v[0]) * (v @ v), 0),
        (lambda v: jnp.sqrt(jnp.maximum(v - 1, 0)) * (v + 1), 0),
        (lambda v: jnp.where(v > 1, jnp.sqrt(v - 1) * v / v[0], 3 * v), 3),
        (lambda v: jnp.where(norm(v) > 0, (v @ v) * v / norm(v), 0), 0),
        (jnp.sqrt, None),
        (lambda v: jnp.where(norm(v) > 0, v / norm(v), v / norm(v)), None),
    ],
)
def test_a_derivative_is_the_limit_if_there_is_one(law, slope):
    def force(v):
        return with_limit_derivatives(lambda t, v: law(v))(0.0, v)

    for J in jax.jit(lambda v: [f(force)(v) for f in (jax.jacfwd, jax.jacrev)])(np.zeros(2)):
        if slope is None:
            assert not np.isfinite(J).all()
        else:
            np.testing.assert_allclose(J, slope * np.eye(2), atol=1e-25)
