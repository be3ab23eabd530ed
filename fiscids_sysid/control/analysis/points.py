"""The operating points at which a plant is looked at, and the same points in the models whose spread is its band."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from fiscids_sysid.control.analysis.equilibria import AT_REST, Equilibrium, RestFinder, equilibrium, equilibrium_at
from fiscids_sysid.control.models import state_space, unwrapped
from fiscids_sysid.control.stage import Stage
from fiscids_sysid.errors import InputError
from fiscids_sysid.model.arrays import Array
from fiscids_sysid.model.dynamic.system import StateSpace

# Members and folds share most of their rows, so they differ far less than fits to new records would.
_BAND_WIDTH = 5.0
# A member rests under the same input, unless that takes it this many half-ranges from the output.
_FARTHEST = 0.25
_REST_ROWS = 20


@lru_cache(maxsize=16)
def finder_of(system: StateSpace) -> tuple[Stage, RestFinder]:
    return (stage := Stage(system)), RestFinder(stage)


def _near(system: StateSpace, x: Array, u: Array, y: Array, reach: float) -> Equilibrium | None:
    """Return the rest under `u` if that is within `reach` of `y`, and else the one nearest to `y`."""
    stage, finder = finder_of(system)
    start, u, y = stage.x.down(stage.filled(x, u, y)), stage.u.down(u), stage.y.down(y)
    free = np.full(len(y), np.nan)
    found = finder.solve(start, u, free, hold_input=True)
    if not (found[2] < AT_REST and np.abs(stage.measure(found[0]).full()[:, 0] - y).max() < reach):
        found = finder.solve(*finder.solve(start, u, y)[:2], free)
    return equilibrium_at(system, stage.x.up(found[0]), stage.u.up(found[1])) if found[2] < AT_REST else None


@lru_cache(maxsize=4)
def middle(system: StateSpace) -> Equilibrium:
    """Return the equilibrium in the middle of the inputs' range or, as for an integrating plant, of the outputs'."""
    bounded = np.isfinite(system.output_range).all()
    y = system.output_range.mean(axis=0) if bounded else finder_of(system)[0].y.centre
    found = _near(system, system.x_nominal, system.u_nominal, y, 1.0 if bounded else np.inf)
    return found or equilibrium(system, u=system.u_nominal)


def checked_point(system: StateSpace, point: Any) -> Equilibrium:
    if point is None:
        return middle(system)
    sizes = len(system.x_nominal), len(system.u_nominal)
    if not isinstance(point, Equilibrium) or (len(point.x), len(point.u)) != sizes:
        raise InputError("point must be an equilibrium of this model. Find one with equilibrium(model, u=...).")
    return point


class Operating:
    """A model at one or several points. `variants[k]` has its members or folds, each with its own form of point k."""

    def __init__(self, model: Any, point: Any, needs_inputs: bool = True) -> None:
        self.system = system = state_space(model)
        if needs_inputs and not system.input_names:
            raise InputError("this model has no input to respond to. Its poles are in poles_and_zeros(model).")
        self.several = isinstance(point, Sequence) and len(point) > 0
        self.points = tuple(checked_point(system, each) for each in (point if self.several else [point]))
        members = () if isinstance(model, StateSpace) else getattr(unwrapped(model), "members", ())
        others = [*map(state_space, members if len(members) > 1 else getattr(model, "fold_models_", None) or ())]
        self.variants = [[(own, at) for own in others if (at := _same(own, each))] for each in self.points]

    def stacked(self, values: Sequence[Any]) -> Any:
        """Return a result with a first axis of points, if a list of them was given."""
        return np.array(values) if self.several else values[0]

    def with_bands(self, measure: Any) -> tuple[Any, Any]:
        """Return `measure(system, its point, the model's point)` at each point, and its band's half-width or None."""
        values = self.stacked([measure(self.system, each, each) for each in self.points])
        if min(map(len, self.variants)) < 2:
            return values, None
        found = [[measure(*pair, each) for pair in own] for own, each in zip(self.variants, self.points, strict=True)]
        with np.errstate(all="ignore"):
            spreads = [np.ma.masked_invalid(each).std(axis=0).filled(np.nan).real for each in found]
        return values, _BAND_WIDTH * self.stacked(spreads)


@lru_cache(maxsize=64)
def _same(system: StateSpace, point: Equilibrium) -> Equilibrium | None:
    x = system.initial_state(np.tile(point.u, (_REST_ROWS, 1)), np.tile(point.y, (_REST_ROWS, 1)))
    return _near(system, x, point.u, point.y, _FARTHEST)
