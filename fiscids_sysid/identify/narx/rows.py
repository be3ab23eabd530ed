"""The training rows as regressors, for one choice of lags."""

from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fiscids_sysid.identify.fitting import given_coordinates, solving
from fiscids_sysid.identify.fitting.assembly import WILD, Member
from fiscids_sysid.identify.fitting.frame import Frame, integrating_frame, split_frame
from fiscids_sysid.identify.fitting.solving import Fit, Poser
from fiscids_sysid.identify.records import FREE_RUN, Records, Spans
from fiscids_sysid.model import Lags
from fiscids_sysid.model.arrays import Array
from fiscids_sysid.shooting.flow.family import Family
from fiscids_sysid.shooting.flow.problems import MOST_START_UNKNOWNS, Problem, Regression, Simulation

_LINE_ROWS = 4000


class Aim(NamedTuple):
    """What error is fitted: that of a simulation that looks about `horizon` rows ahead.

    With `restarts` it is a plain k-step error: the simulation starts again from the measurements every `horizon` rows.
    """

    horizon: float
    restarts: bool = False


def design(records: Records, lags: Lags, integrating: bool = False, frame: Frame | None = None) -> "Design":
    """Return the rows for these lags, in their own frame unless one is given."""

    def made() -> Design:
        usable = [(first, end) for first, end in records.stretches if end - first > lags.max_lag]
        time = np.concatenate([np.arange(first + lags.max_lag, end) for first, end in usable])
        x = np.vstack([lags.regressors(records.u[first:end], records.y[first:end]) for first, end in usable])
        options, m, channels = records.options, len(lags.y), np.array([channel for channel, _ in lags.pairs])
        own = given_coordinates.frame_for(x, records.means[channels], records.means[:m], records.unit, options)
        if integrating:
            own = integrating_frame(x, own, lags)
        elif (plain := np.isin(channels - m, records.two_level)).any() and not options.prescribed:
            own = split_frame(x, own, plain)
        return Design(records, lags, own, time, x)

    found = records.kept((lags, integrating), made)
    if (
        frame is None
        or frame is found.frame
        or (np.array_equal(frame.scaling, found.frame.scaling) and np.array_equal(frame.unit, found.frame.unit))
    ):
        return found
    return Design(records, lags, frame, found.time, found.x)


