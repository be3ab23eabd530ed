"""The two least-squares problems: the error of single predictions, and the error of simulated segments.

Each is cut into blocks of rows that threads work on. The cuts and the order of every sum are fixed, so the result does
not depend on the number of threads.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from fiscids_sysid.model.arrays import Array
from fiscids_sysid.model.flow.taylor import Integrator
from fiscids_sysid.shooting.flow.family import Family, Parameters
from fiscids_sysid.shooting.flow.jacobian import Jacobian, Loop
from fiscids_sysid.shooting.flow.kernel import Kernel, Segments, Wiring, kernel

T = TypeVar("T")
_BLOCK_ROWS = 8192
_BLOCK_SEGMENTS = 8
MOST_START_UNKNOWNS = 1200


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, "fiscids")


class Point(NamedTuple):
    """Unknowns, the integrator that evaluated them, and the errors ŷ − y as (rows, m)."""

    unknowns: Array
    integrator: Integrator
    errors: Array


class Problem(ABC):
    """Minimise Σ weights·errors² over a family's free parameters, and any unknowns that follow them."""

    family: Family
    weights: Array
    blocks: list[slice]
    threads: int
    n_starts = 0

    @abstractmethod
    def start(self) -> Array: ...

    @abstractmethod
    def evaluate(self, unknowns: Array, integrator: Integrator) -> Point: ...

    @abstractmethod
    def jacobian(self, point: Point, block: int) -> Jacobian: ...

    def each(self, work: Callable[[int], T], ahead: int | None = None) -> Iterator[T]:
        """Yield `work` of every block's number, in order, with at most `ahead` results under way."""

        def quietly(block: int) -> T:
            with np.errstate(all="ignore"):
                return work(block)

        count = len(self.blocks)
        if self.threads == 1 or count == 1:
            yield from map(quietly, range(count))
            return
        for first in range(0, count, ahead or count):
            yield from _pool(self.threads).map(quietly, range(first, min(count, first + (ahead or count))))

    def _kernel(self, integrator: Integrator) -> Kernel:
        return kernel(self.family.shape, integrator.order)

    def _direct(self, point: Point, xi: Array) -> tuple[Parameters, Array, Array]:
        p = self.family.parameters(point.unknowns)
        end, by_a, by_z0 = self._kernel(point.integrator).gradients(p, xi, point.integrator.steps)
        return p, by_a, extra_columns(self.family, end, by_z0)


