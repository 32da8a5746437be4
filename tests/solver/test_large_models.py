"""A user's own chain gets loops on the native engine, and a band on the jax engine."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from systems import Chain, flat

import lgvi
from lgvi._compiler.backend import machine
from lgvi._solver.banded import Banded, algebra_for
from lgvi._solver.matrices import Dense


@pytest.mark.slow
def test_ten_times_the_beads_take_little_more_code(monkeypatch):
    monkeypatch.setenv("LGVI_CACHE_DIR", "")
    sizes, assemble = [], machine.assemble
    monkeypatch.setattr(machine, "assemble", lambda s: (sizes.append(s.operations), assemble(s))[1])
    for beads in (101, 1001):
        model = Chain(beads=beads)
        run = lgvi.simulate(model, model.initial_state(), step=0.002, duration=0.2)
        assert np.ptp(run.energy) < 1e-3 * run.energy[0]
        np.testing.assert_allclose(np.ptp(run.p["beads"].sum(axis=1), axis=0), 0, atol=1e-13)
    assert sizes[1] < 2 * sizes[0]


SIZE = 301
SHUFFLE = np.random.default_rng(0).permutation(SIZE)


def shuffled_band(x):
    """Not symmetric, with a zero on the diagonal, and with one unknown that meets all others."""
    y = x[SHUFFLE]
    padded = jnp.pad(y[1:], 2)
    band = 9 * y[1:] + jnp.sin(padded[:-4]) + padded[3:-1] ** 2 + y[0] * jnp.cos(y[1:])
    return jnp.append(jnp.sum(y**2) + 9 * y[0], band)[np.argsort(SHUFFLE)]


def test_the_banded_solver_against_a_dense_one():
    x, b = np.random.default_rng(1).uniform(-1, 1, (2, SIZE))
    algebra, J = algebra_for(shuffled_band, x), np.asarray(jax.jit(jax.jacfwd(shuffled_band))(x))
    assert isinstance(algebra, Banded)
    assert (algebra.width, algebra.border.tolist()) == (2, [SHUFFLE[0]])
    found = jax.jit(lambda x: [use(b) for use in algebra.factorise(shuffled_band, x)])(x)
    np.testing.assert_allclose(found, [np.linalg.solve(J, b), abs(J) @ b], atol=1e-11)


def test_what_is_no_band_stays_dense():
    assert isinstance(algebra_for(lambda x: x + jnp.sum(x) ** 2, np.zeros(120)), Dense)


@pytest.mark.slow
def test_a_gradient_through_a_banded_model_with_a_border():
    def end(stiffness, run):
        model = Chain(beads=60, hub=True, stiffness=stiffness)
        return run(model, model.initial_state(), step=0.01, rule=lgvi.Midpoint())

    def advanced(stiffness):
        state = end(stiffness, lambda *args, **options: lgvi.advance(*args, steps=30, **options))
        return state.q["beads"][7, 0] + state.p["hub"], state

    def simulated(stiffness):
        return end(
            stiffness, lambda *args, **options: lgvi.simulate(*args, duration=0.3, **options)
        ).final

    slope, state = jax.jit(jax.grad(advanced, has_aux=True))(30.0)
    np.testing.assert_allclose(flat(state), flat(simulated(30.0)), atol=1e-12)
    low, high = (x.q["beads"][7, 0] + x.p["hub"] for x in map(simulated, (29.999, 30.001)))
    assert slope == pytest.approx((high - low) / 0.002, rel=1e-6)


def test_the_jax_engine_forms_no_square_matrix():
    model = Chain(beads=500)
    traced = jax.jit(lambda state: lgvi.advance(model, state, step=0.01)).trace(
        model.initial_state()
    )
    assert "1001,1001" not in str(traced.jaxpr)
    assert "f64[1001]" in str(traced.jaxpr)
