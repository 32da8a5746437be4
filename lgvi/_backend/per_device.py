"""Calls a function on a mesh of devices as one opaque primitive, which each device runs alone.

Within `shard_map`, JAX sums the derivative in a value that all devices share over those devices.
A step differentiates its Lagrangian at constants, such as a displacement of zero, so its forces
would be summed. The function is therefore traced without the mesh, and so are its derivatives.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.core import ShapedArray, Tracer, eval_jaxpr
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec

from .._compiler.frontend.subjaxprs import open_jaxpr
from .._errors import InputError
from .._tracing.jaxprs import has_varying_values
from .._tracing.meshes import is_on_mesh, trace_without_mesh, varying_axes, without_mesh
from .._tracing.traces import abstract_values
from .._trees import Tree

Item = TypeVar("Item")
Leaves = Sequence[jax.Array]

_call_p = Primitive("lgvi_per_device")
_call_p.multiple_results = True


@dataclass(eq=False, repr=False)
class _Body:
    """The function of the primitive. JAX would look into a jaxpr that was itself a parameter."""

    jaxpr: ClosedJaxpr

    def __call__(self, *operands: jax.Array) -> Leaves:
        with without_mesh():
            return jaxpr_as_fun(self.jaxpr)(*operands)

    def with_operands(self, operands: Leaves, places: Sequence[int], new: Leaves) -> Leaves:
        """Call it with new values in these places."""
        return self(*_replaced(operands, places, new))


def call_per_device(function: Callable[..., Tree], *args: Tree) -> Tree:
    """Return `function(*args)`, computed by each device of any mesh from its own values."""
    return _bind(function, *args) if is_on_mesh(args) else function(*args)


def _bind(function: Callable[..., Tree], *args: Tree) -> Tree:
    closed, shapes = trace_without_mesh(function, *abstract_values(args))
    operands = jax.tree.leaves(args)
    # Traced values that the function closes over become operands, so that derivatives reach them.
    if places := [i for i, x in enumerate(closed.consts) if isinstance(x, Tracer)]:
        inner, captured = closed, [closed.consts[i] for i in places]

        def with_captured(values: Leaves, rest: Leaves) -> Leaves:
            return eval_jaxpr(open_jaxpr(inner), _replaced(inner.consts, places, values), *rest)

        closed, _ = trace_without_mesh(with_captured, *abstract_values((captured, operands)))
        operands = [*captured, *operands]
    axes = frozenset().union(*map(varying_axes, operands))
    operands = [
        jax.lax.pcast(x, tuple(missing), to="varying") if (missing := axes - varying_axes(x)) else x
        for x in operands
    ]
    results = _call_p.bind(*operands, body=_Body(closed))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _replaced(values: Sequence[Item], places: Sequence[int], new: Sequence[Item]) -> list[Item]:
    changes = dict(zip(places, new, strict=True))
    return [changes.get(*item) for item in enumerate(values)]


@_call_p.def_impl
def _impl(*operands: jax.Array, body: _Body) -> Leaves:
    return body(*operands)


@_call_p.def_abstract_eval
def _abstract_eval(*operands: ShapedArray, body: _Body) -> list[ShapedArray]:
    """Give each result the mesh of the operands, and the axes along which they vary."""
    results = body.jaxpr.out_avals
    like = next((x for x in operands if not x.sharding.mesh.empty), None)
    if like is None:
        return results
    sharding = NamedSharding(like.sharding.mesh, PartitionSpec())
    return [like.update(x.shape, x.dtype, False, sharding=sharding) for x in results]


def _lowering_rule(
    context: mlir.LoweringRuleContext, *operands: mlir.ir.Value, body: _Body
) -> Sequence[object]:
    plain = context.replace(avals_in=body.jaxpr.in_avals, avals_out=body.jaxpr.out_avals)
    with without_mesh():
        return mlir.lower_fun(body)(plain, *operands)


def _batching_rule(
    operands: Leaves, axes: Sequence[int | None], *, body: _Body
) -> tuple[Leaves, list[int]]:
    results = _bind(jax.vmap(body, tuple(axes)), *operands)
    return results, [0] * len(results)


def _jvp_rule(operands: Leaves, tangents: Leaves, *, body: _Body) -> tuple[Leaves, Leaves]:
    if has_varying_values(body.jaxpr):  # JAX could make no zero tangent for one without its mesh
        raise InputError(
            "Steps cannot be differentiated if the model or a force closes over a value that "
            "varies within a shard_map. Make that value a field."
        )
    moving = [i for i, x in enumerate(tangents) if not isinstance(x, ad.Zero)]

    def push_forward(x: Leaves, dy: Leaves) -> Leaves:
        return jax.jvp(partial(body.with_operands, x, moving), ([x[i] for i in moving],), (dy,))[1]

    changes = _bind(push_forward, operands, [tangents[i] for i in moving])
    return _call_p.bind(*operands, body=body), changes


def _transpose_rule(weights: Leaves, *operands: Tree, body: _Body) -> list[jax.Array | None]:
    linear = [i for i, x in enumerate(operands) if ad.is_undefined_primal(x)]
    types = [operands[i].aval for i in linear]

    def pull_back(x: Leaves, weights: Leaves) -> Leaves:
        zeros = [jnp.zeros(own.shape, own.dtype) for own in types]
        return jax.vjp(partial(body.with_operands, x, linear), zeros)[1](weights)[0]

    known = _replaced(operands, linear, [None] * len(linear))
    results = _bind(pull_back, known, list(map(ad.instantiate_zeros, weights)))
    results = [
        jax.sharding.reshard(x, own.sharding) if own.sharding.mesh.explicit_axes else x
        for x, own in zip(results, types, strict=True)
    ]
    return _replaced([None] * len(operands), linear, results)


mlir.register_lowering(_call_p, _lowering_rule)  # type: ignore[arg-type]
batching.primitive_batchers[_call_p] = _batching_rule
ad.primitive_jvps[_call_p] = _jvp_rule
ad.primitive_transposes[_call_p] = _transpose_rule
