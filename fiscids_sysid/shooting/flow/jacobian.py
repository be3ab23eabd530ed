"""The Jacobian of a block of rows, kept in factored form: J is never held.

Output o of row t depends on θ through ξ_t ⊗ by_a[t, o]. In a simulation it also depends on earlier outputs, so its
row of J adds those outputs' rows, weighted by `feedback`: J = (I − feedback)⁻¹·(the direct part).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fiscids_sysid.model.arrays import Array
from fiscids_sysid.shooting.flow import sweeps

Index = NDArray[np.int64]
_SIGNS = np.random.default_rng(0).choice([-1.0, 1.0], 65_521)


@dataclass(frozen=True, eq=False)
class Loop:
    """What a simulation adds to a block.

    Fed-back regressor k of row t is entry t·m − back[k] of the flattened outputs. Segment s spans
    `edges[s]:edges[s + 1]`. Its entries `initial`, counted from its first, are the unknowns `columns[s]`.
    """

    back: Index
    edges: Index
    initial: Index
    columns: Index

    def entries(self, m: int) -> Index:
        return self.edges[:-1, None] * m + self.initial


@dataclass(frozen=True, eq=False)
class Jacobian:
    """Its columns are θ, flattened, then the `extra` unknowns (z0, readout, offset), then the segments' starts."""

    xi: Array
    by_a: Array
    extra: Array
    feedback: Array | None = None
    loop: Loop | None = None

    @property
    def _split(self) -> tuple[int, int]:
        count = self.xi.shape[1] * self.by_a.shape[2]
        return count, count + self.extra.shape[2]

    @cached_property
    def _xi_by_column(self) -> Array:
        return np.ascontiguousarray(self.xi.T)

    def times(self, v: Array) -> Array:
        """Return J·v as (rows, m)."""
        a, b = self._split
        product = np.einsum("tmq,tq->tm", self.by_a, self.xi @ v[:a].reshape(self.xi.shape[1], -1))
        product += (self.extra.reshape(product.size, -1) @ v[a:b]).reshape(product.shape)
        if self.loop is not None:
            product.flat[self.loop.entries(product.shape[1])] = v[self.loop.columns]
            product = self._recur(product, transpose=False)
        return product

    def transposed_times(self, w: Array, size: int) -> Array:
        """Return Jᵀ·w, for `w` of shape (rows, m)."""
        (a, b), result = self._split, np.zeros(size)
        if self.loop is not None:
            w = self._recur(np.array(w, order="C"), transpose=True)
            result[self.loop.columns] = w.flat[self.loop.entries(w.shape[1])]
        result[:a] = sum(((self._xi_by_column * w[:, o]) @ self.by_a[:, o]).ravel() for o in range(w.shape[1]))
        result[a:b] = w.ravel() @ self.extra.reshape(w.size, -1)
        return result

    def pieces(self, root_weights: Array, fold: float) -> Iterator[tuple[Array, Index]]:
        """Yield weighted rows of J, with the unknowns that their last columns stand for.

        With `fold` above 1, that many rows are summed with random signs. This sketch leaves JᵀJ right on average, and
        keeps the rare rows that a subsample would miss.
        """
        loop, m = self.loop, root_weights.shape[1]
        apart = loop is not None and loop.initial.size > 0
        edges = loop.edges if loop is not None and apart else np.array([0, len(self.xi)])
        for s in range(len(edges) - 1):
            part = slice(edges[s], edges[s + 1])
            scale = np.ascontiguousarray(root_weights[part]).ravel()
            own = loop.columns[s] if loop is not None and apart else np.empty(0, np.int64)
            buckets = min(len(scale), max(int(len(scale) / fold), 8 * len(own), 32))
            if buckets < len(scale):
                scale = scale * np.resize(np.roll(_SIGNS, -part.start * m), len(scale))
            yield self._folded(part, scale, buckets), own

    def _folded(self, part: slice, scale: Array, buckets: int) -> Array:
        xi, by_a, extra = self.xi[part], self.by_a[part], self.extra[part]
        rows, m, Q = by_a.shape
        none = np.empty(0, np.int64)
        back, initial = (none, none) if self.loop is None else (self.loop.back, self.loop.initial)
        count, depth, chunk = self._split[1] + len(initial), int(back.max(initial=0)) + m, sweeps.chunk()
        width = count + -count % chunk + chunk
        ring, out = np.zeros((depth, width)), np.zeros((buckets, width))
        feedback = None if self.feedback is None else self.feedback[part]
        sizes = (rows, m, xi.shape[1], Q, extra.shape[2], len(back), len(initial), depth, buckets, width)
        sweeps.fold()(*sizes, xi, by_a, extra, feedback, back, initial, scale, np.zeros(Q + chunk), ring, out)
        return out[:, :count]

    def _recur(self, v: Array, transpose: bool) -> Array:
        assert self.loop is not None
        sweeps.recur(transpose)(*v.shape, len(self.loop.back), self.loop.back, self.feedback, v)
        return v
