"""Set the ridge and the robust loss's width from the data."""

import numpy as np

from fiscids_sysid.model.arrays import Array
from fiscids_sysid.shooting.linearisation import Curvature, inverse_diagonal

_FASTEST_CHANGE = 4.0
_MOST_ROWS = 8000


def huber_width(errors: Array, weights: Array) -> float:
    """Return twice the errors' robust standard deviation."""
    sizes = np.abs(errors[(weights > 0) & (errors != 0)])
    return max(2 * 1.4826 * float(np.median(sizes)), 1e-15) if sizes.size else 1.0


def correlation_time(errors: Array) -> float:
    """Return how many consecutive errors make one independent sample: 1 + 2·Σ autocorrelation, while that is positive."""
    errors = errors[:_MOST_ROWS]
    power = np.abs(np.fft.rfft(errors, 2 ** (2 * len(errors) - 1).bit_length(), axis=0)) ** 2
    correlation = np.fft.irfft(power.sum(axis=1))[: len(errors)]
    if not 0 < correlation[0] < np.inf:
        return 1.0
    positive = correlation[: np.argmax(np.append(correlation, 0) <= 0)]
    return float(2 * positive.sum() / correlation[0] - 1)


def evidence_ridge(
    curvature: Curvature, penalty: Array, unknowns: Array, ridge: float, misfit: float, count: float, caution: float
) -> tuple[float, float]:
    """Return the next ridge of MacKay's fixed point, and the effective number of parameters.

    The data determine γ = Σ (1 − ridge·penalty·(JᵀJ + ridge·penalty)⁻¹) of the penalised parameters. The evidence is
    greatest at ridge = γ·σ²/Σ penalty·parameter², with σ² the noise variance.
    """
    floor = (1e-30 if curvature.triangular else 1e-14) * (curvature.diagonal() + 1e-12 * count)
    root = curvature.factor(ridge * penalty + floor)
    if root is None:
        return ridge * 2, float(len(penalty))
    determined = np.clip(1 - (ridge * penalty + floor) * inverse_diagonal(root), 0, 1)
    freedom, size = float(determined.sum()), float(penalty @ unknowns**2)
    if size == 0:
        return ridge, freedom
    variance = caution * misfit / max(count - freedom, 0.05 * count)
    target = max(float(determined[penalty > 0].sum()), 1.0) * variance / size
    return float(np.clip(target, ridge / _FASTEST_CHANGE, ridge * _FASTEST_CHANGE)), freedom
