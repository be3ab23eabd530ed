"""The multiple-shooting program in the full space, for IPOPT: the reference solver, and the way to add constraints.

minimise    Σ_i w_i·ρ(h(s_iM) − y_i) + ridge·Σ penalty·parameter²
subject to  s_i,j+1 = Φ(s_ij, ξ_i, θ),  s_i0 = z0
"""

import time
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from fiscids_sysid.errors import InputError
from fiscids_sysid.model.arrays import Array
from fiscids_sysid.model.flow.taylor import Integrator
from fiscids_sysid.shooting.damped import CONVERGED, INTERRUPTED, ITERATION_LIMIT, TIME_LIMIT
from fiscids_sysid.shooting.flow.interval import interval
from fiscids_sysid.shooting.flow.open_defects import straight_nodes
from fiscids_sysid.shooting.flow.problems import Regression
from fiscids_sysid.shooting.settings import Settings, Solution

_INTERVALS = 4
_STATUS = {
    "Solve_Succeeded": CONVERGED,
    "Solved_To_Acceptable_Level": CONVERGED,
    "Maximum_Iterations_Exceeded": ITERATION_LIMIT,
    "Maximum_WallTime_Exceeded": TIME_LIMIT,
    "NonIpopt_Exception_Thrown": INTERRUPTED,
}


@dataclass(frozen=True, eq=False)
class Limits:
    """Lower and upper bounds, stacked, in the fit's units: on the coefficients, and on the outputs at `points`.

    `points` are values of ξ; None stands for the training rows.
    """

    coefficients: Array | None = None
    outputs: Array | None = None
    points: Array | None = None


@dataclass(frozen=True, eq=False)
class FullSpace:
    """`nlp` and `options` for `casadi.nlpsol`, and its `arguments`. The defects are the first constraints."""

    nlp: dict[str, ca.MX]
    arguments: dict[str, Array]
    options: dict[str, ca.Function]
    n_defects: int


def full_space(problem: Regression, settings: Settings, limits: Limits | None = None) -> FullSpace:
    """Return the program. Its unknowns are the family's free parameters, and then each sample's nodes."""
    family, objective, limits = problem.family, settings.objective, limits or Limits()
    start, rows = family.start, len(problem.y)
    (n, Q), (m, N) = start.theta.shape, start.readout.shape
    xi = problem.xi if limits.points is None else np.vstack([problem.xi, limits.points])

    unknowns = ca.MX.sym("parameters", family.size)
    vector = ca.MX(ca.DM(start.vector()))
    vector[np.flatnonzero(family.free).tolist()] = unknowns
    theta, z0, readout, offset = ca.vertsplit(vector, np.cumsum([0, n * Q, N, m * N, m]).tolist())
    theta, readout = ca.reshape(theta, Q, n), ca.reshape(readout, N, m).T

    M, phi = _intervals(problem, settings.integrator)
    nodes = ca.MX.sym("nodes", N, len(xi) * M)
    before = ca.horzcat(ca.repmat(z0, 1, len(xi)), nodes[:, : len(xi) * (M - 1)])
    defects = ca.vec(phi.map(len(xi) * M)(before, ca.repmat(theta @ xi.T, 1, M)) - nodes)
    outputs = readout @ nodes[:, len(xi) * (M - 1) :] + ca.repmat(offset, 1, len(xi))

    squares = (outputs[:, :rows] - problem.y.T) ** 2
    if np.isfinite(objective.width):
        squares = 2 * squares / (1 + ca.sqrt(1 + squares / objective.width**2))
    ridges = objective.ridge * family.penalty + objective.shrinkage * family.linear
    cost = ca.dot(problem.weights.T, squares) + ca.dot(ridges[family.free], unknowns**2)

    constraints, bounds = [defects], [np.zeros((2, defects.numel()))]
    if limits.outputs is not None:
        held = outputs if limits.points is None else outputs[:, rows:]
        constraints.append(ca.vec(held))
        bounds.append(np.tile(limits.outputs, held.shape[1]))
    if limits.coefficients is not None:
        fields, wanted = family.basis.reshape(Q, -1), limits.coefficients.reshape(2, -1)
        movable = (family.free[: n * Q].reshape(n, Q) @ np.abs(fields)).ravel() > 0
        fixed = (start.theta @ fields).ravel()[~movable]
        if (fixed < wanted[0, ~movable]).any() or (fixed > wanted[1, ~movable]).any():
            raise InputError("the coefficient bounds exclude a value that the structure fixes. Widen them there.")
        bounded = np.flatnonzero(movable & np.isfinite(wanted).any(axis=0))
        constraints.append(ca.vec(ca.sparsify(ca.DM(fields.T)) @ theta)[bounded.tolist(), :])
        bounds.append(wanted[:, bounded])

    low, high = np.hstack(bounds)
    guess = np.concatenate([family.unknowns(), _first_nodes(problem, phi, xi, M).ravel()])
    nlp = {"x": ca.vertcat(unknowns, ca.vec(nodes)), "f": cost, "g": ca.vcat(constraints)}
    arguments = {"x0": guess, "lbg": low, "ubg": high}
    return FullSpace(nlp, arguments, _derivatives(nlp, unknowns, nodes), defects.numel())


