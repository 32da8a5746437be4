"""Turns LLVM IR into a function that Python can call."""

import ctypes
import threading

import numpy as np

from .codegen import Source

# Past this many operations, LLVM's optimising back end would take more than about ten seconds.
_OPTIMISED_UP_TO = 200_000
_LLVM = threading.Lock()  # its context is shared


class MachineCode:
    """The code lives as long as this object. Calls release the GIL, and may overlap."""

    def __init__(self, source: Source) -> None:
        import llvmlite.binding as llvm

        self._slots = source.slots
        with _LLVM:
            llvm.initialize_native_target()
            llvm.initialize_native_asmprinter()
            try:
                features = llvm.get_host_cpu_features().flatten()
            except RuntimeError:  # LLVM cannot list them on every system
                features = ""
            machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
                cpu=llvm.get_host_cpu_name(),
                features=features,
                opt=1 if source.operations <= _OPTIMISED_UP_TO else 0,
                jit=True,
            )
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(source.text), machine)
            self._engine.finalize_object()
        signature = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)
        self._run = signature(self._engine.get_function_address("run"))

    def __call__(self, inputs: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """Give the slots after the inputs, which begin with the outputs."""
        work = np.empty(self._slots)
        work[: len(inputs)] = inputs
        self._run(work.ctypes.data, None if rows is None else rows.ctypes.data)
        return work[len(inputs) :]
