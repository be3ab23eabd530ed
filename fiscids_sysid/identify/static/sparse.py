"""Drop the terms of a fit that its rows do not support.

Each unknown θ gets a ridge of its own, which follows the evidence: ridge = κ·γ·σ²/θ², where γ is how far the data
determine it. At the fixed point an unknown keeps the share 1 − κ/t² of its least-squares value, where t is its ratio to
its standard error. So a clear term is hardly shrunk, and one with t² below κ goes.
"""

from dataclasses import replace

import numpy as np

from fiscids_sysid.identify.fitting import solving
from fiscids_sysid.identify.fitting.solving import Fit
from fiscids_sysid.identify.static.samples import Samples
from fiscids_sysid.model.arrays import Array
from fiscids_sysid.shooting.damped import ESCAPED, INTERRUPTED, TIME_LIMIT
from fiscids_sysid.shooting.flow.gauss_newton import solve
from fiscids_sysid.shooting.flow.linearisation import Linearisation
from fiscids_sysid.shooting.ridges import determination
from fiscids_sysid.shooting.settings import Objective

# κ: two standard errors. The evidence's own, 1, keeps a third of the idle terms.
_STRENGTH = 4.0
# The ridges change by at most this factor a round, so that the other terms can take over from one that goes.
_ROUNDS, _FASTEST_CHANGE, _STEPS = 20, 3.0, 3
# An unknown that the data determine less than this is set to zero.
_GONE = 0.01
_LAST_STEPS = 20
ITERATIONS = _ROUNDS * (_STEPS + 1) + _LAST_STEPS
# A fit with a pole in the regressors' box must have a residual smaller by this factor to win.
_POLE = 1.5


def _determined(samples: Samples, fit: Fit, threads: int) -> tuple[Array | None, float]:
    """Return each unknown's γ, and the misfit."""
    problem, objective = samples.pose(fit.family, threads), fit.solution.objective
    point = problem.evaluate(problem.start(), fit.solution.integrator)
    curvature = Linearisation(problem).at(point).curvature(objective.reweighted(point.errors, problem.weights))
    misfit, ridges = (
        objective.loss(point.errors, problem.weights),
        objective.ridge * fit.family.penalty[fit.family.free],
    )
    finite = misfit < np.inf and np.isfinite(curvature.matrix).all()
    return determination(curvature, ridges, samples.y.size) if finite else None, misfit


def made_sparse(samples: Samples, fit: Fit, threads: int) -> Fit:
    """Return the fit to these rows with its idle terms at zero. A linear model keeps all of its own."""
    options, count, m = samples.options, samples.y.size, samples.y.shape[1]
    fit = solving.advanced(lambda family: samples.pose(family, threads), fit, options.settings(_STEPS, 1e-4), False)
    rounds, level = min(_ROUNDS, options.max_iterations or _ROUNDS), fit.solution.objective.ridge
    for turn in range(rounds + 1 if fit.family.shape.n_coupled and level else 0):
        determined, misfit = _determined(samples, fit, threads)
        if determined is None or fit.solution.status in (ESCAPED, INTERRUPTED, TIME_LIMIT):
            break
        family, variance = fit.family, misfit / max(count - determined.sum(), 0.05 * count)
        ridges, unknowns = level * family.penalty[family.free], family.unknowns()
        wanted = _STRENGTH * variance * (determined + 1e-9) / (unknowns**2 + 1e-30)
        nearest = wanted.clip(ridges / _FASTEST_CHANGE, ridges * _FASTEST_CHANGE)
        ridges = np.where(ridges > 0, nearest, np.minimum(wanted, variance))
        ridges = ridges.clip(1e-3 * variance, 1e3 * samples.weights.sum())
        ridges[-m:] = 0.0
        penalty, free = family.penalty.copy(), family.free.copy()
        penalty[free] = ridges / level
        family, settings = replace(family, penalty=penalty), options.settings(_STEPS, 1e-4)
        if turn == rounds:
            gone = (determined < _GONE) & (wanted > ridges / 2) & (ridges > 0)
            free[free] = ~gone
            family = replace(family, start=family.parameters(unknowns * ~gone), free=free)
            settings = options.settings(_LAST_STEPS, 1e-4, integration=2e-3, most_work=768)
        settings = replace(settings, objective=fit.solution.objective, integrator=fit.solution.integrator, caution=None)
        solution = replace(solve(samples.pose(family, threads), settings), freedom=float(determined.sum()))
        fit = Fit(replace(family, start=solution.parameters), solution, fit.amplitude)
    return fit


def score(samples: Samples, fit: Fit) -> float:
    """Return the Bayesian information criterion of the unknowns that count, with a price on states and on a pole."""
    count, solution = samples.y.size, fit.solution
    problem = samples.pose(fit.family)
    errors = problem.evaluate(problem.start(), solution.integrator).errors
    # A fit whose defects are still open, as one that waits for IPOPT, has a small residual and may yet escape here.
    if fit.escaped or Objective().loss(errors, problem.weights) == np.inf:
        return np.inf
    # Each robust fit has a width of its own, so their losses cannot be compared, but their absolute errors can.
    power = 1 if samples.options.robust else 2
    residual = (np.vdot(problem.weights, np.abs(errors) ** power) + 1e-300) ** (1 / power)
    misfit = 2 * count * np.log(residual * _POLE ** samples.has_pole(fit))
    return float(misfit + np.log(count) * solution.freedom + fit.family.shape.n_states)
