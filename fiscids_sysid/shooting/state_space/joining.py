"""Join the pieces of each segment by the chain rule.

A piece is differentiated by θ and its own first state z. The pieces before it give z = P·θ + Φ·(the segment's start),
and that is put into its equations. Every row here has the columns of J: θ, the errors, and a first state.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fiscids_sysid.machine import Code, Kernel, Memory, Value, compiled, once
from fiscids_sysid.machine.code import INTEGER
from fiscids_sysid.model.arrays import Array
from fiscids_sysid.shooting.state_space.stepping import TILE


def _through(code: Code, own: Memory, matrix: Memory, n: Value, p: Value, size: Value) -> Iterator[tuple[Value, Value]]:
    """Yield the tiles of a row whose last columns are by z, now that z = matrix·(θ, errors, start)."""
    lane = code.packed([code.constant(k, INTEGER) for k in range(TILE)])
    for c in code.range(0, size, TILE):
        total = code.variable(code.select(lane + c <= p, own.vector(c, TILE), 0.0))
        for j in code.range(n):
            total.value += own[p + 1 + j] * matrix.vector(j * size + c, TILE)
        yield c, total.value


@once
def _equations() -> Kernel:
    def write(code: Code, pieces: Memory, count: Value, n: Value, p: Value, size: Value, *arrays: Memory) -> None:
        later = code.variable(0)
        for k in code.range(count):
            segment, fresh = pieces[4 * k + 2], pieces[4 * k + 3]
            strip, end = (array + k * n * size for array in arrays[:2])
            whole_strip, whole_end = (array + segment * n * size for array in arrays[:2])
            first, half = (array + later.value * n * size for array in arrays[2:])
            for c in code.range(0, fresh * n * size, TILE):
                whole_strip[c], whole_end[c] = strip.vector(c, TILE), end.vector(c, TILE)
            with code.when(fresh.equals(0)):
                for c in code.range(0, n * size, TILE):
                    first[c] = whole_end.vector(c, TILE)
                for i in code.range(n):
                    for c, tile in _through(code, end + i * size, first, n, p, size):
                        whole_end[i * size + c] = tile
                    for c, tile in _through(code, strip + i * size, first, n, p, size):
                        half[i * size + c] = 0.5 * (tile + strip.vector(i * size + c, TILE))
                        for j in code.range(n):
                            whole_strip.add(j * size + c, first[i * size + p + 1 + j] * tile)
                later.value += 1

    return compiled(write, "#iiii****")


@once
def _gradient() -> Kernel:
    def write(code: Code, pieces: Memory, count: Value, n: Value, p: Value, size: Value, *arrays: Any) -> None:
        (pulls, firsts, by_starts, by_theta), later = arrays, code.variable(0)
        for k in code.range(count):
            # The row before is done with, and takes the result.
            own = code.variable(k * size)
            with code.when(pieces[4 * k + 3].equals(0)):
                for c, tile in _through(code, pulls + k * size, firsts + later.value * n * size, n, p, size):
                    pulls[(k - 1) * size + c] = tile
                own.value, later.value = (k - 1) * size, later.value + 1
            for c in code.range(p):
                by_theta.add(c, pulls[own.value + c])
            for i in code.range(n):
                by_starts.add(pieces[4 * k + 2] * n + i, pulls[own.value + p + 1 + i])

    return compiled(write, "#iiii****")


class Joined:
    """The equations of whole segments, from those of their pieces, which are overwritten.

    `dense` is JᵀJ in θ and the errors. Each segment has its rows of JᵀJ in `strips`, and its last state's Jacobian in
    `ends`.
    """

    def __init__(self, pieces: Array, count: int, lower: Array, strips: Array, ends: Array) -> None:
        (_, n, size), p = strips.shape, len(lower) - 1
        self._sizes = pieces, len(pieces), n, p, size
        self._firsts, halves = np.empty((2, (len(pieces) - count) * n, size))
        diagonal = lower.diagonal().copy()
        if len(halves):
            _equations()(*self._sizes, strips, ends, self._firsts, halves)
            lower += self._firsts[:, : p + 1].T @ halves[:, : p + 1]
        self.dense, self.strips, self.ends = np.add(lower, lower.T, order="C"), strips[:count], ends[:count]
        self.dense.ravel()[:: p + 2] -= diagonal

    def gradient(self, pulls: Array) -> Array:
        """Return Jᵀ·errors by the starts and θ, from each piece's."""
        count, n, _ = self.strips.shape
        gradient = np.zeros(count * n + len(self.dense) - 1)
        _gradient()(*self._sizes, pulls, self._firsts, gradient, gradient[count * n :])
        return gradient
