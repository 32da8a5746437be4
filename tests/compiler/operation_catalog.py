"""The operations of random programs. Each maps vectors to a vector of the same size."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special

SIZES = 9, 361  # squares. The sides of the first are unrolled, and those of the second are loops.


class Operation(NamedTuple):
    """A function of two vectors of one dtype and a vector of integers, which may ignore any."""

    function: Callable
    kinds: str  # of the dtypes that it takes
    rounding: str  # how far floats may differ: "none", "relative", or "sum" of the operands' size
    signs: bool = True  # whether JAX defines the sign of a zero in the result


def side(a):
    return math.isqrt(a.size)


def square(a):
    return a.reshape(side(a), -1)


def resize(x, like):
    return jnp.resize(x, like.size)


def no_nans(a):
    """Replace NaNs, whose sign and payload are not defined."""
    return jnp.where(a != a, 1, a)


def bitcast(a):
    other = "i" if a.dtype.kind == "f" else "f" if a.dtype.itemsize >= 4 else "u"
    return lax.bitcast_convert_type(no_nans(a), f"{other}{a.dtype.itemsize}")


def key(i):
    return jax.random.fold_in(jax.random.key(i[0]), i[1].astype("u4"))


def symmetric(a):
    return jnp.clip(no_nans(square(a[:9])), -9, 9)


def unary(kinds, rounding, *functions):
    return {f.__name__: Operation(lambda a, b, i, f=f: f(a), kinds, rounding) for f in functions}


def binary(kinds, rounding, *functions):
    return {f.__name__: Operation(lambda a, b, i, f=f: f(a, b), kinds, rounding) for f in functions}


def named(kinds, rounding, signs=True, **functions):
    return {name: Operation(f, kinds, rounding, signs) for name, f in functions.items()}


ARITHMETIC = {
    **binary("biuf", "sum", jnp.add),
    **binary("iuf", "sum", lax.sub),
    **binary("biuf", "relative", jnp.multiply),
    **binary("iuf", "relative", lax.div),
    **binary("iuf", "none", lax.rem),
    **binary("iu", "none", jnp.floor_divide, jnp.remainder, jnp.power),
    **binary("biuf", "none", lax.max, lax.min),
    **unary("iuf", "none", lax.neg, jnp.abs, lax.sign),
    **unary("iuf", "relative", lax.square),
    **named("iuf", "relative", cube=lambda a, b, i: a**3),
    **named("iuf", "none", clamp=lambda a, b, i: lax.clamp(b[::-1], a, b)),
    **named("f", "sum", minus_itself=lambda a, b, i: a - a),
}
REAL = {
    **unary("f", "none", lax.floor, lax.ceil, lax.round, jnp.rint, jnp.trunc, lax.is_finite),
    **unary("f", "none", jnp.isnan, jnp.nan_to_num),
    **unary("f", "relative", lax.sqrt, lax.rsqrt, lax.cbrt, lax.exp, lax.expm1, lax.log, lax.log1p),
    **unary("f", "relative", lax.sin, lax.cos, lax.tan, lax.asin, lax.acos, lax.atan, lax.tanh),
    **unary("f", "relative", lax.sinh, lax.cosh, lax.asinh, lax.acosh, lax.atanh, lax.logistic),
    **unary("f", "relative", lax.erf, lax.erfc, lax.exp2, special.erfinv),
    **binary("f", "relative", lax.pow, jnp.hypot),
    **named(
        "f",
        "relative",
        inverse_cube=lambda a, b, i: a**-3,
        whole_power=lambda a, b, i: lax.pow(a, i.astype("i1").astype("i4") % 7 - 3),
        ldexp=lambda a, b, i: jnp.ldexp(a, i.astype("i1").astype("i4") % 19 - 9),
    ),
}
SIGNS = {
    **binary("f", "relative", lax.atan2),
    **named("f", "relative", reciprocal=lambda a, b, i: 1 / a),
    **named(
        "f",
        "none",
        signbit=lambda a, b, i: jnp.signbit(no_nans(a)),
        copysign=lambda a, b, i: jnp.copysign(b, no_nans(a)),
        mantissa=lambda a, b, i: jnp.frexp(a)[0],
        exponent=lambda a, b, i: jnp.frexp(a)[1],
    ),
}
BITS = {
    **binary("biu", "none", lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor),
    **binary("iu", "none", lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic),
    **unary("biu", "none", lax.bitwise_not),
    **unary("iu", "none", lax.population_count, lax.clz),
    **unary("iuf", "none", bitcast),
}
SELECTION = {
    **binary("biuf", "none", lax.lt, lax.le, lax.gt, lax.ge, lax.eq, lax.ne),
    **named(
        "biuf",
        "none",
        same=lambda a, b, i: a,
        where=lambda a, b, i: jnp.where(i > 0, a, b),
        three_ways=lambda a, b, i: lax.select_n(i % 3, a, b, a[::-1]),
        roll=lambda a, b, i: jnp.roll(a, 2),
        transpose=lambda a, b, i: square(a).T.ravel(),
        pad=lambda a, b, i: lax.pad(a[: a.size // 2], b[0], [(-1, 3, 1)]),
        tril=lambda a, b, i: jnp.tril(square(a)).ravel(),
        join=lambda a, b, i: jnp.concatenate([a[::2], b[1::2]]),
    ),
}
REDUCTIONS = {
    **named(
        "biuf",
        "none",
        greatest=lambda a, b, i: resize(square(a).max(0), a),
        least=lambda a, b, i: resize(a.min(), a),
        argmax=lambda a, b, i: resize(square(a).argmax(1), a),
        argmin=lambda a, b, i: resize(a[:9].argmin(), a),
        sort=lambda a, b, i: resize(jnp.sort(square(a)[:, :3]), a),
        argsort=lambda a, b, i: resize(jnp.argsort(a[:4], descending=True), a),
        lexsort=lambda a, b, i: resize(jnp.lexsort((a[:4], b[:4])), a),
        searchsorted=lambda a, b, i: resize(jnp.searchsorted(jnp.sort(b[:3]), a[:4]), a),
        searchsorted_right=lambda a, b, i: resize(
            jnp.searchsorted(jnp.sort(b[:3]), a[0], "right"), a
        ),
    ),
    **named(
        "iuf",
        "none",
        cummax=lambda a, b, i: lax.cummax(a),
        cummin=lambda a, b, i: lax.cummin(square(a), 1, reverse=True).ravel(),
    ),
    **named(
        "biu",
        "none",
        all_bits=lambda a, b, i: resize(lax.reduce_and(square(a), (0,)), a),
        any_bits=lambda a, b, i: resize(lax.reduce_or(square(a), (1,)), a),
        parity=lambda a, b, i: resize(lax.reduce_xor(a, (0,)), a),
    ),
    **named("iuf", "sum", total=lambda a, b, i: resize(lax.reduce_sum(square(a), (1,)), a)),
    **named("iuf", "sum", signs=False, cumsum=lambda a, b, i: lax.cumsum(a)),
    **named("biuf", "sum", signs=False, matmul=lambda a, b, i: (square(a) @ square(b)).ravel()),
    **named(
        "iuf",
        "relative",
        product=lambda a, b, i: resize(lax.reduce_prod(square(a)[:3], (0,)), a),
        cumprod=lambda a, b, i: resize(lax.cumprod(square(a)[:, :3], 1), a),
    ),
}
INDEXING = {
    **named(
        "biuf",
        "none",
        get=lambda a, b, i: a[i],
        get_clipped=lambda a, b, i: a.at[i].get(mode="clip"),
        get_filled=lambda a, b, i: a.at[i].get(mode="fill"),
        get_rows=lambda a, b, i: square(a).at[i[: side(a)]].get(mode="fill", fill_value=1).ravel(),
        get_pairs=lambda a, b, i: square(a)[i, i[::-1]],
        along=lambda a, b, i: jnp.take_along_axis(square(a), square(i), 1).ravel(),
        window=lambda a, b, i: resize(lax.dynamic_slice(square(a), (i[0], i[1]), (2, 2)), a),
        set_window=lambda a, b, i: lax.dynamic_update_slice(a, b[:3], (i[0],)),
        set_one=lambda a, b, i: a.at[i[0]].set(b[0]),
        set_clipped=lambda a, b, i: a.at[i[0]].set(b[0], mode="clip"),
        set_row=lambda a, b, i: square(a).at[i[0]].set(b[: side(a)]).ravel(),
        max_at=lambda a, b, i: a.at[i[:3]].max(b[:3]),
        min_at=lambda a, b, i: a.at[i[:3]].min(b[:3], mode="clip"),
    ),
    **named("iuf", "none", apply_at=lambda a, b, i: a.at[i[:2]].apply(lax.neg)),
    **named("iuf", "sum", add_at=lambda a, b, i: a.at[i[:3]].add(b[:3])),
    **named("iu", "sum", add_all_at=lambda a, b, i: a.at[np.arange(a.size) ** 2 % 7].add(b)),
    **named("iuf", "sum", subtract_at=lambda a, b, i: a.at[i[:3]].subtract(b[:3])),
    **named("iuf", "relative", multiply_at=lambda a, b, i: a.at[i[:2]].multiply(b[:2])),
}
LIBRARY = {
    **named(
        "f",
        "sum",
        signs=False,
        interp=lambda a, b, i: resize(
            jnp.interp(
                a[:2], np.array([-2, 0, 0.5, 3], a.dtype), jnp.nan_to_num(b[:4], 0, 0, 1, 2)
            ),
            a,
        ),
        eigenvalues=lambda a, b, i: resize(jnp.linalg.eigvalsh(symmetric(a)), a),
    ),
    **named(
        "f", "relative", normal=lambda a, b, i: resize(jax.random.normal(key(i), 2, a.dtype), a)
    ),
    **named(
        "u", "none", random_bits=lambda a, b, i: resize(jax.random.bits(key(i), (2,), a.dtype), a)
    ),
    **named("f", "none", nextafter=lambda a, b, i: lax.nextafter(a, b)),  # which falls back
}
FAMILIES = [ARITHMETIC, SIGNS, SELECTION, REAL, BITS, REDUCTIONS, INDEXING, LIBRARY]
OPERATIONS = {name: operation for family in FAMILIES for name, operation in family.items()}
