"""`advance` under JAX's transformations, and `linearize`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from systems import SPIN, Damper, Oscillator, RigidBody, Tether, flat, free_body

import lgvi


def assert_gradients_agree(problem, measure, x, changes, rtol, modes):
    """The differences come from the native engine, which shares no derivative with `advance`."""

    def advanced(x):
        model, start, options = problem(x)
        return measure(start, lgvi.advance(model, start, steps=1000, **options))

    def simulated(x):
        model, start, options = problem(x)
        run = lgvi.simulate(model, start, duration=1000 * options["step"], **options)
        return measure(start, run.final)

    differences = [
        (simulated(x + dx) - simulated(x - dx)) / (2 * dx.sum()) for dx in np.diag(changes)
    ]
    for mode in modes:
        np.testing.assert_allclose(jax.jit(mode(advanced))(x), differences, rtol=rtol)


@pytest.mark.slow
def test_gradients_through_a_thousand_steps_of_a_rigid_body():
    def problem(x):  # of the model, the state, a force and the step
        model = RigidBody(inertia=jnp.array([1, x[0], 2]), center_of_mass=[0, 0, -1])
        start = model.initial_state(angular_velocity=x[1] * SPIN)
        return model, start, {"forces": [Damper(rate=x[2])], "step": x[3]}

    x, changes = np.array([2.8, 1, 0.05, 0.01]), [1e-5, 1e-5, 1e-6, 1e-8]
    assert_gradients_agree(
        problem, lambda _, end: end.q[0, 1] + end.p[2], x, changes, 1e-6, [jax.grad, jax.jacfwd]
    )


class TestTether:
    @pytest.mark.slow
    def test_gradients_through_a_thousand_steps_with_a_free_reel(self):
        def problem(x):
            model = Tether(reel="free", elements=1, body_mass=x[0], drum_moment=x[1])
            return model, model.initial_state(deployed_length=x[2]), {"step": 0.05}

        def paid_out(start, end):
            return end.q["deployed_length"] - start.q["deployed_length"]

        assert_gradients_agree(
            problem, paid_out, np.array([150, 2, 20e3]), [0.1, 0.01, 10], 1e-4, [jax.grad]
        )


def test_reverse_mode_keeps_far_less_than_every_step():
    def scratch_bytes(steps):
        def end(mass):
            model = Oscillator(mass=mass)
            return lgvi.advance(model, model.state(1, 0), step=0.01, steps=steps).q

        return jax.jit(jax.grad(end)).lower(1.0).compile().memory_analysis().temp_size_in_bytes

    assert scratch_bytes(1_000_000) < 12 * scratch_bytes(10_000)


@pytest.mark.slow
def test_second_derivatives_follow_the_closed_form():
    def end(stiffness):
        model, rule = Oscillator(stiffness=stiffness), lgvi.Galerkin(3, lgvi.GaussLegendre(3))
        return lgvi.advance(model, model.state(1, 0), step=0.05, steps=20, rule=rule).q

    exact = jax.hessian(lambda k: jnp.cos(jnp.sqrt(k)))(2.0)
    assert jax.hessian(end)(2.0) == pytest.approx(float(exact), abs=1e-10)


def test_advance_is_simulate():
    model, start = free_body()
    end = lgvi.advance(model, start, step=0.1, steps=11)
    np.testing.assert_allclose(
        flat(end), flat(lgvi.simulate(model, start, step=0.1, duration=1.1).final), atol=1e-14
    )
    np.testing.assert_array_equal(flat(lgvi.advance(model, start, step=0.1, steps=0)), flat(start))


@pytest.mark.slow
def test_a_failed_step_is_nan_under_a_transformation_and_an_error_outside():
    """For L = √(1 + v²) + q, no velocity gives a momentum over 1."""

    class Bounded(lgvi.Model):
        group = lgvi.Euclidean()

        def lagrangian(self, t, q, v):
            return jnp.sqrt(1 + v**2) + q

    def end(p):
        return lgvi.advance(Bounded(), lgvi.State(0.0, 0.0, p), step=0.5, steps=1).q

    starts = jnp.array([0.35, 0.9])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(end)))(starts)
    np.testing.assert_allclose([values, slopes], [[0.375, np.nan], [0.5 / 0.8**3, np.nan]])
    assert np.isnan(jax.jit(jax.jacfwd(end))(0.9))
    with pytest.raises(lgvi.SimulationError, match="failed"):
        end(0.9)


@pytest.mark.slow
def test_linearize_about_a_steady_spin():
    """Euler's equations, with η̇ = δΩ − Ω × η."""
    J, spin = np.array([1, 2.8, 2]), np.array([0, 0, 1.5])
    turn = np.cross(np.eye(3), spin)
    euler = np.cross(np.eye(3), J * spin) / J - turn
    exact = scipy.linalg.expm(np.block([[-turn, np.diag(1 / J)], [np.zeros((3, 3)), euler]]))
    np.testing.assert_allclose(
        lgvi.linearize(*free_body(spin), step=1e-3, steps=1000), exact, atol=1e-5
    )
    traced = jax.jit(lambda state: lgvi.linearize(free_body()[0], state, step=1e-3, steps=1000))
    np.testing.assert_allclose(traced(free_body(spin)[1]), exact, atol=1e-5)
    with pytest.raises(lgvi.SimulationError, match="no solution"):
        lgvi.linearize(*free_body(3000 * SPIN), step=1e-3, steps=1000)
