"""The passes over rows that a Jacobian needs. Entry f = t·m + o is output o of row t."""

from functools import cache
from typing import Any

from fiscids_sysid.machine import Code, Kernel, compiled, lanes

# Vectors of a row that are worked on together, which hides the latency of each.
_TOGETHER = 4


def chunk() -> int:
    """Return the number of columns that `fold` takes at a time."""
    return _TOGETHER * lanes()


@cache
def recur(transpose: bool) -> Kernel:
    """v[f] += Σ_k feedback[f, k]·v[t·m − back[k]], forward in time; or its transpose, backward."""

    def write(code: Code, rows: Any, m: Any, fed: Any, back: Any, feedback: Any, v: Any) -> None:
        for t in code.range(rows - 1, -1, -1) if transpose else code.range(rows):
            for f in code.range(t * m, (t + 1) * m):
                value = code.variable(v[f])
                for k in code.range(fed - 1, -1, -1):
                    with code.when(back[k] <= t * m):
                        if transpose:
                            v.add(t * m - back[k], feedback[f * fed + k] * value.value)
                        else:
                            value.value += feedback[f * fed + k] * v[t * m - back[k]]
                v[f] = value.value

    return compiled(write, "iii#**", loops=True)


@cache
def fold() -> Kernel:
    """Add scale[f] times row f of the Jacobian to row f % buckets of `out`.

    Rows of `out` and of `ring`, which holds `depth` rows of zeros, are `width` long: whole chunks, with a vector to
    spare. `by_a` is copied to `g`, which has a vector to spare too.
    """
    L = lanes()

    def write(code: Code, *arguments: Any) -> None:
        rows, m, n, Q, E, fed, n_initial, depth, buckets, width = arguments[:10]
        xi, by_a, extra, feedback, back, initial, scale, g, ring, out = arguments[10:]
        slot, bucket, shared = code.variable(0), code.variable(0), n * Q + E
        for t in code.range(rows):
            for o in code.range(m):
                f, row, target = t * m + o, ring + slot.value * width, out + bucket.value * width
                for q in code.range(Q):
                    g[q] = by_a[f * Q + q]
                for k in code.range(n):
                    for q in code.range(0, Q, L):
                        row[k * Q + q] = xi[t * n + k] * g.vector(q, L)
                for e in code.range(E):
                    row[n * Q + e] = extra[f * E + e]
                for i in code.range(n_initial):
                    row[shared + i] = initial[i].equals(f).real()
                for c in code.range(0, shared + n_initial, chunk()):
                    sums = [code.variable(row.vector(c + j * L, L)) for j in range(_TOGETHER)]
                    for k in code.range(fed - 1, -1, -1):
                        at = slot.value - o - back[k]
                        earlier = ring + (code.select(at < 0, at + depth, at) * width + c)
                        for j, total in enumerate(sums):
                            total.value += feedback[f * fed + k] * earlier.vector(j * L, L)
                    for j, total in enumerate(sums):
                        # A start's influence decays toward subnormal numbers, which are slow.
                        row[c + j * L] = value = code.select(abs(total.value) < 1e-60, 0.0, total.value)
                        target.add(c + j * L, scale[f] * value)
                for counter, end in [(slot, depth), (bucket, buckets)]:
                    counter.value = code.select(counter.value + 1 < end, counter.value + 1, 0)

    return compiled(write, "i" * 10 + "****##****", loops=True)
