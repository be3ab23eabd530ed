"""The default solver: damped Gauss-Newton steps on the problem with its nodes eliminated.

Each step is bent to follow the valley (geodesic acceleration): the error at the trial point, less its linear
prediction, is solved for again with the same factor. Near an exact fit the factor comes from QR, and the integrator
is refined whenever its error becomes a noticeable part of the residual.
"""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fiscids_sysid.model.arrays import Array
from fiscids_sysid.model.flow.taylor import Integrator
from fiscids_sysid.shooting.flow.linearisation import Curvature, Linearisation, solver
from fiscids_sysid.shooting.flow.problems import Point, Problem
from fiscids_sysid.shooting.ridges import correlation_time, determination, huber_width, next_ridge
from fiscids_sysid.shooting.settings import (
    CONVERGED,
    ESCAPED,
    INTERRUPTED,
    ITERATION_LIMIT,
    STEP_LIMIT,
    TIME_LIMIT,
    Settings,
    Solution,
)

ROUNDING = 2e-15
_HIGH_ORDER = 12
_CHECK_EVERY = 5
_PATIENCE = 5
# Past this many unknowns, forming JᵀJ costs more than many products with J, so an older one serves as a preconditioner.
_MANY_UNKNOWNS = 1500


def solve(problem: Problem, settings: Settings, starts: Array | None = None) -> Solution:
    """Minimise from the family's start. Ctrl-C returns the best point so far."""
    unknowns = problem.start()
    if starts is not None and len(starts) == problem.n_starts:
        unknowns[problem.family.size :] = starts
    with np.errstate(all="ignore"):
        run = _Run(problem, settings, unknowns)
        try:
            status = run.iterate()
        except KeyboardInterrupt:
            status = INTERRUPTED
        point = run.point
        return Solution(
            problem.family.parameters(point.unknowns),
            run.objective,
            point.integrator,
            status,
            (*run.costs[:-1], run.cost(point)),
            run.residual(point),
            run.freedom,
            starts=point.unknowns[problem.family.size :],
        )


