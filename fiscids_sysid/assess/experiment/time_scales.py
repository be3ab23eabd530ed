"""What is much slower than the sampling: drift, a plant that is sampled too fast, and dead time."""

from collections.abc import Sequence

import numpy as np

from fiscids_sysid.assess.experiment.regression import Lagged, design, filtered, solve, unexplained
from fiscids_sysid.model.arrays import Array

_DRIFT_ROWS = 400
_DRIFT_DEGREE = 5
_LEAST_OVERSAMPLING = 32
_LONGEST_DEAD_TIME = 2_000
_ORDER = 6
_WINDOW = 12


def _block_means(values: Array, size: int) -> Array:
    blocks = len(values) // size
    return values[: blocks * size].reshape(blocks, size, values.shape[1]).mean(axis=1)


def drift(u: Array, y: Array) -> Array:
    """Return how far each output drifts in one stretch, in its standard deviations; 0 where it does not.

    A drift is a slow curve in time that explains most of what slow and fast responses to the inputs, to their squares
    and to the initial state leave. An output that integrates an input, or nearly, may move like that of itself.
    """
    size = len(y) // _DRIFT_ROWS + 1
    powers, y = _block_means(np.column_stack([u, u**2]), size), _block_means(y, size)
    rows = np.arange(len(y))
    poles = np.exp(-1 / np.geomspace(0.3, max(len(y) / 12, 1), 7))
    responses = [filtered(np.array([pole]), (1 - pole) * powers) for pole in poles]
    plant = design(powers, *responses, poles ** rows[:, None])
    if not u.shape[1] or len(y) < 3 * plant.shape[1]:
        return np.zeros(y.shape[1])
    curve = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(y)), _DRIFT_DEGREE)[:, 1:]
    both = np.column_stack([curve, plant])
    left = unexplained(both, y)
    integrates = unexplained(np.column_stack([both, powers.cumsum(axis=0) / len(y)]), y) < 0.7 * left
    fast = design(curve, powers, *responses[:-2], poles ** rows[:, None])
    integrates |= left < 0.7 * unexplained(fast, y)
    extent = np.ptp(curve @ solve(both, y)[:_DRIFT_DEGREE], axis=0)
    without = unexplained(plant, y)
    return np.where((left < 0.4 * without) & (without > 2e-3) & (extent > 0.3) & ~integrates, extent, 0.0)


def oversampling(u: Array, y: Array) -> int:
    """Return how many rows could be averaged into one with the signals still smooth, if that is very many; else 1."""
    found, size = 1, _LEAST_OVERSAMPLING
    while len(y) >= 60 * size:
        steps = np.diff(_block_means(y, size), axis=0)
        smooth = (steps[1:] * steps[:-1]).sum(axis=0) > 0.7 * np.square(steps).sum(axis=0)
        if (_block_means(u, size).var(axis=0) < 0.9 * u.var(axis=0)).any():
            break
        found = size if smooth.all() else found
        size *= 2
    return found


def _innovations(signal: Array) -> Array:
    """Return what a signal's own recent past does not predict of it, with unit variance."""
    data = Lagged.of([(signal, signal)], _ORDER, 5_000)
    weights = solve(design(data.at(signal, range(1, _ORDER + 1))), signal[data.rows])
    left = np.convolve(signal, np.append(1, -weights[:-1]))[: len(signal)] - weights[-1]
    left[:_ORDER] = 0
    return left / (left.std() + 1e-12)


def dead_time(stretches: Sequence[tuple[Array, Array]], k: int) -> int:
    """Return the samples, beyond the usual one, that pass before input k shows in any output.

    The cross-correlation of the whitened signals says roughly where the effect lies. An ARX model then drops leading
    lags while its BIC gains, and must clearly beat the same model on earlier lags.
    """
    u, y = (signal[:30_000] for signal in max(stretches, key=lambda part: len(part[1])))
    longest = min(len(y) // 3, _LONGEST_DEAD_TIME)
    if longest < 2 * _WINDOW:
        return 0
    size = 2 ** (2 * len(y)).bit_length()
    cause, found = np.fft.rfft(_innovations(u[:, k]), size).conj(), []
    for output in y.T:
        strength = np.abs(np.fft.irfft(np.fft.rfft(_innovations(output), size) * cause)[:longest]) / len(y) ** 0.5
        if strength.max() > 4.5:
            # A periodic input repeats its peak, and a slow plant's comes after its effect has begun.
            peak = int(np.argmax(strength > 0.7 * strength.max()))
            found.append(_first_lag(u, output, k, peak) - 1)
    return max(min(found, default=0), 0)


def _first_lag(u: Array, y: Array, k: int, peak: int) -> int:
    if peak <= 1:
        return peak
    last = peak + _ORDER
    data = Lagged.of([(u, y)], last, 3_000)
    target = y[data.rows]
    known = design(data.at(y, range(1, _ORDER + 1)), data.at(np.delete(u, k, 1), range(1, 3)))

    def cost(lags: range) -> float:
        left = unexplained(np.column_stack([known, data.at(u[:, k], lags)]), target)
        return float(len(target) * np.log(left) + len(lags) * np.log(len(target)))

    # Where the input repeats itself, or is known from its latest values, a late effect may be an early one.
    cause = data.at(u[:, k], range(_ORDER + 1))
    echo = np.diff(data.at(u[:, k], (peak, peak + 1)))[:, 0]
    if peak > _ORDER + 1 and unexplained(design(cause), echo) < 0.7 * echo.var():
        return 0
    costs = {first: cost(range(first, last + 1)) for first in range(max(peak - _WINDOW, 0), peak + 1)}
    first = min(costs, key=costs.__getitem__)
    return first if costs[first] < cost(range(min(first, _ORDER + 1))) - 20 - 0.03 * len(target) else 0
