"""Tests that each projection of a velocity is an impulse, in the metric of the mass."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lgvi


class Pair(lgvi.MechanicalModel):
    """Masses of 1 and `heavy` on a line."""

    heavy: float = 3.0
    group = lgvi.Euclidean(2)

    def kinetic_energy(self, t, q, v):
        return (v[0] ** 2 + self.heavy * v[1] ** 2) / 2

    def potential_energy(self, t, q):
        return 0.0 * q[0]


class Tied(Pair):
    def constraints(self, t, q):
        return {"tie": q[1] - q[0]}


def test_a_capture_keeps_the_momentum():
    meet = lgvi.Phase("apart", Pair(), step=0.1, until=lambda t, q, v: q[1] - q[0])
    start = Pair().state([-0.55, 0], [1, 0])
    run = lgvi.simulate_phases([meet, lgvi.Phase("tied", Tied(), step=0.1, duration=1)], start)
    np.testing.assert_allclose(run.v[-1], 0.25, rtol=1e-14)
    assert run.work[-1] == pytest.approx(1 / 8 - 1 / 2)


def test_a_capture_may_end_at_rest_but_moves_no_position():
    state = Tied().continue_from(Pair(), Pair().state([2, 2], [0.3, -0.1]))
    np.testing.assert_allclose(state.p, 0, atol=1e-15)
    with pytest.raises(lgvi.InputError, match="q is off the constraint 'tie'"):
        Tied().continue_from(Pair(), Pair().state([0, 1], [1, 0]))


def speed(heavy):
    return Tied(heavy=heavy).state([0, 0], [1, 0], project=True).p[0]


@pytest.mark.slow
def test_the_impulse_has_a_derivative():
    assert jax.jit(jax.value_and_grad(speed))(3.0) == pytest.approx((1 / 4, -1 / 16), rel=1e-12)


def test_a_state_is_projected_by_an_impulse():
    assert speed(3.0) == pytest.approx(0.25, rel=1e-14)
    assert Tied().state([0, 0], [1.001, 1]).p.sum() == pytest.approx(4.001, rel=1e-14)


def test_the_impulse_is_exact_where_the_mass_is_coupled_and_depends_on_the_velocity():
    class Relativistic(Tied):
        def kinetic_energy(self, t, q, v):
            return v[0] * v[1] / 4 - np.array([1, 3]) @ jnp.sqrt(1 - v**2)

    p = Relativistic().state([0, 0], [0.99, 0], project=True).p
    assert p.sum() == pytest.approx(0.99 / np.sqrt(1 - 0.99**2) + 0.99 / 4, rel=1e-13)


@pytest.mark.parametrize("origin", [0, 7e6])
def test_a_new_constraint_does_not_move_bodies_that_are_off_it(origin):
    class Apart(lgvi.Model):
        group = lgvi.Euclidean(2)

        def lagrangian(self, t, q, v):
            return v @ v / 2

    class Rod(Apart):
        def constraints(self, t, q):
            return {"rod": q[1] - q[0] - 2}

    with pytest.raises(lgvi.InputError, match="q is off the constraint 'rod'"):
        Rod().continue_from(Apart(), Apart().state([origin - 2.5, origin], [0, 0]))
