"""Property tests for models, rules and groups.

The measures need nothing beyond lgvi. The strategies and the two base classes need hypothesis.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ._balances import energy_imbalance, momentum_imbalance
from ._group_laws import group_law_errors
from ._measures import (
    momentum_change,
    observed_order,
    reversibility_error,
    symmetry_defect,
    symplectic_defect,
)

if TYPE_CHECKING:
    from ._hypothesis import GroupProperties, ModelProperties, elements, states, velocities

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
    """Import a name that needs hypothesis when it is first used."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        importlib.import_module("hypothesis")
    except ImportError:
        raise ImportError(f"lgvi.testing.{name} needs hypothesis: pip install hypothesis") from None
    return getattr(importlib.import_module("._hypothesis", __name__), name)
