"""Keeps the user's mesh of devices out of lgvi's traces.

Under `shard_map` or `jax.set_mesh`, the type of every array names the mesh. A trace with such types
could not be used anywhere else, and lgvi keeps its traces.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import jax
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr
from jax.sharding import AbstractMesh, get_abstract_mesh, use_abstract_mesh

from .._trees import Tree
from ..typing import Array

_NO_MESH, _ONE_DEVICE = AbstractMesh((), ()), AbstractMesh((1,), ("lgvi",))


def without_mesh() -> AbstractContextManager[object]:
    """Return a context in which JAX traces and runs as if there were one device."""
    return nullcontext() if get_abstract_mesh().empty else use_abstract_mesh(_NO_MESH)


def trace_without_mesh(function: Callable[..., Tree], *args: Tree) -> tuple[ClosedJaxpr, Tree]:
    """Return a new jaxpr of the function for these abstract values, and its results' shapes.

    The function may close over a value that varies within a `shard_map`. JAX would then cast
    constants to match, and sum the derivatives in them over the devices. The only public way to
    turn that off is another `shard_map`, here of one device and with no arguments.
    """
    found = []

    def trace() -> None:
        with without_mesh():  # and a new function, since JAX would remember the trace of an old one
            found.append(jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*args))

    if not get_abstract_mesh().manual_axes:
        trace()
        return found[0]
    with without_mesh():
        jax.eval_shape(
            jax.shard_map(trace, mesh=_ONE_DEVICE, in_specs=(), out_specs=None, check_vma=False)
        )
    return found[0]


def is_on_mesh(tree: Tree) -> bool:
    """Return whether a mesh is in force, or is in the type of a traced leaf."""
    types = (jax.typeof(x) for x in jax.tree.leaves(tree) if isinstance(x, Tracer))
    return not get_abstract_mesh().empty or any(not x.sharding.mesh.empty for x in types)


def varying_axes(value: Array) -> frozenset[str]:
    """Return the axes of a `shard_map` along which the value differs from device to device."""
    return jax.typeof(value).manual_axis_type.varying
