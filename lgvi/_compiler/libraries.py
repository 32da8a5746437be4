"""Resolves the external functions that machine code calls, each in one named library.

A process may hold several C runtimes, as is usual on Windows, and a global symbol search could find
any of them.
"""

import contextlib
import ctypes
import functools
import sys
from collections.abc import Callable

from .limits import UnsupportedError

LIBM = {
    **dict.fromkeys(("sin", "cos", "tan", "asin", "acos", "atan", "erf", "erfc", "cbrt"), 1),
    **dict.fromkeys(("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"), 1),
    **dict.fromkeys(("exp", "exp2", "expm1", "log", "log2", "log1p"), 1),
    **dict.fromkeys(("atan2", "pow", "fmod"), 2),
}  # each name with its number of arguments
_LAPACK = SYEVD, GETRF, GETRI = "lgvi_dsyevd", "lgvi_dgetrf", "lgvi_dgetri"
# LLVM calls these of its own accord, where the processor has no instruction for the job.
_LIBCALLS = ("floor", "ceil", "trunc", "rint", "sqrt", "fma", "sincos", "memcpy", "memset")
_STACK_PROBE = "__chkstk"  # on Windows, a function calls it before it takes over a page of stack
_RUNTIMES = {"win32": "ucrtbase", "darwin": "/usr/lib/libSystem.B.dylib"}


@functools.cache
def _runtime(platform: str) -> ctypes.CDLL:
    if platform in _RUNTIMES:
        return ctypes.CDLL(_RUNTIMES[platform])
    with contextlib.suppress(OSError):
        return ctypes.CDLL("libm.so.6")
    return ctypes.CDLL(None)  # without glibc, the C library that Python itself is linked to


def resolve_symbols(code: bytes) -> dict[str, int]:
    """Return the address of each external function that the object code names."""
    runtime, found = _runtime(sys.platform), {}
    for name in (*LIBM, *_LIBCALLS):
        if name.encode() in code and hasattr(runtime, name):
            found[name] = _address(runtime, name)
    if (
        sys.platform == "win32" and _STACK_PROBE.encode() in code
    ):  # the C runtime does not export it
        found[_STACK_PROBE] = _address(ctypes.CDLL("ntdll"), _STACK_PROBE)
    return found | {x: _lapack_address(x) for x in _LAPACK if x.encode() in code}


def _address(library: ctypes.CDLL, name: str) -> int:
    return ctypes.cast(getattr(library, name), ctypes.c_void_p).value or 0


@functools.cache
def libm_function(name: str) -> Callable[..., float]:
    """Return the C function that the code would call, so that constants fold to the same bits."""
    signature = ctypes.PYFUNCTYPE(*[ctypes.c_double] * (1 + LIBM[name]))
    return signature(resolve_symbols(name.encode())[name])


def _lapack_address(name: str) -> int:
    """Return the address of a routine in SciPy's LAPACK."""
    from scipy.linalg import cython_lapack

    capsule = getattr(cython_lapack, "__pyx_capi__", {}).get(name.removeprefix("lgvi_"))
    if capsule is None or sys.byteorder != "little":  # the code's integers suit no other order
        raise UnsupportedError("this build of SciPy's LAPACK")
    api = ctypes.pythonapi
    label = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return pointer(("PyCapsule_GetPointer", api))(capsule, label(capsule))
