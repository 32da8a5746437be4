"""Compiles a function of one vector, which is how most of these tests call the compiler."""

import jax
import numpy as np

from lgvi import _compiler


def compile_function(function, size):
    """Compile a function from a vector of `size` doubles to an array of doubles."""
    jaxpr = jax.make_jaxpr(function)(jax.ShapeDtypeStruct((size,), np.float64))
    flat = _compiler.CompiledFunction(jaxpr)
    return lambda x: flat(np.reshape(x, size)).reshape(jaxpr.out_avals[0].shape)
