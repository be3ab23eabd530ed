"""The small linear regressions on lagged signals that the checks share."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dtbtrs

from fiscids_sysid.model.arrays import Array

# On signals of unit variance, a residual below this is rounding.
ROUNDING = 1e-5
# The χ² beyond its degrees of freedom at which an effect is beyond chance.
SIGNIFICANT = 35.0
_REWEIGHTINGS = 8


@dataclass(frozen=True, eq=False)
class Lagged:
    """Unbroken stretches laid end to end, and the `rows` that have a whole past within their stretch."""

    u: Array
    y: Array
    rows: Array

    @classmethod
    def of(cls, stretches: Sequence[tuple[Array, Array]], past: int, most: int) -> "Lagged":
        """Keep at most `most` rows, evenly spread, of those with `past` rows before them."""
        u, y = (np.concatenate(signal) for signal in zip(*stretches, strict=True))
        rows = np.flatnonzero(np.concatenate([np.arange(len(part)) >= past for _, part in stretches]))
        if len(rows) > most:
            # Runs of rows, since a stride could fall in step with a held input and miss every change.
            runs = np.array_split(rows, 20)
            rows = np.concatenate([run[: most // 20] for run in runs])
        return cls(u, y, rows)

    def at(self, signal: Array, lags: Iterable[int]) -> Array:
        """Return the columns of `signal` at these lags, one row for each of `rows`."""
        return signal[self.rows[:, None] - np.array(list(lags), dtype=int)].reshape(len(self.rows), -1)


def design(*blocks: Array) -> Array:
    """Return the blocks side by side, and then a constant."""
    return np.column_stack([*blocks, np.ones(len(blocks[0]))])


def solve(X: Array, target: Array, weights: Array | None = None) -> Array:
    """Return least-squares coefficients. A ridge at the level of rounding settles columns that repeat each other."""
    weighted = X.T if weights is None else X.T * weights
    gram = weighted @ X
    return np.linalg.solve(gram + 1e-12 * (np.trace(gram) / len(gram) + 1) * np.eye(len(gram)), weighted @ target)


def unexplained(X: Array, target: Array) -> Array:
    """Return the unbiased variance of what least squares leaves of each column of `target`."""
    left = target - X @ solve(X, target)
    return np.square(left).sum(axis=0) / max(len(X) - X.shape[1], 1) + ROUNDING**2


def filtered(feedback: Array, signal: Array) -> Array:
    """Return r[t] = signal[t] + Σ_k feedback[k]·r[t − 1 − k], from rest, along the first axis."""
    band = np.outer(np.append(1.0, -feedback), np.ones(len(signal)))
    return dtbtrs(band, signal, "L")[0] if signal.size else signal


def spread(values: Array) -> float:
    """Return a standard deviation that ignores the largest fifth of the values."""
    return float(np.quantile(np.abs(values), 0.8)) / 1.28 + ROUNDING


def solve_most_rows(X: Array, target: Array) -> Array:
    """Return the coefficients that fit most rows well, whatever they leave of a few."""
    # A few rows far from the others can pull the first fit so close to themselves that they never stand out.
    leverage = (X @ np.linalg.pinv(X.T @ X, 1e-12, hermitian=True) * X).sum(axis=1)
    coefficients = solve(X, target, 1 / (1 + (leverage / (4 * np.median(leverage))) ** 2) ** 2)
    for _ in range(_REWEIGHTINGS):
        left = target - X @ coefficients
        coefficients = solve(X, target, 1 / (1 + (left / (2.5 * spread(left))) ** 2) ** 2)
    return coefficients


def left_by_most_rows(X: Array, target: Array) -> Array:
    """Return what the law that most rows obey leaves of the target, on every row."""
    return target - X @ solve_most_rows(X, target)
