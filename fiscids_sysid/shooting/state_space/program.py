"""The multiple-shooting program in plant time.

    minimise    Σ (weight·(ŷ − y))² + Σ penalty·(θ − centre)² + start_penalty·Σ |the first state of a run|²
    subject to  the last state of segment k = the first state s of segment k + 1, within each run

The unknowns are every segment's s, and then the free entries of θ. While the defects are open, they enter the cost as
stiffness·|defect + shift|², which is the augmented Lagrangian.
"""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fiscids_sysid.machine import shared_out
from fiscids_sysid.model.arrays import Array
from fiscids_sysid.shooting.state_space.kernel import Runner, runner
from fiscids_sysid.shooting.state_space.network import Network

# The most rows of a piece, which is differentiated apart from the others. Fewer would not repay a thread's start.
_BLOCK = 2048


@dataclass(frozen=True, eq=False)
class Rows:
    """Scaled signals, cut into unbroken `runs` (first row, end row). An output of weight 0 is never read."""

    u: Array
    y: Array
    weights: Array
    durations: Array
    runs: tuple[tuple[int, int], ...]
    #: What has been worked out from these rows, for other fits to share.
    kept: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def signals(self) -> tuple[Array, ...]:
        parts = self.u, self.y, self.weights, self.durations
        return self.counted, *(np.ascontiguousarray(part, float) for part in parts)

    @cached_property
    def counted(self) -> Array:
        """How many errors count before each row."""
        inside = np.zeros(len(self.y), bool)
        for first, end in self.runs:
            inside[first:end] = True
        return np.concatenate([[0], np.cumsum(inside * (self.weights > 0).sum(axis=1))])

    @cached_property
    def count(self) -> int:
        return int(self.counted[-1])

    @cached_property
    def longest(self) -> int:
        return max(end - first for first, end in self.runs)

    def regressors(self, states: Array, most: int) -> Array:
        """Return v = (x, u, 1) on an even sample of at most so many rows."""
        some = slice(None, None, 1 + (len(states) - 1) // most)
        x, n = states[some], states.shape[1]
        v = np.empty((len(x), n + self.u.shape[1] + 1))
        v[:, :n], v[:, n:-1], v[:, -1] = x, self.u[some], 1.0
        return v


class Segments(NamedTuple):
    """Where each segment starts, and which of them the next one continues; and the kernel's pieces."""

    firsts: Array
    tied: Array
    pieces: Array

    @classmethod
    def of(cls, rows: Rows, length: float = np.inf) -> "Segments":
        firsts, tied, pieces = list[int](), [], []
        for first, end in rows.runs:
            count = max(1, round((end - first) / length))
            for a, b in pairwise([*(round(first + k * ((end - first) / count)) for k in range(count)), end]):
                pieces += [(at, min(at + _BLOCK, b), len(firsts), at == a) for at in range(a, b, _BLOCK)]
                tied += [len(firsts)] if b < end else []
                firsts.append(a)
        return cls(np.array(firsts), np.array(tied, int), np.array(pieces, np.int64))

    def blocks(self, most: int) -> list[slice]:
        """Return at most so many runs of pieces, of about equal rows."""
        if most == 1 or self.pieces[-1, 1] - self.pieces[0, 0] < 2 * _BLOCK:
            return [slice(0, len(self.pieces))]
        before = np.cumsum(np.append(0, self.pieces[:, 1] - self.pieces[:, 0]))
        count = min(most, max(1, 2 * int(before[-1] // (2 * _BLOCK))))
        nearest = np.abs(before[:-1] - np.arange(count)[:, None] * before[-1] / count).argmin(axis=1)
        return [slice(a, b) for a, b in pairwise([*np.unique(nearest).tolist(), len(self.pieces)])]


class Point(NamedTuple):
    """The program at one value of its unknowns. `states` has each row's, and `misfit` is the errors' cost."""

    unknowns: Array
    network: Network
    errors: Array
    defects: Array
    states: Array
    misfit: float
    cost: float


@dataclass(frozen=True, eq=False)
class Prior:
    """Which entries of θ are fitted, where they are drawn and how hard, and the metric in which a step is measured."""

    free: NDArray[np.bool_]
    centre: Array
    penalty: Array
    metric: Array
    start_penalty: float = 0.0


@dataclass(frozen=True, eq=False)
class Program:
    rows: Rows
    network: Network
    prior: Prior
    segments: Segments
    stiffness: float = 0.0
    shifts: Array | float = 0.0
    threads: int = 1

    @cached_property
    def n_nodes(self) -> int:
        """How many of the unknowns are segments' starts."""
        return len(self.segments.firsts) * self.network.form.order

    @cached_property
    def filtered(self) -> bool:
        return bool(self.network.K.any() or self.network.form.split(self.prior.free)[2].any())

    @cached_property
    def _runner(self) -> Runner:
        return runner(self.network.form, None, self.filtered)

    @cached_property
    def _runs(self) -> list[slice]:
        return self.segments.blocks(self.threads)

    @cached_property
    def deriver(self) -> Runner:
        return runner(self.network.form, self.prior.free.tobytes(), self.filtered)

    @cached_property
    def blocks(self) -> list[slice]:
        """The pieces that a thread differentiates at a time. Each has a JᵀJ of its own, so large ones are few."""
        return self.segments.blocks(min(max(2 * (1_000_000 // self.deriver.size**2), 2), 16))

    @cached_property
    def penalty(self) -> Array:
        nodes = np.full((len(self.segments.firsts), self.network.form.order), self.prior.start_penalty)
        if len(self.segments.tied):
            nodes[self.segments.tied + 1] = 0.0
        return np.concatenate([nodes.ravel(), self.prior.penalty[self.prior.free]])

    @cached_property
    def centre(self) -> Array:
        return np.concatenate([np.zeros(self.n_nodes), self.prior.centre[self.prior.free]])

    def unknowns(self, states: Array) -> Array:
        """Return the unknowns of the program's own network, with each segment starting on these rows' states."""
        return np.concatenate([states[self.segments.firsts].ravel(), self.network.theta[self.prior.free]])

    def starts(self, unknowns: Array) -> Array:
        return unknowns[: self.n_nodes].reshape(len(self.segments.firsts), -1)

    def network_at(self, unknowns: Array) -> Network:
        network = self.network.copy()
        network.theta[self.prior.free] = unknowns[self.n_nodes :]
        return network

    def _run(self, theta: Array, starts: Array) -> tuple[Array, Array, Array]:
        """Return the errors, each row's state and each piece's last state.

        A thread that starts within a segment guesses its state. A stable model forgets the guess, often to the last
        bit, and only the pieces up to there are then run again. So the result is that of one thread.
        """
        rows, pieces, runs, run = self.rows, self.segments.pieces, self._runs, self._runner.run
        errors, ends = np.empty(rows.count), np.empty((len(pieces), starts.shape[1]))
        states = np.zeros((len(rows.y), starts.shape[1]))
        given = rows.signals, starts, errors, states
        if shared := len(runs) > 1:
            blocks = range(len(runs))
            shared_out(lambda k: run(theta, pieces[runs[k]], *given, ends[runs[k]], mend=False), blocks, self.threads)
        run(theta, pieces, *given, ends, mend=shared)
        return errors, states, ends

    @np.errstate(all="ignore")
    def evaluate(self, unknowns: Array) -> Point:
        tied, starts, network = self.segments.tied, self.starts(unknowns), self.network_at(unknowns)
        errors, states, ends = self._run(network.theta, starts)
        misfit, away, defects = float(errors.dot(errors)), unknowns - self.centre, ends[:0]
        cost = misfit + float(self.penalty.dot(away * away))
        if len(tied):
            defects = ends[np.flatnonzero(self.segments.pieces[:, 3])[tied + 1] - 1] - starts[tied + 1]
            cost += self.stiffness * float(np.sum((defects + self.shifts) ** 2))
        misfit, cost = misfit if misfit < np.inf else np.inf, cost if cost < np.inf else np.inf
        return Point(unknowns, network, errors, defects, states, misfit, cost)
