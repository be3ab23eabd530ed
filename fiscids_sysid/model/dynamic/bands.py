"""How large a predictor's errors are, which is what its intervals are made from."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from fiscids_sysid.errors import InputError
from fiscids_sysid.model.arrays import Array, frozen, set_fields


@dataclass(frozen=True, eq=False)
class ErrorBands:
    """Quantiles of the absolute error: `widths[h, l]` at `horizons[h]` and `levels[l]`. The last h is the free run."""

    horizons: Array
    levels: Array
    widths: Array

    def __post_init__(self) -> None:
        horizons, levels = frozen(self.horizons, "horizons", [None]), frozen(self.levels, "levels", [None])
        widths = frozen(self.widths, "widths", [len(horizons) + 1, len(levels), None])
        set_fields(self, horizons=horizons, levels=levels, widths=widths)
        ascending = (np.diff(horizons, prepend=0) > 0).all() and (np.diff(levels, prepend=0, append=1) > 0).all()
        if not (len(horizons) and len(levels) and ascending and (widths >= 0).all()):
            raise InputError(
                "the bands need ascending horizons, ascending levels between 0 and 1, and no negative width."
            )

    def width(self, level: float, horizon: float = np.inf) -> Array:
        """Return each output's half-width. Between and beyond the stored levels it scales as a normal quantile does."""
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.95, and is {level!r}.")
        scores, score = ndtri((1 + self.levels) / 2), ndtri((1 + level) / 2)
        by_level = [np.interp(score, scores, row) for row in np.eye(len(scores))] * (score / scores)
        inverse = np.append(-1 / self.horizons, 0)
        by_horizon = [np.interp(-1 / horizon, inverse, row) for row in np.eye(len(inverse))]
        return np.einsum("h,l,hlm->m", by_horizon, by_level, self.widths)
