"""CasADi's instructions as a kernel's, on scalars or on vectors.

The C library's exp and log take one number at a time, so they are written out here, to within a few roundings.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import casadi as ca
import numpy as np

from fiscids_sysid.machine.code import Code, Value
from fiscids_sysid.machine.compiler import compiled, lanes

# ln 2 in two parts, the first so short that its product with any exponent is exact.
_LN2_HIGH = round(math.log(2) * 2**32) / 2**32
_LN2_LOW = -4.2009150726810846e-11
# Adding this rounds a small number to a whole one, which then stands in the sum's lowest bits, biased as an exponent.
_ROUNDER = 1.5 * 2**52 + 1023


def _economised(series: list[float], terms: int, low: float, high: float) -> list[float]:
    """Shorten a series by taking away Chebyshev polynomials, which of their degree are the least on this interval."""
    series, shifted = list(series), np.array([2.0, -low - high]) / (high - low)
    chebyshev = [np.ones(1), shifted]
    while len(chebyshev) < len(series):
        chebyshev.append(np.polysub(2 * np.convolve(shifted, chebyshev[-1]), chebyshev[-2]))
    for each in reversed(chebyshev[terms:]):
        series = (series - series[-1] / each[0] * each[::-1])[:-1].tolist()
    return series


# (exp r − 1)/r for |r| ≤ ln 2 / 2, and 2·artanh(s)/s as a series in s² for |s| ≤ 3 − √8.
_EXP = _economised([1 / math.factorial(k) for k in range(1, 15)], 11, -0.35, 0.35)
_ARTANH = _economised([2 / k for k in range(1, 25, 2)], 8, 0.0, 0.0295)


def _polynomial(coefficients: list[Any], x: Value) -> Value:
    """Estrin's scheme, whose products do not wait for each other as Horner's do.

    On several vectors it would run out of registers, and Horner's on the even and the odd powers keeps enough going.
    """
    if x.width > 2 * lanes():
        square = x * x
        even, odd = (reduce(lambda total, c: total * square + c, coefficients[k::2][::-1]) for k in (0, 1))
        return even + odd * x
    while len(coefficients) > 1:
        pairs = [low + high * x for low, high in zip(coefficients[::2], coefficients[1::2], strict=False)]
        coefficients, x = pairs + coefficients[2 * len(pairs) :], x * x
    return coefficients[0]


def _exp(x: Value) -> Value:
    """With x = k·ln 2 + r, exp x = 2ᵏ·exp r. At the limits of x, the bits of 2ᵏ are those of 0 and of infinity."""
    code = x.code
    held = code.select(x < -709.0, -709.0, x)
    held = code.select(held > 710.0, 710.0, held)
    rounded = held * (1 / math.log(2)) + _ROUNDER
    whole = rounded - _ROUNDER
    rest = held - whole * _LN2_HIGH - whole * _LN2_LOW
    return (1.0 + rest * _polynomial(_EXP, rest)) * (rounded.bits() << 52).bits()


def log_of_half_to_one(x: Value) -> Value:
    """Return log x for ½ ≤ x ≤ 1, to a rounding of 1, in less than half the operations of any other."""
    s = (x - math.sqrt(0.5)) / (x + math.sqrt(0.5))
    return s * _polynomial(_ARTANH, s * s) + math.log(math.sqrt(0.5))


def _log(x: Value) -> Value:
    """With x = 2ᵉ·f and f within √2 of 1, log x = e·ln 2 + 2·artanh((f − 1)/(f + 1))."""
    code = x.code
    exponent = (x * math.sqrt(2)).bits() >> 52
    fraction = (x.bits() - ((exponent - 1023) << 52)).bits()
    whole = (exponent | 0x4330000000000000).bits() - (2.0**52 + 1023)
    s = (fraction - 1.0) / (fraction + 1.0)
    value = whole * _LN2_HIGH + (s * _polynomial(_ARTANH, s * s) + whole * _LN2_LOW)
    return code.select(x > 0.0, code.select(x < math.inf, value, x), code.select(x < 0.0, math.nan, x - math.inf))


def _intrinsic(name: str) -> Callable[..., Value]:
    return lambda *values: values[0].code.intrinsic(name, *values)


OPERATIONS: dict[int, Callable[..., Value]] = {
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_FABS: abs,
    ca.OP_SQ: lambda x: x * x,
    ca.OP_TWICE: lambda x: x + x,
    ca.OP_INV: lambda x: 1.0 / x,
    ca.OP_EXP: _exp,
    ca.OP_LOG: _log,
    ca.OP_SQRT: _intrinsic("sqrt"),
    ca.OP_SIN: _intrinsic("sin"),
    ca.OP_COS: _intrinsic("cos"),
    ca.OP_FMIN: _intrinsic("minnum"),
    ca.OP_FMAX: _intrinsic("maxnum"),
    ca.OP_COPYSIGN: _intrinsic("copysign"),
    ca.OP_LT: lambda a, b: (a < b).real(),
    ca.OP_LE: lambda a, b: (a <= b).real(),
    ca.OP_EQ: lambda a, b: a.equals(b).real(),
    ca.OP_NE: lambda a, b: a.differs(b).real(),
    ca.OP_NOT: lambda a: a.equals(0.0).real(),
    ca.OP_IF_ELSE_ZERO: lambda a, b: a.code.select(a.differs(0.0), b, 0.0),
}


def inlined(
    code: Code, function: ca.Function, *arguments: Sequence[Value], operations: dict = OPERATIONS
) -> list[list[Value]]:
    """Write out an SX function on these values, and return the nonzeros of each result, all of the widest width."""
    width = max((value.width for argument in arguments for value in argument), default=1)
    results: list[list[Any]] = [[None] * function.nnz_out(k) for k in range(function.n_out())]
    work: dict[int, Value] = {}
    for k in range(function.n_instructions()):
        operation, inputs, outputs = (
            function.instruction_id(k),
            function.instruction_input(k),
            function.instruction_output(k),
        )
        if operation == ca.OP_CONST:
            work[outputs[0]] = code.constant(function.instruction_constant(k))
        elif operation == ca.OP_INPUT:
            work[outputs[0]] = arguments[inputs[0]][inputs[1]]
        elif operation == ca.OP_OUTPUT:
            results[outputs[0]][outputs[1]] = code.spread(work[inputs[0]], width)
        else:
            work[outputs[0]] = operations[operation](*(work[slot] for slot in inputs))
    return results


def mapped(function: ca.Function) -> Callable[..., list[np.ndarray]]:
    """Compile an SX function for many samples. Each argument and result has a row a sample, and a column a nonzero."""
    sizes = [function.nnz_in(k) for k in range(function.n_in())]
    counts = [function.nnz_out(k) for k in range(function.n_out())]

    def write(code: Code, rows: Value, *arrays: Any) -> None:
        for first in code.range(0, rows, lanes()):
            some = code.rows(first, rows, lanes())
            given = [[(x + i).gather(some, size) for i in range(size)] for x, size in zip(arrays, sizes, strict=False)]
            for array, values in zip(arrays[len(sizes) :], inlined(code, function, *given), strict=True):
                for i, value in enumerate(values):
                    (array + i).scatter(some, len(values), value)

    kernel = compiled(write, "i" + "*" * (len(sizes) + len(counts)))

    def call(*arguments: np.ndarray) -> list[np.ndarray]:
        rows = len(arguments[0])
        assert [argument.shape for argument in arguments] == [(rows, size) for size in sizes]
        results = [np.empty((rows, count)) for count in counts]
        kernel(rows, *(np.ascontiguousarray(argument, float) for argument in arguments), *results)
        return results

    return call
