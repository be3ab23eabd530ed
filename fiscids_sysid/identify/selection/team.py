"""Choose the candidates to keep: the near equals on the folds, or those of them that behave most like their mean."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain

import numpy as np
from numpy.linalg import norm

from fiscids_sysid.identify.fitting.assembly import guard_room
from fiscids_sysid.identify.records import FREE_RUN, Records
from fiscids_sysid.identify.selection import constants, folds
from fiscids_sysid.identify.selection.candidates import Candidate, Fitted
from fiscids_sysid.identify.selection.race import Race, leaders
from fiscids_sysid.model import Predictor
from fiscids_sysid.model.arrays import Array
from fiscids_sysid.model.dynamic.mean import pooled
from fiscids_sysid.shooting.damped import INTERRUPTED


@np.errstate(all="ignore")
def _swings_away(candidate: Candidate, race: Race) -> bool:
    """Say whether its free run escapes in swings so fast that no controller at this sample rate would hold them."""
    errors = [np.nan_to_num(own).clip(-1e99, 1e99) for own in race.errors(candidate, FREE_RUN)]
    return bool(np.std(np.vstack(errors)) > constants.RUNAWAY and folds.freshness(errors, None) > constants.SWINGING)


def near_equals(race: Race) -> list[Candidate]:
    """Return the leaders that are what the user asked for and that the folds cannot tell from the best, best first.

    White errors are noise that no model removes, so a larger one is a worse model. Slow ones are a few events' luck,
    and widen the margin. A leader that repeats a better one's errors adds nothing to a vote, and moves down the list.
    A few steps' errors do not show an escape, so under feedback one that swings away stays only if it has no rival.
    """
    own = (leaders([each for each in own if family.eligible(each)]) for family, own in race.candidates.items())
    ranked = sorted(chain(*own), key=lambda each: each.rank)
    if len(ranked) < 2:
        return ranked
    if race.records.feedback and race.horizon != FREE_RUN:
        rivals = (each for each in ranked if each.rank <= constants.PROOF * ranked[0].rank)
        ranked = [each for each in rivals if not _swings_away(each, race)] or ranked
    most, best = constants.TEAM if race.records.long else constants.LARGEST_TEAM, ranked[0].rank
    of_best = [*race.errors(ranked[0], race.horizon)]
    fresh = folds.freshness(of_best, None) if race.horizon == FREE_RUN else 1.0
    limit = best * constants.NEAR_EQUAL / fresh**constants.SLOW_ERRORS
    near = [each for each in ranked[: 2 * most] if each.rank <= limit]
    of_others = ([*race.errors(each, race.horizon)] for each in near[1:])
    errors = np.array([np.vstack(own).ravel() for own in (of_best, *of_others)])
    repeats = [np.sum(norm(errors[:k] - own, axis=1) < constants.ALIKE * norm(own)) for k, own in enumerate(errors)]
    order = np.argsort([each.rank * constants.REPEAT**count for each, count in zip(near, repeats, strict=True)])
    team = [near[k] for k in order[:most]]
    return [each for k, each in enumerate(team) if k < constants.TEAM or each.rank <= constants.CLOSE * best]


def leeway(team: Sequence[Candidate], records: Records) -> Array:
    return (constants.LEEWAY * team[0].score + constants.EXACT) * records.unit


def _imagined(records: Records, reach: int, room: float) -> Iterator[tuple[Array, Array]]:
    """Yield inputs and a warm-up that no one measured: one moment goes on with another's inputs, made larger."""
    rng, (first, end) = np.random.default_rng(0), max(records.stretches, key=lambda span: span[1] - span[0])
    warm_up, length = max(reach, min(constants.WARM_UP, (end - first) // 2)), len(records.y) // 4
    length, count, rest = min(length, constants.LONG_HORIZON), records.u.shape[1], records.means[len(records.unit) :]
    runs = min(constants.IMAGINED_RUNS, constants.MOST_HELD_OUT // max(length, 1))
    for share in np.linspace(0, constants.ENLARGED * room, runs):
        at, other = rng.integers(first, max(end - warm_up, first + 1)), rng.integers(len(records.y)) + np.arange(length)
        u = records.driven.take(other, axis=0, mode="wrap")
        u[:, :count] += share * (u[:, :count] - rest) * ~np.isin(range(count), records.two_level)
        yield np.vstack([records.driven[at : at + warm_up], u]), records.y[at : at + warm_up]


@np.errstate(all="ignore")
def central(team: list[Candidate], fit: Callable[[Candidate], Fitted], race: Race, most: int) -> list[Candidate]:
    """Return at most so many of the team: those whose fits should err least on unseen inputs.

    The guarded mean errs least there. A member's error is about the root of the squares of its held-out error and of
    its distance from the mean, and the distance needs no measurement. Runs are averaged geometrically, or the one that
    throws every member off would decide alone.
    """
    if not 2 < len(team) > most or race.horizon != FREE_RUN or race.workers.stopped:
        return team[:most]
    records, least, distances = race.records, min(each.score for each in team), list[Array]()
    spans = folds.thinned(records.stretches, 2 * constants.MOST_HELD_OUT)
    try:
        models = [fit(each).models(records, spans)[each.way] for each in team]
        for u, y in _imagined(records, race.reach, min(guard_room(least), constants.MOST_ENLARGED)):
            runs = np.nan_to_num([model.free_run(u, y)[0][len(y) :] for model in models], nan=np.inf).clip(-1e99, 1e99)
            away = (runs - pooled(list(runs), leeway(team, records))) / records.unit
            distances.append(np.sqrt(np.mean(away**2, axis=(1, 2))))
    except KeyboardInterrupt:
        race.workers.stopped = INTERRUPTED
        return team[:most]
    weights = [constants.DISSENT * (constants.UNFILTERED if isinstance(model, Predictor) else 1) for model in models]
    errors = np.hypot([each.score + constants.EXACT for each in team], np.multiply(weights, distances))
    merits = np.exp(np.log(errors).mean(axis=0)) * [each.price for each in team]
    return [team[k] for k in sorted(np.argsort(merits)[:most])]
