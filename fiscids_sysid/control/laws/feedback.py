"""Fit a feedback law: first to MPC's moves, and then to the closed-loop cost itself. The units are scaled."""

import logging
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fiscids_sysid.control.analysis.equilibria import equilibrium
from fiscids_sysid.control.calls import Call
from fiscids_sysid.control.laws.law import FeedbackLaw
from fiscids_sysid.control.laws.training import MAX_STATES, Flows, guarded, squares, whitening
from fiscids_sysid.control.mpc.mpc import MPC
from fiscids_sysid.control.mpc.problem import Problem, Situation
from fiscids_sysid.control.mpc.solvers import SOLVED, RealTimeIteration, Trajectory
from fiscids_sysid.errors import InputError
from fiscids_sysid.model.arguments import whole
from fiscids_sysid.model.arrays import Array, frozen

logger = logging.getLogger(__name__)

_TRIES = 3
_RIDGE = 1e-6


class Goal(NamedTuple):
    """The equilibrium, and the input that the cost pulls towards."""

    x: Array
    u: Array
    y: Array
    input_target: Array


def feedback_law(
    mpc: MPC,
    reference: Any,
    n_states: int | None = None,
    *,
    starts: Any = 100,
    steps: int | None = None,
    iterations: int = 40,
    random_state: int | None = 0,
) -> FeedbackLaw:
    """Return a law in Q_N that steers to one constant `reference` under the model, cost and limits of `mpc`.

    `starts` are the states to learn from, as rows laid out like `FeedbackLaw.state_names`, or a number of them to draw
    from MPC's paths between random references in the fitted range. A fifth is kept out of the fit, to measure the law
    on. Each run lasts `steps`, by default two horizons. `n_states` is 3 more than the inputs unless given.
    """
    if not isinstance(mpc, MPC):
        raise InputError(f"a feedback law is fitted to an MPC, and this is a {type(mpc).__name__}.")
    problem, stage, rng = mpc._problem, mpc._stage, np.random.default_rng(random_state)
    n, inputs = len(stage.entries), len(stage.moves)
    flows = Flows(n, whole(inputs + 3 if n_states is None else n_states, "n_states", inputs, MAX_STATES), inputs)
    steps = whole(2 * problem.horizon if steps is None else steps, "steps", 2, 10_000)
    iterations = whole(iterations, "iterations", 0, 100_000)
    wanted = problem.reference(reference)
    if len(wanted) != 1:
        raise InputError("a feedback law holds one constant reference. Give one value for each tracked output.")
    point = equilibrium(stage.system, y=wanted[0])
    for k in np.flatnonzero((point.u <= problem.bounds.u[0]) | (point.u >= problem.bounds.u[1])):
        raise InputError(
            f"holding this reference needs {stage.system.input_names[k]} = {point.u[k]:.4g}, which is not inside the "
            f"limits {problem.bounds.u[0, k]:g} to {problem.bounds.u[1, k]:g}. Widen them, or change the reference."
        )
    centre = stage.filled(point.x, point.u, point.y)
    target = point.u if problem.input_target is None else problem.input_target
    goal = Goal(stage.x.down(centre), stage.u.down(point.u), stage.y.down(point.y), stage.u.down(target))

    teacher = _Teacher(problem, goal)
    X, U = teacher.lessons(_starts(starts, teacher, rng), steps)
    seen, unseen = np.split(rng.permutation(X.shape[1]), [X.shape[1] - X.shape[1] // 5])
    states = X[:-1, seen].reshape(-1, n)
    scaling = whitening(X[0, seen] - goal.x) / 2
    imitation = _Imitation(problem, goal, flows, scaling, states, U[:, seen].reshape(-1, inputs))
    runs, checks = (_Runs(problem, goal, flows, scaling, X[:, part], U[:, part]) for part in (seen, unseen))
    tries = [flows.fitted(imitation, imitation.start(rng), imitation.xi, _RIDGE, 25) for _ in range(_TRIES)]
    theta = flows.fitted(runs, min(tries, key=lambda theta: runs.costs(theta).sum()), imitation.xi, _RIDGE, iterations)

    reach = 1.5 * np.abs(imitation.xi).max(axis=0) + 0.1
    model = replace(
        flows.model(theta).refined(imitation.xi[: 4 * len(seen)], 1e-5),
        readout=stage.u.size[:, None] * np.eye(inputs, flows.N),
        offset=point.u,
        centre=centre,
        scaling=scaling / stage.x.size,
        regressor_names=stage.names,
        output_names=stage.system.input_names,
        fitted_range=stage.x.up(np.array([states.min(axis=0), states.max(axis=0)])),
    )
    # Far from what it has seen, the law fades to its own linearisation.
    model = guarded(model, reach, model.readout @ model.coefficients[:, :, 0].T, point.u)
    costs = checks.costs(theta)
    law = FeedbackLaw(
        model, point, float(costs.sum() / checks.taught.sum()), float((costs / checks.taught).max()), problem
    )
    if not law.cost_ratio < 1.2 or np.abs(law.poles).max() >= 1:
        logger.warning(
            "The law costs %.3g times as much as MPC, and its largest pole has size %.3g. Raise n_states or starts.",
            *(law.cost_ratio, np.abs(law.poles).max()),
        )
    return law


class _Teacher:
    """MPC on its own model, with the state known."""

    def __init__(self, problem: Problem, goal: Goal) -> None:
        self.problem, self.goal = problem, goal
        self._solver, self._advance = RealTimeIteration(problem, None), Call(problem.stage.advance)

    def run(self, x: Array, reference: Array, steps: int) -> Trajectory | None:
        problem, plan, moves, states = self.problem, None, [], [x]
        references = np.tile(reference, (problem.horizon, 1))
        for _ in range(steps):
            last = np.clip(states[-1][problem.stage.moves], *problem.scaled_bounds.u)
            now = Situation(states[-1], np.zeros(len(x)), last, references, self.goal.input_target)
            plan, status = self._solver.solve(now, plan and plan.shifted())
            if status != SOLVED:
                return None
            moves.append(plan.U[0])
            states += self._advance(states[-1], plan.U[0])
        return Trajectory(np.array(moves), np.array(states))

    def lessons(self, starts: Array, steps: int) -> tuple[Array, Array]:
        """Return the states and the moves from each start, with axes of time, start and channel."""
        away = [x for x in starts if np.abs(x - self.goal.x).max() > 1e-9]
        runs = [run for x in away if (run := self.run(x, self.goal.y, steps))]
        if len(runs) < max(5, len(away) // 2):
            raise InputError(
                f"MPC gave only {len(runs)} runs to learn from, for {len(starts)} starts. Give at least 5 starts, away "
                "from the equilibrium and within the fitted range."
            )
        return np.stack([run.X for run in runs], axis=1), np.stack([run.U for run in runs], axis=1)


def _starts(starts: Any, teacher: _Teacher, rng: np.random.Generator) -> Array:
    problem, stage, goal = teacher.problem, teacher.problem.stage, teacher.goal
    if np.ndim(starts):
        return stage.x.down(frozen(starts, f"starts (rows of {', '.join(stage.names)})", [None, len(goal.x)]))
    bounds = stage.y.down(np.clip(stage.system.output_range, *problem.bounds.y))
    if not np.isfinite(bounds[:, problem.tracked]).all():
        raise InputError("the model has no output range to draw starts from. Give the starts, or output limits.")
    x, drawn = goal.x, []
    for k in range(whole(starts, "starts", 5, 100_000)):
        reference = np.asarray(rng.uniform(*np.where(problem.tracked, bounds, 0.0)))
        run = teacher.run(x, reference, int(rng.integers(1, problem.horizon, endpoint=True)))
        x = goal.x if run is None else run.X[-1]
        # Every eighth start lies near the equilibrium, so that the law is also good for small errors.
        drawn.append(goal.x + (x - goal.x) * (0.1 if k % 8 == 7 else 1.0))
    return np.array(drawn)


class _Imitation:
    """The misfit to MPC's moves. Asking for more than a limit that MPC has reached costs nothing."""

    def __init__(self, problem: Problem, goal: Goal, flows: Flows, scaling: Array, x: Array, u: Array) -> None:
        self._flows, self.xi, self._moves = flows, (x - goal.x) @ scaling.T, u - goal.u
        low, high = (problem.scaled_bounds.clip(side, x[:, problem.stage.moves]) for side in (u - 1e6, u + 1e6))
        self._least, self._most = np.where(u > high - 1e-8, 0.0, np.inf), np.where(u < low + 1e-8, 0.0, -np.inf)
        self._weights = 1 / (np.linalg.norm(self.xi, axis=1, keepdims=True) + 0.1) / np.sqrt(len(x))

    def start(self, rng: np.random.Generator) -> Array:
        """Return the best linear law, with the other states stirred so that they can be learnt."""
        flows, weights = self._flows, self._weights
        theta = 0.05 * rng.standard_normal(flows.shape)
        theta[:, : flows.N] *= 15
        theta[:, : flows.m] = np.linalg.lstsq(weights * self.xi, weights * self._moves)[0]
        return theta.ravel()

    def __call__(self, theta: Array, derive: bool) -> tuple[float, Array, Array]:
        values, by_theta = (
            self._flows.derivatives(theta, self.xi)[:2] if derive else (self._flows.values(theta, self.xi), None)
        )
        errors = np.clip(values - self._moves, self._most, self._least)
        weights = self._weights * (errors != 0)
        jacobian = None if by_theta is None else (weights[:, :, None] * by_theta).reshape(-1, len(theta))
        return squares((weights * errors).ravel(), jacobian)


class _Runs:
    """The closed-loop cost from a set of starts, each relative to MPC's, with its Gauss-Newton derivatives.

    `X` and `U` are MPC's runs, and `taught` their costs. Of the penalty on the output limits only the square is used.
    """

    def __init__(self, problem: Problem, goal: Goal, flows: Flows, scaling: Array, X: Array, U: Array) -> None:
        stage, count = problem.stage, X.shape[1]
        self._problem, self._goal, self._flows, self._scaling = problem, goal, flows, scaling
        self._starts, self._steps = X[0], len(U)
        self._advance, self._linearised = Call(stage.advance, count), Call(stage.linearised, count)
        self._sensed = Call(stage.sensed, count)
        penalty = np.full(len(problem.limited), 1 / problem.cost.softness)
        self._roots = np.sqrt(np.concatenate([*problem.scaled_weights, penalty]))
        errors = [self._errors(self._sensed(X[t + 1])[0], U[t], X[t][:, stage.moves]) for t in range(len(U))]
        self.taught = np.square(errors).sum(axis=(0, 2))
        self._weights = 1 / np.sqrt(count * (self.taught + 0.02 * self.taught.mean()))

    def __call__(self, theta: Array, derive: bool) -> tuple[float, Array, Array]:
        costs, curvature, gradient = self._simulate(theta, derive)
        return float(costs @ self._weights**2), curvature, gradient

    def costs(self, theta: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.nan_to_num(self._simulate(theta, False)[0], nan=np.inf, posinf=np.inf)

    def _errors(self, y: Array, u: Array, last: Array) -> Array:
        excess = (y - np.clip(y, *self._problem.scaled_bounds.y))[:, self._problem.limited]
        return self._roots * np.hstack([y - self._goal.y, u - last, u - self._goal.input_target, excess])

    def _simulate(self, theta: Array, derive: bool) -> tuple[Array, Array, Array]:
        problem, goal, x = self._problem, self._goal, self._starts
        (count, n), moves, bounds = x.shape, problem.stage.moves, problem.scaled_bounds
        size = len(theta) if derive else 0
        costs, curvature, gradient = np.zeros(count), np.zeros((size, size)), np.zeros(size)
        # Each d-name is the derivative of its namesake by θ.
        dx = np.zeros((count, n, size))
        for _ in range(self._steps):
            xi, last, dlast = (x - goal.x) @ self._scaling.T, x[:, moves], dx[:, moves]
            if derive:
                values, by_theta, by_xi = self._flows.derivatives(theta, xi)
                u = bounds.clip(goal.u + values, last)
                du = np.where((u == goal.u + values)[:, :, None], by_theta + by_xi @ self._scaling @ dx, dlast)
                du *= ((u > bounds.u[0]) & (u < bounds.u[1]))[:, :, None]
                x, J = self._linearised(x, u)
                dx = J @ np.concatenate([dx, du], axis=1)
            else:
                u = bounds.clip(goal.u + self._flows.values(theta, xi), last)
                (x,) = self._advance(x, u)
            y, C = self._sensed(x)
            errors = self._errors(y, u, last)
            costs += np.square(errors).sum(axis=1)
            if derive:
                dy = C.reshape(count, -1, n) @ dx
                weights = self._weights[:, None] * self._roots
                used = errors != 0
                rows = np.concatenate([dy, du - dlast, du, dy[:, problem.limited]], axis=1)[used] * weights[used, None]
                curvature += rows.T @ rows
                gradient += rows.T @ (self._weights[:, None] * errors)[used]
        return costs, curvature, gradient
