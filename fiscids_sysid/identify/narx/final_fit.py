"""Fit a predictor to records: search, carry the chosen fits on to all the rows, and assemble them."""

import logging
import os
import time
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fiscids_sysid.errors import EscapeError
from fiscids_sysid.identify.fitting import given_coordinates, solving
from fiscids_sysid.identify.fitting.frame import Frame
from fiscids_sysid.identify.fitting.solving import Fit
from fiscids_sysid.identify.fitting.starts import enlarged
from fiscids_sysid.identify.narx.candidate import Recipe, Trial, predictor_of
from fiscids_sysid.identify.narx.lag_choice import LagSpace
from fiscids_sysid.identify.narx.proposals import Candidate
from fiscids_sysid.identify.narx.rows import FREE_RUN, Aim, Design, Records
from fiscids_sysid.identify.options import SEARCH_SHARE, Options, Progress, silent
from fiscids_sysid.identify.result import settled
from fiscids_sysid.identify.selection import validation
from fiscids_sysid.identify.selection.checkpoint import Checkpoint, digest
from fiscids_sysid.identify.selection.search import Search
from fiscids_sysid.identify.selection.workers import Workers, cluster
from fiscids_sysid.model import Integrator, Mask, Predictor
from fiscids_sysid.model.arrays import Array
from fiscids_sysid.model.dynamic.bands import ErrorBands
from fiscids_sysid.model.flow.structures import Shape
from fiscids_sysid.shooting.damped import INTERRUPTED
from fiscids_sysid.shooting.flow.family import Family, Parameters
from fiscids_sysid.shooting.flow.problems import Regression
from fiscids_sysid.shooting.settings import Objective, Solution

logger = logging.getLogger(__name__)
_TRAP = 3.0
_RESULT_TYPES = (Trial, Fit, Family, Parameters, Shape, Solution, Objective, Integrator)
Signals = tuple[tuple[str, ...], tuple[str, ...], float | None]  # the inputs' and outputs' names, and the sample time


class Chosen(NamedTuple):
    recipe: Recipe
    frame: Frame
    fit: Fit


@dataclass(frozen=True, eq=False)
class Choice:
    """What a search settles: the fits to average, their errors on held-out rows, and all that it tried."""

    members: tuple[Chosen, ...]
    horizon: float
    bands: ErrorBands | None
    table: list[dict[str, Any]]
    patient: bool
    means: Array
    stopped: str | None = None


def choose(
    records: Records,
    space: LagSpace,
    objective: Aim,
    scheduler: Any,
    folder: str | os.PathLike[str] | None,
    progress: Progress,
) -> Choice:
    options = records.options
    hurried = replace(records, options=options.within(SEARCH_SHARE))
    workers = Workers(hurried, options.n_jobs, hurried.options.deadline)
    if folder is not None:
        identity = digest(
            replace(options, deadline=0, n_jobs=0), records.stretches, arrays=[records.u, records.y, records.weights]
        )
        workers.checkpoint = Checkpoint(folder, identity, _RESULT_TYPES)
    search = Search(hurried, space, objective, workers, progress)
    slow = search.planner.thorough
    workers.processes = scheduler is not None or (slow and options.deadline - time.time() > 15)
    workers.n_jobs = -1 if scheduler is not None else workers.n_jobs
    team, bands, members = list[Candidate](), None, list[Chosen]()
    try:
        with cluster(scheduler, hurried):
            search.run()
        progress(0.85, "averaging")
        team = search.team()
        bands = validation.bands(search.predictors(team), records, search.folds) if team else None
    except KeyboardInterrupt:
        workers.stopped = INTERRUPTED
        team = search.team()
    if team:
        members = [_best_fold(records, each) for each in team]
    elif options.prescribed and not workers.stopped:
        raise EscapeError(
            "the model escaped on the training rows from every start. Try another start, or structure='lossless'."
        )
    else:
        design = records.design(space.ladder()[0])
        fit = design.fallback(None)
        if options.start is not None or isinstance(options.structure, Mask):
            fit = solving.unsolved(given_coordinates.first_family(design.frame, options, None), fit.amplitude)
        members = [Chosen(Recipe(design.lags, Aim(1)), design.frame, fit)]
    return Choice(
        tuple(members),
        search.horizon,
        bands,
        search.table(team),
        search.planner.thorough,
        records.means,
        workers.stopped,
    )


