"""A function's values, Jacobians and weighted Hessians at many points, on either engine."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from .. import _compiler, _trees
from .._backend import EngineDispatcher
from .._tracing.memoization import tracing_user_code
from .._trees import Layout, Tree
from .._waiting import long_task, run_interruptibly

_COMPILING = "compiling the second derivatives of the step"
# (engine, fields, place, w) → a vector. The fields are the same at every point.
Function = Callable[[str, Tree, Tree, jax.Array], jax.Array]
# (points, directions) → a row for each pair
Evaluate = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Expansion:
    """To second order in w, one direction at a time. What the directions share is done once."""

    def __init__(
        self, function: Function, fields: Tree, place: Tree, size: int, engine: str
    ) -> None:
        self._function, self._size = function, size
        self._fields, self._fixed = _trees.flatten_concrete(fields), Layout((fields, place))
        self.width = 0  # of its values
        self._evaluate, _ = EngineDispatcher(self._build, maxsize=0)(engine)

    def values(self, places: np.ndarray, w: np.ndarray) -> np.ndarray:
        return self._along(np.zeros((1, self._size)), places, w, None)[:, 0, : self.width]

    def jacobians(self, places: np.ndarray, w: np.ndarray) -> np.ndarray:
        """By point, value and variable."""
        return self._along(np.eye(self._size), places, w, None)[..., self.width : 2 * self.width].mT

    def hessians(self, places: np.ndarray, w: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Of the sum of its values with these weights."""
        return self._along(np.eye(self._size), places, w, weights)[..., 2 * self.width :]

    def _along(
        self, directions: np.ndarray, places: np.ndarray, w: np.ndarray, weights: np.ndarray | None
    ) -> np.ndarray:
        weights = np.zeros((len(w), self.width)) if weights is None else weights
        points = np.hstack([np.tile(self._fields, (len(w), 1)), places, w, weights])
        return self._evaluate(points, directions)

    def _traced(self, engine: str) -> tuple[Callable[[jax.Array, jax.Array], jax.Array], int]:
        """(point, direction) → the values, their change, and the gradient's; and a point's size."""
        split = [self._fixed.size, self._fixed.size + self._size]

        def plain(fixed: jax.Array, w: jax.Array) -> jax.Array:
            fields, place = self._fixed.unflatten(fixed)
            return self._function(engine, fields, place, w)

        trace = jax.make_jaxpr(plain)(np.zeros(self._fixed.size), np.zeros(self._size))
        self.width, function = trace.out_avals[0].size, jaxpr_as_fun(trace)

        def along(point: jax.Array, direction: jax.Array) -> jax.Array:
            fixed, w, weights = jnp.split(point, split)

            def with_gradient(w: jax.Array) -> tuple[jax.Array, jax.Array]:
                values, pull = jax.vjp(lambda w: function(fixed, w)[0], w)
                return values, pull(weights)[0]

            (values, _), changes = jax.jvp(with_gradient, (w,), (direction,))
            return _trees.flatten((values, changes))

        return along, split[1] + self.width

    def _build(self, engine: str) -> Evaluate:
        return self._native() if engine == "native" else self._with_xla()

    def _native(self) -> Evaluate:
        with long_task("deriving the second derivatives of the step"), tracing_user_code():
            along, size = self._traced("native")
            trace = jax.make_jaxpr(
                lambda point, carry, direction: (carry, along(point, direction))
            )(np.zeros(size), np.zeros(1), np.zeros(self._size))
        scan = run_interruptibly(_COMPILING, partial(_compiler.CompiledScan, trace))

        def evaluate(points: np.ndarray, directions: np.ndarray) -> np.ndarray:
            shape = len(points), len(directions)
            tables = scan.table(shape[0] * shape[1]).reshape(*shape, -1)
            tables[..., : scan.input_width], carry = directions, np.zeros(1)
            for point, table in zip(points, tables, strict=True):
                scan(point, carry, table)
            return tables[..., scan.input_width :]

        return evaluate

    def _with_xla(self) -> Evaluate:
        with long_task("deriving the second derivatives of the step"), tracing_user_code():
            along, size = self._traced("jax")
            every = jax.jit(jax.vmap(along, (None, 0)))
            lowered = every.lower(np.zeros(size), np.eye(self._size))
        run, basis = run_interruptibly(_COMPILING, lowered.compile), np.eye(self._size)

        def evaluate(points: np.ndarray, directions: np.ndarray) -> np.ndarray:
            """The directions are the whole basis, or one that does not matter."""
            return np.array([run(x, basis) for x in points])[:, : len(directions)]

        return evaluate
