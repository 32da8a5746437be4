"""A tape as a JAX primitive, with its rules. What it lacks goes to XLA, as second derivatives do.

    values:      point                       → states, marks
    tangents:    point, marks, δy            → δstates
    cotangents:  point, marks, those weights → the weights of y

Each is given as its leaves, which all have `rank` leading axes from `vmap`. The point and the marks
have one entry along an axis that only the tangents or cotangents vary along.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .._errors import InputError
from .._mechanics import State
from .._stepping.flow import Point, by_xla
from ..typing import Array
from .programs import Kind
from .substeps import Varied, chosen, replaced
from .tape import Tape

Found = TypeVar("Found", np.ndarray, tuple[np.ndarray, np.ndarray])
Shape = tuple[int, ...]
Leaves = Sequence[jax.Array]

_march = Primitive("lgvi_march")
_march.multiple_results = True


@dataclass(frozen=True, repr=False)
class _Job:
    tape: Tape
    is_strict: bool  # whether the native engine was asked for by name
    kind: Kind = "values"
    varied: Varied = ()
    rank: int = 0

    def __repr__(self) -> str:
        return f"{self.kind} of {self.tape.journey.steps} steps"

    @property
    def point(self) -> list[Shape]:
        return self.tape.chain.links.points.shapes

    @property
    def states(self) -> list[Shape]:
        return [self.tape.journey.shape + x for x in self.tape.chain.links.states.shapes]

    @property
    def results(self) -> list[Shape]:
        if self.kind == "cotangents":
            return [shape for shape, is_it in zip(self.point, self.varied, strict=True) if is_it]
        return self.states + [self.tape.marks_shape] * (self.kind == "values")

    @property
    def fixed(self) -> int:
        """How many operands it is not linear in."""
        return len(self.point) + (self.kind != "values")

    def is_native(self) -> bool:
        if isinstance(lack := self.tape.chain.code(self.kind, self.varied), str) and self.is_strict:
            raise InputError(
                f"The native engine does not support {lack}, which the derivative needs. Write the "
                "model without it, or use engine='jax'."
            )
        return not isinstance(lack, str)


def native_march(tape: Tape, point: Point, is_strict: bool) -> State:
    *states, _ = _march.bind(*jax.tree.leaves(point), job=_Job(tape, is_strict))
    return jax.tree.unflatten(jax.tree.structure(point.state), states)


def _natively(job: _Job, *operands: Array) -> list[np.ndarray]:
    (tape, links), count = (job.tape, job.tape.chain.links), len(job.point)
    arrays = [np.asarray(x, float) for x in operands]
    own, batch = (x.shape[: job.rank] for x in (arrays[0], arrays[-1]))
    points, members = _joined(arrays[:count], job.rank), math.prod(batch)
    saved = (members, math.prod(tape.journey.shape), links.states.size)

    def as_states(flat: np.ndarray) -> list[np.ndarray]:
        whole = flat.reshape(*batch, *tape.journey.shape, links.states.size)
        return jax.tree.leaves(links.states.unflatten(whole))

    @cache
    def spare() -> Tape | None:
        chain = tape.chain.with_pivots(job.kind, job.varied)
        return Tape(chain, tape.journey) if chain else None

    def tried(method: Callable[..., Found], *args: object) -> Found:
        """As in a run, what fails in the fixed order of pivots gets another chance."""
        found = method(tape, *args)
        is_sound = np.isfinite(found[0] if isinstance(found, tuple) else found).all()
        return found if is_sound or not (other := spare()) else method(other, *args)

    if job.kind == "values":
        states, marks = np.empty(saved), np.empty((members, *tape.marks_shape))
        for i, x in enumerate(points):
            states[i], marks[i] = tried(Tape.values, x)
        return [*as_states(states), marks.reshape(batch + tape.marks_shape)]

    # The directions that share a point share its records.
    owners = np.broadcast_to(np.arange(len(points)).reshape(own), batch).ravel()
    groups = np.argsort(owners, kind="stable").reshape(len(points), members // max(len(points), 1))
    if job.kind == "tangents":
        changes, states = _joined(arrays[job.fixed :], job.rank), np.empty(saved)
        for x, group in zip(points, groups, strict=True):
            states[group] = tried(Tape.tangents, job.varied, x, changes[group])
        return as_states(states)
    weights = _joined(arrays[job.fixed :], job.rank + len(tape.journey.shape)).reshape(saved)
    ends = np.cumsum([math.prod(shape) for shape in job.results])
    marks = arrays[count].reshape(len(points), *tape.marks_shape)
    sums = np.empty((members, ends[-1]))
    for x, own_marks, group in zip(points, marks, groups, strict=True):
        sums[group] = tried(Tape.cotangents, job.varied, x, own_marks, weights[group], ends[-1])
    parts = np.split(sums, ends[:-1], axis=1)
    return [part.reshape(batch + shape) for part, shape in zip(parts, job.results, strict=True)]


def _joined(arrays: Sequence[np.ndarray], rank: int) -> np.ndarray:
    """A flat row for each entry of the leading axes."""
    rows = math.prod(arrays[0].shape[:rank])
    return np.concatenate([x.reshape(rows, math.prod(x.shape[rank:])) for x in arrays], axis=1)


def _with_xla(job: _Job, *operands: jax.Array) -> Leaves:
    """Tangents or cotangents, from the point alone."""
    chain, count = job.tape.chain, len(job.point)
    chain.require_current()

    def single(leaves: Leaves, vector: Leaves) -> Leaves:
        point = jax.tree.unflatten(jax.tree.structure(chain.links.example), leaves)

        def flow(y: list[jax.Array]) -> Leaves:
            state, step, system = replaced(point, job.varied, y)
            return jax.tree.leaves(by_xla(system, state, step, job.tape.journey))

        if job.kind == "tangents":
            return jax.jvp(flow, (chosen(point, job.varied),), (list(vector),))[1]
        return jax.vjp(flow, chosen(point, job.varied))[1](list(vector))[0]

    function: Callable[[Leaves, Leaves], Leaves] = single
    for _ in range(job.rank):
        function = jax.vmap(function)
    batch = jnp.shape(operands[-1])[: job.rank]
    leaves = [
        jnp.broadcast_to(x, batch + s) for x, s in zip(operands[:count], job.point, strict=True)
    ]
    return function(leaves, operands[job.fixed :])


@_march.def_impl
def _evaluated(*operands: jax.Array, job: _Job) -> Leaves:
    if job.is_native():
        return jax.device_put(_natively(job, *operands))
    return _with_xla(job, *operands)


@_march.def_abstract_eval
def _shapes(*operands: ShapedArray, job: _Job) -> list[ShapedArray]:
    batch = operands[-1].shape[: job.rank]
    return [ShapedArray(batch + shape, np.dtype(float)) for shape in job.results]


def _lowered(
    context: mlir.LoweringRuleContext, *operands: mlir.ir.Value, job: _Job
) -> Sequence[object]:
    """`pure_callback` would make JAX arrays of all the operands, at 0.2 ms a call."""
    if not job.is_native():
        return mlir.lower_fun(partial(_with_xla, job))(context, *operands)
    avals = context.avals_in, context.avals_out
    return mlir.emit_python_callback(
        context,
        partial(_natively, job),
        None,
        list(operands),
        *avals,  # type: ignore[arg-type]
        has_side_effect=False,
        returns_token=False,
    )[0]


def _batched(
    operands: Leaves, axes: Sequence[int | None], *, job: _Job
) -> tuple[Leaves, list[int]]:
    size = next(x.shape[a] for x, a in zip(operands, axes, strict=True) if a is not None)
    shared = job.fixed if all(axis is None for axis in axes[: job.fixed]) else 0
    moved = [
        batching.bdim_at_front(x, axis, 1 if i < shared else size)
        for i, (x, axis) in enumerate(zip(operands, axes, strict=True))
    ]
    results = _march.bind(*moved, job=replace(job, rank=job.rank + 1))
    return results, [0] * len(results)


def _pushed(
    operands: Leaves, tangents: Leaves, *, job: _Job
) -> tuple[Leaves, Sequence[jax.Array | ad.Zero]]:
    results, count = _march.bind(*operands, job=job), len(job.point)
    moves = [not isinstance(x, ad.Zero) for x in tangents]
    if job.kind == "values":
        # q and p always vary, so that one program serves whichever of them a caller changes.
        varied = (moves[0], *[True] * (len(job.states) - 1), *moves[len(job.states) :])
        dy = [ad.instantiate_zeros(x) for x, is_it in zip(tangents, varied, strict=True) if is_it]
        linear, marks = replace(job, kind="tangents", varied=varied), results[-1]
        changes = _march.bind(*operands, marks, *dy, job=linear)
        return results, [*changes, ad.Zero(jax.typeof(marks))]
    if not any(moves[:count]):
        vector = map(ad.instantiate_zeros, tangents[job.fixed :])
        return results, _march.bind(*operands[: job.fixed], *vector, job=job)
    moves[count] = False  # the marks follow from the point

    def of_moving(*y: jax.Array) -> Leaves:
        return _with_xla(job, *replaced(operands, tuple(moves), list(y)))

    along = [x for x, is_it in zip(tangents, moves, strict=True) if is_it]
    return results, jax.jvp(of_moving, chosen(operands, tuple(moves)), along)[1]


def _transposed(weights: Leaves, *operands: jax.Array, job: _Job) -> list[jax.Array | None]:
    other = replace(job, kind="cotangents" if job.kind == "tangents" else "tangents")
    results = _march.bind(*operands[: job.fixed], *map(ad.instantiate_zeros, weights), job=other)
    pairs = zip(operands[job.fixed :], results, strict=True)
    return [*[None] * job.fixed, *(x if ad.is_undefined_primal(own) else None for own, x in pairs)]


mlir.register_lowering(_march, _lowered)  # type: ignore[arg-type]
batching.primitive_batchers[_march] = _batched
ad.primitive_jvps[_march] = _pushed
ad.primitive_transposes[_march] = _transposed
