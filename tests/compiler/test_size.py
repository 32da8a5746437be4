"""A program that is too large is refused before its graph is built, and no other is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import lgvi
from lgvi import _compiler
from lgvi._compiler import graph
from lgvi._compiler.frontend import census

LIMIT = 100_000


@pytest.fixture
def built(monkeypatch):
    """The size of each graph when it was let go, under a smaller limit."""
    monkeypatch.setenv("LGVI_CACHE_DIR", "")
    monkeypatch.setattr(graph, "MAX_NODES", LIMIT)
    monkeypatch.setattr(graph, "_FAIR_SAMPLE", LIMIT // 40)
    sizes, clear = [], graph.Graph.clear
    monkeypatch.setattr(graph.Graph, "clear", lambda g: (sizes.append(len(g.nodes)), clear(g)))
    return sizes


def gravity(x):
    gaps = x.reshape(-1, 1, 3) - x.reshape(-1, 3)
    return jnp.triu(1 / jnp.sqrt(jnp.sum(gaps**2, -1) + 0.01), 1).sum()


def newton_step(equations):
    def step(x):
        system = _compiler.SparseAlgebra(1e-13).system(equations, x)
        solve, _ = system.linearize(x, True)
        return system.completed(x - solve(system.residual(x)))

    return step


def band(x):
    return 20 * x + jnp.sin(sum(jnp.roll(x, k) for k in range(-4, 5)))


FULL = np.random.default_rng(0).normal(size=(250, 250))
TOO_LARGE = {
    "all pairs": (jax.grad(gravity), 300),
    "a full matrix": (lambda x: FULL @ x, 250),
    "a long chain": (jax.grad(lambda x: jnp.sum(jnp.cos(jnp.diff(x)) ** 3)), 15_000),
    "a long input": (lambda x: x[0], 200_000),
    "a long scan": (lambda x: lax.fori_loop(0, 10**6, lambda i, y: jnp.sin(y), x), 1),
    "a long sort": (jnp.sort, 500),
    "fill-in": (newton_step(lambda x: FULL[:90, :90] @ x - 1), 90),
    "a wide Jacobian": (newton_step(band), 1500),
}


@pytest.mark.parametrize("name", TOO_LARGE)
def test_it_is_refused_early(name, built):
    with pytest.raises(_compiler.UnsupportedError, match="more than 100,000 scalar operations"):
        _compiler.compile_function(*TOO_LARGE[name])
    assert sum(built) < 0.1 * LIMIT


LARGE_ONLY_IN_SHAPE = {
    "a diagonal matrix": lambda x: jnp.diag(x) @ x + np.eye(300) @ x,
    "a sum over links": jax.grad(lambda x: sum(jnp.diff(x[i : i + 2])[0] ** 2 for i in range(25))),
    "the same thing again": lambda x: sum(jnp.sin(jnp.outer(x[:40], x[:40]))[k] for k in [1] * 40),
}


@pytest.mark.parametrize("name", LARGE_ONLY_IN_SHAPE)
def test_zeros_and_repeats_do_not_count(name, built):
    function, x = LARGE_ONLY_IN_SHAPE[name], np.linspace(1, 2, 300)
    np.testing.assert_allclose(
        _compiler.compile_function(function, 300)(x), function(x), atol=1e-11
    )


SPARSE_SYSTEMS = {
    "a switch on all unknowns": lambda x: jnp.where(x.max() > 9, 0, 2 * x) - 1,
    "an unknown that meets all others": lambda x: (9 * x + x[0]).at[0].add(x.mean()) - 1,
}


@pytest.mark.parametrize("name", SPARSE_SYSTEMS)
def test_a_sparse_system_is_not_taken_for_a_full_one(name, built, monkeypatch):
    monkeypatch.setattr(census, "_WORTH_A_COUNT", 0)
    equations = SPARSE_SYSTEMS[name]
    root = _compiler.compile_function(newton_step(equations), 200)(np.ones(200))
    np.testing.assert_allclose(equations(jnp.array(root)), 0, atol=1e-13)
    assert sum(map(len, _compiler.sparsity(equations, 200))) < 3 * 200


class Cluster(lgvi.MechanicalModel):
    group = lgvi.Euclidean(3 * 25)

    def kinetic_energy(self, t, q, v):
        return v @ v / 2

    def potential_energy(self, t, q):
        return -gravity(q)


def test_a_model_falls_back_with_no_large_graph_built(built):
    model, q = Cluster(), np.random.default_rng(0).normal(size=75)
    start = model.state(q=q, v=np.zeros(75))
    with pytest.warns(UserWarning, match="more than 100,000 scalar operations"):
        run = lgvi.simulate(model, start, step=1e-4, duration=1e-4, rule=lgvi.Midpoint())
    assert (run.engine, sum(built)) == ("jax", 0)
    np.testing.assert_allclose(run.v[-1], 1e-4 * jax.jit(jax.grad(gravity))(q), rtol=1e-4)


def test_the_pattern_of_a_large_full_jacobian_is_not_sought(built):
    assert (_compiler.sparsity(jax.grad(gravity), 90), built) == (None, [])
