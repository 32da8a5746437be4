"""Compiles a function with its first and second derivatives, for use at many points.

One program serves for all three. For a function f(w), weights λ and a direction d, it computes

    f,    (∂f/∂w)·d,    ∇²(λ·f)·d

by forward-over-reverse automatic differentiation. A Jacobian or a Hessian takes one direction for
each variable, and the work that the directions share is done once.
"""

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
from ..typing import Scalar

_DERIVING = "deriving the second derivatives of the step"
_COMPILING = "compiling the second derivatives of the step"
Function = Callable[[str, Tree, Tree, jax.Array], jax.Array]
Evaluator = Callable[[np.ndarray, np.ndarray], np.ndarray]  # a row for each point and direction


class StageFunction:
    """A compiled vector function of w, which is evaluated and differentiated at a batch of points.

    Each method takes the parameters and the variables w of the points, as one flat row for each.

    Args:
        function: It is called as `function(engine, shared, parameters, w)`.
        shared: The data that are the same at every point.
        example: One point's parameters, which are not differentiated.
        size: The length of w.
        engine: "auto", "native" or "jax".
    """

    def __init__(
        self, function: Function, shared: Tree, example: Tree, size: int, engine: str
    ) -> None:
        self._function, self._basis = function, np.eye(size)
        self._shared, self._fixed = _trees.flatten_concrete(shared), Layout((shared, example))
        self._width = 0  # how many values the function has, which tracing shows
        self._evaluator, _ = EngineDispatcher(self._compile, maxsize=0)(engine)

    def values(self, parameters: np.ndarray, w: np.ndarray) -> np.ndarray:
        return self._evaluate(0 * self._basis[:1], parameters, w)[:, 0, : self._width]

    def jacobians(self, parameters: np.ndarray, w: np.ndarray) -> np.ndarray:
        """Return ∂f/∂w, indexed by point, value and variable."""
        return self._evaluate(self._basis, parameters, w)[..., self._width : 2 * self._width].mT

    def hessians(self, parameters: np.ndarray, w: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the Hessian of the weighted sum of the values, at each point."""
        return self._evaluate(self._basis, parameters, w, weights)[..., 2 * self._width :]

    def _evaluate(
        self, directions: np.ndarray, parameters: np.ndarray, w: np.ndarray, weights: Scalar = 0.0
    ) -> np.ndarray:
        weights = np.broadcast_to(weights, (len(w), self._width))
        points = np.hstack([np.tile(self._shared, (len(w), 1)), parameters, w, weights])
        return self._evaluator(points, directions)

    def _trace(self, engine: str) -> tuple[Callable[[jax.Array, jax.Array], jax.Array], np.ndarray]:
        """Return the program, as a function of a point and a direction, and an example point."""
        boundaries = [self._fixed.size, self._fixed.size + len(self._basis)]

        def on_vectors(fixed: jax.Array, w: jax.Array) -> jax.Array:
            shared, parameters = self._fixed.unflatten(fixed)
            return self._function(engine, shared, parameters, w)

        trace = jax.make_jaxpr(on_vectors)(np.zeros(self._fixed.size), self._basis[0])
        self._width, function = trace.out_avals[0].size, jaxpr_as_fun(trace)

        def program(point: jax.Array, direction: jax.Array) -> jax.Array:
            fixed, w, weights = jnp.split(point, boundaries)

            def with_gradient(w: jax.Array) -> tuple[jax.Array, jax.Array]:
                values, pullback = jax.vjp(lambda w: function(fixed, w)[0], w)
                return values, pullback(weights)[0]

            (values, _), tangents = jax.jvp(with_gradient, (w,), (direction,))
            return _trees.flatten((values, tangents))

        return program, np.zeros(boundaries[1] + self._width)

    def _compile(self, engine: str) -> Evaluator:
        return self._compile_native() if engine == "native" else self._compile_xla()

    def _compile_native(self) -> Evaluator:
        """Compile a scan over the directions, out of which the compiler hoists the shared work."""
        carry = np.zeros(1)  # a scan must have one, but it is only passed through
        with long_task(_DERIVING), tracing_user_code():
            program, example = self._trace("native")
            body = jax.make_jaxpr(lambda x, carry, direction: (carry, program(x, direction)))
            trace = body(example, carry, self._basis[0])
        scan = run_interruptibly(_COMPILING, partial(_compiler.CompiledScan, trace))

        def evaluate(points: np.ndarray, directions: np.ndarray) -> np.ndarray:
            shape = len(points), len(directions)
            tables = scan.table(shape[0] * shape[1]).reshape(*shape, -1)
            tables[..., : scan.input_width] = directions
            for point, table in zip(points, tables, strict=True):
                scan(point, carry, table)
            return tables[..., scan.input_width :]

        return evaluate

    def _compile_xla(self) -> Evaluator:
        """Compile for the whole basis. The only other direction asked for does not matter."""
        with long_task(_DERIVING), tracing_user_code():
            program, example = self._trace("jax")
            lowered = jax.jit(jax.vmap(program, (None, 0))).lower(example, self._basis)
        run = run_interruptibly(_COMPILING, lowered.compile)

        def evaluate(points: np.ndarray, directions: np.ndarray) -> np.ndarray:
            return np.array([run(x, self._basis) for x in points])[:, : len(directions)]

        return evaluate
