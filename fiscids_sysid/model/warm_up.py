"""Estimate the noise-free outputs at the end of a warm-up, from all of its rows.

The estimate Y minimises ‖Y − y‖² + ‖Y_t − f(Y's lags, u)‖²/q²: a fixed-interval smoother, in which q is the ratio of
the disturbance to the measurement noise. A large q trusts the measurements, and a small one the model.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from fiscids_sysid.model.arrays import Array
from fiscids_sysid.model.lags import Lags
from fiscids_sysid.model.qmodel import QModel

WINDOW = 500
_ITERATIONS = 8


def smoothed(model: QModel, lags: Lags, u: Array, y: Array, ratio: float) -> Array:
    """Return the estimate of `y`, by Gauss-Newton steps from the measurements."""
    (rows, m), first, fed = y.shape, lags.max_lag, lags.n_feedback
    if rows <= first or not fed:
        return y
    channel, lag = np.array(lags.pairs[:fed]).T
    scale = np.ones(m)
    scale[channel] = 1 / np.maximum(np.abs(model.scaling[:, :fed]).max(axis=0), 1e-300)
    if model.fitted_range is not None:
        scale[channel] = np.maximum(np.ptp(model.fitted_range[:, :fed], axis=0), 1e-300)
    nudges = 1e-6 * np.eye(model.n_regressors)[:fed] * scale[channel, None]
    nudges = np.vstack([np.zeros(model.n_regressors), nudges, -nudges])

    time = np.arange(first, rows)
    equation = np.arange(len(time) * m).reshape(-1, m)
    unknown = (time[:, None] - lag) * m + channel
    where = tuple(index.ravel() for index in np.broadcast_arrays(equation[:, None, :], unknown[:, :, None]))
    own = sparse.eye_array(equation.size, y.size, k=first * m)

    estimate, best, least = y, y, np.inf
    for _ in range(_ITERATIONS):
        x = lags.regressors(u, estimate)[:, None, :] + nudges
        f = model._runtime.evaluate(x.reshape(-1, model.n_regressors))[0].reshape(len(time), -1, m)
        misfit, defect = ((estimate - y) / scale).ravel(), ((estimate[first:] - f[:, 0]) / scale).ravel() / ratio
        cost = misfit @ misfit + defect @ defect
        if not (np.isfinite(f).all() and np.isfinite(cost)) or abs(cost - least) <= 1e-8 * cost:
            break
        if cost < least:
            best, least = estimate, cost
        slopes = (f[:, 1 : fed + 1] - f[:, fed + 1 :]) / (2e-6 * scale)
        jacobian = (own - sparse.coo_array((slopes.ravel(), where), shape=own.shape)) / ratio
        normal = (sparse.eye_array(y.size) + jacobian.T @ jacobian).tocsc()
        estimate = estimate - spsolve(normal, misfit + jacobian.T @ defect).reshape(y.shape) * scale
    return best
