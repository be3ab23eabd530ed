"""Loops over a model's tables, written once. Their size does not grow with the model's.

A `Writer` gives the loops a meaning: `Unrolled` makes CasADi's graph for fits and controllers, the runtime makes
machine code, and the C export makes text. `t` holds the tables, in capitals, and the arrays of `step.workspace`.
"""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from types import SimpleNamespace
from typing import Any, Protocol

import casadi as ca
import numpy as np

from fiscids_sysid.model.arrays import Array


class Writer(Protocol):
    def range(self, first: Any, end: Any) -> Iterable[Any]: ...

    def across(self, first: Any, end: Any) -> Iterable[Any]:
        """Loop where the passes are independent and touch neighbouring entries, so that several may run at once."""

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

    across = range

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


def unrolled(tables: dict[str, Any]) -> Any:
    """Return the tables as `Unrolled` reads them."""
    return SimpleNamespace(**{name: np.asarray(table).tolist() for name, table in tables.items()})


def product(write: Writer, t: Any, matrix: str, rows: Any, columns: Any, vector: Any) -> Iterator[tuple[Any, Any]]:
    """Yield each row's number, and its product with `vector`. The matrix is `sparse`, or is stored whole by column."""
    values, is_sparse = getattr(t, matrix), hasattr(t, f"{matrix}_FIRST")
    for i in write.range(0, rows) if is_sparse else write.across(0, rows):
        total = write.variable(0.0)
        if is_sparse:
            column, first = getattr(t, f"{matrix}_COLUMN"), getattr(t, f"{matrix}_FIRST")
            for e in write.range(first[i], first[i + 1]):
                total.value += values[e] * vector[column[e]]
        else:
            for k in write.range(0, columns):
                total.value += values[i + k * rows] * vector[k]
        yield i, total.value
