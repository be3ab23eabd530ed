"""Choose lags, objective, structure, N, penalty and start, by the error on held-out blocks of the training rows.

The search goes in rounds. Each varies the leaders of the last in one respect, so losers cost nothing more. The effort
follows from the data's size and never from the clock, so a seeded search always picks the same model.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fiscids_sysid.identify import growth, validation
from fiscids_sysid.identify.growth import Fit
from fiscids_sysid.identify.lag_choice import LagSpace
from fiscids_sysid.identify.options import Progress
from fiscids_sysid.identify.records import FREE_RUN, Aim, Records
from fiscids_sysid.identify.resources import check_capacity, n_fields
from fiscids_sysid.identify.trials import Recipe, Task, Trial, predictor_of, run_task
from fiscids_sysid.identify.workers import Workers
from fiscids_sysid.model import Lags, Predictor
from fiscids_sysid.model.structure import Shape

_NEURONS = (1, 2, 4, 6, 9, 12, 16)
_LEAST_ROWS = 5000
_ROWS_AN_UNKNOWN = 40
_MOST_UNKNOWNS = 700
_MOST_MEMBERS = 4
_MOST_STATES = 32
# A fit that begins to follow a disturbance whitens its own errors, so the evidence alone asks for too small a ridge.
_CAUTION = 4.0
_HOPELESS = 0.75
_FEW_STEPS = 3
# Where the data cannot tell a pole from 1, a model of levels must validate this much better than one of differences.
_LEVELS_HANDICAP = 2.0


@dataclass(frozen=True, eq=False)
class Candidate:
    """A recipe at one shape, with its fit on each fold."""

    recipe: Recipe
    fits: tuple[Fit, ...]
    folds: tuple[validation.Fold, ...]
    score: float
    handicap: float = 1.0

    @property
    def shape(self) -> Shape:
        return self.fits[0].family.shape

    @property
    def rank(self) -> float:
        """The score with a price on size, so that the simpler of two near equals wins.

        On a short record, variance already charges for spare lags. On a long one nothing does, yet they lean on
        directions that its input hardly excites, and the next input may.
        """
        price = 0.004 if len(self.folds) == 1 else 0.001
        size = 0.003 * self.shape.n_coupled + price * len(self.recipe.lags.pairs)
        return self.handicap * (self.score + 1e-9) * (1 + size)


class Plan(NamedTuple):
    """A recipe to fit on every fold. `effort` multiplies the rows and the iterations."""

    recipe: Recipe
    shapes: tuple[Shape, ...]
    parent: Candidate | None = None
    effort: int = 1


class Search:
    def __init__(self, records: Records, space: LagSpace, objective: Aim, workers: Workers, progress: Progress) -> None:
        self.records, self.space, self.objective, self.options = records, space, objective, records.options
        self._workers, self._progress = workers, progress
        self.thorough = space.open or self.options.n_states is None
        self.folds = validation.folds(records, 15_000 if self.thorough else 5000)
        self.horizon = objective.horizon
        self._done: set[Plan] = set()
        self.candidates: list[Candidate] = []
        self._m, self._long = records.y.shape[1], len(self.folds) == 1

    def run(self) -> None:
        self._round(self._openings(), "lags" if self.space.open else "starts", 0, 0.3)
        if (
            self.horizon == FREE_RUN
            and not self._workers.stopped
            and min(each.score for each in self.candidates) > _HOPELESS
        ):
            # No model follows this record for long: it is chaotic, unstable or mostly disturbance. Judge a few steps.
            self.horizon, self.candidates, self._done = _FEW_STEPS, [], set()
            self._round(self._openings(), "short horizons", 0.3, 0.3)
        self._round(
            [plan for leader in self._leaders(1 + self.thorough) for plan in self._horizons(leader)],
            "horizons",
            0.3,
            0.4,
        )
        if not self.thorough or self.options.prescribed:
            return
        for k in range(1 + self._long):
            self._round(
                [plan for leader in self._leaders(1) for plan in self._neighbours(leader)],
                "nearby lags",
                0.4 + 0.075 * k,
                0.55,
            )
        self._round([plan for leader in self._leaders(1) for plan in self._structures(leader)], "structures", 0.55, 0.7)
        self._round([self._longer(leader) for leader in self._leaders(3 - self._long)], "larger models", 0.7, 0.85)

    def _openings(self) -> list[Plan]:
        """Return the first round: every order of lags, at the horizons that suit it.

        One-step fits need high orders to see through noise. Long simulations of a short record need low ones, or they
        spend the spare poles on its disturbances.
        """
        options, ladder, plans = self.options, self.space.ladder(), []
        for lags in ladder:
            check_capacity(len(self.records.y), len(lags.pairs), self._m, self._shapes(lags)[-1], options.n_jobs)
            order, aims = max(map(len, lags.y + lags.u)), [self.objective]
            if self.horizon != self.objective.horizon:
                aims = [Aim(1), Aim(_FEW_STEPS)]
            elif self.horizon == FREE_RUN and lags.n_feedback:
                suited = {
                    1: order in (2, 4) or order > 5,
                    8: 1 < order < 8 and not self._long,
                    50: order < 6 or self._long,
                }
                aims = [Aim(h) for h in suited if suited[h] or (len(ladder) < 4 and (self.thorough or h != 8))]
            count = options.n_starts or (1 if self.thorough or options.start is not None or len(aims) > 1 else 2)
            for aim in aims:
                caution = 1.0 if aim == self.objective or aim.horizon == 1 else _CAUTION
                plans += [
                    Plan(
                        Recipe(lags, aim, self._unit_root and self._can_difference(lags), caution, k),
                        self._shapes(lags),
                    )
                    for k in range(count)
                ]
        return plans

    def _can_difference(self, lags: Lags) -> bool:
        return all(lags.y) and len(lags.pairs) > self._m and self.options.n_states is None

    def _slowest_pole(self, lags: Lags) -> float:
        design = self.records.design(lags)
        return design.poles(design.arx(self.folds[0].thinned(50_000).training))

    @cached_property
    def _unit_root(self) -> bool:
        """Whether a linear model's slowest pole takes as long as the record to die out."""
        lags = self.space.ladder()[:4][-1]
        longest = max(end - first for first, end in self.records.stretches)
        return (
            self._m == 1
            and longest > 200
            and self._can_difference(lags)
            and abs(self._slowest_pole(lags) - 1) * longest < 1
        )

    def _shapes(self, lags: Lags, structure: str | None = None, most: int = 4) -> tuple[Shape, ...]:
        """Return the shapes to grow through: up to the user's N, or up to `most` coupled states."""
        options, m = self.options, self._m
        structure = structure or (options.structure if isinstance(options.structure, str) else None)
        if options.n_states is not None:
            return tuple(growth.shapes_up_to(structure or "full", options.n_states, m))
        if structure in (None, "tanh"):
            shapes = [Shape("tanh", count, m) for count in _NEURONS[1:] if count <= most]
        else:
            shapes = [Shape(structure, count, m * (m > 1)) for count in range(1, min(most, 4))]
        limit = min(_MOST_UNKNOWNS, self.records.y.size / 3)
        return tuple([shape for shape in shapes if len(lags.pairs) * n_fields(shape) <= limit] or shapes[:1])

    def _regrown(self, leader: Candidate, recipe: Recipe) -> Plan:
        structure = leader.shape.structure if leader.shape.n_coupled else None
        return Plan(recipe, self._shapes(recipe.lags, structure, max(4, leader.shape.n_coupled)))

    def _horizons(self, leader: Candidate) -> list[Plan]:
        if self.horizon != FREE_RUN or not leader.recipe.lags.n_feedback:
            return []
        horizons = [FREE_RUN, 300 if self._long else 20][: 1 + self.thorough]
        return [self._regrown(leader, leader.recipe._replace(aim=Aim(h)))._replace(parent=leader) for h in horizons]

    def _neighbours(self, leader: Candidate) -> list[Plan]:
        recipe = leader.recipe
        recipes = [recipe._replace(lags=lags) for lags in self.space.near(recipe.lags)]
        if self._can_difference(recipe.lags) and (recipe.integrating or self._slowest_pole(recipe.lags) > 0.98):
            recipes.append(recipe._replace(integrating=not recipe.integrating))
        return [
            self._regrown(leader, each) for each in recipes if self._can_difference(each.lags) or not each.integrating
        ]

    def _structures(self, leader: Candidate) -> list[Plan]:
        recipe, lags, plans = leader.recipe, leader.recipe.lags, []
        if self.options.structure is None:
            others = ["full", "bilinear"] if self.options.n_states is None else ["lossless", "tanh"]
            plans += [Plan(recipe, self._shapes(lags, structure)) for structure in others]
        if self.options.ridge is None:
            plans.append(self._regrown(leader, recipe._replace(caution=4 * recipe.caution)))
        return [*plans, self._regrown(leader, recipe._replace(start=recipe.start + (self.options.n_starts or 1)))]

    def _longer(self, leader: Candidate) -> Plan:
        structure = leader.shape.structure if leader.shape.n_coupled else None
        most = 16 if self._long else 9 if len(self.records.y) > 1500 else 6
        return Plan(leader.recipe, self._shapes(leader.recipe.lags, structure, most), leader, 2)

    def _eligible(self, candidate: Candidate) -> bool:
        wanted = self.options.n_states
        return wanted is None or (candidate.shape.n_states == wanted and candidate.shape.n_coupled > 0)

    def _leaders(self, count: int) -> list[Candidate]:
        """Return the best candidates that differ in their lags or their structure."""
        best: dict[Any, Candidate] = {}
        for candidate in sorted(filter(self._eligible, self.candidates), key=lambda candidate: candidate.rank):
            if not any(fit.escaped for fit in candidate.fits):
                best.setdefault(
                    (candidate.recipe.lags, candidate.recipe.integrating, candidate.shape.structure), candidate
                )
        return list(best.values())[:count]

    def _round(self, plans: list[Plan], name: str, begin: float, end: float) -> None:
        plans, tasks = [plan for plan in plans if plan not in self._done], []
        self._done.update(plans)
        for recipe, shapes, parent, effort in plans:
            unknowns = len(recipe.lags.pairs) * n_fields(shapes[-1])
            rows = max(_LEAST_ROWS * effort**2, _ROWS_AN_UNKNOWN * effort * unknowns // self._m)
            for k, fold in enumerate(self.folds):
                limits = ((25 if self._long else 20) * effort, self.space.reach, self.horizon)
                tasks.append(Task(recipe, shapes, fold.thinned(rows), *limits, parent and parent.fits[k]))

        def tick(share: float) -> None:
            self._progress(begin + share * (end - begin), f"trying {name}")

        tick(0)
        results = self._workers.run(run_task, tasks, lambda trials: trials[-1].fit.solution.status, tick)
        count = len(self.folds)
        for k, plan in enumerate(plans):
            folds = tuple(task.fold for task in tasks[k * count : (k + 1) * count])
            handicap = _LEVELS_HANDICAP if self._unit_root and not plan.recipe.integrating else 1.0
            trials: Sequence[Trial]
            for trials in zip(*(result or [] for result in results[k * count : (k + 1) * count]), strict=False):
                score = validation.overall([trial.scores for trial in trials])
                self.candidates.append(
                    Candidate(plan.recipe, tuple(trial.fit for trial in trials), folds, score, handicap)
                )

    def predictors(self, team: Sequence[Candidate]) -> list[Predictor]:
        """Return the team's mean on each fold."""
        designs = [self.records.design(each.recipe.lags, each.recipe.integrating) for each in team]
        return [
            predictor_of([(design, each.fits[k]) for design, each in zip(designs, team, strict=True)], fold.training)
            for k, fold in enumerate(team[0].folds)
        ]

    def _score(self, team: Sequence[Candidate]) -> float:
        limits = (self.space.reach, self.horizon)
        pairs = zip(self.predictors(team), self.folds, strict=True)
        return validation.overall([validation.scores(each, self.records, fold, *limits) for each, fold in pairs])

    def team(self) -> tuple[list[Candidate], float]:
        """Return the candidates to average, added one at a time while the average validates better, and its score."""
        ranked = sorted((each for each in self.candidates if each.score < np.inf), key=lambda candidate: candidate.rank)
        eligible = list(filter(self._eligible, ranked))
        linear = [each for each in ranked if not each.shape.n_coupled]
        if linear and not self.options.prescribed and (not eligible or linear[0].score < eligible[0].score):
            eligible.insert(0, linear[0])
        if not eligible:
            return [], np.inf
        team, score = eligible[:1], eligible[0].score
        distinct = {(each.recipe, each.shape.structure): each for each in reversed(eligible)}
        pool = [each for each in eligible if each in distinct.values() and each.score < 1.5 * score]
        pool = [each for each in pool if each.recipe.integrating == team[0].recipe.integrating][:10]
        while self.options.n_states is None and len(team) < _MOST_MEMBERS and not self._workers.stopped:
            room = _MOST_STATES - sum(each.shape.n_coupled for each in team) - self._m
            scored = [
                (self._score([*team, each]), each) for each in pool if each not in team and each.shape.n_coupled <= room
            ]
            better, newcomer = min(scored, key=lambda pair: pair[0], default=(np.inf, team[0]))
            if not better < 0.99 * score:
                break
            team, score = [*team, newcomer], better
        return team, score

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
