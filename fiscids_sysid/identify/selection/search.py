"""Choose lags, objective, structure, N, penalty and start, by the error on held-out blocks of the training rows.

The search goes in rounds. Each varies the leaders of the last in one respect, so losers cost nothing more. The effort
follows from the data's size and never from the clock, so a seeded search always picks the same model.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fiscids_sysid.identify.narx.candidate import Recipe, Task, predictor_of, run_task
from fiscids_sysid.identify.narx.lag_choice import LagSpace
from fiscids_sysid.identify.narx.proposals import Candidate, Plan, Planner
from fiscids_sysid.identify.narx.rows import FREE_RUN, Aim, Records
from fiscids_sysid.identify.options import Progress
from fiscids_sysid.identify.resources import n_fields
from fiscids_sysid.identify.selection import validation
from fiscids_sysid.identify.selection.validation import Fold
from fiscids_sysid.identify.selection.workers import Workers
from fiscids_sysid.model import Predictor

_LEAST_ROWS = 5000
_ROWS_AN_UNKNOWN = 40
_MOST_MEMBERS = 4
_MOST_STATES = 32
_NEAR_EQUAL = 1.12
_MOST_RIVALS = 4
_HOPELESS = 0.75
_FEW_STEPS = 3
# An exact integrator's error grows with the length of the run, and a held-out block is a quarter of the record.
_DRIFT = 1.5
_SHARES = {
    "lags": (0.0, 0.3),
    "short horizons": (0.3, 0.3),
    "horizons": (0.3, 0.4),
    "nearby lags": (0.4, 0.5),
    "other lags": (0.5, 0.55),
    "structures": (0.55, 0.65),
    "larger models": (0.65, 0.8),
    "extrapolation": (0.8, 0.85),
}


def _kind(candidate: Candidate) -> tuple[Any, ...]:
    """Return what decides how a candidate extrapolates."""
    recipe = candidate.recipe
    return recipe.lags, recipe.integrating, recipe.caution, candidate.shape.structure, candidate.shape.n_coupled


def _stiffer(recipe: Recipe) -> Recipe:
    return recipe._replace(caution=16 * recipe.caution)


class Search:
    def __init__(self, records: Records, space: LagSpace, objective: Aim, workers: Workers, progress: Progress) -> None:
        self.records, self.options, self.horizon = records, records.options, objective.horizon
        self.planner = Planner(records, space, validation.is_long(records))
        self.folds = validation.folds(records, 15_000 if self.planner.thorough else 5000)
        self.candidates: list[Candidate] = []
        self._objective, self._reach, self._workers, self._progress = objective, space.reach, workers, progress
        self._done: set[Plan] = set()
        self._bonus: dict[Any, float] = {}

    def run(self) -> None:
        planner = self.planner
        self.candidates = self._fitted(
            planner.openings(None if self.horizon == FREE_RUN else [self._objective]), "lags"
        )
        if self.horizon == FREE_RUN and not self._workers.stopped:
            if min(each.score for each in self.candidates) > _HOPELESS:
                # No model follows this record for long: it is chaotic, unstable or mostly disturbance.
                self.horizon, self._done = _FEW_STEPS, set()
                self.candidates = self._fitted(planner.openings([Aim(1), Aim(_FEW_STEPS)]), "short horizons")
            else:
                self._vary(planner.horizons, 1 + planner.thorough, "horizons")
        if not planner.thorough or self.options.prescribed:
            return
        self._vary(planner.neighbours, 1, "nearby lags")
        if planner.long:
            self._vary(planner.neighbours, 1, "other lags")
        self._vary(planner.structures, 1, "structures")
        self._vary(planner.larger, 3 - planner.long, "larger models")
        if planner.long:
            self._weigh_extrapolation()

    def _rank(self, candidate: Candidate) -> float:
        """Return the score with a price on size, so that the simpler of two near equals wins.

        On a short record, variance already charges for spare lags. On a long one nothing does, yet they lean on
        directions that its input hardly excites, and the next input may.
        """
        recipe, shape = candidate.recipe, candidate.shape
        size = 0.003 * shape.n_coupled + (0.004 if self.planner.long else 0.001) * len(recipe.lags.pairs)
        score = candidate.score + 1e-9
        if recipe.integrating:
            noise = min(score, *(max(fit.solution.residual for fit in each.fits) for each in self.candidates))
            score = np.sqrt(noise**2 + _DRIFT**2 * (score**2 - noise**2)) if score < np.inf else score
        return score * (1 + size) * self._bonus.get(_kind(candidate), 1.0)

    def _eligible(self, candidate: Candidate) -> bool:
        wanted = self.options.n_states
        return wanted is None or (candidate.shape.n_states == wanted and candidate.shape.n_coupled > 0)

    def _leaders(self) -> list[Candidate]:
        """Return the best candidate of each choice of lags and structure, best first."""
        best: dict[Any, Candidate] = {}
        for candidate in sorted(filter(self._eligible, self.candidates), key=self._rank):
            if not any(fit.escaped for fit in candidate.fits):
                best.setdefault(
                    (candidate.recipe.lags, candidate.recipe.integrating, candidate.shape.structure), candidate
                )
        return list(best.values())

    def _vary(self, variations: Callable[[Candidate], list[Plan]], count: int, name: str) -> None:
        """Try variations of the first `count` leaders."""
        leaders = self._leaders()[:count]
        plans = [
            plan for leader in leaders for plan in self.planner.affordable(variations(leader)) if plan not in self._done
        ]
        self.candidates += self._fitted(plans, name)

    def _weigh_extrapolation(self) -> None:
        """Among near equals, favour the kind that best predicts the record's largest swings when fitted without them.

        A block of a long record hardly ever leaves the range of the rest, so it cannot tell models apart in this.
        The leader's rivals are the other structures, and each structure with fewer lags.
        """
        leaders = self._leaders()
        rivals = leaders[:1]
        for each in leaders:
            count = len(each.recipe.lags.pairs)
            kin = [len(rival.recipe.lags.pairs) for rival in rivals if rival.shape.structure == each.shape.structure]
            if self._rank(each) < _NEAR_EQUAL * self._rank(leaders[0]) and count < min(kin, default=np.inf):
                rivals.append(each)
        rivals = rivals[:1] + sorted(rivals[1:], key=lambda each: len(each.recipe.lags.pairs))[: _MOST_RIVALS - 1]
        if len(rivals) < 2:
            return
        recipes = [(each, each.recipe) for each in rivals]
        if self.options.ridge is None:
            recipes += [(each, _stiffer(each.recipe)) for each in rivals]
        plans = self.planner.affordable([self.planner.regrown(each, recipe) for each, recipe in recipes])
        tested = {
            _kind(each): each.score
            for each in self._fitted(plans, "extrapolation", [validation.outermost(self.records)])
        }
        least = min(tested.values(), default=np.inf)
        if not 0 < least < np.inf:
            return
        self._bonus = {kind: min(1.0, (score / least / 3) ** 0.3) for kind, score in tested.items()}
        for k, each in enumerate(self.candidates):
            # On all the rows a stiffer ridge costs far less within the range than on a search's share of them.
            stiffer = replace(each, recipe=_stiffer(each.recipe))
            if tested.get(_kind(stiffer), np.inf) < tested.get(_kind(each), 0):
                self.candidates[k] = stiffer

    def _fitted(self, plans: list[Plan], name: str, folds: Sequence[Fold] = ()) -> list[Candidate]:
        """Return the candidates of these plans that were fitted on every fold."""
        folds, tasks, (begin, end) = folds or self.folds, [], _SHARES[name]
        self._done.update(plans)
        for recipe, shapes, parent, effort in plans:
            unknowns = len(recipe.lags.pairs) * n_fields(shapes[-1])
            rows = max(_LEAST_ROWS * effort**2, _ROWS_AN_UNKNOWN * effort * unknowns // len(recipe.lags.y))
            limits = ((25 if self.planner.long else 20) * effort, self._reach, self.horizon)
            for k, fold in enumerate(folds):
                tasks.append(Task(recipe, shapes, fold.thinned(rows), *limits, parent.fits[k] if parent else None))

        def tick(share: float) -> None:
            self._progress(begin + share * (end - begin), f"trying {name}")

        tick(0)
        results = self._workers.run(run_task, tasks, lambda trials: trials[-1].fit.solution.status, tick)
        found = []
        for k, plan in enumerate(plans):
            own = slice(k * len(folds), (k + 1) * len(folds))
            used = tuple(task.fold for task in tasks[own])
            for trials in zip(*(result or [] for result in results[own]), strict=False):
                score = validation.overall([trial.scores for trial in trials])
                found.append(Candidate(plan.recipe, tuple(trial.fit for trial in trials), used, score))
        return found

    def predictors(self, team: Sequence[Candidate]) -> list[Predictor]:
        """Return the team's mean on each fold."""
        designs = [self.records.design(each.recipe.lags, each.recipe.integrating) for each in team]
        return [
            predictor_of([(design, each.fits[k]) for design, each in zip(designs, team, strict=True)], fold.training)
            for k, fold in enumerate(team[0].folds)
        ]

    def _score(self, team: Sequence[Candidate]) -> float:
        limits = (self._reach, self.horizon)
        pairs = zip(self.predictors(team), self.folds, strict=True)
        return validation.overall([validation.scores(each, self.records, fold, *limits) for each, fold in pairs])

    def team(self) -> list[Candidate]:
        """Return the candidates to average, added one at a time while that pays."""
        ranked = sorted((each for each in self.candidates if each.score < np.inf), key=self._rank)
        eligible = list(filter(self._eligible, ranked))
        linear = [each for each in ranked if not each.shape.n_coupled]
        if linear and not self.options.prescribed and (not eligible or linear[0].score < eligible[0].score):
            eligible.insert(0, linear[0])
        if not eligible:
            return []
        team, score = eligible[:1], eligible[0].score
        distinct = {(each.recipe, each.shape.structure): each for each in reversed(eligible)}
        pool = [
            each
            for each in eligible
            if each in distinct.values() and self._rank(each) < (1.05 if self._bonus else 1.3) * self._rank(team[0])
        ]
        pool = [each for each in pool if each.recipe.integrating == team[0].recipe.integrating][:10]
        while self.options.n_states is None and len(team) < _MOST_MEMBERS and not self._workers.stopped:
            room = _MOST_STATES - sum(each.shape.n_coupled for each in team) - self.records.y.shape[1]
            scored = [
                (self._score([*team, each]), each) for each in pool if each not in team and each.shape.n_coupled <= room
            ]
            better, newcomer = min(scored, key=lambda pair: pair[0], default=(np.inf, team[0]))
            # Members that disagree gain by averaging, even where the luckiest of them validated a little better alone.
            if not better < min(1.02 * score, 0.98 * np.mean([each.score for each in [*team, newcomer]])):
                break
            team, score = [*team, newcomer], min(score, better)
        return team

    def table(self, team: Sequence[Candidate]) -> list[dict[str, Any]]:
        return [
            {
                "lags": str(each.recipe.lags),
                "structure": each.shape.structure if each.shape.n_coupled else "linear",
                "n_states": each.shape.n_states,
                "parameters": each.fits[0].family.size,
                "horizon": each.recipe.aim.horizon,
                "differenced": each.recipe.integrating,
                "ridge": float(np.median([fit.solution.objective.ridge for fit in each.fits])),
                "start": each.recipe.start,
                "validation": each.score,
                "chosen": each in team,
            }
            for each in sorted(self.candidates, key=lambda candidate: candidate.score)
        ]
