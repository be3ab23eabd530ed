"""The Gauss-Newton equations of the program, and their solution with the segments' starts eliminated.

A start meets only its neighbours, so the starts' block is banded. Its Schur complement is a small dense system in θ.
The work grows linearly with the rows, and no product of many segments' Jacobians is formed: an unstable plant is as
well conditioned as a stable one.

Threads share even one long segment. Its states are known, so each piece of it is differentiated from its own first
state z. The chain rule then gives z = (∂z/∂θ)·θ + (∂z/∂start)·start, and puts that into the piece's JᵀJ.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import lapack

from fiscids_sysid.machine import shared_out
from fiscids_sysid.machine.gram import symmetric
from fiscids_sysid.model.arrays import Array
from fiscids_sysid.shooting.state_space.program import Point, Program

# A product with a larger Jacobian is made without it. In continuous time that is dear, so a larger one is kept there.
_MOST_KEPT_BYTES = 25e6


def room_for_jacobian(program: Program) -> Array | None:
    """Return a buffer for J, which every iteration of a solve may use in turn; or None if that would be too large."""
    lines, most = program.rows.count, _MOST_KEPT_BYTES * (4 if program.network.form.substeps else 1)
    return program.deriver.jacobian(lines) if 8 * program.deriver.size * lines < most else None


@cache
def _below(n: int) -> Array:
    return np.tri(n, k=-1)


@cache
def _band(n: int, tied: bool) -> Array:
    """Return where, in n flattened columns from the diagonal block down, LAPACK's [d, j] lies: at [j + d, j]."""
    return (np.arange(n)[:, None] * (n + 1) + n * np.arange(n + n * tied)).ravel()


class Condensed:
    """JᵀJ of the errors and the defects at one point. The priors are the caller's."""

    def __init__(self, program: Program, point: Point, room: Array | None = None) -> None:
        self.program, self.point, self._kept = program, point, room
        pieces, tied, stiffness = program.segments.pieces, program.segments.tied, program.stiffness
        (count, n), p = program.starts(point.unknowns).shape, len(point.unknowns) - program.n_nodes
        self.size, (strips, ends) = p, np.empty((2, len(pieces), n, p + 1 + n))
        first, *others = self._each(program.deriver.derive, lambda block: (strips[block], ends[block]))
        for other in others:
            first += other
        self.dense, by_theta = symmetric(first[:p, :p]), first[p, :p]
        cross, by_start, diagonal = strips[:, :, :p], strips[:, :, p], strips[:, :, p + 1 :]
        diagonal = diagonal + (diagonal * _below(n)).mT
        self._later = later = (pieces[:, 3] == 0).nonzero()[0]
        if len(later):
            for k in later.tolist():
                through = ends[k, :, p + 1 :] @ ends[k - 1]
                ends[k, :, :p] += through[:, :p]
                ends[k, :, p + 1 :] = through[:, p + 1 :]
            self._firsts, self._fresh = ends[later - 1], np.flatnonzero(pieces[:, 3])
            P, Phi, A, B = self._firsts[:, :, :p], self._firsts[:, :, p + 1 :], diagonal[later], cross[later]
            half = P.reshape(len(later) * n, p).T @ (B + 0.5 * A @ P).reshape(len(later) * n, p)
            self.dense += half + half.T
            cross[later], diagonal[later] = Phi.mT @ (B + A @ P), Phi.mT @ A @ Phi
            cross, diagonal = (np.add.reduceat(part, self._fresh) for part in (cross, diagonal))
            ends = ends[np.append(self._fresh[1:], len(pieces)) - 1]
        self._ends, cross = ends.take(tied, 0), np.ascontiguousarray(cross)
        self.gradient = self._gradient(by_theta, by_start, point)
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

    def _each(self, job: Callable[..., Array], own: Callable[[slice], tuple[Array, ...]]) -> list[Array]:
        program, point, blocks = self.program, self.point, self.program.blocks

        def work(k: int) -> Array:
            pieces = program.segments.pieces[blocks[k]]
            return job(point.network.theta, pieces, program.rows.signals, point.states, self._kept, *own(blocks[k]))

        return shared_out(work, range(len(blocks)), program.threads)

    def _gradient(self, by_theta: Array, by_start: Array, point: Point) -> Array:
        """Return the gradient, given the errors' by θ within the pieces and by each piece's first state."""
        program, p, later, tied = self.program, self.size, self._later, self.program.segments.tied
        by_start = by_start.copy() if len(later) or len(tied) else by_start
        if len(later):
            pulls = (by_start[later, None] @ self._firsts)[:, 0]
            by_theta, by_start[later] = by_theta + pulls[:, :p].sum(axis=0), pulls[:, p + 1 :]
            by_start = np.add.reduceat(by_start, self._fresh)
        if len(tied):
            forces = program.stiffness * (point.defects + program.shifts)
            pulls = (forces[:, None] @ self._ends)[:, 0]
            by_theta = by_theta + pulls[:, :p].sum(axis=0)
            by_start[tied] += pulls[:, p + 1 :]
            by_start[tied + 1] -= forces
        return np.concatenate([by_start.ravel(), by_theta])

    def gradient_at(self, trial: Point) -> Array:
        """Return Jᵀ times the errors and defects of another point."""
        deriver, p = self.program.deriver, self.size
        pulls = np.concatenate(self._each(deriver.pull, lambda _: (trial.errors,)))
        return self._gradient(pulls[:, :p].sum(axis=0), pulls[:, p + 1 : deriver.size], trial)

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
