"""The hot loop: run a network over pieces of a record, with the sensitivities S = ∂x/∂(θ, start) if they are wanted.

Sizes are arguments, so one compilation serves every order and every number of neurons. The cells' formulas and slopes
come from CasADi. A vector holds several neurons, or several columns of S.
"""

from functools import cache, partial
from typing import Any

import numpy as np

from fiscids_sysid.machine import Code, Kernel, Memory, Value, compiled, inlined
from fiscids_sysid.model.arrays import Array
from fiscids_sysid.model.dynamic.integration import STAGES
from fiscids_sysid.model.flow.neurons import KINDS
from fiscids_sysid.shooting.state_space.network import WIDTH, Cell, Form, Network, cell_function, cell_slopes, padded

# Columns of S taken at once: enough independent sums to hide the latency of a multiply-add.
CHUNK = 4 * WIDTH
_SIZES = ["n", "m", "n_inputs", "features", "arguments", "columns", "stride", "substeps", "filtered", "skipped"]
_BUFFERS = [
    "L",
    "LT",
    "W",
    "WT",
    "K",
    "phi",
    "a",
    "slopes",
    "G",
    "D",
    "out",
    "x",
    "base",
    "e",
    "S",
    "S_out",
    "S_at",
    "S_base",
]


class _Writer:
    """Writes the kernel. The names in `_SIZES` and `_BUFFERS` become its attributes."""

    def __init__(self, code: Code, cells: tuple[Cell, ...], derive: bool, sizes: Memory, work: Memory) -> None:
        self.code, self.derive = code, derive
        self.names: dict[str, Any] = {name: sizes[k] for k, name in enumerate(_SIZES)}
        self.names |= {name: work + sizes[len(_SIZES) + k] for k, name in enumerate(_BUFFERS)}
        first = len(_SIZES) + len(_BUFFERS)
        self.groups: list[tuple[Any, ...]] = [
            (cell, *(sizes[first + 4 * k + j] for j in range(4))) for k, cell in enumerate(cells)
        ]
        self.rows, self.regressors = self.n + self.m, self.n + self.n_inputs + 1

    def __getattr__(self, name: str) -> Any:
        return self.names[name]

    @staticmethod
    def whole(count: Value) -> Value:
        return (count + (WIDTH - 1)) & -WIDTH

    def product(self, out: Memory, matrix: Memory, size: Value, x: Memory, count: Value) -> None:
        """out = Σ_k x[k]·matrix[k], for `count` rows of `size` entries, both whole vectors."""
        for i in self.code.range(0, size, WIDTH):
            sums = [self.code.variable(0.0, WIDTH) for _ in range(WIDTH)]
            for k in self.code.range(0, count, WIDTH):
                for j, total in enumerate(sums):
                    total.value += x[k + j] * matrix.vector((k + j) * size + i, WIDTH)
            out[i] = (sums[0].value + sums[1].value) + (sums[2].value + sums[3].value)

    def cells(self) -> None:
        for cell, stride, argument, value, slope in self.groups:
            function = (cell_slopes if self.derive else cell_function)(cell)
            width = WIDTH if isinstance(cell, str) else 1
            for j in self.code.range(0, stride, width):
                a = [self.a.vector(argument + q * stride + j, width) for q in range(function.numel_in(0))]
                for place, results in zip(
                    [self.phi + value, self.slopes + slope], inlined(self.code, function, a), strict=False
                ):
                    for s, result in enumerate(results):
                        place[s * stride + j] = result

    def pull_back(self, row: Memory) -> None:
        """G = ∂(a row of L times the features)/∂a."""
        for cell, stride, argument, value, slope in self.groups:
            takes, gives = cell_function(cell).numel_in(0), cell_function(cell).numel_out(0)
            width = WIDTH if isinstance(cell, str) else 1
            for j in self.code.range(0, stride, width):
                for q in range(takes):
                    self.G[argument + q * stride + j] = sum(
                        row.vector(value + s * stride + j, width)
                        * self.slopes.vector(slope + (s * takes + q) * stride + j, width)
                        for s in range(gives)
                    )

    def evaluate(self, S: Memory, S_out: Memory) -> None:
        """out = (x⁺, y) at the v in `phi`, and S_out its sensitivities, given S for x."""
        code, columns, features, arguments = self.code, self.columns, self.features, self.arguments
        self.product(self.a, self.W, arguments, self.phi, self.whole(self.regressors))
        self.cells()
        self.product(self.out, self.LT, self.whole(self.rows), self.phi, features)
        if not self.derive:
            return
        for i in code.range(self.rows):
            row, target = self.L + i * features, S_out + i * columns
            self.pull_back(row)
            self.product(self.D, self.WT, self.whole(self.n), self.G, arguments)
            for j in code.range(0, self.n, WIDTH):
                self.D.add(j, row.vector(j, WIDTH))
            for c in code.range(0, columns, CHUNK):
                total = code.variable(0.0, CHUNK)
                for j in code.range(self.n):
                    total.value += self.D[j] * S.vector(j * columns + c, CHUNK)
                target[c] = total.value
            with code.when(self.skipped.equals(0)):
                for f in code.range(0, features, WIDTH):
                    target.add(i * features + f, self.phi.vector(f, WIDTH))
                for j in code.range(0, arguments, WIDTH):
                    G = self.G.vector(j, WIDTH)
                    for k in code.range(self.regressors):
                        target.add(self.rows * features + k * arguments + j, self.phi[k] * G)

    def state_entries(self, *buffers: tuple[Memory, Memory]) -> Any:
        """Loop over x, and then over S if it is wanted: yield an index, a width and the buffers of that kind."""
        for k in self.code.range(self.n):
            yield k, 1, [pair[0] for pair in buffers]
        if self.derive:
            for k in self.code.range(0, self.n * self.columns, CHUNK):
                yield k, CHUNK, [pair[1] for pair in buffers]

    def copy(self, target: tuple[Memory, Memory], source: tuple[Memory, Memory]) -> None:
        for k, width, (to, of) in self.state_entries(target, source):
            to[k] = of.vector(k, width)

    def integrate(self, duration: Value) -> None:
        """Take the Runge-Kutta steps of one sample. The first stage's rate is already in `out`."""
        code, length = self.code, duration / self.substeps
        state, base, at, rate = (
            (self.x, self.S),
            (self.base, self.S_base),
            (self.phi, self.S_at),
            (self.out, self.S_out),
        )
        for stage in code.range(len(STAGES) * self.substeps):
            which = stage % len(STAGES)
            share: Any = 0.0
            reach: Any = 0.0
            for k, pair in enumerate(STAGES):
                share = code.select(which.equals(k), pair[0], share)
                reach = code.select(which.equals(k), pair[1], reach)
            with code.when(which.equals(0)):
                self.copy(base, state)
                self.copy(at, state)
            with code.when(stage > 0):
                self.evaluate(self.S_at, self.S_out)
            for k, width, (x, start, point, slope) in self.state_entries(state, base, at, rate):
                move = slope.vector(k, width) * length
                x.add(k, share * move)
                point[k] = start.vector(k, width) + reach * move


