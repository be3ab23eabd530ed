"""One state-space fit on one set of rows, carried forward: more iterations, other coordinates, a noise model."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from fiscids_sysid.identify.options import Options
from fiscids_sysid.identify.selection import constants
from fiscids_sysid.model import Integrator, QModel
from fiscids_sysid.model.arrays import Array
from fiscids_sysid.model.dynamic.integration import MAX_SUBSTEPS
from fiscids_sysid.model.flow.adaptive import true_flow
from fiscids_sysid.shooting.damped import CONVERGED, ESCAPED, INTERRUPTED, TIME_LIMIT
from fiscids_sysid.shooting.ridges import huber_width
from fiscids_sysid.shooting.state_space.cells import Flow
from fiscids_sysid.shooting.state_space.descent import Effort, Outcome, close, descend
from fiscids_sysid.shooting.state_space.full_space import Limits, solve_ipopt
from fiscids_sysid.shooting.state_space.network import Form, Network
from fiscids_sysid.shooting.state_space.program import Point, Prior, Program, Rows, Segments

NOT_ITERATED = "subspace estimate"
# A continuous fit stops at this error, as a share of the outputs' spread. Each digit more takes more steps a sample.
_FINEST = 1e-9
# The folds of a given start only rank its horizons, so they stop sooner. Its final fit has a far smaller tolerance.
_FINEST_RANKED, _FINAL_TOLERANCE = 1e-6, 1e-8
# The steps in τ of a continuous fit. Each order takes a kernel, so the folds share these few.
_INTEGRATORS = tuple(Integrator(*each) for each in [(6, 1), (6, 2), (10, 2), (14, 4), (16, 6), (16, 12)])
# A rate's error adds up over about this many samples.
_REMEMBERED = 10
_SAMPLED_ROWS = 512
# A filter that needs more samples than 2 to this power to settle has a pole at 1, to rounding.
_DOUBLINGS = 56


def work(form: Form, free: int) -> int:
    """Return about how many products an iteration takes a row: those of JᵀJ, and those of the sensitivities."""
    return form.n_outputs * free**2 // 2 + (form.order + form.n_outputs) * form.order * free


def _integrated(network: Network, v: Array, tolerance: float, anew: bool = False) -> Network:
    """Return a continuous polynomial field with steps in τ that keep its rate's RMS error on `v` within `tolerance`.

    They are no coarser than its own, unless chosen `anew`.
    """
    form = network.form
    if not (form.substeps and form.cells and isinstance(cell := form.cells[0][0], Flow)):
        return network
    _, _, arguments, values = form.groups[0]
    field = np.tensordot(network.W[: form.one, arguments[:, 0]], cell.fields, axes=1)
    model = QModel(field, np.array(cell.z0), network.L[: form.order, values[:, 0]], np.zeros(form.order))
    truth = true_flow(model.terms, model.rates, v[:, :-1], model.z0, np.ones(1))[0] @ model.readout.T
    defined = np.isfinite(truth).all(axis=1)
    own = 0 if anew else cell.integrator.order * cell.integrator.steps
    for integrator in (each for each in _INTEGRATORS if each.order * each.steps >= own and defined.any()):
        cell = cell._replace(integrator=integrator)
        with np.errstate(all="ignore"):
            errors = replace(model, integrator=integrator).runtime.evaluate(v[defined, :-1])[0] - truth[defined]
            if np.mean(errors**2) < tolerance**2:
                break
    return network if cell == form.cells[0][0] else Network(replace(form, cells=((cell, 1),)), network.theta)


@dataclass(frozen=True, eq=False)
class Fit:
    """A network, which of its entries are free, and where their prior draws them.

    `moves` is how far each state moves in a sample, and `slope` the mean Jacobian. `ridge` is the prior's weight as a
    share of the misfit. `defect` is the largest between tied segments, if there were any, and `count` the number of
    errors fitted.
    """

    network: Network
    free: NDArray[np.bool_]
    centre: Array
    moves: Array
    slope: Array
    ridge: float = 0.0
    status: str = CONVERGED
    costs: tuple[float, ...] = ()
    residual: float = np.inf
    defect: float = 0.0
    count: int = 0

    @property
    def radius(self) -> float:
        return self.network.radius(self.slope)

    def kalman_gains(self, noises: Array) -> Array:
        """Return the mean Jacobian's steady gain for each noise, if each state is disturbed as far as it moves.

        Each pass doubles the samples that the Riccati equation has run for, in a fifth of the time of SciPy's solver. A
        state that grows unseen has no steady gain, and gets none.
        """
        n, R = self.network.form.order, np.square(noises)[:, None, None]
        A, C = self.slope[:n, :n], self.slope[n:, :n]
        A, unit = linalg.expm(A) if self.network.form.substeps else A, np.eye(n)
        step, seen, P = A.T + 0 * R, C.T @ C / R, np.diag(self.moves**2) + 0 * R
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            for _ in range(_DOUBLINGS):
                through = np.linalg.solve(unit + seen @ P, np.concatenate([step, seen], axis=2))
                onward, back = through[:, :, :n], through[:, :, n:]
                step, seen, P = step @ onward, seen + step @ back @ step.mT, P + step.mT @ P @ onward
                if np.abs(step).max() < 1e-8:
                    return np.linalg.solve(C @ P @ C.T + R * np.eye(len(C)), C @ P @ A.T).mT
        return np.zeros((len(noises), *C.T.shape))


class Fitting:
    """`fit` and its `point` on `rows`.

    The horizon 1 is prediction error, with the gain K, and infinity is output error. Any other cuts the rows into runs
    of about that length, each from a state of its own.
    """

    def __init__(self, fit: Fit, rows: Rows, horizon: float, options: Options, states: Array | None = None) -> None:
        self.rows, self.horizon, self.options, self._given, self._damping = rows, horizon, options, rows, 0.0
        # The prior keeps its weight as rows are added.
        ridge = fit.ridge * (fit.count or rows.count) / rows.count
        self.fit = replace(fit, ridge=ridge, costs=(), defect=0.0, status=CONVERGED, count=rows.count)
        states = self._tracked() if states is None else states
        network, free = fit.network.copy(), fit.free.copy()
        if not fit.count and options.start is not None:
            network = _integrated(network, rows.regressors(states, _SAMPLED_ROWS), constants.TOLERANCE, anew=True)
            self.fit = replace(self.fit, network=network)
        network.form.split(free)[2][:] = horizon == 1
        if horizon > 1:
            network.K[:] = 0.0
        elif not network.K.any():
            network = self._with_gain(states)
        self.fit, self._tied = replace(self.fit, network=network, free=free), False
        self.point = self._settled(network, Segments.of(rows, horizon if horizon > 1 else np.inf), states)
        strayed = not self.point.misfit < constants.STRAYED**2 * rows.count
        if horizon == np.inf and strayed and rows.longest > 2 * constants.SEGMENT_ROWS:
            pieces = Segments.of(rows, constants.SEGMENT_ROWS)
            if not self.point.misfit < constants.DRIFTED * self._evaluated(network, pieces, states).misfit:
                self.point, self._tied = self._settled(network, pieces, states), True

    @property
    def cut_short(self) -> bool:
        return self.fit.status in (INTERRUPTED, TIME_LIMIT)

    @property
    def stopped(self) -> bool:
        return self.cut_short or self.fit.status == ESCAPED

    @property
    def segments(self) -> Segments:
        if self._tied:
            return Segments.of(self.rows, constants.SEGMENT_ROWS)
        return Segments.of(self.rows, self.horizon if self.horizon > 1 else np.inf)._replace(tied=np.empty(0, int))

    def program(self, fit: Fit) -> Program:
        """Return the program of `fit`. Its ridges follow the misfit, so that an exact fit is not held back."""
        form, misfit = fit.network.form, self.point.misfit
        metric, share = np.ones((2, form.size))
        for part in form.split(metric)[::2]:
            part[: form.order] = fit.moves[:, None] ** -2.0
        form.split(share)[0][:, : form.one + 1], form.split(share)[2][:] = constants.LINEAR_SHARE, constants.GAIN_SHARE
        ridge = fit.ridge * misfit if self.options.ridge is None else self.options.ridge
        prior = Prior(fit.free, fit.centre, ridge * share * metric, metric, misfit / self.rows.count)
        return Program(self.rows, fit.network, prior, self.segments, threads=self.options.n_jobs)

    def advance(self, iterations: int, tolerance: float, ridge: float | None = None) -> None:
        """Iterate on, under this ridge from now on."""
        if self.stopped:
            return
        if not self.point.misfit < np.inf:
            self.fit = replace(self.fit, status=ESCAPED, residual=np.inf)
            return
        self.fit = replace(self.fit, ridge=self.fit.ridge if ridge is None else max(ridge, 1 / self.rows.count))
        if (
            not self.fit.network.form.cells
            and work(self.fit.network.form, int(self.fit.free.sum())) > constants.MOST_WORK
        ):
            self._keep(Outcome(self.point, NOT_ITERATED, (self.point.misfit,)))
            return
        if self.fit.network.form.substeps:
            ranked = self.options.start is not None and tolerance > _FINAL_TOLERANCE
            enough = (_FINEST_RANKED if ranked else _FINEST) ** 2 * self.rows.count
            if self.point.misfit < enough:
                self._keep(Outcome(self.point, CONVERGED, (self.point.misfit,), self._damping))
                return
            self._refine_steps(enough)
        self._reweigh()
        iterations = min(iterations, self.options.max_iterations or iterations)
        radius = 1 + constants.GROWTH / self.rows.longest
        if self.horizon == 1:
            radius = max(1 - constants.FORGETTING / self.rows.longest, min(self.fit.radius, 2 - radius), 0.5)
        program, effort = self.program(self.fit), Effort(iterations, tolerance, self.options.deadline, radius)
        unknowns = program.unknowns(self.point.states)
        if self._tied:
            closed = max(1e-4 * (self.point.misfit / self.rows.count) ** 0.5, 1e-12) * self.fit.moves.min()
            self._keep(close(program, unknowns, replace(effort, iterations=max(2, iterations // 3)), closed))
            whole = self._evaluated(self.fit.network, Segments.of(self.rows), self.point.states)
            if whole.misfit < 1.1 * self.point.misfit:
                self.point, self._tied = whole, False
        else:
            self._keep(descend(program, program.evaluate(unknowns), effort, self._damping))

    def by_ipopt(self, limits: Limits) -> None:
        program = self.program(self.fit)
        effort = Effort(self.options.max_iterations or 300, 0.0, self.options.deadline)
        self.fit = replace(self.fit, costs=())
        self._keep(solve_ipopt(program, self.point, effort, limits))

    def become(self, fit: Fit) -> None:
        """Carry on with another network of the same states."""
        self.fit, self._damping = fit, 0.0
        self.point = self._evaluated(fit.network, self.segments, self.point.states)

    def measure(self, whiten: bool) -> None:
        """Find how far each state moves. With `whiten`, first make the states, and their moves, uncorrelated."""
        states, network, firsts = self.point.states, self.fit.network, self.segments.firsts
        if not self.point.misfit < np.inf:
            return
        steps = np.delete(np.diff(states, axis=0), firsts[1:] - 1, axis=0)
        change = steps.T @ steps / len(steps)
        if whiten:
            centre = states.mean(axis=0)
            sizes, axes = np.linalg.eigh((states - centre).T @ (states - centre) / len(states))
            sizes = np.sqrt(sizes.clip(1e-10 * sizes.max() + 1e-30))
            squares, turn = np.linalg.eigh((axes / sizes).T @ change @ (axes / sizes))
            axes, change = axes * sizes @ turn, np.diag(squares)
            network, states = network.in_coordinates(centre, axes), np.linalg.solve(axes, (states - centre).T).T
        moves = np.sqrt(change.diagonal().clip(1e-8, 1))
        self.point = self.point._replace(states=states)
        slope = network.matrix if whiten else self.fit.slope
        self.become(replace(self.fit, network=network, centre=network.theta, moves=moves, slope=slope))

    def _keep(self, outcome: Outcome) -> None:
        self.point, self._damping = point, _ = outcome.point, outcome.damping
        changes: dict[str, Any] = {
            "status": outcome.status,
            "costs": self.fit.costs + outcome.costs[bool(self.fit.costs) :],
        }
        if point.misfit < np.inf:
            changes["slope"] = point.network.slope(self.rows.regressors(point.states, _SAMPLED_ROWS))
        changes["defect"] = float(np.abs(point.defects).max(initial=0))
        self.fit = replace(self.fit, network=point.network, residual=(point.misfit / self.rows.count) ** 0.5, **changes)

    def _starts_only(self, network: Network, segments: Segments, rows: Rows, penalty: float = 0.0) -> Program:
        nothing = np.zeros_like(network.theta)
        return Program(
            rows,
            network,
            Prior(nothing > 0, nothing, nothing, nothing, penalty),
            segments._replace(tied=np.empty(0, int)),
        )

    def _evaluated(self, network: Network, segments: Segments, states: Array) -> Point:
        program = self._starts_only(network, segments, self.rows)
        return program.evaluate(program.unknowns(states))

    def _settled(self, network: Network, segments: Segments, states: Array) -> Point:
        """Return the point at which each segment's start suits its first rows."""
        ends = np.append(segments.firsts[1:], len(states))
        ends = np.minimum(ends, segments.firsts + constants.SEGMENT_ROWS)
        rows = replace(self.rows, runs=tuple(zip(segments.firsts.tolist(), ends.tolist(), strict=True)))
        program = self._starts_only(network, Segments.of(rows), rows)
        point = program.evaluate(program.unknowns(states))
        for _ in range(2 * (point.misfit < np.inf)):
            program = self._starts_only(network, program.segments, rows, 0.3 * point.misfit / rows.count)
            point = descend(program, program.evaluate(point.unknowns), Effort(1, 0.0), 1e-3 * point.misfit).point
        return self._evaluated(network, segments, point.states)

    def _with_gain(self, states: Array) -> Network:
        """Return the network with the one of a few Kalman gains, or none, that predicts best."""
        networks = [self.fit.network.copy() for _ in range(4)]
        for network, gain in zip(networks, self.fit.kalman_gains(np.array([1.0, 0.1, 0.003])), strict=False):
            network.K[:] = gain
        return min(networks, key=lambda each: self._evaluated(each, Segments.of(self.rows), states).misfit)

    def _tracked(self) -> Array:
        """Return each row's state, as a filter finds it."""
        states = np.zeros((len(self.rows.y), self.fit.network.form.order))
        network = self.fit.network if self.fit.network.K.any() else self._with_gain(states)
        point = self._settled(network, Segments.of(self.rows), states)
        return point.states if point.misfit < np.inf else states

    def _reweigh(self) -> None:
        """Weigh the rows so that the squared error has the Huber loss's gradient."""
        if self.options.robust:
            weights, counted = self._given.weights.copy(), self._given.weights > 0
            errors = self.point.errors / self.rows.weights[counted]
            weights[counted] /= (1 + (errors / huber_width(errors, weights[counted])) ** 2) ** 0.25
            self.rows = replace(self._given, weights=weights)
            self.point = self._evaluated(self.fit.network, self.segments, self.point.states)

    def _refine_steps(self, enough: float) -> None:
        """Halve a continuous model's steps until that changes its errors by a small share, or less than `enough`."""
        share = constants.INTEGRATION_SHARE / _REMEMBERED
        tolerance = (max(share**2 * self.point.misfit, enough) / self.rows.count) ** 0.5
        network = _integrated(self.fit.network, self.rows.regressors(self.point.states, _SAMPLED_ROWS), tolerance)
        if network is not self.fit.network:
            self.become(replace(self.fit, network=network))
        while (form := self.fit.network.form).substeps < MAX_SUBSTEPS:
            network = Network(replace(form, substeps=2 * form.substeps), self.fit.network.theta)
            finer = self._evaluated(network, self.segments, self.point.states)
            change = float(np.sum((finer.errors - self.point.errors) ** 2))
            if not change > max(constants.INTEGRATION_SHARE**2 * self.point.misfit, enough):
                return
            self.fit, self.point = replace(self.fit, network=network), finer
