"""The default solver of the state-space program: damped Gauss-Newton steps on its condensed equations.

Segments that are tied start with their defects open. The stiffness then rises, and the shifts follow the multipliers,
until the defects are closed.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fiscids_sysid.model.arrays import Array
from fiscids_sysid.shooting.damped import CONVERGED, ESCAPED, INTERRUPTED, TIME_LIMIT, Descent, Quadratic
from fiscids_sysid.shooting.state_space.condensing import Condensed
from fiscids_sysid.shooting.state_space.program import Point, Program

# The mean Jacobian, whose poles are watched, is taken over this many rows.
_WATCHED_ROWS = 128
_STIFFNESSES = 10.0 ** np.array([0, 2, 4, 6, 6, 8, 8, 8, 8])
_CLOSED = 1e-9


@dataclass(frozen=True)
class Effort:
    """A solve ends when three steps together gain less than `tolerance`. No step takes a pole past `radius`."""

    iterations: int
    tolerance: float
    deadline: float = np.inf
    radius: float = np.inf


class Outcome(NamedTuple):
    point: Point
    status: str
    costs: tuple[float, ...]
    damping: float = 0.0

    @property
    def stopped(self) -> bool:
        return self.status in (INTERRUPTED, TIME_LIMIT, ESCAPED)


class _Descent(Descent[Point]):
    patience = 3

    def __init__(self, program: Program, point: Point, radius: float, damping: float) -> None:
        metric = np.concatenate([np.ones(program.n_nodes), program.prior.metric[program.prior.free]])
        super().__init__(point, metric, damping)
        self.program, self.radius = program, radius

    def cost(self, point: Point) -> float:
        return point.cost

    def linearised(self, iteration: int) -> Quadratic:
        program, equations = self.program, Condensed(self.program, self.point)
        # A start is damped by its own curvature, which is large for a slow state and small for a quick one.
        self.metric[: program.n_nodes] = np.minimum(equations.by_starts, 1e300) / program.rows.count + 1e-12
        pull = program.penalty * (self.point.unknowns - program.centre)

        def remainder(step: Array, trial: Point, shift: Array) -> Array:
            return equations.gradient_at(trial) + pull + shift * step

        return Quadratic(equations.gradient + pull, equations, program.penalty, remainder)

    def moved(self, step: Array) -> Point:
        return self.program.evaluate(self.point.unknowns + step)

    def allowed(self, trial: Point) -> bool:
        """An unstable mode, of the model or its filter, can fit well, while the first state happens to cancel it."""
        if self.radius == np.inf:
            return True
        radius = self._largest_pole(trial)
        return radius <= self.radius or radius <= self._largest_pole(self.point)

    def _largest_pole(self, point: Point) -> float:
        network, slope = point.network, point.network.matrix
        if network.form.cells:
            slope = network.slope(self.program.rows.regressors(point.states, _WATCHED_ROWS))
        return network.radius(slope, self.program.filtered) if math.isfinite(slope.sum()) else np.inf


def descend(program: Program, point: Point, effort: Effort, damping: float = 0.0) -> Outcome:
    """Minimise the program's cost, at its own stiffness and shifts."""
    if not point.cost < np.inf:
        return Outcome(point, ESCAPED, (np.inf,))
    descent = _Descent(program, point, effort.radius, damping)
    status = descent.run(effort.iterations, effort.tolerance, effort.deadline)
    return Outcome(descent.point, status, tuple(descent.costs), descent.damping)


def close(program: Program, unknowns: Array, effort: Effort, closed: float = _CLOSED) -> Outcome:
    """Solve with the segments tied, until no defect is larger than `closed`. The effort is that of each stiffness."""
    multipliers, costs = np.zeros((len(program.segments.tied), program.network.form.order)), list[float]()
    for stiffness in _STIFFNESSES:
        program = replace(program, stiffness=stiffness, shifts=multipliers / stiffness)
        outcome = descend(program, program.evaluate(unknowns), effort)
        unknowns, defects = outcome.point.unknowns, outcome.point.defects
        costs += outcome.costs[bool(costs) :]
        if outcome.stopped or np.abs(defects).max(initial=0) <= closed:
            break
        # Away from a minimum the defects say little of the multipliers.
        multipliers = (multipliers + stiffness * defects) * (outcome.status == CONVERGED)
    return outcome._replace(costs=tuple(costs), damping=0.0)
