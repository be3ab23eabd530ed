"""Carry a fit forward: more iterations, another problem, or more states."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fiscids_sysid.errors import InputError
from fiscids_sysid.identify.fitting.starts import enlarged, linear_fit
from fiscids_sysid.model import Integrator
from fiscids_sysid.model.arrays import Array
from fiscids_sysid.model.flow.structures import LAYERS, Shape
from fiscids_sysid.shooting.damped import CONVERGED, ESCAPED
from fiscids_sysid.shooting.flow import open_defects
from fiscids_sysid.shooting.flow.family import Family, Parameters
from fiscids_sysid.shooting.flow.full_space import Limits, solve_ipopt
from fiscids_sysid.shooting.flow.gauss_newton import solve
from fiscids_sysid.shooting.flow.problems import Problem, Regression
from fiscids_sysid.shooting.settings import Objective, Settings, Solution

Poser = Callable[[Family], Problem]
_COARSEST = Integrator(4, 1)
# How far integration error may carry an output past its bound, as a share of its spread.
_BOUND_SLACK = 5e-7


@dataclass(frozen=True, eq=False)
class Fit:
    """A family that starts at a solver's solution. `amplitude` is the one-step residual of the linear model."""

    family: Family
    solution: Solution
    amplitude: float

    @property
    def escaped(self) -> bool:
        return self.solution.status == ESCAPED

    def moved(self, start: Parameters) -> "Fit":
        return Fit(replace(self.family, start=start), replace(self.solution, parameters=start), self.amplitude)

    def ended(self, status: str) -> "Fit":
        return replace(self, solution=replace(self.solution, status=status))


def unsolved(family: Family, amplitude: float) -> Fit:
    return Fit(family, Solution(family.start, Objective(), _COARSEST, CONVERGED, (amplitude**2,), amplitude), amplitude)


def linear(xi: Array, y: Array, weights: Array) -> Fit:
    family = linear_fit(xi, y, weights)
    squares = np.square(xi @ family.start.theta + family.start.offset - y).sum(axis=1)
    fit = unsolved(family, max(float(np.sqrt(weights @ squares / weights.sum() / y.shape[1])), 1e-12))
    return replace(fit, solution=replace(fit.solution, costs=(float(weights @ squares),), freedom=family.size))


def advanced(pose: Poser, fit: Fit, settings: Settings, same_problem: bool = True) -> Fit:
    """Return the fit after more iterations. On another problem the cost history and the segments' starts are new."""
    problem, last = pose(fit.family), fit.solution
    ridge = settings.objective.ridge
    if settings.caution is not None:
        fresh = settings.caution * last.residual**2 * float(problem.weights.mean())
        ridge = last.objective.ridge or fresh
    settings = replace(settings, objective=replace(last.objective, ridge=ridge), integrator=last.integrator)
    solution = solve(problem, settings, last.starts if same_problem else None)
    if same_problem:
        solution = replace(solution, costs=(*last.costs[:-1], *solution.costs))
    return Fit(replace(fit.family, start=solution.parameters), solution, fit.amplitude)


def grown(pose: Poser, fit: Fit, shape: Shape, rng: np.random.Generator, settings: Settings, size: float = 0.6) -> Fit:
    """Return the fit of a larger shape, started from this one. New states that escape are drawn again, smaller."""
    last = fit.solution
    # The evidence may have closed the smaller model's nonlinear part; the new states get a fresh chance.
    ridge = min(last.objective.ridge, 10 * last.residual**2)
    last = replace(last, objective=replace(last.objective, ridge=ridge))
    for shrink in (1, 0.3, 0.03):
        family = enlarged(fit.family, shape, fit.amplitude, rng, size * shrink)
        larger = advanced(pose, Fit(family, last, fit.amplitude), settings)
        if not larger.escaped:
            break
    return larger


