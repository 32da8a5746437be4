"""Compares the native compiler with JAX, one primitive at a time."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import compile_function
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from jax import lax
from jax.scipy import linalg, special

from lgvi import _compiler

SIZE = 12
ALGEBRA = _compiler.SparseAlgebra(1e-13)
TABLE = np.array([-2.0, -1.0, 0.25, 0.5, 3.0])


def matrix(x):
    return x[:9].reshape(3, 3)


def regular(x):
    """Return a well-conditioned matrix whose pivots are off the diagonal."""
    return matrix(x) + 9 * np.roll(np.eye(3), 1, axis=0)


def definite(x):
    return matrix(x) @ matrix(x).T + np.eye(3)


def index(x):
    return jnp.floor(3 * x).astype(int)


@jax.custom_jvp
def custom(x):
    return jnp.sin(x) * x


custom.defjvp(lambda x, dx: (custom(x[0]), (jnp.cos(x[0]) * x[0] + jnp.sin(x[0])) * dx[0]))

DEFINED_EVERYWHERE = [
    "sin",
    "cos",
    "tan",
    "atan",
    "sinh",
    "cosh",
    "tanh",
    "asinh",
    "exp",
    "exp2",
    "expm1",
    "square",
    "negative",
    "sinc",
]
SMOOTH = {
    **{name: getattr(jnp, name) for name in DEFINED_EVERYWHERE},
    **{
        name: lambda x, name=name: getattr(jnp, name)(x / 2.5) for name in ("asin", "acos", "atanh")
    },
    **{
        name: lambda x, name=name: getattr(jnp, name)(x + 3.5)
        for name in ("log", "log1p", "log2", "log10", "sqrt", "cbrt", "acosh", "reciprocal")
    },
    "erf": special.erf,
    "erfc": special.erfc,
    "logistic": jax.nn.sigmoid,
    "rsqrt": lambda x: lax.rsqrt(x + 3),
    "arithmetic": lambda x: (x[:6] + x[6:]) * x[::2] - x[1::2] / (3 + x[:6]) - 0.5 * (4 * -x[6:]),
    "integer_pow": lambda x: x**5 + (x + 3) ** -2 + x**0,
    "pow": lambda x: (x + 3) ** x[::-1] + (x + 3) ** 1.5 + x**2.0,
    "atan2": lambda x: jnp.arctan2(x, 3 + x[::-1]),
    "slices": lambda x: x.reshape(3, 4)[1:, ::-2].T,
    "pad": lambda x: lax.pad(x.reshape(3, 4), x[0], [(1, -1, 1), (-2, 2, 2)]),
    "edge pad": lambda x: jnp.pad(x, 2, mode="edge"),
    "stack": lambda x: jnp.stack(jnp.split(x, 3), axis=1) + jnp.stack([*x[:3]]),
    "tile": lambda x: jnp.tile(x[:2], (2, 3)) + jnp.repeat(x[:3], 2),
    "roll": lambda x: jnp.roll(x, 5) * jnp.arange(SIZE) + jnp.diff(x, prepend=0.0),
    "diagonals": lambda x: jnp.diag(x[:3]) + jnp.tril(matrix(x)) * jnp.trace(matrix(x)),
    "gather": lambda x: x.reshape(2, 3, 2)[np.array([1, 0, 1]), :, np.array([0, 0, 1])],
    "take_along_axis": lambda x: jnp.take_along_axis(matrix(x), np.array([[2], [0], [1]]), 1),
    "scatter": lambda x: matrix(x).at[np.array([2, 0]), 1:].set(x[8:].reshape(2, 2)),
    "scatter_add": lambda x: x[:4].at[np.array([1, 1, 3, 9])].add(x[4:8]),
    "scatter_mul": lambda x: x.at[2:5].multiply(x[:3]).at[0].subtract(x[3]),
    "sums": lambda x: x.reshape(2, 3, 2).sum((0, 2)) + matrix(x).prod(0) + x.mean() + x[:0].sum(),
    "cumulative": lambda x: jnp.cumsum(matrix(x), 1) + lax.cumprod(matrix(x), reverse=True),
    "einsum": lambda x: jnp.einsum("bij,jbk->kib", x.reshape(2, 3, 2), x.reshape(2, 2, 3)),
    "products": lambda x: jnp.outer(jnp.cross(x[:3], x[3:6]), matrix(x) @ x[9:]),
    "norm": lambda x: jnp.linalg.norm(matrix(x) + 3, axis=1) + jnp.linalg.norm(x + 3),
    "vmap": lambda x: jax.vmap(lambda a: jnp.cross(a, x[:3]) @ jnp.sin(a))(x.reshape(4, 3)),
    "solve": lambda x: jnp.linalg.solve(regular(x), x[9:]),
    "inv": lambda x: jnp.linalg.inv(jnp.stack([regular(x), definite(x)])),
    "det": lambda x: jnp.linalg.det(regular(x)) + jnp.linalg.det(jnp.diag(x[:4] + 3) + 0.1 * x[5]),
    "cholesky": lambda x: linalg.cho_solve(linalg.cho_factor(definite(x)), x[9:]),
    "triangular_solve": lambda x: jnp.stack(
        [
            lax.linalg.triangular_solve(definite(x), matrix(x), left_side=a, lower=b, transpose_a=c)
            for a, b, c in itertools.product([False, True], repeat=3)
        ]
    ),
    "scan": lambda x: lax.scan(lambda c, y: (c * y + x[0], c + y), 1.0, x, reverse=True)[1],
    "fori_loop": lambda x: lax.fori_loop(0, 4, lambda i, c: c * x[i] + i, x[11]),
    "polyval": lambda x: jnp.polyval(x[:4], x[4:]),
    "calls": lambda x: jax.jit(custom)(x) + jax.checkpoint(jnp.sin)(x),
    "grad": jax.grad(lambda x: jnp.linalg.solve(regular(x), jnp.sin(x[np.array([3, 3, 7])])).sum()),
    "constants that only JAX can fold": lambda x: x[:3] * jnp.linalg.svdvals(jnp.diag(TABLE[:3])),
    "erfinv": lambda x: special.erfinv(x / 2.0001),
    "eigh": lambda x: jnp.column_stack(jnp.linalg.eigh(matrix(x) + np.diag([0, 20, 40]))),
    "grad of eigvalsh": jax.grad(
        lambda x: jnp.sin(jnp.linalg.eigvalsh(matrix(x) + np.diag([0, 20, 40]))).sum()
    ),
}
PIECEWISE = {
    "where": lambda x: jnp.where((x > 0.3) & ~(x[::-1] >= 1) | (x < -1), x**2, -x),
    "interp": lambda x: jnp.interp(x, TABLE, x[:5]),
    "interp on moving knots": lambda x: jnp.interp(x, TABLE + x[0] / 8, TABLE**2),
    "extremes": lambda x: jnp.maximum(x, 0.2) + jnp.minimum(x, x[0]) + x.max() - x.min() + abs(x),
    "clip": lambda x: (
        jnp.clip(x, -0.5, 0.7) + lax.clamp(-0.2, x, 1.1) + lax.cummax(x) - lax.cummin(x)
    ),
    "rounding": lambda x: jnp.floor(x) + 3 * jnp.ceil(x) + 9 * jnp.round(x) + 27 * lax.round(x),
    "sign": lambda x: jnp.sign(x) + jnp.heaviside(x, 0.5) + jnp.trunc(x),
    "remainder": lambda x: x % 0.75 + jnp.fmod(x, 0.5),
    "integers": lambda x: (index(x) // 2 + index(x) % 3 + lax.div(index(x), 4)).astype(float),
    "bits": lambda x: 1.0 * (index(x) & 3),
    "truths": lambda x: 1.0 * ((x > 0) ^ (x == x[0])) + (x > 0).any() + 2.0 * (x != 1).all(),
    "arg extremes": lambda x: x[jnp.argmax(x)] + 1.0 * jnp.argmin(x.reshape(3, 4), axis=1),
    "dynamic gather": lambda x: x[index(x)] + x.at[4 * index(x)].get(mode="fill", fill_value=7.0),
    "dynamic scatter": lambda x: x[:5].at[index(x[5:8])].add(x[8:11]).at[index(x[0])].max(1.0),
    "dynamic_slice": lambda x: lax.dynamic_slice(x.reshape(3, 4), tuple(index(x[:2])), (2, 2)),
    "dynamic_update_slice": lambda x: lax.dynamic_update_slice(x, x[:3] ** 2, (index(x[4]),)),
    "cond": lambda x: lax.cond(x[0] > 0, jnp.sin, jnp.cos, x),
    "switch": lambda x: lax.switch(index(x[0]), [jnp.sin, jnp.cos, jnp.tanh], x),
    "sort": lambda x: jnp.sort(x.reshape(3, 4), axis=0) + jnp.argsort(x).reshape(3, 4),
    "softplus": jax.nn.softplus,
    "grad of interp": jax.grad(lambda x: jnp.interp(x, TABLE, x[:5]) @ x),
    "hypot": lambda x: jnp.hypot(x, 1.5),
}
VALUES_ONLY = {
    "while": lambda x: lax.while_loop(
        lambda c: c[0] < 9, lambda c: (c[0] + 1.5, c[2], c[1] + c[0]), tuple(x[:3])
    )[1],
    "while in while": lambda x: lax.while_loop(
        lambda a: a < 20,
        lambda a: lax.while_loop(lambda b: b < a + 3, lambda b: b + 1 + x[1] ** 2, a),
        x[0],
    ),
    "while in scan": lambda x: lax.scan(
        lambda c, y: (lax.while_loop(lambda b: b < 3, lambda b: b + 1, c * y), None), 1.0, x
    )[0],
    "not finite": lambda x: (
        jnp.maximum(jnp.log(x), 0) + jnp.isfinite(1 / (x + 1)) + jnp.isnan(x**0.5)
    ),
    "single precision": lambda x: (x.astype(jnp.float32) * 3).astype(float),
    "derivative of an integer": lambda x: jax.jvp(
        lambda n, y: n * y, (index(x), x), (np.zeros(SIZE, jax.dtypes.float0), x)
    )[1],
    "stop_gradient": lambda x: lax.stop_gradient(x) * x,
}

# Sixteenths land on the switches of piecewise functions, and the floats between them.
NUMBERS = st.integers(-32, 32).map(lambda n: n / 16) | st.floats(0.001, 2) | st.floats(-2, -0.001)


@pytest.mark.parametrize("name", [*SMOOTH, *PIECEWISE, *VALUES_ONLY])
def test_value(name):
    function = (SMOOTH | PIECEWISE | VALUES_ONLY)[name]
    compiled, expected = compile_function(function, SIZE), jax.jit(function)

    @settings(max_examples=30)
    @given(arrays(float, SIZE, elements=NUMBERS, fill=st.nothing()))
    def agree(x):
        np.testing.assert_allclose(compiled(x), expected(x), rtol=1e-12, atol=1e-13)

    agree()


@pytest.mark.parametrize("name", [*SMOOTH, *PIECEWISE])
def test_sparse_jacobian_and_its_solve(name):
    def square(x):
        return 300 * x + jnp.sin(x) + jnp.resize((SMOOTH | PIECEWISE)[name](x), SIZE)

    def use(x):
        # With a sine in each row, none is solved for directly.
        solve, terms = ALGEBRA.system(square, x).linearize(x, True)
        return jnp.stack([solve(x), terms(x, jnp.ones(SIZE))])

    x = np.random.default_rng(1).uniform(-1.4, 1.4, SIZE)
    J = jax.jit(jax.jacfwd(square))(x)
    expected = [np.linalg.solve(J, x), abs(J) @ (abs(x) + 1)]
    np.testing.assert_allclose(compile_function(use, SIZE)(x), expected, rtol=1e-11)


@pytest.mark.parametrize(
    ("function", "named"),
    [
        (lambda x: jnp.linalg.svdvals(matrix(x)), "svd"),
        (lambda x: jnp.exp(1j * x).real, "complex|'real'"),
        (special.gammaln, "lgamma"),
        (lambda x: ALGEBRA.system(lambda y: y * VALUES_ONLY["while"](y), x).residual(x), "while"),
    ],
)
def test_an_unsupported_primitive_is_named(function, named):
    with pytest.raises(_compiler.UnsupportedError, match=named):
        compile_function(function, SIZE)


def test_zero_absorbs_nan_except_where_asked_not_to():
    def both(x):
        with _compiler.propagate_nans():
            kept = 0.0 * jnp.sqrt(x)
        return jnp.concatenate([0.0 * jnp.sqrt(x), kept])

    np.testing.assert_array_equal(compile_function(both, 1)(np.array([-1.0])), [0, np.nan])


@pytest.mark.parametrize(
    ("entries", "expected"),
    [
        ([1.0, 2, 3, 4], [-4, 4.5]),
        ([0.0, 2, 3, 0], [np.nan] * 2),
        ([1e-14, 2, 3, 1], [np.nan] * 2),
        ([0.1, 0.3, 0.3, 0.9], [np.nan] * 2),
    ],
)
def test_a_poor_pivot_gives_nan_and_not_a_wrong_solution(entries, expected):
    def solve(a):
        return ALGEBRA.solve_linear(lambda x: a.reshape(2, 2) @ x, jnp.array([5.0, 6]))

    np.testing.assert_allclose(compile_function(solve, 4)(np.array(entries)), expected)
