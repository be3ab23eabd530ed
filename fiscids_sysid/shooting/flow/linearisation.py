"""A problem's Jacobian at one point."""

from collections.abc import Iterable

import numpy as np

from fiscids_sysid.model.arrays import Array
from fiscids_sysid.shooting.curvature import Curvature, triangle
from fiscids_sysid.shooting.flow.problems import Point, Problem

# A sketch with this many rows an unknown gives JᵀJ to about a half in every direction: a good preconditioner.
_ROWS_AN_UNKNOWN = 16
_LEAST_ROWS = 4000


class Linearisation:
    """J at `point`, acting on the problem's unknowns."""

    def __init__(self, problem: Problem, point: Point) -> None:
        self._problem = problem
        self._parts = list(problem.each(lambda block: problem.jacobian(point, block)))
        count = problem.family.start.theta.size
        self._shared = count + int(problem.family.free[count:].sum())
        self._size = self._shared + problem.n_starts
        self._free = np.concatenate([np.flatnonzero(problem.family.free[:count]), np.arange(count, self._size)])

    def times(self, v: Array) -> Array:
        whole = self._padded(v)
        return np.concatenate(list(self._problem.each(lambda block: self._parts[block].times(whole))))

    def transposed_times(self, w: Array) -> Array:
        blocks = self._problem.blocks
        parts = self._problem.each(lambda block: self._parts[block].transposed_times(w[blocks[block]], self._size))
        return sum(parts, np.zeros(self._size))[self._free]

    def normal_times(self, v: Array, weights: Array) -> Array:
        """Return Jᵀ·diag(weights)·J·v in one pass."""
        whole, blocks = self._padded(v), self._problem.blocks

        def work(block: int) -> Array:
            part = self._parts[block]
            return part.transposed_times(weights[blocks[block]] * part.times(whole), self._size)

        return sum(self._problem.each(work), np.zeros(self._size))[self._free]

    def curvature(self, weights: Array, triangular: bool = False, sketch: bool = True) -> Curvature:
        """Accumulate the weighted JᵀJ by blocks. Where rows far outnumber the unknowns, a sketch of J stands in."""
        fold = weights.size / max(_ROWS_AN_UNKNOWN * self._shared, _LEAST_ROWS)
        fold = fold if sketch and fold * self._shared >= 300 and fold >= 2 else 1
        shared, blocks = self._shared, self._problem.blocks

        def work(block: int) -> list[tuple[Array, Array]]:
            pieces = self._parts[block].pieces(np.sqrt(weights[blocks[block]]), fold)
            return [(rows if triangular else rows.T @ rows, own) for rows, own in pieces]

        parts = (
            part
            for some in self._problem.each(work, None if shared < 300 else 2 * self._problem.threads)
            for part in some
        )
        return Curvature(self._stacked(parts) if triangular else self._summed(parts), triangular, fold == 1)

    def _summed(self, parts: Iterable[tuple[Array, Array]]) -> Array:
        shared, total = self._shared, np.zeros((self._size, self._size))
        for part, own in parts:
            total[:shared, :shared] += part[:shared, :shared]
            if len(own):
                mine = slice(own[0], own[-1] + 1)
                total[mine, mine], total[mine, :shared] = part[shared:, shared:], part[shared:, :shared]
                total[:shared, mine] = part[:shared, shared:]
        return total if len(self._free) == self._size else total[np.ix_(self._free, self._free)]

    def _stacked(self, parts: Iterable[tuple[Array, Array]]) -> Array:
        count, waiting = len(self._free), list[Array]()
        for part, own in parts:
            spread = np.zeros((len(part), self._size))
            spread[:, np.append(np.arange(self._shared), own)] = part
            waiting.append(spread[:, self._free])
            if sum(map(len, waiting)) > 5 * count:
                waiting = [triangle(np.vstack(waiting))]
        root = triangle(np.vstack(waiting))
        return np.pad(root, [(0, count - len(root)), (0, 0)])

    def _padded(self, v: Array) -> Array:
        whole = np.zeros(self._size)
        whole[self._free] = v
        return whole