class _Run:
    """The state of one minimisation."""

    def __init__(self, problem: Problem, settings: Settings, unknowns: Array) -> None:
        self.problem, self.settings, self.objective = problem, settings, settings.objective
        self.penalty = np.append(problem.family.penalty[problem.family.free], np.zeros(problem.n_starts))
        self.metric = np.append(problem.family.metric[problem.family.free], np.ones(problem.n_starts))
        self.mass, self.count = float(problem.weights.sum()), float(np.count_nonzero(problem.weights))
        self.linear = np.append(problem.family.linear[problem.family.free], np.zeros(problem.n_starts))
        self.lag, self.stride, self.next_leap = 1.0, 0.1, 5
        self._losses: dict[int, tuple[Point, float]] = {}
        self.point = self.trusted = problem.evaluate(unknowns, settings.integrator)
        self.costs = [self.cost(self.point)]
        self.damping = 0.0
        self.freedom = float(len(unknowns))

    def misfit(self, point: Point) -> float:
        if id(point) not in self._losses:
            if len(self._losses) > 4:
                del self._losses[next(iter(self._losses))]
            self._losses[id(point)] = point, self.objective.loss(point.errors, self.problem.weights)
        return self._losses[id(point)][1]

    def ridges(self) -> Array:
        return self.objective.ridge * self.penalty + self.objective.shrinkage * self.linear

    def cost(self, point: Point) -> float:
        cost = self.misfit(point) + float(self.ridges() @ point.unknowns**2)
        return cost if cost < np.inf else np.inf

    def residual(self, point: Point) -> float:
        return (self.misfit(point) / self.mass) ** 0.5

    def iterate(self) -> str:
        settings, gains = self.settings, []
        if not self._check_integrator(force=True):
            return ESCAPED
        status, curvature = ITERATION_LIMIT, None
        for iteration in range(settings.iterations):
            if time.time() > settings.deadline:
                status = TIME_LIMIT
                break
            if settings.watch is not None:
                settings.watch(iteration)
            if settings.robust and (iteration < 30 or iteration % 10 == 0):
                self.objective = replace(self.objective, width=huber_width(self.point.errors, self.problem.weights))
                self._losses.clear()
            weights = self.objective.reweighted(self.point.errors, self.problem.weights)
            jacobian = Linearisation(self.problem, self.point)
            drift = 0.0
            if curvature is None or len(self.penalty) < _MANY_UNKNOWNS or iteration % 4 == 0:
                curvature = jacobian.curvature(weights, triangular=self.residual(self.point) < settings.precise)
                if not np.isfinite(curvature.matrix).all():
                    return ESCAPED
                drift = self._update_ridge(curvature, iteration)
            else:
                curvature = replace(curvature, exact=False)
            before = self.cost(self.point)
            moved = self._step(jacobian, curvature, weights)
            if (
                moved
                and curvature.triangular
                and curvature.exact
                and not settings.serial
                and self.cost(self.point) > 0.7 * before
            ):
                self._leap(iteration)
            del jacobian
            self.costs.append(self.cost(self.point))
            gains.append(1 - self.costs[-1] / before if before else 0.0)
            settled = not moved or (len(gains) >= _PATIENCE and sum(gains[-_PATIENCE:]) < settings.tolerance)
            settled = (settled and drift < 0.1) or self.residual(self.point) < ROUNDING
            if settled or iteration % _CHECK_EVERY == _CHECK_EVERY - 1:
                integrator = self.point.integrator
                if not self._check_integrator():
                    return STEP_LIMIT
                if self.point.integrator != integrator:
                    gains.clear()
                elif settled:
                    return CONVERGED
        self._check_integrator()
        return status

    def _update_ridge(self, curvature: Curvature, iteration: int) -> float:
        """Move the ridges toward the evidence's, and return how far the nonlinear part's went, in logarithm."""
        settings, objective, unknowns = self.settings, self.objective, self.point.unknowns
        if settings.caution is None:
            return 0.0
        if settings.serial and iteration % 3 == 0:
            self.lag = correlation_time(self.point.errors)
        determined = determination(curvature, self.ridges(), self.count)
        if determined is None:
            return 0.0
        self.freedom = float(determined.sum())
        variance = self.lag * self.misfit(self.point) / max(self.count - self.freedom, 0.05 * self.count)
        if not settings.serial and self.residual(self.point) < 1e-5 and self.count > 3 * len(unknowns):
            # A residual this small is the model's own error, not noise, and a ridge to suit it would keep it there.
            variance *= 1e-4
        ridge = next_ridge(objective.ridge, self.penalty, determined, unknowns, settings.caution * variance)
        # The first steps leave a start whose nonlinear part is near zero, where the evidence would hold it.
        ridge = min(ridge, objective.ridge if iteration < 3 else 100 * self.mass)
        shrinkage = next_ridge(objective.shrinkage, self.linear, determined, unknowns, settings.shrink * variance)
        self.objective = replace(objective, ridge=ridge, shrinkage=shrinkage)
        return abs(float(np.log(ridge / objective.ridge))) if ridge else 0.0

    def _step(self, jacobian: Linearisation, curvature: Curvature, weights: Array) -> bool:
        """Take one step that lowers the cost, and say whether there was one."""
        point, ridge = self.point, self.ridges()
        cost = self.cost(point)
        gradient = jacobian.transposed_times(weights * point.errors) + ridge * point.unknowns
        least = (1e-32 if curvature.triangular else 1e-17) * float((curvature.diagonal() / self.metric).max())
        self.damping = max(self.damping or 0.1 * cost, least, 1e-300)
        growth = 2.0
        for _ in range(14):
            shift = ridge + self.damping * self.metric
            root = curvature.factor(shift)
            if root is not None:
                inverse = solver(root)
                step = -inverse(gradient)
                if not curvature.exact:
                    limit = 3 if len(step) < _MANY_UNKNOWNS else 25
                    step = _conjugate_gradients(jacobian, weights, shift, inverse, -gradient, limit)
                promised = self.damping * float(self.metric @ step**2) - float(gradient @ step)
                if promised <= 1e-15 * cost:
                    break
                trial = self._bent(jacobian, weights, shift, inverse, step, cost - 0.75 * promised)
                ratio = (cost - self.cost(trial)) / promised
                if ratio > 1e-3:
                    self.point = trial
                    self.damping *= max(0.2, 1 - (2 * ratio - 1) ** 3)
                    return True
            self.damping *= growth
            growth = min(2 * growth, 16)
        self.damping = 0.0
        return False

    def _bent(
        self,
        jacobian: Linearisation,
        weights: Array,
        shift: Array,
        inverse: Callable[[Array], Array],
        step: Array,
        goal: float,
    ) -> Point:
        """Return the trial point of `step`, corrected for curvature until its cost is down to `goal`."""
        point = self.point
        trial = self.problem.evaluate(point.unknowns + step, point.integrator)
        cost, bend, linear = self.cost(trial), np.zeros_like(step), None
        for _ in range(3):
            if cost <= goal or not np.isfinite(cost):
                break
            linear = point.errors + jacobian.times(step) if linear is None else linear
            bend = bend - inverse(jacobian.transposed_times(weights * (trial.errors - linear)) + shift * bend)
            if not self.metric @ bend**2 <= 0.6 * (self.metric @ step**2):
                break
            bent = self.problem.evaluate(point.unknowns + step + bend, point.integrator)
            if not self.cost(bent) < cost:
                break
            trial, gained, cost = bent, cost - self.cost(bent), self.cost(bent)
            if gained < 0.3 * (cost - goal):
                break
        return trial

    def _leap(self, iteration: int) -> None:
        """Try a long step along a narrow valley, and a few steps back down to its floor, before judging it.

        Near an exact fit, any step that keeps the cost falling is tiny.
        """
        if iteration < self.next_leap:
            return
        problem, point, ridges = self.problem, self.point, self.ridges()
        goal, damping = self.cost(point), self.damping * 1e-6
        for k in range(8):
            weights = self.objective.reweighted(point.errors, problem.weights)
            jacobian = Linearisation(problem, point)
            curvature = jacobian.curvature(weights, triangular=True, sketch=False)
            gradient = jacobian.transposed_times(weights * point.errors) + ridges * point.unknowns
            while True:
                root = curvature.factor(ridges + damping * self.metric)
                assert root is not None
                step = solver(root)(gradient)
                length = float(self.metric @ step**2) ** 0.5
                if not length > self.stride * (0.3 if k else 1):
                    break
                damping *= 4
            point = problem.evaluate(point.unknowns - step, point.integrator)
            if not self.cost(point) < np.inf or (k and self.cost(point) < goal):
                break
            damping = max(self.damping * 1e-2, 10 * self.cost(point))
        if self.cost(point) < goal:
            self.point, self.stride = point, min(1.5 * self.stride, 1)
        else:
            self.stride, self.next_leap = max(self.stride / 3, 1e-3), iteration + 5

    def _check_integrator(self, force: bool = False) -> bool:
        """Refine the integrator until halving its steps changes little. Say whether the run can go on.

        Where finer steps show that the fit has come to lean on the integrator's error, it goes back to the last point
        that passed this check.
        """
        point, share = self.point, self.settings.integration
        while share is not None:
            order, steps = point.integrator.order, point.integrator.steps
            finer = self.problem.evaluate(point.unknowns, Integrator(order, 2 * steps))
            gap = np.sqrt(np.vdot(self.problem.weights, (finer.errors - point.errors) ** 2) / self.mass)
            residual = self.residual(point)
            if np.isfinite(residual) and gap <= max(share * residual, ROUNDING * order * np.sqrt(steps)):
                break
            worse = not self.cost(finer) <= self.cost(self.trusted) and point.unknowns is not self.trusted.unknowns
            if steps * order >= self.settings.most_work:
                self.point = self.trusted
                return force and bool(gap <= residual < np.inf)
            if order < _HIGH_ORDER and steps >= (8 if residual < 1e-4 else 32) and not worse:
                point = self.problem.evaluate(point.unknowns, Integrator(_HIGH_ORDER, max(2, steps // 4)))
            else:
                point = self.problem.evaluate(self.trusted.unknowns, finer.integrator) if worse else finer
        self.point = self.trusted = point
        return bool(np.isfinite(self.cost(point)))


def _conjugate_gradients(
    jacobian: Linearisation, weights: Array, shift: Array, inverse: Callable[[Array], Array], target: Array, limit: int
) -> Array:
    """Solve (JᵀJ + shift)·x = target with exact products, preconditioned by an approximate inverse."""
    x, rest = np.zeros_like(target), target.copy()
    direction = inverse(rest)
    size = first = float(rest @ direction)
    for _ in range(limit):
        image = jacobian.normal_times(direction, weights) + shift * direction
        if not direction @ image > 0:
            break
        length = size / float(direction @ image)
        x, rest = x + length * direction, rest - length * image
        guided = inverse(rest)
        size, previous = float(rest @ guided), size
        if size < 0.02 * first:
            break
        direction = guided + size / previous * direction
    return x
