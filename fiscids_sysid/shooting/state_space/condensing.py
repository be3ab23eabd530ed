"""The Gauss-Newton equations of the program, and their solution with the segments' starts eliminated.

A start meets only its neighbours, so the starts' block is banded. Its Schur complement is a small dense system in θ.
The work grows linearly with the rows, and no product of many segments' Jacobians is formed: an unstable plant is as
well conditioned as a stable one.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import lapack

from fiscids_sysid.model.arrays import Array
from fiscids_sysid.shooting.state_space.program import Point, Program

# A larger Jacobian is made again when it is needed again, at about a third of an iteration's cost.
_MOST_KEPT_BYTES = 100e6


class Condensed:
    """JᵀJ of the errors and the defects at one point. The priors are the caller's."""

    def __init__(self, program: Program, point: Point) -> None:
        self.program, self.point = program, point
        (count, n), stride = program.starts(point.unknowns).shape, len(program.deriver.columns)
        self.n, self.size = n, len(point.unknowns) - program.n_nodes
        self._cross, self._ends = np.zeros((2, count, n, stride))
        self._kept = (
            np.empty((program.rows.count, stride)) if 8 * stride * program.rows.count < _MOST_KEPT_BYTES else None
        )
        whole, gradient = np.zeros((stride, stride)), np.zeros(len(point.unknowns))
        for pieces, at, J in self._blocks(self._cross):
            whole += J.T @ J
            self._add_transposed(gradient, pieces, J, point.errors[at])
        self._add_defects(gradient, point.defects + program.shifts)
        self.gradient, own = gradient, slice(n, n + self.size)
        self.dense, self.cross, diagonal = whole[own, own], self._cross[:, :, own].copy(), self._cross[:, :, :n].copy()
        below, tied, stiffness = np.zeros_like(diagonal), program.segments.tied, program.stiffness
        if len(tied):
            by_start, by_theta = self._ends[tied, :, :n], self._ends[tied, :, own]
            flat = by_theta.reshape(len(tied) * n, self.size)
            self.dense = self.dense + stiffness * (flat.T @ flat)
            self.cross[tied] += stiffness * by_start.mT @ by_theta
            self.cross[tied + 1] -= stiffness * by_theta
            diagonal[tied] += stiffness * by_start.mT @ by_start
            diagonal[tied + 1] += stiffness * np.eye(n)
            below[tied] = -stiffness * by_start
        # LAPACK's lower band: entry [d, j] is the matrix's [j + d, j].
        columns = np.concatenate([diagonal, below, np.zeros_like(below)], axis=1)
        reach = np.arange(2 * n if len(tied) else n)[:, None] + np.arange(n)
        self.band = columns[:, reach, np.arange(n)].transpose(1, 0, 2).reshape(len(reach), count * n)
        self.cross = self.cross.reshape(count * n, self.size)

    def _blocks(self, cross: Array) -> Iterator[tuple[Array, slice, Array]]:
        program, counted = self.program, self.program.rows.counted
        program.deriver.load(self.point.network)
        starts = program.starts(self.point.unknowns)
        for pieces in program.segments.blocks():
            at = slice(counted[pieces[0, 0]], counted[pieces[-1, 1]])
            J = np.empty((at.stop - at.start, cross.shape[2])) if self._kept is None else self._kept[at]
            program.deriver.derive(pieces, program.rows.signals, starts, J, cross, self._ends)
            yield pieces, at, J

    def _add_transposed(self, total: Array, pieces: Array, J: Array, errors: Array) -> None:
        n, counted = self.n, self.program.rows.counted
        total[self.program.n_nodes :] += (errors @ J)[n : n + self.size]
        firsts = counted[pieces[:, 0]]
        used = counted[pieces[:, 1]] > firsts
        if used.any():
            sums = np.add.reduceat(J[:, :n] * errors[:, None], firsts[used] - firsts[0])
            np.add.at(self.program.starts(total), pieces[used, 2], sums)

    def _add_defects(self, total: Array, defects: Array) -> None:
        program, n, tied = self.program, self.n, self.program.segments.tied
        if len(tied):
            pulls = program.stiffness * (defects[:, None, :] @ self._ends[tied])[:, 0]
            program.starts(total)[tied] += pulls[:, :n]
            program.starts(total)[tied + 1] -= program.stiffness * defects
            total[program.n_nodes :] += pulls[:, n : n + self.size].sum(axis=0)

    def gradient_at(self, trial: Point) -> Array:
        """Return Jᵀ times the errors and defects of another point."""
        total = np.zeros_like(self.gradient)
        if self._kept is None:
            for pieces, at, J in self._blocks(np.zeros_like(self._cross)):
                self._add_transposed(total, pieces, J, trial.errors[at])
        else:
            self._add_transposed(total, self.program.segments.pieces, self._kept, trial.errors)
        self._add_defects(total, trial.defects + self.program.shifts)
        return total

    def least_damping(self, metric: Array) -> float:
        return 1e-17 * float((np.append(self.band[0], self.dense.diagonal()) / metric).max())

    def inverse(self, shift: Array) -> Callable[[Array], Array] | None:
        """Return b ↦ (JᵀJ + diag(shift))⁻¹b, or None if rounding has left that matrix indefinite."""
        nodes, band = self.program.n_nodes, self.band.copy()
        band[0] += shift[:nodes]
        band, failed = lapack.dpbtrf(band, lower=1)
        if failed or not np.isfinite(band).all():
            return None
        if not self.size:
            return lambda b: lapack.dpbtrs(band, b, lower=1)[0]
        half = lapack.dtbtrs(band, self.cross, uplo="L")[0]
        schur = self.dense - half.T @ half
        schur.flat[:: self.size + 1] += shift[nodes:]
        root, failed = lapack.dpotrf(schur.T, lower=1, overwrite_a=1, clean=0)
        if failed or not np.isfinite(root.diagonal()).all():
            return None

        def solve(b: Array) -> Array:
            first = lapack.dtbtrs(band, b[:nodes], uplo="L")[0]
            theta = lapack.dpotrs(root, b[nodes:] - first @ half, lower=1)[0]
            return np.concatenate([lapack.dtbtrs(band, first - half @ theta, uplo="L", trans="T")[0], theta])

        return solve
