"""The Gauss-Newton equations of the program, and their solution with the segments' starts eliminated.

A start meets only its neighbours, so the starts' block is banded. Its Schur complement is a small dense system in θ.
The work grows linearly with the rows, and no product of many segments' Jacobians is formed: an unstable plant is as
well conditioned as a stable one.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import lapack

from fiscids_sysid.machine import shared_out
from fiscids_sysid.model.arrays import Array
from fiscids_sysid.shooting.state_space.joining import Joined
from fiscids_sysid.shooting.state_space.program import Point, Program


@cache
def _band(n: int, tied: bool) -> Array:
    """Return where, in n flattened columns from the diagonal block down, LAPACK's [d, j] lies: at [j + d, j]."""
    return (np.arange(n)[:, None] * (n + 1) + n * np.arange(n + n * tied)).ravel()


class Condensed:
    """JᵀJ of the errors and the defects at one point. The priors are the caller's."""

    def __init__(self, program: Program, point: Point) -> None:
        self.program, self.point = program, point
        pieces, tied, stiffness = program.segments.pieces, program.segments.tied, program.stiffness
        (count, n), p = program.starts(point.unknowns).shape, len(point.unknowns) - program.n_nodes
        self.size, (strips, ends) = p, np.empty((2, len(pieces), n, program.deriver.size))
        lower, *others = self._each(program.deriver, lambda block: (strips[block], ends[block]))
        for other in others:
            lower += other
        self._joined = joined = Joined(pieces, count, lower, strips, ends)
        self.dense, self._ends = joined.dense[:p, :p], joined.ends.take(tied, 0)[:, :, : p + 1 + n]
        cross, diagonal = joined.strips[:, :, :p].copy(), joined.strips[:, :, p + 1 : p + 1 + n]
        self.gradient = self._with_defects(np.concatenate([joined.strips[:, :, p].ravel(), joined.dense[p, :p]]), point)
        columns = np.zeros((count, 3 * n, n))
        if len(tied):
            by_theta, by_start = self._ends[:, :, :p], self._ends[:, :, p + 1 :]
            flat = by_theta.reshape(len(tied) * n, p)
            self.dense += stiffness * (flat.T @ flat)
            cross[tied] += stiffness * by_start.mT @ by_theta
            cross[tied + 1] -= stiffness * by_theta
            diagonal[tied] += stiffness * by_start.mT @ by_start
            diagonal[tied + 1] += stiffness * np.eye(n)
            columns[tied, n : 2 * n] = -stiffness * by_start
        columns[:, :n] = diagonal
        self.band = columns.reshape(count, -1).take(_band(n, len(tied) > 0), 1).reshape(count * n, -1).T
        self.cross = cross.reshape(count * n, p)

    def _each(self, job: Callable[..., Any], own: Callable[[slice], tuple[Array, ...]]) -> list[Any]:
        program, point, blocks = self.program, self.point, self.program.blocks

        def work(k: int) -> Any:
            pieces = program.segments.pieces[blocks[k]]
            return job(point.network.theta, pieces, program.rows.signals, point.states, *own(blocks[k]))

        return shared_out(work, range(len(blocks)), program.threads)

    def _with_defects(self, gradient: Array, point: Point) -> Array:
        """Add the defects' gradient to the errors'."""
        program, p, tied = self.program, self.size, self.program.segments.tied
        if len(tied):
            forces, by_start = program.stiffness * (point.defects + program.shifts), program.starts(gradient)
            pulls = (forces[:, None] @ self._ends)[:, 0]
            gradient[program.n_nodes :] += pulls[:, :p].sum(axis=0)
            by_start[tied] += pulls[:, p + 1 :]
            by_start[tied + 1] -= forces
        return gradient

    def gradient_at(self, trial: Point) -> Array:
        """Return Jᵀ times the errors and defects of another point."""
        puller = self.program.puller
        pulls = np.empty((len(self.program.segments.pieces), puller.size))
        self._each(puller, lambda block: (trial.errors, pulls[block]))
        return self._with_defects(self._joined.gradient(pulls), trial)

    def least_damping(self, metric: Array) -> float:
        return 1e-17 * float((np.concatenate([self.band[0], self.dense.diagonal()]) / metric).max())

    def reduced(self, shift: Array) -> tuple[Array, Array]:
        """Return JᵀJ + diag(shift) and the gradient in θ alone, with the starts at their best for each θ."""
        nodes, band = self.program.n_nodes, self.band.copy()
        band[0] += shift[:nodes]
        band, failed = lapack.dpbtrf(band, lower=1)
        half = lapack.dtbtrs(band, np.column_stack([self.cross, self.gradient[:nodes]]), uplo="L")[0]
        both = np.column_stack([self.dense + np.diag(shift[nodes:]), self.gradient[nodes:]]) - half[:, :-1].T @ half
        if failed or not np.isfinite(both).all():
            raise np.linalg.LinAlgError("the starts' block is not positive definite")
        return both[:, :-1], both[:, -1]

    def inverse(self, shift: Array) -> Callable[[Array], Array] | None:
        """Return b ↦ (JᵀJ + diag(shift))⁻¹b, or None if rounding has left that matrix indefinite."""
        nodes, band = self.program.n_nodes, self.band.copy("F")
        band[0] += shift[:nodes]
        band, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        if failed or not math.isfinite(band.sum()):
            return None
        if not self.size:
            return lambda b: lapack.dpbtrs(band, b, lower=1)[0]
        half = lapack.dtbtrs(band, self.cross, uplo="L")[0]
        schur = self.dense - half.T.dot(half)
        schur.ravel()[:: self.size + 1] += shift[nodes:]
        root, failed = lapack.dpotrf(schur.T, lower=1, overwrite_a=1, clean=0)
        if failed or not math.isfinite(sum(root.diagonal().tolist())):
            return None

        def solve(b: Array) -> Array:
            first = lapack.dtbtrs(band, b[:nodes], uplo="L")[0]
            theta = lapack.dpotrs(root, b[nodes:] - first.dot(half), lower=1)[0]
            return np.concatenate([lapack.dtbtrs(band, first - half.dot(theta), uplo="L", trans="T")[0], theta])

        return solve
