"""The two passes over a block's Jacobian, each one call. Entry f = t·m + o is output o of row t.

Both start with the arguments of `_Block`. An array that is read by vectors has one to spare at its end.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from fiscids_sysid.machine import Code, Kernel, Value, compiled, lanes, once
from fiscids_sysid.machine.gram import add_gram

# Rows, or vectors of a row, that are worked on together, which hides the latency of each.
_TOGETHER = 4
_BLOCK = "iiiiiii" + "****###"


class _Block(NamedTuple):
    m: Any
    n: Any
    Q: Any
    E: Any
    fed: Any
    n_initial: Any
    segments: Any
    xi: Any
    by_a: Any
    extra: Any
    feedback: Any
    back: Any
    initial: Any
    edges: Any


def chunk() -> int:
    """Return the number of columns that `fold` takes at a time."""
    return _TOGETHER * lanes()


def _groups(code: Code, first: Value, end: Value) -> Iterator[tuple[Value, list[Value]]]:
    for t in code.range(first, end, _TOGETHER):
        yield t, code.rows(t, end, _TOGETHER)


def _recur(code: Code, b: _Block, first: Value, end: Value, w: Any, transpose: bool) -> None:
    """w[f] += Σ_k feedback[f, k]·w[t·m − back[k]], forward in time; or its transpose, backward."""
    with code.when(b.fed > 0):
        for t in code.range(end - 1, first - 1, -1) if transpose else code.range(first, end):
            for f in code.range(t * b.m, (t + 1) * b.m):
                value = code.variable(w[f])
                for k in code.range(b.fed - 1, -1, -1):
                    with code.when(b.back[k] <= (t - first) * b.m):
                        if transpose:
                            w.add(t * b.m - b.back[k], b.feedback[f * b.fed + k] * value.value)
                        else:
                            value.value += b.feedback[f * b.fed + k] * w[t * b.m - b.back[k]]
                w[f] = value.value


def _direct(code: Code, b: _Block, first: Value, end: Value, v: Any, width: Value, w: Any) -> None:
    """w = (J's direct part)·v."""
    L = lanes()
    for _, rows in _groups(code, first, end):
        for o in code.range(b.m):
            entries, sums = [t * b.m + o for t in rows], [code.variable(0.0, L) for _ in rows]
            for q in code.range(0, b.Q, L):
                parts = [code.variable(0.0, L) for _ in rows]
                for k in code.range(b.n):
                    for t, part in zip(rows, parts, strict=True):
                        part.value += b.xi[t * b.n + k] * v.vector(k * width + q, L)
                for f, part, total in zip(entries, parts, sums, strict=True):
                    total.value += part.value * b.by_a.vector(f * b.Q + q, L)
            for e in code.range(0, b.E, L):
                for f, total in zip(entries, sums, strict=True):
                    total.value += v.vector(b.n * width + e, L) * b.extra.vector(f * b.E + e, L)
            for f, total in zip(entries, sums, strict=True):
                w[f] = total.value.sum()


def _transposed(code: Code, b: _Block, first: Value, end: Value, w: Any, width: Value, out: Any) -> None:
    """out += (J's direct part)ᵀ·w."""
    L = lanes()
    for at, rows in _groups(code, first, end):
        for o in code.range(b.m):
            entries = [t * b.m + o for t in rows]
            sizes = [code.select(at + j < end, w[f], 0.0) for j, f in enumerate(entries)]
            for q in code.range(0, b.Q, L):
                parts = [size * b.by_a.vector(f * b.Q + q, L) for f, size in zip(entries, sizes, strict=True)]
                for k in code.range(b.n):
                    terms = (b.xi[t * b.n + k] * part for t, part in zip(rows, parts, strict=True))
                    out[k * width + q] = sum(terms, out.vector(k * width + q, L))
            for e in code.range(0, b.E, L):
                terms = (size * b.extra.vector(f * b.E + e, L) for f, size in zip(entries, sizes, strict=True))
                out[b.n * width + e] = sum(terms, out.vector(b.n * width + e, L))


@once
def pull() -> Kernel:
    """out = Jᵀ·(weights·(errors + J·v)), a segment at a time, so that its rows are read again from the cache.

    `v` and `out` hold θ in rows of `width`, padded with zeros, and then the extra unknowns. The segments' starts come
    and go in `starts`. `has_v` and `has_errors` say which terms there are.
    """

    def write(code: Code, *arguments: Any) -> None:
        b = _Block(*arguments[: len(_BLOCK)])
        width, has_v, has_errors, v, weights, errors, w, starts, out = arguments[len(_BLOCK) :]
        for s in code.range(b.segments):
            first, end = b.edges[s], b.edges[s + 1]
            with code.when(has_v > 0):
                _direct(code, b, first, end, v, width, w)
                for i in code.range(b.n_initial):
                    w[first * b.m + b.initial[i]] = starts[s * b.n_initial + i]
                _recur(code, b, first, end, w, transpose=False)
            for f in code.range(first * b.m, end * b.m):
                value = code.variable(code.select(has_v > 0, w[f], 0.0))
                with code.when(has_errors > 0):
                    value.value += errors[f]
                w[f] = weights[f] * value.value
            _recur(code, b, first, end, w, transpose=True)
            for i in code.range(b.n_initial):
                starts[s * b.n_initial + i] = w[first * b.m + b.initial[i]]
            _transposed(code, b, first, end, w, width, out)

    return compiled(write, _BLOCK + "iii******", loops=True)


def _row(code: Code, b: _Block, t: Value, f: Value, entry: Value, row: Any) -> None:
    """Write the direct part of J's row f, which is that entry of its segment."""
    L, shared = lanes(), b.n * b.Q + b.E
    for k in code.range(b.n):
        for q in code.range(0, b.Q, L):
            row[k * b.Q + q] = b.xi[t * b.n + k] * b.by_a.vector(f * b.Q + q, L)
    for e in code.range(0, b.E, L):
        row[b.n * b.Q + e] = b.extra.vector(f * b.E + e, L)
    for i in code.range(b.n_initial):
        row[shared + i] = b.initial[i].equals(entry).real()
    row[shared + b.n_initial] = code.constant(0.0, width=L)


@once
def fold() -> Kernel:
    """Add each row of J, times its weight's root, to one of its segment's `buckets` rows of `out`, in turn.

    With `n_signs`, each gets a sign too and the rows pile up as a sketch. With a `routine`, `out` is emptied into
    the lower triangle of `gram` whenever it is done, and each segment's own rows of that move to `strips`. Rows of
    `out` and of `ring`, which holds the last `depth`, are `width` long: whole chunks, with a vector to spare.
    """
    L = lanes()

    def write(code: Code, *arguments: Any) -> None:
        b = _Block(*arguments[: len(_BLOCK)])
        depth, width, n_signs, routine, buckets, signs, weights, ring, out, gram, strips = arguments[len(_BLOCK) :]
        shared = b.n * b.Q + b.E
        count, slot, sign = shared + b.n_initial, code.variable(0), code.variable(0)
        for s in code.range(b.segments):
            first, end = b.edges[s], b.edges[s + 1]
            bucket, filled = code.variable(0), code.variable(0)
            for t in code.range(first, end):
                for o in code.range(b.m):
                    f, row, target = t * b.m + o, ring + slot.value * width, out + bucket.value * width
                    _row(code, b, t, f, f - first * b.m, row)
                    scale = code.intrinsic("sqrt", weights[f]) * code.select(n_signs > 0, signs[sign.value], 1.0)
                    for c in code.range(0, count, chunk()):
                        sums = [code.variable(row.vector(c + j * L, L)) for j in range(_TOGETHER)]
                        for k in code.range(b.fed - 1, -1, -1):
                            at = slot.value - o - b.back[k]
                            earlier = ring + (code.select(at < 0, at + depth, at) * width + c)
                            for j, total in enumerate(sums):
                                total.value += b.feedback[f * b.fed + k] * earlier.vector(j * L, L)
                        for j, total in enumerate(sums):
                            # A start's influence decays toward subnormal numbers, which are slow.
                            row[c + j * L] = value = code.select(abs(total.value) < 1e-60, 0.0, total.value)
                            piled = code.select(bucket.value < filled.value, target.vector(c + j * L, L), 0.0)
                            target[c + j * L] = piled + scale * value
                    filled.value = code.select(bucket.value < filled.value, filled.value, bucket.value + 1)
                    for counter, last in [(slot, depth), (bucket, buckets[s]), (sign, n_signs)]:
                        counter.value = code.select(counter.value + 1 < last, counter.value + 1, 0)
                    done = (bucket.value.equals(0) & n_signs.equals(0)) | (f + 1).equals(end * b.m)
                    with code.when(done & routine.differs(0)):
                        add_gram(code, routine, gram, count, out, filled.value, width)
                        filled.value = 0
            with code.when(routine.differs(0)):
                for i in code.range(b.n_initial * count):
                    strips[s * b.n_initial * count + i] = gram[shared * count + i]
                    gram[shared * count + i] = 0.0

    return compiled(write, _BLOCK + "iiii#******", loops=True)