def _derivatives(nlp: dict[str, ca.MX], parameters: ca.MX, nodes: ca.MX) -> dict[str, ca.Function]:
    """Return the constraints' Jacobian and the Lagrangian's Hessian, differentiated by parameters and by nodes apart.

    Taken whole they have dense columns, which CasADi's graph colouring takes minutes over on a few thousand samples.
    """
    x, g, none = nlp["x"], nlp["g"], ca.MX.sym("p", 0)
    weight, multipliers = ca.MX.sym("lam_f"), ca.MX.sym("lam_g", g.numel())
    forward = {"allow_reverse": False}
    jacobian = ca.horzcat(ca.jacobian(g, parameters, forward), ca.jacobian(g, nodes, forward))
    gradient = ca.gradient(weight * nlp["f"] + ca.dot(multipliers, g), x)
    top, corner = (
        ca.jacobian(gradient, parameters, forward).T,
        ca.jacobian(gradient[parameters.numel() :], nodes, forward),
    )
    hessian = ca.triu(ca.vertcat(top, ca.horzcat(ca.MX(nodes.numel(), parameters.numel()), corner)))
    return {
        "jac_g": ca.Function("jac_g", [x, none], [g, jacobian]),
        "hess_lag": ca.Function("hess_lag", [x, none, weight, multipliers], [hessian]),
    }


def _intervals(problem: Regression, integrator: Integrator) -> tuple[int, ca.Function]:
    """Return the number of intervals, and the flow over one as a function of a node and θᵀξ."""
    if problem.family.shape.closed:
        return 1, interval(problem.family.shape, 0)
    count = int(np.gcd(integrator.steps, _INTERVALS))
    step = interval(problem.family.shape, integrator.order)
    s, a = step.sx_in()
    z = s
    for _ in range(integrator.steps // count):
        z = step(z, a / integrator.steps)
    return count, ca.Function("phi", [s, a], [z])


def _first_nodes(problem: Regression, phi: ca.Function, xi: Array, count: int) -> Array:
    """Return nodes (intervals, rows, N) on the start's own flows, or on a straight line where those escape."""
    start = problem.family.start
    y = np.vstack([problem.y, np.tile(problem.y.mean(axis=0), (len(xi) - len(problem.y), 1))])
    line = straight_nodes(start, y, count)
    flow, every = [line[0]], phi.map(len(xi))
    for _ in range(count):
        flow.append(every(flow[-1], start.theta.T @ xi.T).full())
    tame = (np.abs(flow) < 100 * (1 + np.abs(line).max())).all(axis=(0, 1))
    return np.where(tame, flow, line)[1:].transpose(0, 2, 1)


def solve_ipopt(problem: Regression, settings: Settings, limits: Limits | None = None) -> Solution:
    """Solve the program with exact Hessians, at the settings' fixed objective and integrator."""
    program = full_space(problem, settings, limits)
    options: dict[str, Any] = {"print_level": 0, "sb": "yes", "max_iter": settings.iterations, "tol": 1e-9}
    options["bound_relax_factor"] = 0.0
    if np.isfinite(settings.deadline):
        options["max_wall_time"] = max(settings.deadline - time.time(), 0.1)
    quiet = {"ipopt": options, "print_time": False, "show_eval_warnings": False}
    solver = ca.nlpsol("fit", "ipopt", program.nlp, program.options | quiet)
    answer = solver(**program.arguments)
    stats, g = solver.stats(), answer["g"].full().ravel()
    if stats["return_status"] == "Infeasible_Problem_Detected":
        raise InputError("IPOPT found no model that meets the constraints. Widen them, or add states.")
    unknowns = answer["x"].full().ravel()[: problem.family.size]
    errors = problem.evaluate(unknowns, settings.integrator).errors
    return Solution(
        problem.family.parameters(unknowns),
        settings.objective,
        settings.integrator,
        _STATUS.get(stats["return_status"], f"IPOPT: {stats['return_status']}"),
        (*stats.get("iterations", {}).get("obj", [])[:-1], float(answer["f"])),
        float(np.sqrt(settings.objective.loss(errors, problem.weights) / problem.weights.sum())),
        max_defect=float(np.abs(g[: program.n_defects]).max()),
    )
