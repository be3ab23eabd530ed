"""What a solver is told, and what it answers."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from fiscids_sysid.model.arrays import Array
from fiscids_sysid.model.flow.taylor import Integrator
from fiscids_sysid.shooting.flow.family import Parameters

STEP_LIMIT = "integration step limit"


@dataclass(frozen=True)
class Objective:
    """cost = Σ weight·ρ(error) + ridge·Σ penalty·parameter² + shrinkage·Σ (linear coefficient)², in scaled units.

    ρ(e) is e², or with a finite `width` δ the smooth Huber loss 2δ²(√(1 + e²/δ²) − 1).
    """

    ridge: float = 0.0
    width: float = np.inf
    shrinkage: float = 0.0

    def loss(self, errors: Array, weights: Array) -> float:
        if self.width == np.inf:
            total = float(np.vdot(errors, weights * errors))
            return total if total < np.inf else np.inf
        with np.errstate(all="ignore"):
            squares = errors * errors
            squares = 2 * squares / (1 + np.sqrt(1 + squares / self.width**2))
            total = float(np.vdot(weights, squares))
        return total if np.isfinite(total) else np.inf

    def reweighted(self, errors: Array, weights: Array) -> Array:
        """Return the weights under which the squared error has this loss's gradient."""
        return weights / np.sqrt(1 + (errors / self.width) ** 2) if self.width < np.inf else weights


@dataclass(frozen=True)
class Settings:
    """How a solver runs.

    With `caution`, the ridge is that multiple of the evidence's; `shrink` is the same for the linear coefficients.
    `serial` says that the rows follow each other in time, so that their errors' correlation discounts the evidence.
    With `robust`, the Huber width follows the errors' median. The run ends when five iterations gain less than
    `tolerance`, relatively. `integration` is the integration error allowed, as a share of the residual; None keeps the
    integrator, which is otherwise refined until order × steps reaches `most_work`. Below the residual `precise`, steps
    come from QR.
    """

    objective: Objective = field(default_factory=Objective)
    integrator: Integrator = field(default_factory=lambda: Integrator(4, 2))
    caution: float | None = None
    shrink: float = 0.0
    serial: bool = False
    robust: bool = False
    iterations: int = 100
    tolerance: float = 1e-4
    integration: float | None = 0.02
    most_work: int = 192
    precise: float = 1e-5
    deadline: float = np.inf
    watch: Callable[[int], None] | None = None


@dataclass(frozen=True, eq=False)
class Solution:
    """Where a solver stopped, and why. `freedom` is the effective number of parameters."""

    parameters: Parameters
    objective: Objective
    integrator: Integrator
    status: str
    costs: tuple[float, ...]
    residual: float
    freedom: float = 0.0
    max_defect: float = 0.0
    starts: Array | None = None

    @property
    def cost(self) -> float:
        return self.costs[-1]
