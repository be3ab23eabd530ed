"""The rows of a static fit, in the units that it works in."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fiscids_sysid.identify.fitting import given_coordinates, solving
from fiscids_sysid.identify.fitting.assembly import Member, assembled
from fiscids_sysid.identify.fitting.frame import Frame, spread
from fiscids_sysid.identify.fitting.solving import Fit
from fiscids_sysid.identify.options import Options
from fiscids_sysid.identify.resources import n_fields
from fiscids_sysid.model import QModel
from fiscids_sysid.model.arrays import Array
from fiscids_sysid.model.flow.structures import Shape
from fiscids_sysid.shooting.flow.family import Family
from fiscids_sysid.shooting.flow.kernel import Kernel
from fiscids_sysid.shooting.flow.problems import Regression

_ROWS_AN_UNKNOWN = 40
_LEAST_ROWS = 3000
# Rows × unknowns × iterations that the default effort of one solve may spend.
_EFFORT = 3e8
# Regressors whose correlation matrix has a smaller condition number than this keep their own axes.
_UNCORRELATED = 10.0
# A flow whose output passes so many times the largest measured has a pole nearby.
_WILD = 4.0


def frame_of(x: Array, y: Array, weights: Array, options: Options) -> Frame:
    """Return the fit's frame. A function has few terms along the regressors' own axes, so it keeps those if it can."""
    centre, offset = (np.average(part, axis=0, weights=weights) for part in (x, y))
    frame, size = given_coordinates.frame_for(x, centre, offset, spread(y), options), spread(x)
    standard, about = (x - x.mean(axis=0)) / size, (x - frame.centre) / size
    if given_coordinates.in_data_units(options) or not np.linalg.cond(standard.T @ standard) < _UNCORRELATED:
        return frame
    return replace(frame, scaling=np.diag(1 / size / np.sqrt(x.shape[1] * np.mean(about**2, axis=0))))


@dataclass(frozen=True, eq=False)
class Samples:
    """Checked training rows, the frame that scales them, and the options."""

    x: Array
    y: Array
    weights: Array
    frame: Frame
    options: Options

    @cached_property
    def scaled(self) -> tuple[Array, Array, Array]:
        return self.frame.xi(self.x), self.frame.targets(self.x, self.y), self.weights

    @cached_property
    def linear(self) -> Fit:
        return solving.linear(*self.scaled)

    @cached_property
    def probes(self) -> Array:
        """Points of the regressors' box, its corners and faces among them, drawn in to the rows' range of ξ."""
        low, high, xi = self.x.min(axis=0), self.x.max(axis=0), self.scaled[0]
        shares = np.random.default_rng(0).uniform(-0.4, 1.4, (512, len(low))).clip(0, 1)
        shares[:64] = shares[:64].round()
        mean, moves = xi.mean(axis=0), low + shares * (high - low) - self.x.mean(axis=0)
        along = moves @ self.frame.scaling.T
        room = np.where(along > 0, xi.max(axis=0) - mean, mean - xi.min(axis=0)) + 1e-300
        return self.x.mean(axis=0) + moves / np.maximum((np.abs(along) / room).max(axis=1, keepdims=True), 1)

    def has_pole(self, fit: Fit) -> bool:
        """A flow with a pole in a corner that the rows happen to miss fits them as well as one without."""
        p, integrator = fit.family.start, fit.solution.integrator
        with np.errstate(all="ignore"):
            ends = Kernel(fit.family.shape, integrator.order).ends(p, self.frame.xi(self.probes), integrator.steps)
            return not (np.abs(ends @ p.readout.T + p.offset) < _WILD * np.abs(self.scaled[1]).max()).all()

    def pose(self, family: Family, threads: int = 1) -> Regression:
        return Regression(family, *self.scaled, threads)

    def part(self, rows: Any) -> "Samples":
        return replace(self, x=self.x[rows], y=self.y[rows], weights=self.weights[rows])

    def thinned(self, shape: Shape) -> "Samples":
        """Return enough rows to tell good starts from bad ones, the outermost among them."""
        count = max(_LEAST_ROWS, _ROWS_AN_UNKNOWN * self.x.shape[1] * n_fields(shape) // self.y.shape[1])
        if len(self.x) < 2 * count:
            return self
        outermost = np.argpartition(np.square(self.scaled[0]).sum(axis=1), -50)[-50:]
        return self.part(np.union1d(outermost, np.random.default_rng(0).choice(len(self.x), count, replace=False)))

    def model(self, fit: Fit, guard: bool, around: Array | None = None) -> QModel:
        """Return the fit in the data's units. Its guard stands around the training rows, or else those given."""
        columns = list(range(self.x.shape[1]))
        member, linear = (Member(self.frame, f.family, f.solution.integrator, columns) for f in (fit, self.linear))
        model = assembled([member], self.frame, self.x if around is None else around, linear if guard else None)
        return (
            given_coordinates.out_of_fit(model, self.frame) if given_coordinates.in_data_units(self.options) else model
        )

    def iterations(self, shape: Shape, least: int, most: int) -> int:
        """Return how many iterations a solve can afford."""
        unknowns = self.x.shape[1] * n_fields(shape)
        return int(np.clip(_EFFORT / (self.y.size * unknowns * (1 + unknowns / 500)), least, most))