def _write(cells: tuple[Cell, ...], continuous: bool, derive: bool, code: Code, *parameters: Any) -> None:
    sizes, work, pieces, count, u, y, weights, durations, starts, errors, states, ends, free, J, cross, tied = (
        parameters
    )
    w = _Writer(code, cells, derive, sizes, work)
    n, m, columns, stride = w.n, w.m, w.columns, w.stride
    gain_column = w.rows * w.features + w.regressors * w.arguments - w.skipped
    # S and S_out change places after each row in discrete time. The next row of J is counted here too.
    flip, line = code.variable(0), code.variable(0)
    for piece in code.range(count):
        first, end, segment, fresh = (pieces[4 * piece + k] for k in range(4))
        with code.when(fresh.equals(1)):
            for i in code.range(n):
                w.x[i] = starts[segment * n + i]
                if derive:
                    for c in code.range(0, columns, CHUNK):
                        w.S[i * columns + c] = code.constant(0.0, width=CHUNK)
                    w.S[i * columns + gain_column + n * m + i] = 1.0
        for t in code.range(first, end):
            S, S_out = w.S + flip.value, w.S + (w.rows * columns - flip.value)
            for i in code.range(n):
                w.phi[i] = w.x[i]
                if not derive:
                    states[t * n + i] = w.x[i]
            for i in code.range(w.n_inputs):
                w.phi[n + i] = u[t * w.n_inputs + i]
            w.evaluate(S, S_out)
            for r in code.range(m):
                weight, error = weights[t * m + r], w.out[n + r] - y[t * m + r]
                w.e[r] = code.select(weight > 0.0, error, 0.0)
                with code.when(weight > 0.0):
                    if derive:
                        _jacobian_row(
                            w,
                            J + line.value * stride,
                            S_out + (n + r) * columns,
                            weight,
                            free,
                            cross + segment * n * stride,
                        )
                    else:
                        errors[line.value] = weight * error
                    line.value += 1
            if continuous:
                # The later stages overwrite the outputs' sensitivities, which the innovation needs.
                for c in code.range(n * columns, w.rows * columns, CHUNK) if derive else []:
                    S[c] = S_out.vector(c, CHUNK)
                w.integrate(durations[t])
                S_out = S
            else:
                for i in code.range(n):
                    w.x[i] = w.out[i]
                flip.value = w.rows * columns - flip.value
            with code.when(w.filtered.equals(1)):
                for r in code.range(m):
                    with code.when(weights[t * m + r] > 0.0):
                        for i in code.range(n):
                            gain = w.K[i * m + r]
                            w.x.add(i, -gain * w.e[r])
                            if derive:
                                for c in code.range(0, columns, CHUNK):
                                    S_out.add(i * columns + c, -gain * S_out.vector((n + r) * columns + c, CHUNK))
                                with code.when(gain_column >= 0):
                                    S_out.add(i * columns + gain_column + i * m + r, -w.e[r])
        if derive:
            for c in code.range(0, n * columns, CHUNK):
                w.S[c] = w.S.vector(flip.value + c, CHUNK)
        flip.value = 0
        for i in code.range(n):
            if derive:
                for c in code.range(stride):
                    tied[(segment * n + i) * stride + c] = w.S[i * columns + free[c]]
            else:
                ends[segment * n + i] = w.x[i]


