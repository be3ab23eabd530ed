"""One race for every family of models.

Each family proposes candidates, and all are judged by their error on the same held-out blocks. Each round varies the
leaders of the last, so losers cost nothing more. The effort follows from the data's size and never from the clock, so
a seeded race always has the same result.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from fiscids_sysid.identify.options import Progress
from fiscids_sysid.identify.records import FREE_RUN, Records
from fiscids_sysid.identify.selection import constants, folds
from fiscids_sysid.identify.selection.candidates import Candidate, Entry, Family, Task, Trial, run_task
from fiscids_sysid.identify.selection.workers import Workers
from fiscids_sysid.model.arrays import Array
from fiscids_sysid.shooting.damped import INTERRUPTED, TIME_LIMIT


def _price(row: dict[str, Any], records: Records) -> float:
    crowding = (constants.FEW_VALUES * row["parameters"] / records.y.size) ** constants.CROWDING
    return float(row["parameters"] ** constants.PARSIMONY * (1 + crowding) * constants.DRIFT ** row["integrating"])


def leaders(candidates: Sequence[Candidate]) -> list[Candidate]:
    """Return the best candidate of each kind, best first. Of kinds that came to the same model, one is kept."""
    best: dict[Any, Candidate] = {}
    for candidate in sorted(candidates, key=lambda each: each.rank):
        best.setdefault(candidate.fits[0].kind, candidate)
    ranked = list(best.values())
    return ranked[:1] + [
        each
        for before, each in pairwise(ranked)
        if each.row["parameters"] != before.row["parameters"] or each.score > (1 + constants.TOLERANCE) * before.score
    ]


def _status(trials: list[Trial]) -> str:
    statuses = [trial.fit.solved.status for trial in trials if trial.fit]
    return next((status for status in statuses if status in (INTERRUPTED, TIME_LIMIT)), "")


class Race:
    def __init__(self, records: Records, reach: int, horizon: float, workers: Workers, progress: Progress) -> None:
        self.records, self.reach, self.horizon, self.folds = records, reach, horizon, folds.folds(records)
        self.candidates: dict[Any, list[Candidate]] = {}
        self.workers, self.progress, self._done = workers, progress, set[Entry]()

    def run(self, families: Sequence[Family]) -> None:
        self.candidates, self._done = {family: [] for family in families}, set()
        for stage, name in enumerate(constants.ROUNDS):
            best, fields = min((each.score for each in self.every), default=np.inf), self.candidates.items()
            if stage == constants.OPENING_ROUNDS and (horizon := self._horizon_that_tells(best)) != self.horizon:
                self.horizon = horizon
                return self.run(families)
            if best < constants.EXACT and all(any(map(family.eligible, own)) for family, own in fields):
                break
            entries: dict[Entry, Family] = {}
            for family, own in fields:
                if stage < constants.OPENING_ROUNDS or any(each.score <= constants.CONTENDER * best for each in own):
                    entries |= dict.fromkeys(family.entries(stage, leaders(own), self.horizon), family)
            fresh = [entry for entry in entries if entry not in self._done]
            for entry, found in zip(fresh, self.fitted(fresh, f"trying {name}", stage), strict=True):
                self.candidates[entries[entry]] += found
        return None

    @property
    def every(self) -> list[Candidate]:
        """All the candidates, the best score first."""
        return sorted((each for own in self.candidates.values() for each in own), key=lambda each: each.score)

    def _horizon_that_tells(self, best: float) -> float:
        """Return the horizon to judge by. A free run tells nothing if no model follows the record in one.

        Under feedback the inputs carry the output's noise, so a model can follow the record by inverting the
        controller. A fit of the prediction error cannot. Only if one follows the record too, and leaves next to no
        noise for the controller to feed back, may the free run judge.
        """
        if self.horizon != FREE_RUN or self.workers.stopped:
            return self.horizon
        if self.records.controlled:
            unbiased = (each for each in self.every if each.row["horizon"] == 1 and each.score < constants.FOLLOWS)
            return FREE_RUN if any(self._noise(each) < constants.QUIET_LOOP for each in unbiased) else 1
        return FREE_RUN if best < constants.HOPELESS else constants.FEW_STEPS

    def errors(self, candidate: Candidate, horizon: float) -> Iterator[Array]:
        """Yield its errors on each held-out span."""
        for fit, fold in zip(candidate.fits, candidate.folds, strict=True):
            model = fit.models(self.records, fold.training)[candidate.way]
            yield from (own for own, _ in folds.errors(model, self.records, fold.held_out, self.reach, horizon))

    def _noise(self, candidate: Candidate) -> float:
        """Return its one-step error on the last fold."""
        fold = candidate.folds[-1]
        model = candidate.fits[-1].models(self.records, fold.training)[0]
        return folds.error(model, self.records, fold.held_out, self.reach, 1)

    def fitted(self, entries: Sequence[Entry], name: str, stage: int) -> list[list[Candidate]]:
        """Return each entry's candidates: the fits of its series that every fold has."""
        self._done.update(entries)
        tasks = [
            Task(
                plan,
                fold._replace(training=folds.thinned(fold.training, plan.rows)),
                parent.fits[k % len(parent.fits)] if parent else None,
                self.reach,
                self.horizon,
            )
            for plan, parent in entries
            for k, fold in enumerate(self.folds)
        ]
        tick = self.ticker(name, *(constants.RACE_SHARE * k / len(constants.ROUNDS) for k in (stage, stage + 1)))
        results, count = self.workers.run(run_task, tasks, _status, tick), len(self.folds)
        return [[*self._scored(tasks[k : k + count], results[k : k + count])] for k in range(0, len(tasks), count)]

    def ticker(self, name: str, first: float, last: float) -> Callable[[float], None]:
        """Return what reports the progress of a step that takes the fit from one share to another."""
        return lambda share: self.progress(first + share * (last - first), name)

    def _scored(self, tasks: Sequence[Task], results: Sequence[list[Trial] | None]) -> Iterator[Candidate]:
        for trials in zip(*(result or [] for result in results), strict=False):
            fits, errors = zip(*trials, strict=True)
            if all(fits) and (scores := folds.overall(np.array(errors))).min() < np.inf:
                way, row, used = int(scores.argmin()), fits[0].row(), tuple(task.fold for task in tasks)
                yield Candidate(tasks[0].plan, fits, used, float(scores[way]), way, row, _price(row, self.records))

    def again(self, entries: Sequence[Entry]) -> list[Candidate]:
        """Return the candidates of these entries alone, on the last two folds."""
        self.folds = self.folds[-2:]
        self.candidates = {None: [each for own in self.fitted(entries, "validating", 0) for each in own]}
        return self.candidates[None]
