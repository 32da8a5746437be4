"""A small compiler from JAX functions to machine code. It knows no mechanics.

    jaxpr --frontend--> scalar graph --algebra--> with its solves --backend--> machine code

Arrays exist only while the graph is built, so slices, pads and transposes cost nothing, and
structural zeros vanish. `graph` says where the results may differ from XLA's.
"""

from .backend.machine import processor
from .frontend.interpreter import keep_nans
from .frontend.primitives.sparse import SparseAlgebra
from .graph import UnsupportedError
from .pattern import sparsity
from .program import Call, CompiledLoop, Outcome, compile_function

__all__ = [
    "Call",
    "CompiledLoop",
    "Outcome",
    "SparseAlgebra",
    "UnsupportedError",
    "compile_function",
    "keep_nans",
    "processor",
    "sparsity",
]
