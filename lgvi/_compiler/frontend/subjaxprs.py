"""Inspects the equations that hold jaxprs, across the supported versions of JAX."""

import functools

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

AnyJaxpr = Jaxpr | ClosedJaxpr
UNEXPANDED = "call_hi_primitive"
CALLS = (
    *("jit", "pjit", "call", "closed_call", "core_call", "eval_jaxpr", "remat2", "checkpoint"),
    *("custom_jvp_call", "custom_vjp_call", UNEXPANDED),
)


def open_jaxpr(closed: AnyJaxpr) -> Jaxpr:
    """Return the jaxpr that has the variables. From JAX 0.12, a closed one is that itself."""
    return closed if isinstance(closed, Jaxpr) else closed.jaxpr


def replace_parts(closed: ClosedJaxpr, **parts: object) -> ClosedJaxpr:
    """Return a copy with other equations or results, and the same constants."""
    changed = open_jaxpr(closed).replace(**parts)
    return changed if isinstance(closed, Jaxpr) else ClosedJaxpr(changed, closed.consts)


def inner_jaxpr(eqn: JaxprEqn) -> AnyJaxpr:
    """Return the jaxpr that one of the `CALLS` computes."""
    params = eqn.params
    if eqn.primitive.name == UNEXPANDED:
        return _expand(eqn)
    return params["jaxpr" if "jaxpr" in params else "call_jaxpr"]


@functools.lru_cache(maxsize=1024)
def _expand(eqn: JaxprEqn) -> ClosedJaxpr:
    """Trace a function, such as searchsorted, that JAX 0.12 keeps whole until lowering."""
    shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in eqn.invars]  # type: ignore[attr-defined]
    expand = functools.partial(eqn.primitive.to_lojax, **eqn.params)
    return jax.make_jaxpr(expand)(*shapes)


def shape_of(variable: Var | Literal) -> tuple[int, ...]:
    return getattr(variable.aval, "shape", ())


def solve_operands(eqn: JaxprEqn) -> list[int]:
    """Return the positions of the operands that a `custom_linear_solve` passes to its solver."""
    counts = eqn.params["const_lengths"]
    first = counts.matvec + counts.vecmat
    return [*range(first, first + counts.solve), *range(sum(counts), len(eqn.invars))]


def scan_counts(eqn: JaxprEqn) -> tuple[int, int]:
    """Return how many operands of a scan are constants, and how many are carried."""
    params = eqn.params
    if "num_carry" in params:
        return params["num_consts"], params["num_carry"]
    constants, carry, _ = params["ft_in"].unpack()  # JAX 0.11 and later
    return len(constants), len(carry)


def contains_while(eqn: JaxprEqn) -> bool:
    nested = (inner for jaxpr in jaxprs_in_params(eqn.params) for inner in jaxpr.eqns)
    return eqn.primitive.name == "while" or any(map(contains_while, nested))


def should_unroll(scan: JaxprEqn, if_possible: bool) -> bool:
    """Return whether to unroll a scan.

    One that is empty or stacks outputs cannot be a loop. Another is unrolled `if_possible`, so that
    it can be differentiated, unless a while loop inside rules that out.
    """
    can_loop = scan.params["length"] and scan_counts(scan)[1] == len(scan.outvars)
    return not can_loop or (if_possible and not contains_while(scan))
