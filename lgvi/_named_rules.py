"""The plugin that names the built-in rules, for scenarios and the command line."""

from ._plugins import hookimpl
from ._rules import DiscreteLagrangian, Midpoint, Trapezoidal, Verlet


@hookimpl
def lgvi_register_rules() -> dict[str, DiscreteLagrangian]:
    return {"verlet": Verlet(), "midpoint": Midpoint(), "trapezoidal": Trapezoidal()}
