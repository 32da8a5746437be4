"""Compares the native compiler with JAX, on random expressions and their gradients."""

import jax
import jax.numpy as jnp
import numpy as np
from compiling import compile_function
from hypothesis import given, settings
from hypothesis import strategies as st

from lgvi import _compiler

# Each maps vectors of three to one. All are continuous, so round-off cannot be blown up.
OPERATIONS = {
    "add": lambda a, b: a + b,
    "subtract": lambda a, b: a - b,
    "multiply": lambda a, b: a * b,
    "divide": lambda a, b: a / (2 + b * b),
    "negate": lambda a, b: -a,
    "halve": lambda a, b: a / 2,
    "scale": lambda a, b: a * np.array([0.0, -1.0, 0.3]),
    "sine": lambda a, b: jnp.sin(a),
    "tanh": lambda a, b: jnp.tanh(a + b),
    "norm": lambda a, b: jnp.linalg.norm(jnp.append(a, 1.0)) * b,
    "cross": jnp.cross,
    "dot": lambda a, b: jnp.full(3, a @ b),
    "reverse": lambda a, b: a[::-1],
    "mix": lambda a, b: a.at[1].set(b[2]),
    "where": lambda a, b: jnp.where(a > 0, a * a * b, 0.0),
    "outer": lambda a, b: jnp.einsum("i,j,j->i", a, b, a),
}
LINES = st.tuples(st.sampled_from(sorted(OPERATIONS)), st.integers(0, 5), st.integers(0, 5))


@settings(max_examples=30)
@given(st.lists(LINES, min_size=1, max_size=12), st.integers(0, 1000))
def test_random_expression_and_its_gradient(lines, seed):
    def program(x):
        values = [jnp.zeros(3), jnp.ones(3), jnp.array([2.0, -0.5, 0.0]), *x.reshape(3, 3)]
        for name, left, right in lines:  # operands count back from the newest value
            values.append(OPERATIONS[name](values[-1 - left], values[-1 - right]))
        return jnp.sum(values[-1] * np.array([1, 2, 3]) + values[-2])

    def value_and_gradient(x):
        return jnp.append(*jax.value_and_grad(program)(x))

    x = np.random.default_rng(seed).uniform(-1, 1, 9)
    expected = jax.jit(value_and_gradient)(x)
    actual = compile_function(value_and_gradient, 9)(x)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-12 * (1 + abs(expected).max()))


def test_a_program_of_many_regions():
    def long(x):
        return jnp.cumsum(jnp.sin(jnp.outer(x, x)).sum(0))

    x = np.linspace(0, 1, 60)
    np.testing.assert_allclose(compile_function(long, 60)(x), long(x), rtol=1e-13)


def test_a_loop_records_rows_until_it_stops_or_is_full():
    def fibonacci(limit, pair):
        return jnp.array([pair[1], pair.sum()]), pair[:1], pair[1] < limit[0]

    loop = _compiler.CompiledLoop(jax.make_jaxpr(fibonacci)(np.zeros(1), np.zeros(2)))
    call = _compiler.LoopCall(np.array([10.0]), np.ones(2))
    (outcome,) = loop([call], 100)
    assert outcome.rows[:, 0].tolist() == [1, 1, 2, 3, 5, 8]
    assert outcome.carry.tolist() == [13, 21]
    assert len(loop([call], 3)[0].rows) == 3