@dataclass(frozen=True, eq=False)
class Design:
    """The regressors `x` of the records' rows `time`."""

    records: Records
    lags: Lags
    frame: Frame
    time: NDArray[np.int64]
    x: Array
    _linear: dict[Any, tuple[Fit, Fit]] = field(default_factory=dict)

    def rows(self, spans: Spans | None) -> Any:
        if spans is None:
            return slice(None)
        return np.concatenate([np.arange(*np.searchsorted(self.time, span)) for span in spans])

    def seen(self, spans: Spans | None) -> Array:
        return self.x if spans is None else np.vstack([self.x[slice(*np.searchsorted(self.time, at))] for at in spans])

    def scaled(self, spans: Spans | None) -> tuple[Array, Array, Array]:
        rows = self.rows(spans)
        x, time = self.x[rows], self.time[rows]
        return self.frame.xi(x), self.frame.targets(x, self.records.y[time]), self.records.weights[time]

    def poser(self, spans: Spans | None, aim: Aim, threads: int = 1) -> Poser:
        """Return what makes a family's problem on these spans; None is all the rows."""
        scaled, time = self.scaled(spans), self.time[self.rows(spans)]
        if aim.horizon == 1 or not self.lags.n_feedback:
            return lambda family: Regression(self._held(family), *scaled, threads)
        wiring = self.frame.wiring(self.lags, 1.0 if aim.restarts else 1 - 1 / aim.horizon)
        segments = self._segments(time, aim)

        def pose(family: Family) -> Problem:
            return Simulation(Regression(self._held(family), *scaled, threads), wiring, segments, not aim.restarts)

        return pose

    def _held(self, family: Family) -> Family:
        """Return the family in which the frame's plain regressors move the outputs' own states alone."""
        if not self.frame.n_plain:
            return family
        moves, free = np.ones(family.start.theta.shape, bool), family.free.copy()
        moves[-self.frame.n_plain :, len(self.lags.y) :] = False
        free[: moves.size] &= moves.ravel()
        return replace(family, start=family.start._replace(theta=family.start.theta * moves), free=free)

    def _segments(self, time: NDArray[np.int64], aim: Aim) -> list[slice]:
        """Cut the rows at every break, and long runs into segments that can be simulated side by side."""
        breaks = [0, *(np.flatnonzero(np.diff(time) > 1) + 1).tolist(), len(time)]
        if aim.restarts:
            k = int(aim.horizon)
            return [slice(at, min(at + k, end)) for first, end in pairwise(breaks) for at in range(first, end, k)]
        starts = sum(max(own, default=0) for own in self.lags.y)
        length = np.clip(len(time) / 8, 800, 2500)
        length = max(
            length, 4 * aim.horizon if aim.horizon < FREE_RUN else 0, 2 * len(time) * starts / MOST_START_UNKNOWNS
        )
        if (count := len(time) / length) > 8:
            length = len(time) / (16 * np.ceil(count / 16 - 0.3))
        segments = []
        for first, end in pairwise(breaks):
            edges = np.linspace(first, end, max(1, round((end - first) / length)) + 1).astype(int).tolist()
            segments += [slice(a, b) for a, b in pairwise(edges)]
        return segments

    def member(self, fit: Fit, among: Lags | None = None) -> Member:
        """Return the fit as part of a model whose regressors are `among`."""
        columns = [(among or self.lags).pairs.index(pair) for pair in self.lags.pairs]
        return Member(self.frame, fit.family, fit.solution.integrator, columns)

    def arx(self, spans: Spans | None) -> Fit:
        """Return the least-squares linear fit."""
        if spans not in self._linear:
            fit = solving.linear(*self.scaled(spans))
            self._linear[spans] = fit, self._stable(fit)
        return self._linear[spans][0]

    def fallback(self, spans: Spans | None) -> Fit:
        """Return that fit made stable but for any integrators. It starts simulations."""
        self.arx(spans)
        return self._linear[spans][1]

    def line(self, fit: Fit, spans: Spans | None, stable: bool) -> Fit:
        """Return the linear fit that is nearest to this one on these rows, for its guard to hand over to."""
        if fit.family.shape.n_coupled:
            x = self.seen(spans)
            xi = self.frame.xi(x[:: 1 + len(x) // _LINE_ROWS])
            problem = Regression(fit.family, xi, np.zeros((len(xi), len(self.lags.y))), np.ones(len(xi)))
            with np.errstate(all="ignore"):
                own = problem.evaluate(problem.start(), fit.solution.integrator).errors
            fit = solving.linear(xi, own, np.ones(len(xi))) if np.abs(own).max() < WILD else self.arx(spans)
        return self._stable(fit) if stable else fit

    def poles(self, fit: Fit) -> float:
        """Return the largest magnitude among a linear fit's poles, those of integrating outputs apart."""
        m, theta, frame = len(self.lags.y), fit.family.start.theta, self.frame
        if not self.lags.n_feedback:
            return 0.0
        wiring = frame.wiring(self.lags, 1.0)
        blocks = np.zeros((wiring.depth, m, m))
        blocks[wiring.lags - 1, :, wiring.channels] = (theta.T @ wiring.gain + wiring.skip).T
        if wiring.depth * m > 400:
            return _growth_rate(blocks)
        sizes = np.linalg.eigvals(
            np.vstack([np.hstack(list(blocks)), np.eye((wiring.depth - 1) * m, wiring.depth * m)])
        )
        return float(np.abs(sizes[np.argsort(np.abs(sizes - 1))[frame.n_levels :]]).max(initial=0))

    def _stable(self, fit: Fit) -> Fit:
        """Return a linear fit with its poles drawn inside the unit circle, where they are not there already."""
        radius = self.poles(fit)
        if radius < 1:
            return fit
        shrink = min(0.999 / radius, radius**-2)
        lags = np.array([lag * (k < self.lags.n_feedback) for k, (_, lag) in enumerate(self.lags.pairs)])
        active, start = self.frame.active, fit.family.start
        size = np.abs(active).max(axis=0) + 1e-300
        if self.frame.n_levels:
            # In differences, the gain on the l-th difference is the sum of the first l gains.
            gains = start.theta.T @ active
            for o, own in enumerate(self.lags.y):
                mine = [self.lags.pairs.index((o, lag)) for lag in own]
                summed = np.cumsum(gains[:, mine], axis=1) * shrink ** lags[mine]
                gains[:, mine] = np.diff(summed, prepend=0)
        else:
            gains = start.theta.T @ active * shrink**lags
        theta = np.linalg.lstsq((active / size).T, (gains / size).T)[0]
        return fit.moved(start._replace(theta=theta))


def _growth_rate(blocks: Array) -> float:
    """Estimate the largest pole of y_t = Σ blocks[l − 1]·y_{t−l} from a long response, without eigenvalues."""
    used, steps = np.flatnonzero(blocks.any(axis=(1, 2))), 4 * len(blocks)
    y = np.random.default_rng(0).normal(size=(len(blocks) + steps, blocks.shape[1]))
    with np.errstate(all="ignore"):
        for t in range(len(blocks), len(y)):
            y[t] = np.einsum("lij,lj->i", blocks[used], y[t - 1 - used])
        rate = (np.abs(y[-len(blocks) :]).max() / np.abs(y[-3 * len(blocks) : -2 * len(blocks)]).max()) ** (2 / steps)
    return float(np.nan_to_num(rate, nan=2.0, posinf=2.0))
