"""The state-space program in the full space, for IPOPT: the reference solver, and the way to add constraints.

Each row's state is an unknown, and each row's step a constraint. A row depends on its own state and θ alone, so the
derivatives are taken of one row and then mapped.
"""

import time
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from fiscids_sysid.errors import InputError
from fiscids_sysid.model.arrays import Array
from fiscids_sysid.shooting.flow.full_space import STATUS
from fiscids_sysid.shooting.state_space.descent import Effort, Outcome
from fiscids_sysid.shooting.state_space.program import Point, Program


@dataclass(frozen=True, eq=False)
class Limits:
    """Lower and upper bounds, stacked, in the fit's units: on the training outputs, or on x⁺ at the `points` (x, u)."""

    outputs: Array | None = None
    points: Array | None = None


def _scatter(rows: Any, columns: Any, shape: tuple[int, int], values: Any) -> Any:
    """Return the sparse matrix that sums the column `values` into these places, leaving out those of a negative row."""
    rows, columns = np.ravel(rows), np.ravel(columns)
    kept = np.flatnonzero(rows >= 0)
    places, which = np.unique(columns[kept] * shape[0] + rows[kept], return_inverse=True)
    pattern = ca.Sparsity.triplet(*shape, (places % shape[0]).tolist(), (places // shape[0]).tolist())
    summing = sparse.csc_matrix((np.ones(len(kept)), (which, kept)), (len(places), len(rows)))
    return ca.MX(pattern, ca.DM(summing) @ values)


def solve_ipopt(program: Program, point: Point, effort: Effort, limits: Limits) -> Outcome:
    """Solve the program from `point`, with its tied segments joined, and the Lagrangian's exact Hessian."""
    rows, form, free = program.rows, program.network.form, np.flatnonzero(program.prior.free)
    count, n, m, p = len(rows.y), form.order, form.n_outputs, len(free)
    fitted, x, data = ca.SX.sym("fitted", p), ca.SX.sym("x", n), ca.SX.sym("data", form.n_inputs + 2 * m + 1)
    u, y, weights, duration = ca.vertsplit(data, np.cumsum([0, form.n_inputs, m, m, 1]).tolist())
    theta = ca.SX(ca.sparsify(ca.DM(program.network.theta * ~program.prior.free)))
    theta[free.tolist()] = fitted
    after, output = form.step(theta, x, u, y, weights > 0, duration)
    own, results = ca.vertcat(fitted, x), ca.vertcat(after, output)
    factor, multipliers = ca.SX.sym("factor"), ca.SX.sym("multipliers", n + m)
    misfit = ca.sumsqr(weights * (output - y))
    slopes = ca.jacobian(results, own)
    curvature = ca.triu(ca.hessian(factor * misfit + ca.dot(multipliers, results), own)[0])

    unknowns, none = ca.MX.sym("unknowns", p + count * n), ca.MX.sym("p", 0)
    states = ca.reshape(unknowns[p:], n, count)
    table = np.column_stack([rows.u, np.where(rows.weights > 0, rows.y, 0), rows.weights, rows.durations]).T

    def on_rows(expression: Any, symbols: tuple[Any, ...] = (), *values: Any) -> Any:
        function = ca.Function("row", [fitted, x, data, *symbols], [expression], {"cse": True})
        return function.map(count)(unknowns[:p], states, table, *values)

    firsts = np.delete(program.segments.firsts, program.segments.tied + 1)
    penalty, centre = np.zeros((2, unknowns.numel()))
    penalty[:p], centre[:p] = program.prior.penalty[free], program.prior.centre[free]
    penalty[p:].reshape(count, n)[firsts] = program.prior.start_penalty
    cost = ca.sum2(on_rows(misfit)) + ca.dot(penalty, (unknowns - centre) ** 2)

    # Of each row's results, the next state is tied to the next row's unknown, and the outputs may be bounded.
    held, bounds = np.zeros((count, n + m), bool), np.zeros((2, count, n + m))
    held[:-1, :n], held[firsts[1:] - 1, :n] = True, False
    if limits.outputs is not None and limits.points is None:
        held[:, n:], bounds[:, :, n:] = True, limits.outputs[:, None, :]
    number = np.where(held, np.cumsum(held).reshape(held.shape) - 1, -1)
    column = np.hstack([np.tile(np.arange(p), (count, 1)), p + np.arange(count * n).reshape(count, n)])
    shape, (row, state) = (int(held.sum()), unknowns.numel()), np.nonzero(held[:, :n])
    following = ca.DM(sparse.csc_matrix((np.ones(len(row)), (number[row, state], column[row + 1, p + state])), shape))
    g = ca.vec(on_rows(results))[np.flatnonzero(held).tolist(), :] - following @ unknowns
    i, j = slopes.sparsity().get_triplet()
    jacobian = _scatter(number[:, i], column[:, j], shape, ca.vec(on_rows(slopes.nz[:]))) - following

    at_points, (low, high) = ca.MX(0, 1), bounds[:, held]
    if limits.outputs is not None and limits.points is not None:
        each = ca.Function("at", [fitted, x, u], [form.results(theta, x, u)[:n]])
        at_points = ca.vec(each.map(len(limits.points))(unknowns[:p], *np.split(limits.points.T, [n])))
        low, high = np.hstack([[low, high], np.tile(limits.outputs, len(limits.points))])
    weight, all_multipliers = ca.MX.sym("lam_f"), ca.MX.sym("lam_g", len(low))
    by_row = ca.reshape(ca.vertcat(0, all_multipliers)[(number + 1).ravel().tolist()], n + m, count)
    i, j = curvature.sparsity().get_triplet()
    entries = on_rows(curvature.nz[:], (factor, multipliers), weight, by_row)
    hessian = _scatter(column[:, i], column[:, j], (shape[1], shape[1]), ca.vec(entries)) + ca.diag(
        2 * weight * penalty
    )
    hessian += ca.triu(ca.hessian(ca.dot(all_multipliers[shape[0] :, :], at_points), unknowns)[0])
    g, jacobian = ca.vertcat(g, at_points), ca.vertcat(jacobian, ca.jacobian(at_points, unknowns))

    options: dict[str, Any] = {"print_level": 0, "sb": "yes", "max_iter": effort.iterations, "tol": 1e-9}
    options |= {"bound_relax_factor": 0.0, "max_wall_time": min(max(effort.deadline - time.time(), 0.1), 1e9)}
    settings = {"ipopt": options, "print_time": False, "show_eval_warnings": False}
    settings["jac_g"] = ca.Function("jac_g", [unknowns, none], [g, jacobian])
    settings["hess_lag"] = ca.Function("hess_lag", [unknowns, none, weight, all_multipliers], [hessian])
    solver = ca.nlpsol("fit", "ipopt", {"x": unknowns, "f": cost, "g": g}, settings)
    guess = np.concatenate([point.network.theta[free], point.states.ravel()])
    answer, stats = solver(x0=guess, lbg=low, ubg=high), solver.stats()
    if stats["return_status"] == "Infeasible_Problem_Detected":
        raise InputError("IPOPT found no model that meets the constraints. Widen them, or add states.")
    found, status = answer["x"].full().ravel(), stats["return_status"]
    starts = found[p:].reshape(count, n)[program.segments.firsts]
    costs = (*stats.get("iterations", {}).get("obj", [])[:-1], float(answer["f"]))
    return Outcome(program.evaluate(np.append(starts, found[:p])), STATUS.get(status, f"IPOPT: {status}"), costs)