def _best_fold(records: Records, candidate: Candidate) -> Chosen:
    """Return the fold's fit that does best on all the rows, its held-out ones included."""
    design, fits = records.design(candidate.recipe.lags, candidate.recipe.integrating), candidate.fits
    if len(fits) > 1:
        pose = design.poser(None, candidate.recipe.aim)

        def misfit(fit: Fit) -> float:
            problem = pose(fit.family)
            return Objective().loss(problem.evaluate(problem.start(), fit.solution.integrator).errors, problem.weights)

        fits = (min(fits, key=misfit),)
    return Chosen(candidate.recipe, design.frame, fits[0])


def _carried_on(design: Design, chosen: Chosen, choice: Choice, watch: Progress) -> Fit:
    """Return a member fitted to all of the design's rows."""
    (recipe, _, fit), records = chosen, design.records
    options = records.options
    if not fit.family.shape.n_coupled and recipe.aim.horizon == 1 and len(fit.solution.costs) == 1:
        return design.arx(None)
    count = options.max_iterations or (100 if choice.patient and validation.is_long(records) else 25)
    tolerance = (1e-3 if choice.patient else 5e-3) if options.ridge is None else 1e-9
    settings = recipe.settings(records, count, tolerance, integration=5e-3, watch=lambda k: watch(k / count, ""))

    def advanced(fit: Fit, aim: Aim) -> Fit:
        return solving.advanced(design.poser(None, aim, options.n_jobs), fit, settings, same_problem=False)

    if options.solver == "ipopt":
        fit = advanced(fit, Aim(1))
        if fit.solution.status != INTERRUPTED:
            problem, limits = (
                Regression(fit.family, *design.scaled(None)),
                given_coordinates.limits_for(design.frame, options),
            )
            fit = solving.by_ipopt(problem, fit, replace(settings, iterations=options.max_iterations or 1000), limits)
        if recipe.aim.horizon == 1 or fit.solution.status == INTERRUPTED:
            return fit
    carried = advanced(fit, recipe.aim)
    if carried.escaped or not carried.solution.residual < 3 * fit.solution.residual + 1e-9:
        # New rows have thrown the simulation off: a short horizon finds its way back to them.
        again = advanced(advanced(fit, Aim(min(5, recipe.aim.horizon))), recipe.aim)
        carried = min(carried, again, key=lambda each: np.inf if each.escaped else each.solution.residual)
    return fit if carried.escaped else carried


def _out_of_traps(designs: list[Design], members: list[Chosen], choice: Choice) -> list[Chosen]:
    """Return the members, fitted again with a stiffer ridge if that removes a trap and costs little."""
    records = designs[0].records
    options = records.options
    chosen_freely = options.ridge is None and options.solver != "ipopt" and not options.prescribed
    if validation.is_long(records) or choice.horizon != FREE_RUN or members[0].recipe.integrating or not chosen_freely:
        return members
    team = members
    for _ in range(4):
        predictor = predictor_of([(design, each.fit) for design, each in zip(designs, team, strict=True)], None)
        if not validation.is_trap(predictor, records):
            return team
        team = [each._replace(recipe=each.recipe._replace(caution=4 * each.recipe.caution)) for each in team]
        team = [
            each._replace(fit=_carried_on(design, each, choice, silent))
            for design, each in zip(designs, team, strict=True)
        ]
        if any(new.fit.solution.status == INTERRUPTED for new in team):
            raise KeyboardInterrupt
        if any(
            new.fit.solution.residual > 1.5 * old.fit.solution.residual for new, old in zip(team, members, strict=True)
        ):
            break
    return members


