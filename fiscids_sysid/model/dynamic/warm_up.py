"""Estimate the noise-free outputs at the end of a warm-up, from all of its rows.

The estimate Y minimises ‖Y − y‖² + ‖Y_t − f(Y's lags, u)‖²/q²: a fixed-interval smoother, in which q is the ratio of
the disturbance to the measurement noise. A large q trusts the measurements, and a small one the model.
"""

from functools import lru_cache

import numpy as np
from scipy.linalg.lapack import dpbsv

from fiscids_sysid.model.arrays import Array
from fiscids_sysid.model.dynamic.lags import Lags
from fiscids_sysid.model.flow.qmodel import QModel

_MOST_PRODUCTS = 2_000_000
_MOST_ROWS = 2000
_ITERATIONS = 8


def window(lags: Lags) -> int:
    """Return how many of a warm-up's last rows are used."""
    return lags.max_lag + min(_MOST_ROWS, _MOST_PRODUCTS // (len(lags.y) * (lags.n_feedback + 1) ** 2))


@lru_cache(2)
def _band(rows: int, m: int, lags: Lags) -> tuple[Array, Array, int, Array]:
    """Return the unknowns of each equation, which of their products lie in the lower band, its width, and their places.

    Equation (t, o) holds the unknown Y[t, o] and the fed-back ones. The normal matrix is a band, kept as LAPACK's.
    """
    fed, time = lags.n_feedback, np.arange(lags.max_lag, rows)[:, None, None]
    channel, lag = np.array(lags.pairs[:fed]).T
    fed_back = np.broadcast_to((time - lag) * m + channel, (len(time), m, fed))
    columns = np.concatenate([fed_back, time * m + np.arange(m)[:, None]], axis=2).reshape(-1, fed + 1)
    below = columns[:, :, None] - columns[:, None, :]
    lower = below >= 0
    return columns, lower, int(below.max()) + 1, (below * rows * m + columns[:, None, :])[lower]


def smoothed(model: QModel, lags: Lags, u: Array, y: Array, ratio: float) -> Array:
    """Return the estimate of `y`, by Gauss-Newton steps from the measurements."""
    (rows, m), first, fed = y.shape, lags.max_lag, lags.n_feedback
    if rows <= first or not fed:
        return y
    channel, scale = np.array([channel for channel, _ in lags.pairs[:fed]]), np.ones(m)
    if model.fitted_range is None:
        scale[channel] = 1 / np.maximum(np.abs(model.scaling[:, :fed]).max(axis=0), 1e-300)
    else:
        scale[channel] = np.maximum(np.abs(model.fitted_range[1, :fed] - model.fitted_range[0, :fed]), 1e-300)
    nudges = 1e-6 * np.eye(model.n_regressors)[:fed] * scale[channel, None]
    nudges = np.vstack([np.zeros(model.n_regressors), nudges, -nudges])

    columns, lower, bands, places = _band(rows, m, lags)
    estimate, best, least, jacobian = y, y, np.inf, np.full(columns.shape, 1 / ratio)
    for _ in range(_ITERATIONS):
        x = lags.regressors(u, estimate)[:, None, :] + nudges
        f = model.runtime.evaluate(x.reshape(-1, model.n_regressors))[0].reshape(rows - first, -1, m)
        misfit, defect = ((estimate - y) / scale).ravel(), ((estimate[first:] - f[:, 0]) / scale).ravel() / ratio
        cost = float(misfit @ misfit + defect @ defect)
        if not (np.isfinite(f).all() and np.isfinite(cost)) or abs(cost - least) <= 1e-8 * cost:
            break
        if cost < least:
            best, least = estimate, cost
        slopes = (f[:, 1 : fed + 1] - f[:, fed + 1 :]) / (2e-6 * scale)
        jacobian[:, :fed] = slopes.transpose(0, 2, 1).reshape(-1, fed) / -ratio
        products = (jacobian[:, :, None] * jacobian[:, None, :])[lower]
        normal = np.bincount(places, products, bands * y.size).reshape(bands, -1)
        normal[0] += 1
        gradient = misfit + np.bincount(columns.ravel(), (jacobian * defect[:, None]).ravel(), y.size)
        _, step, fault = dpbsv(normal, gradient, lower=True)
        if fault:
            break
        estimate = estimate - step.reshape(y.shape) * scale
    return best
