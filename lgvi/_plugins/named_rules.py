"""The built-in plugin that names the rules, for scenarios and the command line."""

from .._rules import (
    Composition,
    DiscreteLagrangian,
    Galerkin,
    GaussLegendre,
    GaussLobatto,
    Midpoint,
    Trapezoidal,
    Verlet,
)
from .registry import hookimpl


@hookimpl
def lgvi_register_rules() -> dict[str, DiscreteLagrangian]:
    """Register the built-in rules. The number in a name is the order of accuracy."""
    degrees = range(1, 7)
    return {
        "verlet": Verlet(),
        "midpoint": Midpoint(),
        "trapezoidal": Trapezoidal(),
        **{f"verlet-{order}": Composition(Verlet(), order) for order in (4, 6, 8)},
        **{f"gauss-{2 * s}": Galerkin(s, GaussLegendre(s)) for s in degrees},
        **{f"lobatto-{2 * s}": Galerkin(s, GaussLobatto(s + 1)) for s in degrees},
    }
