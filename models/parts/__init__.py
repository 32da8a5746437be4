"""Bodies, strings, reels and gravity, to assemble into models. Each gives its own energies."""

from .assembly import Assembly
from .base import Part
from .cords import Cord, Reel
from .gravity import CentralGravity, Gravity, UniformGravity
from .holders import Anchor, Body, Holder, LooseEnd
from .string import ElasticString

__all__ = [
    "Anchor",
    "Assembly",
    "Body",
    "CentralGravity",
    "Cord",
    "ElasticString",
    "Gravity",
    "Holder",
    "LooseEnd",
    "Part",
    "Reel",
    "UniformGravity",
]
