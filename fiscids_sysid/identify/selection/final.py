"""After the race: carry each chosen candidate on to all the rows."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fiscids_sysid.identify.records import FREE_RUN, Records, Spans
from fiscids_sysid.identify.selection import constants, folds
from fiscids_sysid.identify.selection.candidates import Candidate, Fitted
from fiscids_sysid.identify.selection.race import Race
from fiscids_sysid.identify.selection.team import central
from fiscids_sysid.identify.selection.workers import Workers
from fiscids_sysid.shooting.damped import INTERRUPTED

#: Each member's fit to all the rows, and then its folds' fits, all with their noise models.
Team = dict[Candidate, tuple[Any, ...]]


@dataclass(frozen=True)
class Again:
    """The plan that fits its parent to other rows."""

    rows: int = 4 * constants.RACE_ROWS

    def fits(self, records: Records, spans: Spans, parent: Fitted) -> list[Fitted]:
        return [parent.carried_on(records, spans)]


class Finalist(NamedTuple):
    candidate: Candidate
    reach: int
    horizon: float

    def error(self, fit: Fitted, records: Records) -> float:
        spans = folds.thinned(records.stretches, constants.MOST_HELD_OUT, 2)
        error = folds.error(fit.models(records, spans)[self.candidate.way], records, spans, self.reach, self.horizon)
        return float(np.nan_to_num(error, nan=np.inf))

    def shaken(self, fit: Fitted, records: Records) -> float:
        """Return the worst error of a few free runs whose training inputs have white noise added."""
        spans, rng = folds.thinned(records.stretches, 2 * constants.MOST_HELD_OUT, 1), np.random.default_rng(0)
        model, size = fit.models(records, spans)[self.candidate.way], constants.SHAKE * records.u.std(axis=0)
        inputs = (records.u + size * rng.normal(size=records.u.shape) for _ in range(constants.SHAKES))
        return max(folds.error(model, replace(records, u=u), spans, self.reach, FREE_RUN) for u in inputs)

    def best_fit(self, records: Records) -> tuple[Fitted, float]:
        """Return the fold's fit that does best on all the rows, and its error there."""
        return min(((fit, self.error(fit, records)) for fit in self.candidate.fits), key=lambda pair: pair[1])


def finish(records: Records, finalist: Finalist) -> tuple[Fitted, ...]:
    """Carry the best fit on to all the rows, unless that makes it worse or brittle."""
    (start, before), own = finalist.best_fit(records), finalist.candidate
    fit = start.carried_on(records, None)
    worse = finalist.error(fit, records) > constants.SETBACK * before + constants.EXACT
    if finalist.horizon == FREE_RUN and (shaken := finalist.shaken(fit, records)) > 1:
        worse |= shaken > constants.BRITTLE * finalist.shaken(start, records)
    fits = start if worse and not records.options.exacting else fit, *own.fits
    spans = None, *(fold.training for fold in own.folds)
    return tuple(each.completed(records, rows) for each, rows in zip(fits, spans, strict=False))


def members(records: Records, race: Race, team: list[Candidate], most: int) -> Team:
    """Finish the team, and return at most so many of it. Where finishing is dear, the others are dropped first."""
    options, tasks = records.options, {each: Finalist(each, race.reach, race.horizon) for each in team}
    if records.long or options.n_states or options.exacting or race.workers.stopped:
        team = central(team, lambda each: tasks[each].best_fit(records)[0], race, most)
    jobs = options.n_jobs if len(team) > 1 else 1
    shared = replace(records, options=replace(options, n_jobs=options.n_jobs // jobs))
    workers = Workers(shared, jobs, np.inf, race.workers.processes)
    workers.stopped = INTERRUPTED if race.workers.stopped == INTERRUPTED else None
    tick = race.ticker("fitting all the rows", constants.RACE_SHARE, 0.98)
    found = workers.run(finish, [tasks[each] for each in team], lambda fits: fits[0].solved.status, tick)
    done = {each: fits or (each.fits[-1], *each.fits) for each, fits in zip(team, found, strict=True)}
    race.workers.stopped = race.workers.stopped or workers.stopped
    return {each: done[each] for each in central(team, lambda each: done[each][0], race, most)}
