"""The first steps of a NARX fit: try candidates, validate them, and choose those to average."""

import os
import time
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from fiscids_sysid.errors import EscapeError
from fiscids_sysid.identify.fitting import given_coordinates, solving
from fiscids_sysid.identify.fitting.frame import Frame
from fiscids_sysid.identify.fitting.solving import Fit
from fiscids_sysid.identify.narx.candidate import Recipe, Trial
from fiscids_sysid.identify.narx.lag_choice import LagSpace
from fiscids_sysid.identify.narx.proposals import Candidate
from fiscids_sysid.identify.narx.rows import Aim, Records
from fiscids_sysid.identify.options import SEARCH_SHARE, Progress
from fiscids_sysid.identify.selection import validation
from fiscids_sysid.identify.selection.checkpoint import Checkpoint, digest
from fiscids_sysid.identify.selection.search import Search
from fiscids_sysid.identify.selection.workers import Workers, cluster
from fiscids_sysid.model import Integrator, Mask
from fiscids_sysid.model.arrays import Array
from fiscids_sysid.model.dynamic.bands import ErrorBands
from fiscids_sysid.model.flow.structures import Shape
from fiscids_sysid.shooting.damped import INTERRUPTED
from fiscids_sysid.shooting.flow.family import Family, Parameters
from fiscids_sysid.shooting.settings import Objective, Solution

_RESULT_TYPES = (Trial, Fit, Family, Parameters, Shape, Solution, Objective, Integrator)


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