def from_given_start(problem: Regression, amplitude: float, settings: Settings, multiple_shooting: bool) -> Fit:
    """Fit from the family's own start. Where its flows escape, multiple shooting first closes their defects."""
    fit = unsolved(problem.family, amplitude)
    if open_defects.escaping(problem, problem.start()).size:
        if not multiple_shooting:
            return replace(fit, solution=replace(fit.solution, status=ESCAPED, costs=(np.inf,), residual=np.inf))
        family, merits, defect = open_defects.close_defects(problem, settings.objective.ridge)
        opened: dict[str, Any] = {"costs": merits, "integrator": open_defects.INTEGRATOR, "max_defect": defect}
        fit = Fit(family, replace(fit.solution, parameters=family.start, **opened), amplitude)
        if defect:
            return replace(fit, solution=replace(fit.solution, status=ESCAPED, residual=np.inf))
    else:
        # An exact start must not be pulled away by a ridge that suits a rough one.
        errors = problem.evaluate(problem.start(), open_defects.INTEGRATOR).errors
        residual = float(np.clip(np.sqrt(np.mean(errors**2)), 1e-15, amplitude))
        fit = replace(fit, solution=replace(fit.solution, residual=residual))
    return advanced(problem.with_family, fit, settings)


def by_ipopt(problem: Regression, fit: Fit, settings: Settings, limits: Limits) -> Fit:
    """Return IPOPT's solution from `fit`, solved again on finer steps until those no longer change it."""
    integrator = fit.solution.integrator
    while True:
        problem = problem.with_family(fit.family)
        solution = solve_ipopt(
            problem, replace(settings, objective=fit.solution.objective, integrator=integrator), limits
        )
        solution = replace(solution, freedom=fit.solution.freedom)
        fit = Fit(replace(fit.family, start=solution.parameters), solution, fit.amplitude)
        while integrator.steps < 64 and not _fine_enough(problem, fit, integrator, settings, limits):
            integrator = Integrator(integrator.order, 2 * integrator.steps)
        if integrator == solution.integrator or solution.status != CONVERGED:
            return fit


def _fine_enough(problem: Regression, fit: Fit, integrator: Integrator, settings: Settings, limits: Limits) -> bool:
    """Say whether halved steps leave the errors much as they are, and the outputs within their bounds."""
    both, problem = (integrator, Integrator(integrator.order, 2 * integrator.steps)), problem.with_family(fit.family)
    coarse, fine = (problem.evaluate(problem.start(), each).errors for each in both)
    if not np.sqrt(np.mean((fine - coarse) ** 2)) <= max(
        (settings.integration or np.inf) * fit.solution.residual, 1e-13
    ):
        return False
    if limits.outputs is None:
        return True
    # IPOPT holds the outputs of its own steps. The true flow must not differ from those where a bound is near.
    xi = problem.xi if limits.points is None else limits.points
    held = Regression(fit.family, xi, np.zeros((len(xi), coarse.shape[1])), np.ones(len(xi)))
    coarse, fine = (held.evaluate(held.start(), each).errors for each in both)
    room = np.minimum(coarse - limits.outputs[0], limits.outputs[1] - coarse).clip(0)
    return bool((2 * np.abs(fine - coarse) <= room + _BOUND_SLACK).all())


def shapes_up_to(structure: str, n_states: int, n_outputs: int) -> list[Shape]:
    """Return the shapes through which a model of exactly `n_states` states is grown."""
    if structure in LAYERS:
        if n_states <= n_outputs:
            raise InputError(f"structure={structure!r} takes a state an output, so n_states must be over {n_outputs}.")
        shape, first = Shape(structure, 0, n_outputs), 1
    else:
        shape, first = Shape(structure, 0), min(n_outputs, n_states)
    last = n_states - shape.n_linear
    counts = [count for count in range(first, last) if count <= max(3, first) or (shape.closed and count % 2 == 0)]
    return [shape._replace(n_coupled=count) for count in (*counts, last)]
