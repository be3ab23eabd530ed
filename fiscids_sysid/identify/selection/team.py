"""Choose the candidates to average: near equals on the folds, which also behave alike on larger inputs."""

from collections.abc import Sequence

import numpy as np

from fiscids_sysid.identify.records import FREE_RUN, Records
from fiscids_sysid.identify.selection import constants, folds
from fiscids_sysid.identify.selection.candidates import Candidate
from fiscids_sysid.identify.selection.race import Race, leaders, rank
from fiscids_sysid.model.arrays import Array


def probe(candidate: Candidate, records: Records, reach: int) -> Array:
    """Return each fold's free run on its held-out rows under a larger input, over the outputs' spread."""
    found, m = [np.empty((0, len(records.unit)))], len(records.unit)
    for fit, fold in zip(candidate.fits, candidate.folds, strict=True):
        model = fit.models(records, fold.training)[candidate.way]
        for rows, warm_up in folds.runs(records, folds.thinned(fold.held_out, constants.RACE_ROWS, 1), reach):
            u = records.driven[rows].copy()
            larger = np.setdiff1d(np.arange(records.u.shape[1]), records.two_level)
            u[warm_up:, larger] += (constants.ENLARGED - 1) * (u[warm_up:, larger] - records.means[m + larger])
            found.append(model.free_run(u, records.y[rows][:warm_up])[0][warm_up:] / records.unit)
    return np.nan_to_num(np.vstack(found), nan=1e6).clip(-1e6, 1e6)


def _dissent(jury: Sequence[Candidate], race: Race) -> Array:
    """Return each candidate's RMS distance from the median of all, where no held-out row can judge."""
    if len(jury) < 3 or race.horizon != FREE_RUN or race.workers.stopped:
        return np.zeros(len(jury))
    with np.errstate(all="ignore"):
        runs = np.array([probe(each, race.records, race.reach) for each in jury])
    return np.sqrt(np.square(runs - np.median(runs, axis=0)).sum(axis=(1, 2)) / max(runs[0].size, 1))


def near_equals(race: Race, most: int = constants.TEAM) -> list[Candidate]:
    """Return the team, best first. It is empty if no candidate is what the user asked for."""
    ranked = [leaders([each for each in own if family.eligible(each)]) for family, own in race.candidates.items()]
    best = min((rank(own[0]) for own in ranked if own), default=np.inf)
    ranked = [
        [each for each in own[: constants.JURY] if rank(each) <= constants.NEAR_EQUAL**2 * best] for own in ranked
    ]
    jury = [each for own in ranked for each in own]
    doubts = dict(zip(jury, constants.DISSENT * _dissent(jury, race), strict=True))
    merit = {each: rank(each, doubts[each]) for each in jury}
    team = sorted((each for own in ranked for each in sorted(own, key=merit.__getitem__)[:most]), key=merit.__getitem__)
    return [each for each in team if merit[each] <= constants.NEAR_EQUAL * merit[team[0]]]
