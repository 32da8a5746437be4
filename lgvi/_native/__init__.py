"""A small compiler from JAX functions to machine code. It knows no mechanics.

    jaxpr --interpreter--> scalar graph --schedule--> nested blocks --codegen--> LLVM --machine

Arrays exist only while the graph is built, so slices, pads and transposes cost nothing, and
structural zeros vanish. `graph` says where the results may differ from XLA's.
"""

from .graph import UnsupportedError
from .interpreter import keep_nans
from .program import compile_function, compile_loop
from .sparse import linearize

__all__ = ["UnsupportedError", "compile_function", "compile_loop", "keep_nans", "linearize"]
