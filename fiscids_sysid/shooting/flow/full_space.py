"""The multiple-shooting program in the full space, for IPOPT: the reference solver, and the way to add constraints.

minimise    Σ_i w_i·ρ(h(s_iM) − y_i) + ridge·Σ penalty·parameter²
subject to  s_i,j+1 = Φ(s_ij, ξ_i, θ),  s_i0 = z0

Each sample is one small function of its own unknowns, which are linear in the program's. So the derivatives are those
of that function, mapped over the samples and multiplied by one constant matrix.
"""

import time
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from fiscids_sysid.errors import InputError
from fiscids_sysid.model.arrays import Array
from fiscids_sysid.model.flow.taylor import Integrator
from fiscids_sysid.shooting.damped import CONVERGED, INTERRUPTED, ITERATION_LIMIT, TIME_LIMIT
from fiscids_sysid.shooting.flow.family import Family
from fiscids_sysid.shooting.flow.interval import interval
from fiscids_sysid.shooting.flow.open_defects import straight_nodes
from fiscids_sysid.shooting.flow.problems import Regression
from fiscids_sysid.shooting.settings import Settings, Solution

_INTERVALS = 4
STATUS = {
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

    M, phi = _intervals(problem, settings.integrator)
    sample, count = _sample(problem, objective.width, phi, M), len(xi)
    x = ca.MX.sym("x", family.size + count * M * N)
    spread, fixed = _spread(family, xi, M * N)
    data = np.pad(np.hstack([problem.y, problem.weights]), [(0, count - rows), (0, 0)]).T
    local = ca.reshape(spread @ x + fixed, -1, count)
    defects, outputs, losses = sample.map(count)(local, data)
    ridges = objective.ridge * family.penalty + objective.shrinkage * family.linear
    ridges = ca.diagcat(ca.diag(ridges[family.free]), ca.DM(count * M * N, count * M * N))
    first_held = count if limits.outputs is None else 0 if limits.points is None else rows

    # The samples' constraints come first. Those that follow are linear.
    constraints = [ca.vec(defects), ca.vec(outputs[:, first_held:])]
    bounds = [np.zeros((2, defects.numel()))]
    if limits.outputs is not None:
        bounds.append(np.tile(limits.outputs, count - first_held))
    linear = ca.DM(0, x.numel())
    if limits.coefficients is not None:
        fields, wanted = family.basis.reshape(Q, -1), limits.coefficients.reshape(2, -1)
        movable = (family.free[: n * Q].reshape(n, Q) @ np.abs(fields)).ravel() > 0
        held = (start.theta @ fields).ravel()[~movable]
        if (held < wanted[0, ~movable]).any() or (held > wanted[1, ~movable]).any():
            raise InputError("the coefficient bounds exclude a value that the structure fixes. Widen them there.")
        bounded = np.flatnonzero(movable & np.isfinite(wanted).any(axis=0))
        by_theta, free = sparse.kron(sparse.eye(n), fields.T, "csr")[bounded], family.free[: n * Q]
        linear = ca.horzcat(_matrix(by_theta[:, free]), ca.DM(len(bounded), x.numel() - int(free.sum())))
        constraints.append(linear @ x + by_theta @ (start.theta.ravel() * ~free))
        bounds.append(wanted[:, bounded])

    g, none = ca.vcat(constraints), ca.MX.sym("p", 0)
    weight, multipliers = ca.MX.sym("lam_f"), ca.MX.sym("lam_g", g.numel())
    of_defects, of_outputs, _ = ca.vertsplit(multipliers, [0, defects.numel(), g.numel() - linear.size1(), g.numel()])
    prices = ca.reshape(of_defects, -1, count), ca.horzcat(ca.MX(m, first_held), ca.reshape(of_outputs, m, -1))
    slopes, curvature = _derivatives(sample)
    by_defects, by_outputs = (_diagonal(each, count) for each in slopes.map(count)(local))
    jacobian = ca.vertcat(by_defects @ spread, by_outputs[m * first_held :, :] @ spread, linear)
    hessian = spread.T @ (_diagonal(curvature.map(count)(local, data, weight, *prices), count) @ spread)
    options = {
        "jac_g": ca.Function("jac_g", [x, none], [g, jacobian]),
        "hess_lag": ca.Function("hess_lag", [x, none, weight, multipliers], [ca.triu(hessian) + 2 * weight * ridges]),
    }
    low, high = np.hstack(bounds)
    guess = np.concatenate([family.unknowns(), _first_nodes(problem, phi, xi, M).ravel()])
    nlp = {"x": x, "f": ca.sum2(losses) + ca.bilin(ridges, x, x), "g": g}
    return FullSpace(nlp, {"x0": guess, "lbg": low, "ubg": high}, options, defects.numel())


def _sample(problem: Regression, width: float, phi: ca.Function, count: int) -> ca.Function:
    """Return (a sample's own unknowns, its targets and weights) → its defects, outputs and loss.

    Those unknowns are θᵀξ, the free entries of z0, readout and offset, and the nodes.
    """
    start = problem.family.start
    (m, N), free = start.readout.shape, np.flatnonzero(problem.family.free[start.theta.size :]).tolist()
    a, extra, nodes = ca.SX.sym("a", start.theta.shape[1]), ca.SX.sym("extra", len(free)), ca.SX.sym("s", N, count)
    y, weights, rest = ca.SX.sym("y", m), ca.SX.sym("w", m), ca.SX(start.vector()[start.theta.size :])
    rest[free] = extra
    defects = phi.map(count)(ca.horzcat(rest[:N], nodes[:, :-1]), a) - nodes
    outputs = ca.reshape(rest[N:-m], N, m).T @ nodes[:, -1] + rest[-m:]
    squares = (outputs - y) ** 2
    if np.isfinite(width):
        squares = 2 * squares / (1 + ca.sqrt(1 + squares / width**2))
    given = [ca.vertcat(a, extra, ca.vec(nodes)), ca.vertcat(y, weights)]
    return ca.Function("sample", given, [ca.vec(defects), outputs, ca.dot(weights, squares)], {"cse": True})


def _derivatives(sample: ca.Function) -> tuple[ca.Function, ca.Function]:
    """Return the Jacobians of a sample's defects and outputs, and the Hessian of its part of the Lagrangian."""
    own, data = sample.sx_in()
    results = sample(own, data)
    prices = [ca.SX.sym("price", each.numel()) for each in results]
    hessian = ca.hessian(sum(map(ca.dot, prices, results)), own)[0]
    return (
        ca.Function("slopes", [own], [ca.jacobian(each, own) for each in results[:2]], {"cse": True}),
        ca.Function("curvature", [own, data, prices[2], *prices[:2]], [hessian], {"cse": True}),
    )


def _spread(family: Family, xi: Array, n_nodes: int) -> tuple[ca.DM, Array]:
    """Return the affine map from the program's unknowns to every sample's own, end to end."""
    theta, count = family.start.theta, len(xi)
    Q, free = theta.shape[1], family.free[: theta.size]
    n_extra = family.size - int(free.sum())
    places = sparse.eye(Q + n_extra + n_nodes, format="csc")
    by_theta = sparse.kron(xi, places[:, :Q], "csc")
    by_extra = sparse.kron(np.ones((count, 1)), places[:, Q : Q + n_extra], "csc")
    by_nodes = sparse.kron(sparse.eye(count), places[:, Q + n_extra :], "csc")
    return _matrix(sparse.hstack([by_theta[:, free], by_extra, by_nodes])), by_theta @ (theta.ravel() * ~free)


def _matrix(matrix: Any) -> ca.DM:
    by_column = sparse.csc_matrix(matrix)
    by_column.eliminate_zeros()
    return ca.DM(by_column.sorted_indices())


def _diagonal(blocks: ca.MX, count: int) -> ca.MX:
    """Return the block-diagonal matrix of `count` blocks that stand side by side. Their nonzeros keep their order."""
    return ca.sparsity_cast(blocks, ca.diagcat(*[blocks[:, : blocks.size2() // count].sparsity()] * count))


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
    """Return nodes (rows, intervals, N) on the start's own flows, or on a straight line where those escape."""
    start = problem.family.start
    y = np.vstack([problem.y, np.tile(problem.y.mean(axis=0), (len(xi) - len(problem.y), 1))])
    line = straight_nodes(start, y, count)
    flow, every = [line[0]], phi.map(len(xi))
    for _ in range(count):
        flow.append(every(flow[-1], start.theta.T @ xi.T).full())
    tame = (np.abs(flow) < 100 * (1 + np.abs(line).max())).all(axis=(0, 1))
    return np.where(tame, flow, line)[1:].transpose(2, 0, 1)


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
        STATUS.get(stats["return_status"], f"IPOPT: {stats['return_status']}"),
        (*stats.get("iterations", {}).get("obj", [])[:-1], float(answer["f"])),
        float(np.sqrt(settings.objective.loss(errors, problem.weights) / problem.weights.sum())),
        max_defect=float(np.abs(g[: program.n_defects]).max()),
    )
