"""What every controller does around its choice of a move: estimate the state, keep the limits, and record."""

import logging
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from fiscids_sysid.control.analysis.equilibria import RestFinder
from fiscids_sysid.control.mpc.observer import Filter, Observer
from fiscids_sysid.control.mpc.problem import Problem
from fiscids_sysid.control.mpc.solvers import SOLVED
from fiscids_sysid.errors import InputError
from fiscids_sysid.model.arguments import finite, per_channel
from fiscids_sysid.model.arrays import Array

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Plan:
    """One decision. `u[0]` is the move applied, and `y[k]` is the measurement predicted to follow `u[k]`.

    A feedback law predicts nothing, and has no rows in `y`. MPC with no plan to follow has NaN there.

    `status` is "solved", or says why a safe move was applied instead. `outside` names a measurement, reference or move
    that lies outside the fitted range, and is otherwise empty.
    """

    u: Array
    y: Array
    input_target: Array
    status: str = SOLVED
    outside: str = ""


class Controller(ABC):
    """Call `step` once a sample. `plan` is its latest decision."""

    def __init__(self, problem: Problem, observer: Observer) -> None:
        if not isinstance(observer, Observer):
            raise InputError("observer must be an Observer, as in Observer(gain=0.5).")
        self._problem, self._stage, self.system = problem, problem.stage, problem.stage.system
        self._filter, self._finder = Filter(problem.stage, observer), RestFinder(problem.stage)
        self.reset()

    def reset(self, u: Any = None, x: Any = None) -> None:
        """Begin a new run, in which `u` is the last move so far and `x` the state of `system`.

        Without `x`, the plant is taken to be at rest at its first measurement. Without `u`, the last move is taken to
        be the one that holds that measurement.
        """
        self._last = None if u is None else finite(u, self.system.input_names, "u")
        self._given = None if x is None else finite(x, self.system.state_names, "x")
        self.plan: Plan | None = None
        self._warned: set[str] = set()

    def step(self, y: Any, reference: Any = None, applied: Any = None) -> Array:
        """Return the next move, given the newest measurement `y`.

        That is y[t], or y[t-1] if `system.feedthrough`. A NaN in it is replaced by its prediction. `reference` has a
        value for each tracked output; as rows, it previews the measurements to come, and its last row is held.
        `applied` is the last move as it reached the plant, if that was not the one returned.
        """
        system = self.system
        y = per_channel(y, system.output_names, "y")
        y[np.isinf(y)] = np.nan
        references = self._references(reference)
        if applied is not None:
            self._last = finite(applied, system.input_names, "applied")
        last = self._estimate(y)

        u, predicted, target, status = self._choose(references, last)
        u[0] = self._problem.bounds.clip(u[0], last)
        outside = system.outside(u[0], y)
        if not outside and (beyond := system.outside(u[0], references[-1])):
            outside = f"the reference {beyond}"
        self.plan, self._last = Plan(u, predicted, target, status, outside), u[0].copy()
        if status != SOLVED:
            self._warn("A solve failed (%s), so a safe move was applied.", status)
        if outside:
            self._warn("The loop left the fitted range (%s). Add data there, or set limits.", outside)
        return u[0].copy()

    def _warn(self, message: str, detail: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            logger.warning(message, detail)

    def _estimate(self, y: Array) -> Array:
        """Bring the filter up to the measurement `y`, and return the last move."""
        stage, estimate = self._stage, self._filter
        if self.plan is not None and self._last is not None:
            with np.errstate(all="ignore"):
                estimate.predict(stage.u.down(self._last))
                estimate.correct(stage.y.down(y))
            if np.isfinite(estimate.x).all():
                return self._last
            self._given = None
        elif np.isnan(y).any() and self._given is None:
            raise InputError("the first measurement holds NaN, and there is no prediction yet to stand in for it.")

        y = np.nan_to_num(stage.y.down(y))
        x, u = stage.filled(np.zeros(len(stage.entries)), np.zeros(len(stage.moves)), y), np.zeros(len(stage.moves))
        if self._last is None or (self._given is None and self.system.lags is None):
            x, u, _ = self._finder.solve(x, u, y)
        last = np.clip(stage.u.up(u), *self._problem.bounds.u) if self._last is None else self._last
        x = stage.filled(x, stage.u.down(last), y)
        if self._given is not None:
            x = stage.x.down(np.append(self._given, stage.x.up(x)[len(self._given) :]))
        estimate.start(x)
        if self._given is None and np.isfinite(surprise := y - estimate.output).all():
            estimate.start(x + stage.disturbed @ surprise)
        return last

    @abstractmethod
    def _references(self, reference: Any) -> Array:
        """Return the checked reference, as rows."""

    @abstractmethod
    def _choose(self, references: Array, last: Array) -> tuple[Array, Array, Array, str]:
        """Return the planned moves and measurements, the input target and the status, in the signals' units."""
