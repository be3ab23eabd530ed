"""Call SciPy's BLAS from inside a kernel, so that rows go into JᵀJ while they are still in the cache."""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import cython_blas

from fiscids_sysid.machine.code import INTEGER, Code, Memory, Value


@cache
def gram_routine() -> int:
    """Return the address of dsyrk. It differs between processes, so a kernel takes it as an argument."""
    capsule, text = cython_blas.__pyx_capi__["dsyrk"], ctypes.c_char_p
    name = ctypes.PYFUNCTYPE(text, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, text)(("PyCapsule_GetPointer", ctypes.pythonapi))
    return int(pointer(capsule, name(capsule)))


def add_gram(code: Code, routine: Value, total: Memory, size: Any, rows: Memory, count: Any, stride: Any) -> None:
    """Add AᵀA to the lower triangle of the square `total`. A has `count` rows of `size` entries, `stride` apart."""

    def by_address(number: Any) -> Memory:
        # BLAS reads a character or a 32-bit integer there, which on a little-endian machine are the first bytes.
        (value,) = code.alike(number)
        place = Memory(code, code.stack(INTEGER), value.kind)
        place[0] = value
        return place

    arguments = (ord("U"), ord("N"), size, count, 1.0, rows, stride, 1.0, total, size)
    code.call(routine, *(each if isinstance(each, Memory) else by_address(each) for each in arguments))


def symmetric(lower: np.ndarray) -> np.ndarray:
    """Return the whole of a matrix whose upper triangle is still zero."""
    whole = lower + lower.T
    np.fill_diagonal(whole, lower.diagonal())
    return whole
