"""After the race: carry each chosen candidate on to all the rows, and settle how its free runs start."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fiscids_sysid.identify.records import FREE_RUN, Records, Spans
from fiscids_sysid.identify.result import in_spite_of_ctrl_c
from fiscids_sysid.identify.selection import constants, folds
from fiscids_sysid.identify.selection.candidates import Candidate, Fitted
from fiscids_sysid.identify.selection.folds import Fold
from fiscids_sysid.identify.selection.race import Race
from fiscids_sysid.identify.selection.team import central
from fiscids_sysid.identify.selection.workers import Workers
from fiscids_sysid.model import DynamicModel
from fiscids_sysid.shooting.damped import INTERRUPTED


class Finalist(NamedTuple):
    """A candidate's fit on each fold, and how to judge it."""

    fits: tuple[Fitted, ...]
    folds: tuple[Fold, ...]
    reach: int
    horizon: float


class Member(NamedTuple):
    """A finalist's fit to all the rows, and its folds' fits with their noise models."""

    fit: Any
    fold_fits: tuple[Any, ...]


Team = dict[Candidate, Member]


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


def _error(fit: Fitted, records: Records, finalist: Finalist) -> float:
    spans = folds.thinned(records.stretches, constants.MOST_HELD_OUT, 2)
    error = folds.error(fit.models(records, spans)[0], records, spans, finalist.reach, finalist.horizon)
    return float(np.nan_to_num(error, nan=np.inf))


def best_fit(records: Records, finalist: Finalist) -> tuple[Fitted, float]:
    """Return the fold's fit that does best on all the rows, and its error there."""
    return min(((fit, _error(fit, records, finalist)) for fit in finalist.fits), key=lambda pair: pair[1])


def finish(records: Records, finalist: Finalist) -> Member:
    """Carry the best fit on to all the rows. If that makes it worse or brittle, it stays as it was."""
    start, before = best_fit(records, finalist)
    fit = start.carried_on(records, None)
    worse = _error(fit, records, finalist) > constants.SETBACK * before + constants.EXACT
    if finalist.horizon == FREE_RUN and (shaken := _shaken(fit, records, finalist.reach)) > 1:
        worse |= shaken > constants.BRITTLE * _shaken(start, records, finalist.reach)
    fit = start if worse and not records.options.exacting else fit
    pairs = zip(finalist.fits, finalist.folds, strict=False)
    return Member(fit.completed(records, None), tuple(own.completed(records, fold.training) for own, fold in pairs))


def members(records: Records, race: Race, team: list[Candidate], most: int) -> Team:
    """Finish the team, and return at most so many of it. Where finishing is dear, the others are dropped first."""
    options, tasks = records.options, {each: Finalist(each.fits, each.folds, race.reach, race.horizon) for each in team}

    def fewer(fit: Callable[[Candidate], Fitted]) -> list[Candidate]:
        return in_spite_of_ctrl_c(lambda again: team[:most] if again else central(team, fit, race, most))

    if records.long or options.n_states or options.exacting or race.workers.stopped:
        team = fewer(lambda each: best_fit(records, tasks[each])[0])
    jobs, done = options.n_jobs if len(team) > 1 else 1, {each: Member(each.fits[-1], each.fits) for each in team}
    shared = replace(records, options=replace(options, n_jobs=options.n_jobs // jobs))
    workers = Workers(shared, jobs, np.inf, race.workers.processes)

    def tick(share: float) -> None:
        race.progress(constants.RACE_SHARE + share * (0.98 - constants.RACE_SHARE), "fitting all the rows")

    if race.workers.stopped != INTERRUPTED:
        found = workers.run(finish, [tasks[each] for each in team], lambda member: member.fit.solved.status, tick)
        done |= {each: member for each, member in zip(team, found, strict=True) if member}
    race.workers.stopped = race.workers.stopped or workers.stopped
    return {each: done[each] for each in fewer(lambda each: done[each].fit)}


def best_way(ways: Sequence[DynamicModel], records: Records) -> int:
    """Return the way of starting with the least error over short runs from many places in the training rows."""
    reach, length = ways[0].least_warm_up, int(np.clip(len(records.y) / 10, 20, 400))
    places = np.linspace(0, len(records.y), 10, endpoint=False).astype(int) + max(reach, constants.WARM_UP)
    spans = records.within(tuple((at, at + length) for at in places.tolist()))[:20]
    errors = [folds.error(way, records, spans, reach, FREE_RUN) for way in ways] if len(ways) > 1 else [0.0]
    return int(np.argmin(np.nan_to_num(errors, nan=np.inf)))
