"""What keeps a fitted model sensible far from its data.

ξ is saturated to p before the flow, and z after every step. With s the sum of all their squared excesses, and
linear(ξ) = intercept + slope·ξ, a guarded model returns

    linear(ξ) + (h(z(1; p)) − linear(p))/(1 + s²).

Inside the bounds s = 0 and nothing changes. Far outside only the linear model is left, so a predictor whose linear
model is stable cannot run away, and is drawn back to the fitted range.
"""

from dataclasses import dataclass
from typing import Any

import casadi as ca

from fiscids_sysid.errors import InputError
from fiscids_sysid.model.arrays import Array, frozen, set_fields

SOFTNESS = 0.125


def saturate(value: Any, low: Array, high: Array) -> tuple[Any, Any]:
    """Return a CasADi `value` unchanged within [low, high], and less than SOFTNESS·(high − low) outside otherwise.

    The excess e, in units of that width, passes through e/√(1 + e²), which is twice differentiable. Σe² is returned too.
    """
    width = ca.DM(SOFTNESS * (high - low))
    inside = ca.fmin(ca.fmax(value, low), high)
    # Past 1e8 the ratio is 1 to rounding, and the square could overflow.
    excess = ca.fmin(ca.fmax((value - inside) / width, -1e8), 1e8)
    return inside + width * excess / ca.sqrt(1 + excess * excess), ca.sumsqr(excess)


@dataclass(frozen=True, eq=False)
class Guard:
    """Bounds on ξ and on z, and the affine function of ξ that takes over beyond them."""

    low: Array
    high: Array
    state_low: Array
    state_high: Array
    slope: Array
    intercept: Array

    def __post_init__(self) -> None:
        low = frozen(self.low, "the guard's low", [None])
        state_low = frozen(self.state_low, "the guard's state_low", [None])
        set_fields(
            self,
            low=low,
            high=frozen(self.high, "the guard's high", low.shape),
            state_low=state_low,
            state_high=frozen(self.state_high, "the guard's state_high", state_low.shape),
            slope=frozen(self.slope, "the guard's slope", [None, len(low)]),
        )
        set_fields(self, intercept=frozen(self.intercept, "the guard's intercept", [len(self.slope)]))
        if (self.low >= self.high).any() or (self.state_low >= self.state_high).any():
            raise InputError("each of the guard's lower bounds must lie below its upper bound.")
