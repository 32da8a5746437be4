"""Reads the equations that hold jaxprs, in each version of JAX."""

import functools

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

UNEXPANDED = "call_hi_primitive"
CALLS = (
    *("jit", "pjit", "call", "closed_call", "core_call", "eval_jaxpr", "remat2", "checkpoint"),
    *("custom_jvp_call", "custom_vjp_call", UNEXPANDED),
)


def inner_jaxpr(equation: JaxprEqn) -> Jaxpr | ClosedJaxpr:
    """What one of the `CALLS` computes."""
    params = equation.params
    if equation.primitive.name == UNEXPANDED:
        return _expanded(equation)
    return params["jaxpr" if "jaxpr" in params else "call_jaxpr"]


@functools.lru_cache(maxsize=1024)
def _expanded(equation: JaxprEqn) -> ClosedJaxpr:
    """JAX 0.12 keeps some functions, such as searchsorted, whole until they are lowered."""
    shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]  # type: ignore[attr-defined]
    expand = functools.partial(equation.primitive.to_lojax, **equation.params)
    return jax.make_jaxpr(expand)(*shapes)


def shape_of(variable: Var | Literal) -> tuple[int, ...]:
    return getattr(variable.aval, "shape", ())


def solve_operands(equation: JaxprEqn) -> list[int]:
    """Which operands of a `custom_linear_solve` go to the jaxpr that solves."""
    counts = equation.params["const_lengths"]
    first = counts.matvec + counts.vecmat
    return [*range(first, first + counts.solve), *range(sum(counts), len(equation.invars))]


def scan_counts(equation: JaxprEqn) -> tuple[int, int]:
    """How many operands are constants, and how many are carried."""
    params = equation.params
    if "num_carry" in params:
        return params["num_consts"], params["num_carry"]
    constants, carry, _ = params["ft_in"].unpack()  # JAX 0.11 and later
    return len(constants), len(carry)


def holds_while(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "while" or any(
        holds_while(inner) for jaxpr in jaxprs_in_params(equation.params) for inner in jaxpr.eqns
    )


def is_unrolled(scan: JaxprEqn, if_possible: bool) -> bool:
    """That lets it be differentiated, unless a loop inside rules that out."""
    can_loop = scan.params["length"] and scan_counts(scan)[1] == len(scan.outvars)
    return not can_loop or (if_possible and not holds_while(scan))