def finish(records: Records, choice: Choice, names: Signals, progress: Progress) -> tuple[Choice, Predictor, float]:
    """Return the choice carried on to all the rows, its finished predictor, and that one's integration error."""
    options, members, stopped = records.options, list(choice.members), choice.stopped
    designs = [records.design(each.recipe.lags, each.recipe.integrating) for each in members]
    designs = [
        design
        if np.array_equal(design.frame.scaling, each.frame.scaling)
        else records.design(design.lags, frame=each.frame)
        for design, each in zip(designs, members, strict=True)
    ]
    before = [(design, each.fit) for design, each in zip(designs, members, strict=True)]
    try:
        for k, design in enumerate(designs if stopped != INTERRUPTED else []):

            def watch(share: float, _: str, done: int = k) -> None:
                progress(0.88 + 0.12 * (done + share) / len(members), "fitting all the rows")

            members[k] = members[k]._replace(fit=_carried_on(design, members[k], choice, watch))
            if members[k].fit.solution.status == INTERRUPTED:
                raise KeyboardInterrupt
        if stopped != INTERRUPTED:
            members = _out_of_traps(designs, members, choice)
    except KeyboardInterrupt:
        stopped = INTERRUPTED
    parts = [(design, each.fit) for design, each in zip(designs, members, strict=True)]
    if not options.prescribed:
        parts = _safest([parts, before, [(designs[0], designs[0].fallback(None))]], choice.horizon)
        if not parts[0][1].family.shape.n_coupled and options.n_states is not None:
            cause = "The fit was cut short before any" if stopped else "No"
            logger.warning(
                "%s model of %d states validated better than a linear one, so the fit is linear.",
                cause,
                options.n_states,
            )
            parts = [(designs[0], _padded(parts[0][1], options))]
        members = [each._replace(fit=fit) for each, (_, fit) in zip(members, parts, strict=False)]
    bare, lead = predictor_of(parts, None, options.guard), members[0].fit
    lags, arx = bare.lags, records.design(bare.lags)
    # A slow plant sums a step's error over many rows, so the smaller of the two residuals sets the accuracy.
    model, error = settled(bare.model, arx.x, min(lead.solution.residual, lead.amplitude))
    model = replace(model, regressor_names=lags.names(*names[:2]), output_names=names[1])
    ratio = validation.disturbance_ratio(Predictor(model, lags), records) if model.guard and lags.n_feedback else 0.1
    baseline = replace(predictor_of([(arx, arx.arx(None))], None, guard=False).model, integrator=Integrator(1, 1))
    predictor = Predictor(model, lags, *names, ratio, choice.bands, baseline)
    return replace(choice, members=tuple(members), stopped=stopped), predictor, error


def _safest(teams: list[list[tuple[Design, Fit]]], horizon: float) -> list[tuple[Design, Fit]]:
    """Return the first team unless a later one is clearly better on the training rows, or it holds a trap."""
    records = teams[0][0][0].records
    spans = validation.Fold(records.stretches, ()).thinned(8000).training
    fold = validation.Fold((), spans)
    predictors = [predictor_of(team, None if len(records.y) < 20_000 else spans) for team in teams]
    reach = max(predictor.lags.max_lag for predictor in predictors)
    scores = [validation.overall([validation.scores(each, records, fold, reach, horizon)]) for each in predictors]
    checked = horizon == FREE_RUN and not validation.is_long(records) and not teams[0][0][0].frame.n_levels
    costs = scores * np.array([1, 1.25, 1.25])
    for k in np.argsort(costs) if checked else []:
        if not validation.is_trap(predictors[k], records):
            break
        costs[k] *= _TRAP
    return teams[int(np.argmin(costs))]


def _padded(fit: Fit, options: Options) -> Fit:
    """Return a linear fit among the user's number of states; the others stay at rest."""
    m = len(fit.family.start.offset)
    structure = options.structure if isinstance(options.structure, str) else "full"
    shape = solving.shapes_up_to(structure, options.n_states or m, m)[-1]
    return replace(fit, family=enlarged(fit.family, shape, fit.amplitude, np.random.default_rng(0), 0.0))
