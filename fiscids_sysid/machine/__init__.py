"""Machine code from CasADi functions and the loops around them, through LLVM. It needs no system compiler."""

from fiscids_sysid.machine.code import Code, Memory, Value, Vectors
from fiscids_sysid.machine.compiler import Kernel, compiled, lanes, lock
from fiscids_sysid.machine.formulas import inlined, mapped

__all__ = ["Code", "Kernel", "Memory", "Value", "Vectors", "compiled", "inlined", "lanes", "lock", "mapped"]
