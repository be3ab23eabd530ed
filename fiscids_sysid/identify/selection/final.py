"""After the race: carry each chosen candidate on to all the rows, and settle how its free runs start."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fiscids_sysid.identify.records import FREE_RUN, Records, Spans
from fiscids_sysid.identify.selection import constants, folds
from fiscids_sysid.identify.selection.candidates import Fitted
from fiscids_sysid.identify.selection.folds import Fold
from fiscids_sysid.model import DynamicModel


class Finalist(NamedTuple):
    """A candidate's fit on each fold, and how to judge it."""

    fits: tuple[Any, ...]
    folds: tuple[Fold, ...]
    reach: int
    horizon: float


class Member(NamedTuple):
    """A finalist's fit to all the rows, and its folds' fits with their noise models."""

    fit: Any
    fold_fits: tuple[Any, ...]


@dataclass(frozen=True)
class Again:
    """The plan that fits its parent to other rows."""

    rows: int = 4 * constants.RACE_ROWS

    def fits(self, records: Records, spans: Spans, parent: Fitted) -> list[Fitted]:
        return [parent.carried_on(records, spans)]


def _shaken(fit: Fitted, records: Records, reach: int) -> float:
    """Return the worst error of a few free runs whose training inputs have white noise added."""
    spans, rng = folds.thinned(records.stretches, 2 * constants.MOST_HELD_OUT, 1), np.random.default_rng(0)
    model, size = fit.models(records, spans)[0], constants.SHAKE * records.u.std(axis=0)
    inputs = (records.u + size * rng.normal(size=records.u.shape) for _ in range(constants.SHAKES))
    return max(folds.error(model, replace(records, u=u), spans, reach, FREE_RUN) for u in inputs)


def finish(records: Records, finalist: Finalist) -> Member:
    """Carry on the fold's fit that does best on all the rows. If that makes it worse or brittle, it stays as it was."""
    spans = folds.thinned(records.stretches, constants.MOST_HELD_OUT, 2)

    def error(fit: Fitted) -> float:
        return folds.error(fit.models(records, spans)[0], records, spans, finalist.reach, finalist.horizon)

    errors = np.nan_to_num([error(fit) for fit in finalist.fits], nan=np.inf)
    start = finalist.fits[int(errors.argmin())]
    fit = start.carried_on(records, None)
    worse = error(fit) > constants.SETBACK * errors.min() + constants.EXACT
    if finalist.horizon == FREE_RUN and (shaken := _shaken(fit, records, finalist.reach)) > 1:
        worse |= shaken > constants.BRITTLE * _shaken(start, records, finalist.reach)
    fit = start if worse and not records.options.exacting else fit
    pairs = zip(finalist.fits, finalist.folds, strict=False)
    return Member(fit.completed(records, None), tuple(own.completed(records, fold.training) for own, fold in pairs))


def best_way(ways: Sequence[DynamicModel], records: Records) -> int:
    """Return the way of starting with the least error over short runs from many places in the training rows."""
    reach, length = ways[0].least_warm_up, int(np.clip(len(records.y) / 10, 20, 400))
    places = np.linspace(0, len(records.y), 10, endpoint=False).astype(int) + max(reach, constants.WARM_UP)
    spans = records.within(tuple((at, at + length) for at in places.tolist()))[:20]
    errors = [folds.error(way, records, spans, reach, FREE_RUN) for way in ways] if len(ways) > 1 else [0.0]
    return int(np.argmin(np.nan_to_num(errors, nan=np.inf)))
