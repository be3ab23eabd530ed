"""A model's tables, run as machine code or written out for CasADi. One kernel serves models of every size."""

from collections.abc import Callable, Iterator
from functools import cache
from types import SimpleNamespace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from fiscids_sysid.machine import Code, Kernel, Memory, Value, Vectors, compiled, inlined, lanes
from fiscids_sysid.model.arrays import Array
from fiscids_sysid.model.flow import loops, step, taylor

# Each table's name, its kind of number, and whether it is an array.
Layout = tuple[tuple[str, str, bool], ...]


def symbolic(tables: dict[str, Any], x: ca.SX, phi: Any) -> ca.SX:
    """Return the outputs at `x`. `phi` is the Taylor step (z, a) → z, which is so unrolled only once."""
    t = loops.unrolled(tables)
    vars(t).update({name: [0.0] * size for name, size in step.workspace(t).items()})

    def advance(write: loops.Writer, t: Any) -> None:
        t.w[1 : t.STATES + 1] = ca.vertsplit(phi(ca.vcat(t.w[1 : t.STATES + 1]), ca.SX(ca.vcat(t.a))))

    step.point(loops.Unrolled(), t, ca.vertsplit(x), advance)
    return ca.densify(ca.SX(ca.vcat(t.y)))


class _Lanes(NamedTuple):
    """The index of a vector of neighbouring entries."""

    first: Value

    def __add__(self, offset: Any) -> Any:
        return _Lanes(self.first + offset)


class _Array(Vectors):
    """An array of scalars that takes `_Lanes` too. Those may reach a vector's length past its end."""

    def __getitem__(self, index: Any) -> Value:
        return self.memory.vector(index.first, lanes()) if isinstance(index, _Lanes) else self.memory[index]

    def __setitem__(self, index: Any, value: Any) -> None:
        self.memory[index.first if isinstance(index, _Lanes) else index] = value


class _Machine:
    """Writes the loops as a kernel's, on `width` rows at once. On one row, a vector holds neighbouring entries."""

    def __init__(self, code: Code, width: int) -> None:
        self.code, self.width, self.range = code, width, code.range

    def across(self, first: Any, end: Any) -> Iterator[Any]:
        if self.width > 1:
            yield from self.range(first, end)
        else:
            self.width = lanes()
            yield from map(_Lanes, self.range(first, end, lanes()))
            self.width = 1

    def variable(self, first: Any) -> Any:
        return self.code.variable(first, self.width)

    def call(self, function: ca.Function, *arguments: Value) -> list[Value]:
        return [result[0] for result in inlined(self.code, function, *([value] for value in arguments))]

    def outside(self, value: Value, low: Value, high: Value) -> Any:
        return self.code.when(((value >= low) & (value <= high)).all().equals(0))


def _evaluate(write: _Machine, t: Any, rows: Value, x: Memory, y: Memory, excess: Memory) -> None:
    code = write.code
    for first in code.range(0, rows, write.width):
        some = code.rows(first, rows, write.width)
        for k in code.range(t.REGRESSORS):
            t.centred[k] = (x + k).gather(some, t.REGRESSORS)
        excess.scatter(some, 1, step.point(write, t, t.centred))
        for o in code.range(t.RESULTS):
            (y + o).scatter(some, t.RESULTS, t.y[o])


def _simulate(
    write: _Machine, t: Any, first: Value, rows: Value, width: Value, back: Memory, signals: Memory, excess: Memory
) -> None:
    for row in write.range(first, rows):
        for k in write.range(t.REGRESSORS):
            t.centred[k] = signals[row * width - back[k]]
        excess[row] = step.point(write, t, t.centred)
        for o in write.range(t.RESULTS):
            signals[row * width + o] = t.y[o]


def _series(write: _Machine, t: Any, rows: Value, a: Memory, w: Memory) -> None:
    for first in write.range(0, rows, write.width):
        t.a, t.w = Vectors(a + first, write.width, rows), Vectors(w + first, write.width, rows)
        taylor.expand(write, t)


@cache
def _kernel(job: Callable[..., None], signature: str, layout: Layout, width: int) -> Kernel:
    def whole(code: Code, integers: Memory, reals: Memory, work: Memory, *arguments: Any) -> None:
        t = SimpleNamespace()
        for k, (name, kind, is_array) in enumerate(layout):
            place = integers[k]
            setattr(t, name, _Array((reals if kind == "f" else integers) + place, 1) if is_array else place)
        for name, size in step.workspace(t).items():
            setattr(t, name, (_Array if width == 1 else Vectors)(work, width))
            work += size * width + lanes()
        job(_Machine(code, width), t, *arguments)

    return compiled(whole, "#**" + signature, loops=True)


class Runtime:
    """Runs the model that `tables` describe, with no Python in the loop."""

    def __init__(self, tables: dict[str, Any]) -> None:
        self._sizes, self._width = SimpleNamespace(**tables), 2 * lanes()
        self._work = sum(size + 1 for size in step.workspace(self._sizes).values()) * self._width
        # The integers start with each size, or each array's place.
        head, layout, ends = list[Any](), [], {"i": len(tables), "f": 0}
        stores: dict[str, list[Any]] = {"i": [head], "f": []}
        for name, table in tables.items():
            kind = table.dtype.kind if (is_array := isinstance(table, np.ndarray)) else "i"
            layout.append((name, kind, is_array))
            head.append(ends[kind] if is_array else table)
            if is_array:
                stores[kind].append(table)
                ends[kind] += len(table)
        self._layout = tuple(layout)
        self._tables = np.concatenate(stores["i"], dtype=np.int64), np.concatenate([*stores["f"], np.zeros(lanes())])

    def run(self, job: Callable[..., None], signature: str, width: int, *arguments: Any) -> None:
        _kernel(job, signature, self._layout, width)(*self._tables, np.zeros(self._work), *arguments)

    def evaluate(self, x: Array) -> tuple[Array, NDArray[np.bool_]]:
        """Return each row's outputs, and whether the guard acted on it."""
        y, excess = np.empty((len(x), self._sizes.RESULTS)), np.empty(len(x))
        self.run(_evaluate, "i***", self._width, len(x), np.ascontiguousarray(x, float), y, excess)
        return y, excess > 0

    def simulate(self, signals: Array, back: NDArray[np.int64], first: int) -> NDArray[np.bool_]:
        """Fill the output columns of C-ordered `signals` from row `first` on, and return where the guard acted.

        Regressor k of a row lies `back[k]` places before it.
        """
        excess = np.zeros(len(signals))
        self.run(_simulate, "iii#**", 1, first, *signals.shape, back, signals, excess)
        return excess > 0

    def series(self, a: Array, z: Array) -> Array:
        """Return the Taylor series (order + 1, N, rows) from `z`. `a` has a row a term."""
        count = z.shape[1]
        rows = count + -count % self._width
        w, padded = np.zeros((self._sizes.ORDER + 1, len(z) + 1, rows)), np.zeros((len(a), rows))
        w[0, 0], w[0, 1:, :count], padded[:, :count] = 1, z, a
        self.run(_series, "i**", self._width, rows, padded, w)
        return w[:, 1:, :count]