def extra_columns(family: Family, end: Array, by_z0: Array) -> Array:
    """Return ∂y/∂(the free entries of z0, readout and offset) as (rows, m, count)."""
    rows, m, N = by_z0.shape
    free = np.flatnonzero(family.free[family.start.theta.size :])
    extra = np.zeros((rows, m, len(free)))
    for column, index in enumerate(free):
        if index < N:
            extra[:, :, column] = by_z0[:, :, index]
        elif index < N + m * N:
            extra[:, index // N - 1, column] = end[:, index % N]
        else:
            extra[:, index - N - m * N, column] = 1
    return extra


class Regression(Problem):
    """Rows of ξ against rows of y, with every sample's defects closed."""

    def __init__(self, family: Family, xi: Array, y: Array, weights: Array, threads: int = 1) -> None:
        self.family, self.xi, self.y, self.threads = family, np.ascontiguousarray(xi), y, threads
        self.weights = np.repeat(weights[:, None], y.shape[1], axis=1)
        size = int(np.clip(2e7 / (family.free.size * y.shape[1]), 512, _BLOCK_ROWS))
        count = 1 if len(y) <= size / 2 else 2 * -(-len(y) // (2 * size))
        self.blocks = [slice(a, b) for a, b in pairwise(np.linspace(0, len(y), count + 1).astype(int).tolist())]

    def with_family(self, family: Family) -> "Regression":
        return Regression(family, self.xi, self.y, self.weights[:, 0], self.threads)

    def start(self) -> Array:
        return self.family.unknowns()

    def evaluate(self, unknowns: Array, integrator: Integrator) -> Point:
        p, errors = self.family.parameters(unknowns), np.empty(self.y.shape)
        ends = self._kernel(integrator).ends

        def work(block: int) -> None:
            rows = self.blocks[block]
            errors[rows] = np.dot(ends(p, self.xi[rows], integrator.steps), p.readout.T) + p.offset - self.y[rows]

        list(self.each(work))
        return Point(unknowns, integrator, errors)

    def jacobian(self, point: Point, block: int) -> Jacobian:
        xi = self.xi[self.blocks[block]]
        return Jacobian(xi, *self._direct(point, xi)[1:])


class Simulation(Problem):
    """Simulation in untied segments: the same rows, but within each of `spans` a row feels the earlier errors.

    Each span gets leading rows that hold the errors it starts from. With `free_starts` those are unknowns, so that
    noise on the measured outputs does not bias the model; otherwise they are 0.
    """

    def __init__(self, rows: Regression, wiring: Wiring, spans: Sequence[slice], free_starts: bool) -> None:
        self.family, self.wiring, self.threads = rows.family, wiring, rows.threads
        family, depth, m = rows.family, wiring.depth, rows.y.shape[1]
        source = np.concatenate([np.arange(span.start - depth, span.stop).clip(span.start) for span in spans])
        edges = np.cumsum([0, *(depth + span.stop - span.start for span in spans)])
        xi, targets = rows.xi[source], rows.y[source]

        reach = [int(wiring.lags[wiring.channels == o].max(initial=0)) for o in range(m)]
        initial = np.array([(depth - lag) * m + o for o in range(m) for lag in range(1, reach[o] + 1)], np.int64)
        if not free_starts or len(initial) * len(spans) > MOST_START_UNKNOWNS:
            initial = initial[:0]
        self.n_starts = len(initial) * len(spans)
        self._starts = (edges[:-1, None] * m + initial).ravel()
        self.weights = rows.weights[source]
        kept = self.weights.flat[self._starts]
        self.weights[(edges[:-1, None] + np.arange(depth)).ravel()] = 0
        self.weights.flat[self._starts] = kept

        shared = family.start.theta.size + int(family.free[family.start.theta.size :].sum())
        columns = shared + np.arange(self.n_starts).reshape(len(spans), len(initial))
        group = _BLOCK_SEGMENTS * max(1, _BLOCK_ROWS * len(spans) // (_BLOCK_SEGMENTS * len(source)))
        self.blocks, self._loops, self._segments = [], [], []
        for s in range(0, len(spans), group):
            own = edges[s : s + group + 1]
            block = slice(int(own[0]), int(own[-1]))
            self.blocks.append(block)
            self._loops.append(Loop(wiring.back, own - own[0], initial, columns[s : s + group]))
            self._segments.append(Segments(xi[block], targets[block], own - own[0]))

    def start(self) -> Array:
        return np.append(self.family.unknowns(), np.zeros(self.n_starts))

    def evaluate(self, unknowns: Array, integrator: Integrator) -> Point:
        p, errors = self.family.parameters(unknowns), np.zeros(self.weights.shape)
        errors.flat[self._starts] = unknowns[self.family.size :]
        simulate = self._kernel(integrator).simulate

        def work(block: int) -> None:
            simulate(p, self.wiring, self._segments[block], errors[self.blocks[block]], integrator.steps)

        list(self.each(work))
        return Point(unknowns, integrator, errors)

    def jacobian(self, point: Point, block: int) -> Jacobian:
        wiring, loop, errors = self.wiring, self._loops[block], point.errors[self.blocks[block]]
        past = np.zeros((len(wiring.lags), len(errors)))
        for k, (channel, lag) in enumerate(zip(wiring.channels, wiring.lags, strict=True)):
            past[k, lag:] = errors[:-lag, channel]
        xi = self._segments[block].xi + np.dot(past.T, wiring.gain.T)
        given = (loop.edges[:-1, None] + np.arange(wiring.depth)).ravel()
        xi[given] = 0
        p, by_a, extra = self._direct(point, xi)
        feedback = np.dot(by_a.reshape(errors.size, -1), p.theta.T @ wiring.gain).reshape(*errors.shape, -1)
        feedback += wiring.skip
        extra[given] = feedback[given] = 0
        return Jacobian(xi, by_a, extra, feedback, loop)
