"""Evaluate a CasADi SX function on many samples without a compiler: one NumPy call an instruction, over a block."""

from typing import Any

import casadi as ca
import numpy as np

from fiscids_sysid.model.arrays import Array

_OPERATIONS: dict[int, Any] = {
    ca.OP_ADD: np.add,
    ca.OP_SUB: np.subtract,
    ca.OP_MUL: np.multiply,
    ca.OP_DIV: np.divide,
    ca.OP_NEG: np.negative,
    ca.OP_SQ: np.square,
    ca.OP_SQRT: np.sqrt,
    ca.OP_FABS: np.abs,
    ca.OP_FMIN: np.fmin,
    ca.OP_FMAX: np.fmax,
    ca.OP_INV: np.reciprocal,
    ca.OP_TWICE: lambda x, out: np.add(x, x, out),
}
_WORK_BYTES = 8_000_000
_BLOCK = 4096
_FEW = 150


class BlockFunction:
    """A function with dense inputs and outputs. Each argument and result has a column a sample."""

    def __init__(self, function: ca.Function) -> None:
        self._function = function
        self._mapped: dict[int, ca.Function] = {}
        self._sizes = [function.nnz_out(k) for k in range(function.n_out())]
        self._slots = function.sz_w()
        self._program = [
            (code, function.instruction_input(k), function.instruction_output(k), constant)
            for k in range(function.n_instructions())
            for code in [function.instruction_id(k)]
            for constant in [function.instruction_constant(k) if code == ca.OP_CONST else 0.0]
        ]

    def __call__(self, *arguments: Array) -> list[Array]:
        count = arguments[0].shape[1]
        if 0 < count < _FEW:
            return self._interpret(arguments, count)
        results = [np.empty((size, count)) for size in self._sizes]
        block = min(_BLOCK, max(256, _WORK_BYTES // (8 * self._slots)))
        with np.errstate(all="ignore"):
            for first in range(0, count, block):
                part = slice(first, first + block)
                self._block([a[:, part] for a in arguments], [r[:, part] for r in results])
        return results

    def _interpret(self, arguments: tuple[Array, ...], count: int) -> list[Array]:
        """CasADi's own interpreter costs less than a NumPy call an instruction when the samples are few."""
        if count not in self._mapped:
            self._mapped[count] = self._function.map(count)
        results = [np.empty((count, size)) for size in self._sizes]
        call_into(self._mapped[count], [a.T for a in arguments], results)
        return [result.T for result in results]

    def _block(self, arguments: list[Array], results: list[Array]) -> None:
        store = list(np.empty((self._slots, arguments[0].shape[1])))
        value: list[Any] = list(store)
        for code, inputs, outputs, constant in self._program:
            if code == ca.OP_CONST:
                value[outputs[0]] = constant
            elif code == ca.OP_INPUT:
                value[outputs[0]] = arguments[inputs[0]][inputs[1]]
            elif code == ca.OP_OUTPUT:
                results[outputs[0]][outputs[1]] = value[inputs[0]]
            elif len(inputs) == 2:
                value[outputs[0]] = _OPERATIONS[code](value[inputs[0]], value[inputs[1]], store[outputs[0]])
            else:
                value[outputs[0]] = _OPERATIONS[code](value[inputs[0]], store[outputs[0]])


def call_into(function: ca.Function, arguments: list[Array], results: list[Array]) -> None:
    """Call `function` on NumPy memory with no conversion. CasADi's columns are these arrays' rows."""
    buffer, call = function.buffer()
    held = [np.array(argument, dtype=float, order="C").ravel() for argument in arguments]
    for k, argument in enumerate(held):
        if argument.size:
            buffer.set_arg(k, argument.data)
    for k, result in enumerate(results):
        if result.size:
            buffer.set_res(k, result.reshape(-1).data)
    call()
