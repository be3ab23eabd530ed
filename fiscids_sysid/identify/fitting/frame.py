"""The scaled units that a fit works in, so that the data's units and offsets do not change it."""

from dataclasses import dataclass, replace

import numpy as np

from fiscids_sysid.model.arrays import Array
from fiscids_sysid.model.dynamic.lags import Lags
from fiscids_sysid.shooting.flow.kernel import Wiring

# Half whitening: full whitening would give the noise in near-collinear lags as much weight as the signal.
WHITENING = 0.5


@dataclass(frozen=True, eq=False)
class Frame:
    """ξ = scaling·(x − centre), and y = offset + unit·(the fit's output) + skip·(x − centre).

    The first `n_levels` entries of ξ are the levels of integrating outputs, which act through `skip` alone. The last
    `n_plain` act linearly only.
    """

    centre: Array
    scaling: Array
    offset: Array
    unit: Array
    skip: Array
    n_levels: int = 0
    n_plain: int = 0

    @property
    def active(self) -> Array:
        return self.scaling[self.n_levels :]

    def xi(self, x: Array) -> Array:
        return (x - self.centre) @ self.active.T

    def targets(self, x: Array, y: Array) -> Array:
        return (y - self.offset - ((x - self.centre) @ self.skip.T if self.n_levels else 0)) / self.unit

    def wiring(self, lags: Lags, memory: float) -> Wiring:
        """Return the feedback of a simulation that keeps the share memoryˡ of its error l rows back.

        A memory of 1 is the free run, and 0 the one-step prediction. Between them every pole of the error's dynamics
        is scaled by the memory, so the simulation looks about 1/(1 − memory) rows ahead.
        """
        channels, delays = np.array(lags.pairs[: lags.n_feedback], np.int64).T
        kept, fed = self.unit[channels] * memory**delays, slice(lags.n_feedback)
        return Wiring(channels, delays, self.active[:, fed] * kept, self.skip[:, fed] * kept / self.unit[:, None])


def spread(columns: Array) -> Array:
    """Return each column's standard deviation, or 1 for a constant one."""
    size = np.maximum(np.abs(columns).max(axis=0), 1e-300)
    deviation = (columns / size).std(axis=0) * size
    return np.where(np.ptp(columns, axis=0) > 0, deviation, 1.0)


def _principal(columns: Array, whitening: float) -> Array:
    """Return the map to the columns' principal axes, partly whitened, under which ‖ξ‖² is 1 on average."""
    unit = np.sqrt(np.einsum("ij,ij->j", columns, columns) / len(columns))
    unit[unit == 0] = 1
    variances, axes = np.linalg.eigh(columns.T @ columns / len(columns) / np.outer(unit, unit))
    variances = np.maximum(variances, 1e-12)
    # An axis's sign is arbitrary; fixing it keeps seeded starts the same when the data differ only by rounding.
    axes = axes * np.where(np.sqrt(np.arange(2.0, len(unit) + 2)) @ axes < 0, -1, 1)
    gains = variances ** (-whitening / 2)
    return (axes * gains / np.sqrt(gains**2 @ variances)).T / unit


def principal_frame(x: Array, centre: Array, offset: Array, unit: Array, whitening: float = WHITENING) -> Frame:
    size = spread(x)
    scaling = _principal((x - centre) / size, whitening) / size
    return Frame(centre, scaling, offset, unit, np.zeros((len(unit), len(centre))))


def split_frame(x: Array, frame: Frame, plain: Array) -> Frame:
    """Return the frame that keeps the regressors `plain` apart from the others."""
    size, blocks = spread(x), []
    for own in (~plain, plain):
        block = _principal((x - frame.centre)[:, own] / size[own], WHITENING) if own.any() else np.empty((0, 0))
        blocks.append(block @ np.diag(1 / size)[own])
    return replace(frame, scaling=np.vstack(blocks), n_plain=int(plain.sum()))


def axis_frame(x: Array, centre: Array, offset: Array, unit: Array) -> Frame:
    """Return a frame that keeps each regressor apart. It scales by powers of two, which round nothing."""
    scaling = np.diag(2.0 ** -np.round(np.log2(spread(x) * np.sqrt(x.shape[1]))))
    return Frame(centre, scaling, offset, unit, np.zeros((len(unit), len(centre))))


def integrating_frame(x: Array, frame: Frame, lags: Lags, whitening: float = WHITENING) -> Frame:
    """Return the frame in which each output's change depends on differences of past outputs, not on their level."""
    n, m = len(lags.pairs), len(lags.y)
    latest = [lags.pairs.index((o, own[0])) for o, own in enumerate(lags.y)]
    differences = np.eye(n)
    for k in range(lags.n_feedback):
        differences[k, k - 1] -= k not in latest
    differences = np.delete(differences, latest, axis=0)
    columns = (x - frame.centre) @ differences.T
    size = spread(columns)
    active = _principal(columns / size, whitening) / size @ differences
    skip = np.eye(n)[latest]
    return replace(frame, scaling=np.vstack([skip / frame.unit[:, None], active]), skip=skip, n_levels=m)
