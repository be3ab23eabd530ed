"""Machine code from CasADi functions and the loops around them, through LLVM. It needs no system compiler."""

from fiscids_sysid.machine.code import Code, Memory, Value
from fiscids_sysid.machine.compiler import Kernel, compiled, lanes
from fiscids_sysid.machine.formulas import inlined

__all__ = ["Code", "Kernel", "Memory", "Value", "compiled", "inlined", "lanes"]
