"""Machine code from CasADi functions and the loops around them, through LLVM. It needs no system compiler."""

from fiscids_sysid.machine.code import Code, Memory, Value, Vectors
from fiscids_sysid.machine.compiler import Kernel, aligned, compiled, lanes, lock, once
from fiscids_sysid.machine.formulas import inlined, mapped
from fiscids_sysid.machine.tape import taped
from fiscids_sysid.machine.threads import shared_out

__all__ = [
    "Code",
    "Kernel",
    "Memory",
    "Value",
    "Vectors",
    "aligned",
    "compiled",
    "inlined",
    "lanes",
    "lock",
    "mapped",
    "once",
    "shared_out",
    "taped",
]
