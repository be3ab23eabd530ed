"""Choose the candidates to keep: near equals on the folds, which also behave alike off the record."""

from collections.abc import Iterator, Sequence

import numpy as np

from fiscids_sysid.identify.fitting.assembly import guard_room
from fiscids_sysid.identify.records import FREE_RUN
from fiscids_sysid.identify.selection import constants, folds
from fiscids_sysid.identify.selection.candidates import Candidate
from fiscids_sysid.identify.selection.folds import Fold
from fiscids_sysid.identify.selection.race import Race, leaders, rank
from fiscids_sysid.model import DynamicModel
from fiscids_sysid.model.arrays import Array


def _larger_inputs(models: Sequence[DynamicModel], fold: Fold, race: Race, gain: float) -> Iterator[Array]:
    """Yield the models' distances from their median, on the held-out inputs made larger by this share."""
    records, m = race.records, len(race.records.unit)
    larger = np.setdiff1d(np.arange(records.u.shape[1]), records.two_level)
    for rows, warm_up in folds.runs(records, folds.thinned(fold.held_out, constants.RACE_ROWS, 1), race.reach):
        u = records.driven[rows].copy()
        u[warm_up:, larger] += gain * (u[warm_up:, larger] - records.means[m + larger])
        runs = _runs(models, u, records.y[rows][:warm_up], records.unit)[:, warm_up:]
        yield np.square(runs - np.median(runs, axis=0)).mean(axis=2)


def _other_starts(models: Sequence[DynamicModel], fold: Fold, race: Race) -> Iterator[Array]:
    """Yield their errors at the end of runs that start from another moment's outputs."""
    records, rng, warm_up = race.records, np.random.default_rng(fold.held_out[0]), max(race.reach, 1)
    first, end = max(records.stretches, key=lambda span: span[1] - span[0])
    length = min(constants.OTHER_ROWS + warm_up, (end - first) // 2)
    for _ in range(constants.OTHER_STARTS // len(race.folds) * (length > 2 * warm_up)):
        at, start = rng.integers(first, end - length, 2)
        runs = _runs(models, records.driven[at : at + length], records.y[start : start + warm_up], records.unit)
        yield np.square(runs - records.y[at : at + length] / records.unit)[:, -length // 4 :].mean(axis=2)


def _runs(models: Sequence[DynamicModel], u: Array, y_init: Array, unit: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.nan_to_num([model.free_run(u, y_init)[0] / unit for model in models], nan=1e6).clip(-1e6, 1e6)


def _doubts(jury: Sequence[Candidate], race: Race) -> Array:
    """Return what each candidate's dissent adds to its error: at most as much again, or infinity for a veto."""
    if len(jury) < 3 or race.horizon != FREE_RUN or race.workers.stopped:
        return np.zeros(len(jury))
    scores, larger, others = np.array([each.score for each in jury]), [np.zeros((len(jury), 1))], list[Array]()
    gain = constants.ENLARGED * min(guard_room(scores.min()), constants.MOST_ENLARGED)
    for k, fold in enumerate(race.folds):
        models = [each.fits[k].models(race.records, each.folds[k].training)[each.way] for each in jury]
        larger += _larger_inputs(models, fold, race, gain)
        others += _other_starts(models, fold, race)
    runs = np.sqrt([each.mean(axis=1) for each in [np.hstack(larger), *others]])
    closest = np.quantile(runs, 1 / 3, axis=1)
    doubts = scores * np.minimum(constants.DISSENT * runs[0] / (np.maximum(scores, closest[0]) + 1e-300), 1)
    vetoed = (runs[closest < constants.AGREED] > 1).any(axis=0)
    return np.where(vetoed & ~vetoed.all(), np.inf, doubts)


def _margin(best: Candidate, race: Race) -> float:
    """Return the factor within which the folds cannot tell a candidate from this one.

    White errors are noise that no model removes, so a larger one is a worse model. Slow ones are a few events' luck.
    """
    records, squares, changes = race.records, 1e-300, 1e-300
    for fit, fold in zip(best.fits, best.folds if race.horizon == FREE_RUN else (), strict=False):
        model = fit.models(records, fold.training)[best.way]
        for rows, warm_up in folds.runs(records, fold.held_out, race.reach):
            y = records.y[rows]
            errors = (_runs([model], records.driven[rows], y[:warm_up], records.unit)[0] - y / records.unit)[warm_up:]
            squares, changes = squares + 2 * np.sum(errors**2), changes + np.sum(np.diff(errors, axis=0) ** 2)
    # If each error keeps the share ρ of the last, this ratio is 1/(1 − ρ): about how many rows an error lasts.
    return float(constants.NEAR_EQUAL * max(squares / changes, 1) ** constants.SLOW_ERRORS)


def _ranked(race: Race) -> list[tuple[float, Candidate]]:
    """Return the leaders that are what the user asked for, best first, each after its rank."""
    own = (leaders([each for each in own if family.eligible(each)]) for family, own in race.candidates.items())
    found = [(rank(each) * constants.KIN**k, each) for family in own for k, each in enumerate(family)]
    return sorted(found, key=lambda pair: pair[0])


def near_equals(race: Race) -> list[Candidate]:
    """Return the members of a guarded mean, best first. Three or more outvote a stray, and need no jury."""
    ranked = _ranked(race)[: constants.TEAM]
    margin = _margin(ranked[0][1], race) if len(ranked) > 1 else 1.0
    team = [each for own, each in ranked if own <= margin * ranked[0][0]]
    return team if len(team) > 2 else trusted(race)


def trusted(race: Race) -> list[Candidate]:
    """Return the near equals that a jury finds safe alone or in a plain mean, best first."""
    ranked = _ranked(race)[: constants.JURY]
    jury = [each for own, each in ranked if own <= constants.JURY_WITHIN * ranked[0][0]]
    merit = {each: rank(each, doubt) for each, doubt in zip(jury, _doubts(jury, race), strict=True) if doubt < np.inf}
    team = sorted(merit, key=merit.__getitem__)
    for measure in (rank, merit.__getitem__):
        least = min(map(measure, team), default=0.0)
        team = [each for each in team if measure(each) <= constants.NEAR_EQUAL * least]
    return team[: constants.TEAM]
