"""The true flow of a quadratic field, by Taylor steps whose length each sample picks for itself."""

import numpy as np

from fiscids_sysid.model.arrays import Array
from fiscids_sysid.model.flow.runtime import Runtime
from fiscids_sysid.model.flow.taylor import Terms

ORDER = 18
_TOLERANCE = 1e-16
_MAX_STEPS = 20_000
_SHORTEST = 1e-13
_BLOCK = 200_000


def true_flow(terms: Terms, rates: Array, xi: Array, z0: Array, times: Array) -> Array:
    """Return z at the ascending `times`, as (times, rows, N). A row is NaN from where its flow escapes.

    `rates` has a row a term and a column a regressor.
    """
    runtime = Runtime(terms.tables(ORDER) | {"REGRESSORS": 0, "RESULTS": 0})
    states = np.empty((len(times), len(xi), len(z0)))
    block = max(16, _BLOCK // len(rates))
    with np.errstate(all="ignore"):
        for first in range(0, len(xi), block):
            a = rates @ xi[first : first + block].T
            z = np.repeat(z0[:, None], a.shape[1], axis=1)
            for k, span in enumerate(np.diff(times, prepend=0.0)):
                z = _advance(runtime, a * span, z)
                states[k, first : first + block] = z.T
    return states


def _advance(runtime: Runtime, a: Array, z: Array) -> Array:
    """Integrate each column for one unit of time."""
    z = z.copy()
    left = np.ones(z.shape[1])
    # The series is taken in units of the last step, which keeps its high terms within floating-point range.
    unit = 1 / np.maximum(1.0, np.abs(a).max(axis=0) * 1e-6)
    live = np.flatnonzero(np.isfinite(z).all(axis=0))
    for step in range(_MAX_STEPS):
        if not live.size:
            break
        series = runtime.series(a[:, live] * unit[live], z[:, live])
        reach = _reach(series)
        if step == 0:
            # A state whose series starts past the last term looks constant. A short first step shows it.
            hidden = (series[-4:] == 0).all(axis=0).any(axis=0) & series[ORDER // 2 :].any(axis=(0, 1))
            reach = np.where(hidden, np.minimum(reach, 0.1 / unit[live]), reach)
        last = reach * unit[live] >= left[live]
        reach = np.where(last, left[live] / unit[live], reach)
        end = series[-1]
        for term in series[-2::-1]:
            end = end * reach + term
        z[:, live] = end
        unit[live] *= reach
        left[live] -= unit[live]
        escaped = ~(np.isfinite(end).all(axis=0) & (last | (unit[live] > _SHORTEST)))
        z[:, live[escaped]] = np.nan
        live = live[~(last | escaped)]
    z[:, live] = np.nan
    return z


def _reach(series: Array) -> Array:
    """Return the step at which every state's last terms fall below rounding, relative to its first terms.

    Each state is judged on its own scale. Several terms are used at both ends, since a series may have gaps.
    """
    size, heads = np.abs(series), ORDER // 2
    orders, silent = np.arange(float(heads))[:, None, None], size[:heads].max(axis=0) == 0
    # Roots cost far more than logarithms.
    rounding, steps = np.log(size[:heads]) + np.log(_TOLERANCE), []
    for k in range(ORDER - 3, ORDER + 1):
        allowed = ((rounding - np.log(size[k])) * (1 / (k - orders))).max(axis=0)
        steps.append(np.exp(np.where((size[k] == 0) | silent, np.inf, allowed).min(axis=0)))
    # A state whose series only starts among the last terms says nothing above; the largest state bounds it.
    overall = size.max(axis=1)
    steps.append(np.nan_to_num((_TOLERANCE * overall[:2].max(axis=0) / overall[-1]) ** (1 / ORDER), nan=np.inf) * 2)
    return np.min(steps, axis=0)
