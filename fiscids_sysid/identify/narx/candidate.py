"""One task of a search: fit a recipe on one fold, growing it while that helps."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fiscids_sysid.identify.fitting import given_coordinates, solving
from fiscids_sysid.identify.fitting.assembly import assembled
from fiscids_sysid.identify.fitting.solving import Fit
from fiscids_sysid.identify.narx.rows import Aim, Design, Records, Span
from fiscids_sysid.identify.selection import validation
from fiscids_sysid.identify.selection.validation import Fold
from fiscids_sysid.model import Lags, Mask, Predictor
from fiscids_sysid.model.flow.structures import Shape
from fiscids_sysid.shooting.damped import INTERRUPTED, TIME_LIMIT
from fiscids_sysid.shooting.flow.problems import Regression
from fiscids_sysid.shooting.settings import Settings


class Recipe(NamedTuple):
    """A candidate but for its shape. `caution` multiplies the evidence's ridge, and `start` numbers the seed."""

    lags: Lags
    aim: Aim
    integrating: bool = False
    caution: float = 1.0
    start: int = 0

    def settings(self, records: Records, iterations: int, tolerance: float, **more: object) -> Settings:
        shrink = 0.0 if records.options.prescribed else self.caution
        return records.options.settings(iterations, tolerance, caution=self.caution, shrink=shrink, serial=True, **more)


class Task(NamedTuple):
    """Grow through `shapes`, from `parent` or from the linear model. `reach` and `horizon` say how to validate."""

    recipe: Recipe
    shapes: tuple[Shape, ...]
    fold: Fold
    iterations: int
    reach: int
    horizon: float
    parent: Fit | None = None


class Trial(NamedTuple):
    fit: Fit
    scores: tuple[float, ...]


def predictor_of(parts: Sequence[tuple[Design, Fit]], spans: tuple[Span, ...] | None, guard: bool = True) -> Predictor:
    """Return the mean of the fits, guarded around the rows `spans` by a stable linear fit of the first one's lags."""
    lead = parts[0][0]
    channels = [design.lags.y + design.lags.u for design, _ in parts]
    union = [tuple(set().union(*own)) for own in zip(*channels, strict=True)]
    lags = Lags(tuple(union[: len(lead.lags.y)]), tuple(union[len(lead.lags.y) :]))
    whole = lead if lags == lead.lags else lead.records.design(lags, lead.frame.n_levels > 0)
    members = {id(fit): design.member(fit, lags) for design, fit in parts}
    linear = lead.member(lead.fallback(spans), lags) if guard else None
    model = assembled([members[id(fit)] for _, fit in parts], whole.frame, whole.x[whole.rows(spans)], linear)
    return Predictor(
        given_coordinates.out_of_fit(model, whole.frame)
        if given_coordinates.in_data_units(lead.records.options)
        else model,
        lags,
    )


def _first(records: Records, design: Design, task: Task, rng: np.random.Generator) -> Fit:
    """Return the fit that a task without a parent grows from."""
    options, spans, recipe = records.options, task.fold.training, task.recipe
    if options.start is not None or isinstance(options.structure, Mask):
        family = given_coordinates.first_family(design.frame, options, rng if recipe.start else None)
        problem, settings = (
            Regression(family, *design.scaled(spans)),
            recipe.settings(records, 2 * task.iterations, 1e-3),
        )
        return solving.from_given_start(problem, design.arx(spans).amplitude, settings, True)
    return design.arx(spans) if recipe.aim.horizon == 1 else design.fallback(spans)


def run_task(records: Records, task: Task) -> list[Trial]:
    """Return a trial for the fit that the task begins with, and one for each larger shape."""
    recipe, spans = task.recipe, task.fold.training
    design = records.design(recipe.lags, recipe.integrating)
    rng = np.random.default_rng(
        [records.options.seed, recipe.start, spans[0][0], spans[0][1], recipe.aim.horizon > 1, *task.shapes[-1][1:]]
    )
    pose, settings = (
        design.poser(spans, recipe.aim),
        recipe.settings(records, task.iterations, 3e-3, most_work=64, precise=0.0),
    )

    def tried(fit: Fit) -> Trial:
        if fit.escaped:
            return Trial(fit, (np.inf, np.inf)[: 1 + (task.horizon == np.inf)])
        predictor = predictor_of([(design, fit)], spans)
        return Trial(fit, validation.scores(predictor, records, task.fold, task.reach, task.horizon))

    fit = task.parent or _first(records, design, task, rng)
    arx = task.parent is None and recipe.aim.horizon == 1 and not fit.family.shape.n_coupled
    trials = [tried(fit)] if arx else []
    if fit.solution.status != INTERRUPTED:
        brief = settings if fit.family.shape.n_coupled else replace(settings, iterations=min(8, settings.iterations))
        fit = solving.advanced(pose, fit, brief, same_problem=False)
    trials.append(tried(fit))
    idle = 0
    for shape in task.shapes:
        if fit.solution.status in (INTERRUPTED, TIME_LIMIT) or fit.escaped:
            break
        if shape.n_coupled > fit.family.shape.n_coupled:
            smaller, fit = fit, solving.grown(pose, fit, shape, rng, settings)
            trials.append(tried(fit))
            idle = (idle + 1) * (fit.solution.residual > 0.98 * smaller.solution.residual)
            if idle > 1 and records.options.n_states is None:
                break
    return trials
