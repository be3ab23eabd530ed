"""What keeps a fitted model finite far from its data.

With p = saturate(ξ), a guarded model returns h(z(1; p)) + slope·(ξ − p), and saturates z after every step. Inside the
bounds nothing changes. Outside, the model is the linear map `slope` plus a bounded term, so a predictor whose
`slope` is stable cannot run away, and returns when its input does.
"""

from dataclasses import dataclass
from typing import Any

import casadi as ca

from fiscids_sysid.errors import InputError
from fiscids_sysid.model.arrays import Array, frozen, set_fields

SOFTNESS = 0.125


def saturate(value: Any, low: Array, high: Array) -> Any:
    """Return a CasADi `value` unchanged within [low, high], and less than SOFTNESS·(high − low) outside otherwise.

    The excess e passes through e/√(1 + e²), so the result is twice differentiable.
    """
    width = ca.DM(SOFTNESS * (high - low))
    inside = ca.fmin(ca.fmax(value, low), high)
    # Past 1e8 the ratio is 1 to rounding, and the square could overflow.
    excess = ca.fmin(ca.fmax((value - inside) / width, -1e8), 1e8)
    return inside + width * excess / ca.sqrt(1 + excess * excess)


@dataclass(frozen=True, eq=False)
class Guard:
    """Bounds on ξ and on z, and the (m, n) slope in ξ that takes over beyond the first."""

    low: Array
    high: Array
    state_low: Array
    state_high: Array
    slope: Array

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
        if (self.low >= self.high).any() or (self.state_low >= self.state_high).any():
            raise InputError("each of the guard's lower bounds must lie below its upper bound.")
