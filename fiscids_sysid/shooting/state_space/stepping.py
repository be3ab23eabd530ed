"""The code of a network's step, with the sensitivities S = ∂x/∂(θ, start) if they are wanted.

Sizes are arguments, so one compilation serves every order and every number of neurons. The cells' formulas and slopes
come from CasADi. A vector holds several neurons, or several columns of S.
"""

from collections.abc import Callable
from typing import Any

from fiscids_sysid.machine import Code, Memory, Value, inlined
from fiscids_sysid.model.dynamic.integration import STAGES
from fiscids_sysid.shooting.state_space.network import WIDTH, Cell, cell_function, cell_slopes

# Columns of S taken at once: enough independent sums to hide the latency of a multiply-add.
CHUNK = 4 * WIDTH
SIZES = ["n", "m", "n_inputs", "features", "arguments", "columns", "n_free", "substeps", "filtered", "skipped"]
WEIGHTS = ["L", "LT", "W", "WT", "K"]
BUFFERS = [*WEIGHTS, "phi", "a", "slopes", "G", "D", "out", "x", "base", "e", "S", "S_out", "S_at", "S_base", "end"]


class Writer:
    """Writes a row's step. The names in `SIZES` and `BUFFERS` become its attributes."""

    def __init__(
        self, code: Code, cells: tuple[Cell, ...], continuous: bool, derive: bool, sizes: Memory, work: Memory
    ) -> None:
        self.code, self.continuous, self.derive, work = code, continuous, derive, work.aligned()
        self.names: dict[str, Any] = {name: sizes[k] for k, name in enumerate(SIZES)}
        self.names |= {name: work + sizes[len(SIZES) + k] for k, name in enumerate(BUFFERS)}
        first = len(SIZES) + len(BUFFERS)
        self.groups: list[tuple[Any, ...]] = [
            (cell, *(sizes[first + 4 * k + j] for j in range(4))) for k, cell in enumerate(cells)
        ]
        self.rows, self.regressors = self.n + self.m, self.n + self.n_inputs + 1
        self.gain_column = self.rows * self.features + self.regressors * self.arguments - self.skipped

    def __getattr__(self, name: str) -> Any:
        return self.names[name]

    @staticmethod
    def whole(count: Value) -> Value:
        return (count + (WIDTH - 1)) & -WIDTH

    def load(self, theta: Memory, sources: Memory, sizes: Memory) -> None:
        """Fill the weights' buffers from θ, where `sources` names an entry, and clear all else."""
        code, weights = self.code, sizes[len(SIZES) + len(WEIGHTS)]
        for k in code.range(0, sizes[len(SIZES) + len(BUFFERS) - 1], WIDTH):
            self.L[k] = code.constant(0.0, width=WIDTH)
        for k in code.range(weights):
            with code.when(sources[k] >= 0):
                self.L[k] = theta[sources[k]]
        self.phi[self.regressors - 1] = 1.0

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

    def pull_back(self, row: Memory, G: Memory) -> None:
        """G = ∂(a row of L times the features)/∂a."""
        for cell, stride, argument, value, slope in self.groups:
            takes, gives = cell_function(cell).numel_in(0), cell_function(cell).numel_out(0)
            width = WIDTH if isinstance(cell, str) else 1
            for j in self.code.range(0, stride, width):
                for q in range(takes):
                    G[argument + q * stride + j] = sum(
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
        states = self.whole(self.n)
        for i in code.range(self.rows):
            row, D = self.L + i * features, self.D + i * states
            self.pull_back(row, self.G + i * arguments)
            self.product(D, self.WT, states, self.G + i * arguments, arguments)
            for j in code.range(0, self.n, WIDTH):
                D.add(j, row.vector(j, WIDTH))
        self.propagate(S, S_out)
        with code.when(self.skipped.equals(0)):
            for i in code.range(self.rows):
                target = S_out + i * columns
                for f in code.range(0, features, WIDTH):
                    target.add(i * features + f, self.phi.vector(f, WIDTH))
                self.add_by_weights(target, self.G + i * arguments)

    def propagate(self, S: Memory, S_out: Memory) -> None:
        """S_out = D·S, a chunk of columns at a time. Two or three rows share each load of S."""
        code, columns, states, odd = self.code, self.columns, self.whole(self.n), 3 * (self.rows & 1)
        for together, begin, end in [(3, 0, odd), (2, odd, self.rows)]:
            for first in code.range(begin, end, together):
                D = self.D + first * states
                for c in code.range(0, columns, CHUNK):
                    entries = S.vector(c, CHUNK)
                    sums = [code.variable(D[i * states] * entries) for i in range(together)]
                    for j in code.range(1, self.n):
                        entries = S.vector(j * columns + c, CHUNK)
                        for i, total in enumerate(sums):
                            total.value += D[i * states + j] * entries
                    for i, total in enumerate(sums):
                        S_out[(first + i) * columns + c] = total.value

    def add_by_weights(self, target: Memory, G: Memory) -> None:
        """Add v ⊗ G, the derivative by W, to its columns."""
        for j in self.code.range(0, self.arguments, WIDTH):
            by_argument, own = G.vector(j, WIDTH), target + (self.rows * self.features + j)
            for k in self.code.range(self.regressors):
                own.add(k * self.arguments, self.phi[k] * by_argument)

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

    def read(self, x: Memory, u: Memory) -> None:
        for i in self.code.range(self.n):
            self.phi[i] = x[i]
        for i in self.code.range(self.n_inputs):
            self.phi[self.n + i] = u[i]

    def advance(self, t: Value, signals: Any, flip: Any, counts: Callable[[Value, Value, Memory], None]) -> None:
        """Take row t's step. `counts` gets the weight, the error and the sensitivities of each output that counts.

        In discrete time S and S_out change places after each row, and `flip` says where S is.
        """
        (u, y, weights, durations), code, n, m, columns = signals, self.code, self.n, self.m, self.columns
        S, S_out = self.S + flip.value, self.S + (self.rows * columns - flip.value)
        self.read(self.x, u + t * self.n_inputs)
        self.evaluate(S, S_out)
        for r in code.range(m):
            with code.when((weight := weights[t * m + r]) > 0.0):
                self.e[r] = error = self.out[n + r] - y[t * m + r]
                counts(weight, error, S_out + (n + r) * columns)
        if self.continuous:
            # The later stages overwrite the outputs' sensitivities, which the innovation needs.
            for c in code.range(n * columns, self.rows * columns, CHUNK) if self.derive else []:
                S[c] = S_out.vector(c, CHUNK)
            self.integrate(durations[t])
            S_out = S
        else:
            for i in code.range(n):
                self.x[i] = self.out[i]
            flip.value = self.rows * columns - flip.value
        for r in code.range(m * self.filtered):
            with code.when(weights[t * m + r] > 0.0):
                for i in code.range(n):
                    gain = self.K[i * m + r]
                    self.x.add(i, -gain * self.e[r])
                    if self.derive:
                        for c in code.range(0, columns, CHUNK):
                            S_out.add(i * columns + c, -gain * S_out.vector((n + r) * columns + c, CHUNK))
                        with code.when(self.gain_column >= 0):
                            S_out.add(i * columns + self.gain_column + i * m + r, -self.e[r])

    def retreat(self, t: Value, signals: Any, state: Memory, errors: Memory) -> None:
        """Take row t's step backward, in discrete time. `errors` starts with those of the row that count.

        `x` holds the derivative of the later errors' cost by the next state, and gets that by this one. The first row
        of S sums the derivative by θ.
        """
        (u, y, weights, _), code, n, m, costate = signals, self.code, self.n, self.m, self.x
        self.read(state, u + t * self.n_inputs)
        self.product(self.a, self.W, self.arguments, self.phi, self.whole(self.regressors))
        self.cells()
        with code.when(self.filtered > 0):
            self.product(self.out, self.LT, self.whole(self.rows), self.phi, self.features)
        line = code.variable(0)
        for r in code.range(m):
            costate[n + r] = 0.0
            with code.when((weight := weights[t * m + r]) > 0.0):
                costate[n + r] = weight * errors[line.value]
                line.value += 1
                for i in code.range(n * self.filtered):
                    costate.add(n + r, -self.K[i * m + r] * costate[i])
                    with code.when(self.gain_column >= 0):
                        self.S.add(self.gain_column + i * m + r, costate[i] * (y[t * m + r] - self.out[n + r]))
        self.product(self.base, self.L, self.features, costate, self.whole(self.rows))
        self.pull_back(self.base, self.G)
        self.product(self.D, self.WT, self.whole(n), self.G, self.arguments)
        with code.when(self.skipped.equals(0)):
            for i in code.range(self.rows):
                for f in code.range(0, self.features, WIDTH):
                    self.S.add(i * self.features + f, costate[i] * self.phi.vector(f, WIDTH))
            self.add_by_weights(self.S, self.G)
        for i in code.range(n):
            costate[i] = self.base[i] + self.D[i]