def _jacobian_row(w: _Writer, row: Memory, S: Memory, weight: Value, free: Memory, cross: Memory) -> None:
    """Gather the free columns, of which the start's come first, and add the row's products with those to `cross`."""
    for c in w.code.range(0, w.stride, WIDTH):
        row[c] = weight * w.code.packed([S[free[c + k]] for k in range(WIDTH)])
    for i in w.code.range(w.n):
        factor = row[i]
        for c in w.code.range(0, w.stride, WIDTH):
            cross.add(i * w.stride + c, factor * row.vector(c, WIDTH))


@cache
def _kernel(cells: tuple[Cell, ...], continuous: bool, derive: bool) -> Kernel:
    return compiled(partial(_write, cells, continuous, derive), "#*#i********#***")


class Runner:
    """The kernel for one form, with its buffers. `free` says which entries of θ have a column in the Jacobian."""

    def __init__(self, form: Form, free: Array | None = None, filtered: bool = False) -> None:
        n, m, (_, features), (regressors, arguments) = form.order, form.n_outputs, *form.shapes[:2]
        derive, groups = free is not None, {group.cell: group for group in form.groups}
        cells = tuple(KINDS) if groups.keys() <= KINDS.keys() else tuple(groups)
        # S has no columns for L and W if neither is free, nor for K if that is not free either.
        chosen = np.concatenate([form.size + np.arange(n), np.flatnonzero([] if free is None else free)])
        skipped = max(size for size in (0, form.size - n * m, form.size) if size <= chosen.min())
        chosen, columns = chosen - skipped, padded(form.size + n - skipped, CHUNK) * derive
        self.columns = np.resize(chosen, padded(len(chosen))).astype(np.int64)
        places, slopes = list[Any](), 0
        for group in map(groups.get, cells):
            places += [group.stride, group.arguments[0, 0], group.values[0, 0], slopes] if group else [0] * 4
            slopes += len(group.arguments) * len(group.values) * group.stride if group else 0
        shapes = dict.fromkeys(_BUFFERS, (1, max(n + m, features, arguments, slopes))) | {
            "L": (n + m, features),
            "LT": (features, padded(n + m)),
            "W": (padded(regressors), arguments),
            "WT": (arguments, padded(n)),
            "K": (n, m),
        }
        shapes |= dict.fromkeys(["S", "S_out", "S_at", "S_base"], (n + m, columns))
        ends = np.cumsum([0, *(padded(a * b, 8) for a, b in shapes.values())])
        memory = np.zeros(ends[-1] + 8)
        self._work = memory[-memory.ctypes.data // 8 % 8 :]
        self._views = {
            name: self._work[at : at + a * b].reshape(a, b)
            for (name, (a, b)), at in zip(shapes.items(), ends, strict=False)
        }
        sizes = [n, m, form.n_inputs, features, arguments, columns, len(self.columns), form.substeps, filtered, skipped]
        self._sizes = np.array([*sizes, *ends[:-1], *places], np.int64)
        self._kernel = _kernel(cells, form.substeps > 0, derive)

    def load(self, network: Network) -> None:
        L, W, K = network.form.split(network.theta)
        self._work[:] = 0.0
        for name, value in [("L", L), ("LT", L.T), ("W", W), ("WT", W[: len(K)].T), ("K", K)]:
            self._views[name][: value.shape[0], : value.shape[1]] = value
        self._views["phi"][0, network.form.one] = 1.0

    def run(
        self, pieces: Array, signals: tuple[Array, ...], starts: Array, errors: Array, states: Array, ends: Array
    ) -> None:
        """Fill the weighted errors that count, each row's state and each segment's last state.

        A piece is (first row, end row, segment, whether it begins that segment). The signals are u, y, the weights and
        each row's duration.
        """
        self._kernel(self._sizes, self._work, pieces, len(pieces), *signals, starts, errors, states, ends, *[None] * 4)

    def derive(
        self, pieces: Array, signals: tuple[Array, ...], starts: Array, J: Array, cross: Array, ends: Array
    ) -> None:
        """Fill the Jacobians of the errors and of the segments' ends, and add each segment's (start columns)ᵀJ."""
        self._kernel(
            self._sizes, self._work, pieces, len(pieces), *signals, starts, *[None] * 3, self.columns, J, cross, ends
        )
