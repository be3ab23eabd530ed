"""The one definition of a model's fixed steps and of its guard.

It is written as loops over tables, so its size does not grow with the model's. A `Writer` gives the loops a meaning:
`Unrolled` makes CasADi's graph for fits and controllers, the runtime makes machine code, and the C export makes text.
`t` holds the tables, in capitals, and the arrays of `workspace`.
"""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from types import SimpleNamespace
from typing import Any, Protocol

import casadi as ca
import numpy as np

from fiscids_sysid.model.arrays import Array
from fiscids_sysid.model.flow.guard import saturation


class Writer(Protocol):
    def range(self, first: Any, end: Any) -> Iterable[Any]: ...

    def variable(self, first: Any) -> Any:
        """Return something whose `value` a loop may change."""

    def call(self, function: ca.Function, *arguments: Any) -> Any:
        """Return the results of a CasADi function of scalars."""

    def outside(self, value: Any, low: Any, high: Any) -> AbstractContextManager[Any]:
        """Open a block that changes nothing, and may be skipped, where `value` is within its bounds."""


class Unrolled:
    """Runs the loops in Python, on CasADi's symbols."""

    def range(self, first: Any, end: Any) -> Iterable[Any]:
        return range(first, end)

    def variable(self, first: Any) -> Any:
        return SimpleNamespace(value=first)

    def call(self, function: ca.Function, *arguments: Any) -> Any:
        return function.call([ca.SX(argument) for argument in arguments])

    def outside(self, value: Any, low: Any, high: Any) -> AbstractContextManager[Any]:
        return nullcontext()


def sparse(name: str, matrix: Array) -> dict[str, Any]:
    """Return a matrix's tables: the nonzeros by row, their columns, and where each row starts."""
    rows, columns = np.nonzero(matrix)
    first = np.searchsorted(rows, np.arange(len(matrix) + 1))
    return {name: matrix[rows, columns], f"{name}_COLUMN": columns, f"{name}_FIRST": first}


def workspace(t: Any) -> dict[str, Any]:
    """Return the length of each array that `point` writes."""
    by_regressor = dict.fromkeys(("centred", "xi", "held"), t.REGRESSORS)
    series = {"a": t.TERMS, "w": (t.ORDER + 1) * (t.STATES + 1), "products": t.PRODUCTS}
    return by_regressor | series | {"y": t.RESULTS}


def _row(write: Writer, t: Any, matrix: str, i: Any, vector: Any) -> Any:
    values, column, first = (getattr(t, matrix + part) for part in ("", "_COLUMN", "_FIRST"))
    total = write.variable(0.0)
    for e in write.range(first[i], first[i + 1]):
        total.value += values[e] * vector[column[e]]
    return total.value


def expand(write: Writer, t: Any) -> None:
    """Fill in the Taylor series of w = (1, z), a row of STATES + 1 entries an order, from its first row."""
    w, width = t.w, t.STATES + 1
    for k in write.range(0, t.ORDER):
        for p in write.range(0, t.PRODUCTS):
            left, right = t.LEFT[p], k * width + t.RIGHT[p]
            total = write.variable(w[left] * w[right])
            for j in write.range(1, k * t.QUADRATIC[p] + 1):
                total.value += w[left + j * width] * w[right - j * width]
            t.products[p] = total.value
        w[(k + 1) * width] = 0.0
        for i in write.range(0, t.STATES):
            total = write.variable(0.0)
            for term in write.range(t.FIRST_TERM[i], t.FIRST_TERM[i + 1]):
                total.value += t.a[term] * t.products[t.PRODUCT[term]]
            w[(k + 1) * width + i + 1] = total.value * (1.0 / (k + 1))


def taylor_step(write: Writer, t: Any) -> None:
    """Move the first row of w on by one unit of time."""
    expand(write, t)
    for i in write.range(1, t.STATES + 1):
        total = write.variable(0.0)
        for k in write.range(0, t.ORDER + 1):
            total.value += t.w[(t.ORDER - k) * (t.STATES + 1) + i]
        t.w[i] = total.value


def point(write: Writer, t: Any, x: Any, step: Callable[[Any, Any], None] = taylor_step) -> Any:
    """Write the outputs at `x` into y, and return the sum of the guard's squared excesses. See `guard`."""
    guarded = hasattr(t, "SLOPE")
    excess = write.variable(0.0) if guarded else SimpleNamespace(value=0.0)

    def hold(array: Any, at: Any, bounds: str, k: Any) -> None:
        if guarded:
            low, high = getattr(t, f"{bounds}_LOW")[k], getattr(t, f"{bounds}_HIGH")[k]
            with write.outside(array[at], low, high):
                array[at], more = write.call(saturation(), array[at], low, high)
                excess.value += more

    for k in write.range(0, t.REGRESSORS):
        t.centred[k] = x[k] - t.CENTRE[k]
    for k in write.range(0, t.REGRESSORS):
        t.xi[k] = _row(write, t, "SCALING", k, t.centred)
        t.held[k] = t.xi[k]
        hold(t.held, k, "XI", k)
    for term in write.range(0, t.TERMS):
        t.a[term] = _row(write, t, "RATES", term, t.held)
    for i in write.range(0, t.STATES + 1):
        t.w[i] = t.W0[i]
    for _ in write.range(0, t.STEPS):
        step(write, t)
        for i in write.range(0, t.STATES) if guarded else []:
            hold(t.w, i + 1, "STATES", i)
    for o in write.range(0, t.RESULTS):
        t.y[o] = t.OFFSET[o] + _row(write, t, "READOUT", o, t.w)
        if guarded:
            t.y[o] = t.y[o] - t.INTERCEPT[o] - _row(write, t, "SLOPE", o, t.held)
            hold(t.y, o, "DEPARTURE", o)
    for o in write.range(0, t.RESULTS) if guarded else []:
        t.y[o] = t.INTERCEPT[o] + _row(write, t, "SLOPE", o, t.xi) + t.y[o] / (1.0 + excess.value * excess.value)
    return excess.value


def unrolled(tables: dict[str, Any]) -> Any:
    """Return the tables as `Unrolled` reads them."""
    return SimpleNamespace(**{name: np.asarray(table).tolist() for name, table in tables.items()})
