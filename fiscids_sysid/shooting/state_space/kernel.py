"""The hot loop: run a network over pieces of a record, or form their JᵀJ. A block of pieces is one call."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from fiscids_sysid.machine import Code, Kernel, Memory, Value, aligned, compiled, lanes, once
from fiscids_sysid.machine.gram import add_gram, gram_routine, zero_gram
from fiscids_sysid.model.arrays import Array
from fiscids_sysid.model.flow.neurons import KINDS
from fiscids_sysid.shooting.state_space.network import WIDTH, Cell, Form, padded
from fiscids_sysid.shooting.state_space.stepping import BUFFERS, CHUNK, WEIGHTS, Writer

# Rows of J that go into JᵀJ at once: enough to repay a pass over it, and few enough to stay in the cache.
_LINES = 256


def _run(w: Writer, pieces: Memory, count: Value, counted: Memory, signals: Any, mend: Value, *arrays: Memory) -> None:
    (starts, errors, states, ends), code, n = arrays, w.code, w.n
    for piece in code.range(count):
        first, end, segment, fresh = (pieces[4 * piece + k] for k in range(4))
        line, flip, done = code.variable(counted[first]), code.variable(0), code.variable(mend)

        def counts(weight: Value, error: Value, _: Memory, line: Any = line) -> None:
            errors[line.value] = weight * error
            line.value += 1

        for i in code.range(n * fresh):
            w.x[i] = starts[segment * n + i]
        for i in code.range(n * mend):
            done.value = code.select(w.x[i].bits().equals(states[first * n + i].bits()), done.value, 0)
        for i in code.range(n * done.value):
            w.x[i] = ends[piece * n + i]
        for t in code.range(first, code.select(done.value > 0, first, end)):
            for i in code.range(n):
                states[t * n + i] = w.x[i]
            w.advance(t, signals, flip, counts)
        for i in code.range(n):
            ends[piece * n + i] = w.x[i]


def _adjoint(w: Writer, pieces: Memory, count: Value, counted: Memory, signals: Any, *arguments: Any) -> None:
    (stride, states, free, errors, pulls), code, n = arguments, w.code, w.n
    for piece in code.range(count):
        for c in code.range(0, w.columns, CHUNK):
            w.S[c] = code.constant(0.0, width=CHUNK)
        for t in code.range(pieces[4 * piece + 1] - 1, pieces[4 * piece] - 1, -1):
            w.retreat(t, signals, states + t * n, errors + counted[t])
        for i in code.range(n):
            w.S[w.gain_column + n * w.m + i], w.x[i] = w.x[i], 0.0
        for c in code.range(stride):
            pulls[piece * stride + c] = w.S[free[c]]


def _derive(w: Writer, pieces: Memory, count: Value, counted: Memory, signals: Any, *arguments: Any) -> None:
    (keep, routine, stride, states, free, J, gram, strips, ends, errors, pulls), code, n = arguments, w.code, w.n
    size, start_column = w.n_free + 1 + n, w.gain_column + n * w.m
    flip, line, done = code.variable(0), code.variable(0), code.variable(0)

    def counts(weight: Value, error: Value, S: Memory) -> None:
        row = J + (line.value - (1 - keep) * done.value) * stride
        for c in code.range(0, stride, WIDTH):
            row[c] = weight * code.packed([S[free[c + k]] for k in range(WIDTH)])
        row[w.n_free] = weight * error
        line.value += 1

    for piece in code.range(count):
        first, end = pieces[4 * piece], pieces[4 * piece + 1]
        flip.value, line.value, done.value = 0, counted[first], counted[first]
        for i in code.range(n):
            w.x[i] = states[first * n + i]
            for c in code.range(0, w.columns, CHUNK):
                w.S[i * w.columns + c] = code.constant(0.0, width=CHUNK)
            w.S[i * w.columns + start_column + i] = 1.0
        for t in code.range(first, end):
            w.advance(t, signals, flip, counts)
            # A start's influence decays toward subnormal numbers, which are slow.
            for i in code.range(code.select((t & 31).equals(0), n, 0)):
                own = w.S + (flip.value + i * w.columns + start_column)
                for j in code.range(n):
                    own[j] = code.select(abs(own[j]) < 1e-60, 0.0, own[j])
            with code.when((line.value - done.value >= _LINES) | (t + 1).equals(end)):
                rows, waiting = J + keep * done.value * stride, line.value - done.value
                with code.when(routine.differs(0)):
                    add_gram(code, routine, gram, size, rows, waiting, stride)
                if w.continuous:
                    with code.when(routine.equals(0)):
                        _add_pull(code, rows, waiting, stride, errors + done.value, pulls + piece * stride)
                done.value = line.value
        for i in code.range(code.select(routine.differs(0), n, 0)):
            own, at = gram + (size - n + i) * size, (piece * n + i) * size
            for c in code.range(size):
                strips[at + c], ends[at + c] = own[c], w.S[flip.value + i * w.columns + free[c]]
                own[c] = 0.0


def _add_pull(code: Code, J: Memory, count: Value, stride: Value, errors: Memory, out: Memory) -> None:
    """out += Jᵀ·errors."""
    for first in code.range(0, count, WIDTH):
        rows = code.rows(first, count, WIDTH)
        sizes = [code.select(first + k < count, errors[row], 0.0) for k, row in enumerate(rows)]
        for c in code.range(0, stride, WIDTH):
            terms = (size * J.vector(row * stride + c, WIDTH) for size, row in zip(sizes, rows, strict=True))
            out[c] = sum(terms, out.vector(c, WIDTH))


@once
def _pull_kernel() -> Kernel:
    def write(code: Code, pieces: Any, count: Any, counted: Any, stride: Any, J: Any, errors: Any, pulls: Any) -> None:
        for piece in code.range(count):
            first, end = counted[pieces[4 * piece]], counted[pieces[4 * piece + 1]]
            _add_pull(code, J + first * stride, end - first, stride, errors + first, pulls + piece * stride)

    return compiled(write, "#i#i***", loops=True)


_SIGNATURES: dict[Callable[..., None], str] = {_run: "i****", _derive: "iii*#******", _adjoint: "i*#**"}


@once
def _kernel(job: Callable[..., None], cells: tuple[Cell, ...], continuous: bool) -> Kernel:
    def write(code: Code, sizes: Memory, sources: Memory, work: Memory, theta: Memory, *rest: Any) -> None:
        w = Writer(code, cells, continuous, job is not _run, sizes, work)
        w.load(theta, sources, sizes)
        job(w, *rest[:3], rest[3:7], *rest[7:])

    return compiled(write, "##**" + "#i#****" + _SIGNATURES[job])


class Runner:
    """The kernel for one form. It keeps no state, so threads may share it.

    `free` says which entries of θ have a column in J. After them come the errors, and then the piece's first state. A
    piece is (first row, end row, segment, whether it begins that segment). The `signals` are how many errors count
    before each row, then u, y, the weights and each row's duration.
    """

    def __init__(self, form: Form, free: Array | None, filtered: bool) -> None:
        n, m, (_, features), (regressors, arguments) = form.order, form.n_outputs, *form.shapes[:2]
        derive, groups = free is not None, {group.cell: group for group in form.groups}
        cells = tuple(KINDS) if groups.keys() <= KINDS.keys() else tuple(groups)
        # S has no columns for L and W if neither is free, nor for K if that is not free either.
        chosen = np.concatenate([np.flatnonzero([] if free is None else free), form.size + np.r_[0, :n]])
        skipped = max(size for size in (0, form.size - n * m, form.size) if size <= chosen.min())
        columns, self.size = padded(form.size + n - skipped, CHUNK) * derive, len(chosen)
        # Rows of J that lie an odd number of vectors apart do not crowd each other out of the cache.
        unit = max(WIDTH, lanes())
        self._stride = unit * (-(-self.size // unit) | 1)
        self._free = np.resize(chosen - skipped, self._stride).astype(np.int64)
        places, slopes = list[Any](), 0
        for group in map(groups.get, cells):
            places += [group.stride, group.arguments[0, 0], group.values[0, 0], slopes] if group else [0] * 4
            slopes += len(group.arguments) * len(group.values) * group.stride if group else 0
        shapes = dict.fromkeys(BUFFERS, (1, max(n + m, features, arguments, slopes))) | {
            "L": (padded(n + m), features),
            "LT": (features, padded(n + m)),
            "W": (padded(regressors), arguments),
            "WT": (arguments, padded(n)),
            "K": (n, m),
            "G": (n + m, arguments),
            "D": (n + m, padded(n)),
        }
        shapes |= dict.fromkeys(["S", "S_out", "S_at", "S_base"], (n + m, columns))
        ends = np.cumsum([0, *(padded(a * b, 8) for a, b in shapes.values())])
        L, W, K = form.split(np.arange(form.size))
        self._sources = np.full(ends[len(WEIGHTS)], -1, np.int64)
        for (a, b), at, part in zip(shapes.values(), ends, [L, L.T, W, W[:n].T, K], strict=False):
            self._sources[at : at + a * b].reshape(a, b)[: part.shape[0], : part.shape[1]] = part
        sizes = [n, m, form.n_inputs, features, arguments, columns, self.size - n - 1, form.substeps, filtered, skipped]
        self._sizes, self._work = np.array([*sizes, *ends[:-1], *places], np.int64), int(ends[-1])
        self._cells, self._continuous, self._spare = cells, form.substeps > 0, _LINES + m

    def _call(self, job: Any, theta: Array, pieces: Array, signals: tuple[Array, ...], *rest: Any) -> None:
        kernel = _kernel(job, self._cells, self._continuous)
        kernel(self._sizes, self._sources, np.empty(self._work + 8), theta, pieces, len(pieces), *signals, *rest)

    def run(self, theta: Array, pieces: Array, signals: Any, starts: Array, *results: Array, mend: bool) -> None:
        """Fill the `results`: the weighted errors that count, each row's state and each piece's last state.

        A first piece that does not begin its segment starts from 0. With `mend` they are filled already, and a piece is
        run again only if its first state there is not, to the bit, the right one.
        """
        self._call(_run, theta, pieces, signals, mend, starts, *results)

    def jacobian(self, lines: int) -> Array:
        return aligned(lines * self._stride).reshape(lines, self._stride)

    def derive(self, theta: Array, pieces: Array, signals: Any, states: Array, J: Array | None, *own: Array) -> Array:
        """Return the lower triangle of JᵀJ but for its first states' rows, and fill `J` if it is to be kept.

        Each piece starts from its row of `states`. `own` gets its rows of JᵀJ, and the Jacobian of its last state.
        """
        gram, lines = zero_gram(self.size), self.jacobian(self._spare) if J is None else J
        sizes = J is not None, gram_routine(self.size), self._stride
        self._call(_derive, theta, pieces, signals, *sizes, states, self._free, lines, gram, *own, None, None)
        return gram

    def pull(self, theta: Array, pieces: Array, signals: Any, states: Array, J: Array | None, errors: Array) -> Array:
        """Return each piece's Jᵀ·errors. Without `J`, that takes a pass backward; or in continuous time, J again."""
        pulls, given = np.zeros((len(pieces), self._stride)), (self._stride, states, self._free)
        if J is not None:
            _pull_kernel()(pieces, len(pieces), signals[0], self._stride, J, errors, pulls)
        elif self._continuous:
            lines = self.jacobian(self._spare)
            self._call(_derive, theta, pieces, signals, 0, 0, *given, lines, None, None, None, errors, pulls)
        else:
            self._call(_adjoint, theta, pieces, signals, *given, errors, pulls)
        return pulls


@lru_cache(256)
def runner(form: Form, free: bytes | None, filtered: bool) -> Runner:
    """`free` holds the bytes of a mask over θ, or is None if no derivatives are wanted."""
    return Runner(form, None if free is None else np.frombuffer(free, bool), filtered)
