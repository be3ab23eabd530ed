"""Run a CasADi function on many samples at once, with nothing compiled for it.

One kernel reads any function's instructions, and applies each to all the samples, a vector at a time. That is several
times quicker than CasADi's own interpreter, which reads them again for every sample.
"""

from functools import cache
from itertools import pairwise

import casadi as ca
import numpy as np

from fiscids_sysid.machine.code import Code, Memory, Value
from fiscids_sysid.machine.compiler import Kernel, aligned, compiled, lanes
from fiscids_sysid.machine.formulas import OPERATIONS

_BINARY = {ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_DIV, ca.OP_FMIN, ca.OP_FMAX, ca.OP_COPYSIGN, ca.OP_IF_ELSE_ZERO}
_BINARY |= {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE}
_COMMON = (ca.OP_MUL, ca.OP_ADD, ca.OP_SUB)
_FORMS = {**OPERATIONS, ca.OP_ASSIGN: lambda x: x}


@cache
def _interpreter() -> Kernel:
    def write(code: Code, count: Value, tape: Memory, width: Value, work: Memory) -> None:
        for k in code.range(count):
            operation, (result, *operands) = tape[4 * k], [work + tape[4 * k + j] for j in (1, 2, 3)]

            def case(kind: int, operation: Value = operation, result: Memory = result, at: list = operands) -> None:
                with code.when(operation.equals(kind)):
                    for i in code.range(0, width, lanes()):
                        result[i] = _FORMS[kind](*(each.vector(i, lanes()) for each in at[: 1 + (kind in _BINARY)]))

            for kind in _COMMON:
                case(kind)
            with code.when(operation.differs(_COMMON[0]) & operation.differs(_COMMON[1])):
                for kind in sorted(set(_FORMS) - set(_COMMON)):
                    case(kind)

    return compiled(write, "i#i*")


def taped(function: ca.Function, count: int) -> "Tape | None":
    """Return a dense SX function on `count` samples, or None if it has an operation that the kernel lacks."""
    inputs = np.cumsum([function.sz_w(), *map(function.nnz_in, range(function.n_in()))]).tolist()
    outputs = np.cumsum([inputs[-1], *map(function.nnz_out, range(function.n_out()))]).tolist()
    rows, constants, homes = [], dict[float, int](), dict[int, int]()
    for k in range(function.n_instructions()):
        kind, given, made = function.instruction_id(k), function.instruction_input(k), function.instruction_output(k)
        # A constant or an argument is read where it lies.
        if kind == ca.OP_CONST:
            homes[made[0]] = constants.setdefault(function.instruction_constant(k), outputs[-1] + len(constants))
        elif kind == ca.OP_INPUT:
            homes[made[0]] = inputs[given[0]] + given[1]
        elif kind == ca.OP_OUTPUT:
            rows.append((ca.OP_ASSIGN, outputs[made[0]] + made[1], homes[given[0]], 0))
        elif kind in _FORMS:
            rows.append((kind, made[0], homes[given[0]], homes[given[-1]]))
            homes[made[0]] = made[0]
        else:
            return None
    return Tape(np.array(rows, np.int64).reshape(-1, 4), inputs, outputs, list(constants), count)


class Tape:
    """Fill in `arguments`, call it, and read `results`. Each has a row a sample and a column a nonzero."""

    def __init__(self, rows: np.ndarray, inputs: list[int], outputs: list[int], constants: list, count: int) -> None:
        self._width = width = -(-count // lanes()) * lanes()
        self._rows, size = rows * [1, width, width, width], (outputs[-1] + len(constants)) * width
        self._work = aligned(size).reshape(-1, width)
        self._work[:] = 0.0
        self._work[outputs[-1] :] = np.reshape(constants, (-1, 1))
        self.arguments, self.results = (
            [self._work[first:end, :count].T for first, end in pairwise(ends)] for ends in (inputs, outputs)
        )

    def __call__(self) -> None:
        _interpreter()(len(self._rows), self._rows, self._width, self._work)
