"""Property tests for models, rules and groups.

The measures need nothing beyond lgvi. The strategies and the two base classes need hypothesis.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ._balances import energy_imbalance, momentum_imbalance
from ._laws import group_law_errors
from ._measures import (
    momentum_change,
    observed_order,
    reversibility_error,
    symmetry_defect,
    symplectic_defect,
)

if TYPE_CHECKING:
    from ._properties import GroupProperties, ModelProperties
    from ._strategies import elements, states, velocities

__all__ = [
    "GroupProperties",
    "ModelProperties",
    "elements",
    "energy_imbalance",
    "group_law_errors",
    "momentum_change",
    "momentum_imbalance",
    "observed_order",
    "reversibility_error",
    "states",
    "symmetry_defect",
    "symplectic_defect",
    "velocities",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        importlib.import_module("hypothesis")
    except ImportError:
        raise ImportError(f"lgvi.testing.{name} needs hypothesis: pip install hypothesis") from None
    module = "._properties" if name.endswith("Properties") else "._strategies"
    return getattr(importlib.import_module(module, __name__), name)
