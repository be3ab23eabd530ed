"""Compile a kernel for this CPU, and call it on NumPy's memory with the interpreter's lock released."""

import ctypes
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from fiscids_sysid.machine.code import INTEGER, REAL, Code, Memory, Value

# Neither LLVM's context nor CasADi's reference counts are thread-safe.
lock = threading.RLock()
_C_TYPES: dict[str, Any] = {"i": ctypes.c_int64, "d": ctypes.c_double, "*": ctypes.c_void_p, "#": ctypes.c_void_p}


@cache
def _features() -> str:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return str(llvm.get_host_cpu_features().flatten())


def lanes() -> int:
    """Return how many reals the CPU's widest vector holds."""
    features = _features().split(",")
    return 8 if "+avx512f" in features else 4 if "+avx" in features else 2


def _address(array: np.ndarray | None) -> int | None:
    """The buffer protocol is several times quicker than `array.ctypes`, where it can be used."""
    if array is None:
        return None
    assert array.flags.c_contiguous and array.itemsize == 8
    if array.flags.writeable and array.size:
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    return int(array.ctypes.data)


class Kernel:
    """A compiled function. It checks no bound, and returns its results in the arrays that it is given."""

    def __init__(self, source: str, signature: str) -> None:
        features = _features()
        target = llvm.Target.from_triple(llvm.get_process_triple())
        machine = target.create_target_machine(llvm.get_host_cpu_name(), features, opt=2, jit=True)
        module = llvm.parse_assembly(source)
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_loop_rotate_pass()
        passes.add_simplify_cfg_pass()
        passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
        self._engine = llvm.create_mcjit_compiler(module, machine)
        self._engine.finalize_object()
        prototype = ctypes.CFUNCTYPE(None, *(_C_TYPES[kind] for kind in signature))
        self._function = prototype(self._engine.get_function_address("kernel"))
        self._arrays = [kind in "*#" for kind in signature]

    def __call__(self, *arguments: Any) -> None:
        pairs = zip(arguments, self._arrays, strict=True)
        self._function(*[_address(argument) if array else argument for argument, array in pairs])


def compiled(write: Callable[..., None], signature: str) -> Kernel:
    """Return the kernel that `write(code, *parameters)` records.

    `signature` has a character a parameter: i an integer, d a real, * an array of reals, # one of 64-bit integers.
    """
    code, parameters, declared = Code(), list[Value | Memory](), []
    for k, letter in enumerate(signature):
        kind = INTEGER if letter in "i#" else REAL
        parameters.append((Memory if letter in "*#" else Value)(code, f"%p{k}", kind))
        declared.append(f"{'ptr' if letter in '*#' else kind} %p{k}")
    with lock:
        write(code, *parameters)
        return Kernel(code.module(declared), signature)
