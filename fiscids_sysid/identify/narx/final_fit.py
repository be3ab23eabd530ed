"""The last steps of a NARX fit: carry the chosen fits on to all the rows, size the intervals, and make the model."""

import logging
from dataclasses import replace

import numpy as np

from fiscids_sysid.identify.fitting import given_coordinates, solving
from fiscids_sysid.identify.fitting.solving import Fit
from fiscids_sysid.identify.fitting.starts import enlarged
from fiscids_sysid.identify.narx.candidate import predictor_of
from fiscids_sysid.identify.narx.choice import Choice, Chosen
from fiscids_sysid.identify.narx.rows import FREE_RUN, Aim, Design, Records
from fiscids_sysid.identify.options import Options, Progress, silent
from fiscids_sysid.identify.result import settled
from fiscids_sysid.identify.selection import validation
from fiscids_sysid.model import Integrator, Predictor
from fiscids_sysid.model.dynamic.bands import ErrorBands
from fiscids_sysid.shooting.damped import INTERRUPTED
from fiscids_sysid.shooting.flow.problems import Regression

logger = logging.getLogger(__name__)
_TRAP = 3.0
Team = list[tuple[Design, Fit]]
Signals = tuple[tuple[str, ...], tuple[str, ...], float | None]  # the inputs' and outputs' names, and the sample time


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
    """Return the choice carried on to all the rows, its predictor, and that one's integration error."""
    choice, parts = _on_all_rows(records, choice, progress)
    return choice, *_frozen(records, parts, choice.bands, names)


def _on_all_rows(records: Records, choice: Choice, progress: Progress) -> tuple[Choice, Team]:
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
        linear = [(designs[0], designs[0].fallback(None))]
        parts = _safest([parts, before, linear], choice.horizon)
        choice = _fallen_back(choice, designs[0]) if parts is linear and choice.bands else choice
        if not parts[0][1].family.shape.n_coupled and options.n_states is not None:
            cause = "The fit was cut short before any" if stopped else "No"
            logger.warning(
                "%s model of %d states validated better than a linear one, so the fit is linear.",
                cause,
                options.n_states,
            )
            parts = [(designs[0], _padded(parts[0][1], options))]
        members = [each._replace(fit=fit) for each, (_, fit) in zip(members, parts, strict=False)]
    return replace(choice, members=tuple(members), stopped=stopped), parts


def _fallen_back(choice: Choice, design: Design) -> Choice:
    """Return the choice with the intervals and the table of the linear model that has taken its members' place."""
    folds = validation.folds(design.records, 5000)
    held_out = [predictor_of([(design, design.fallback(fold.training))], fold.training) for fold in folds]
    table = [row | {"chosen": False} for row in choice.table]
    return replace(choice, bands=validation.bands(held_out, design.records, folds), table=table)


def _frozen(records: Records, parts: Team, bands: ErrorBands | None, names: Signals) -> tuple[Predictor, float]:
    bare, lead = predictor_of(parts, None, records.options.guard), parts[0][1]
    lags, arx = bare.lags, records.design(bare.lags)
    # A slow plant sums a step's error over many rows, so the smaller of the two residuals sets the accuracy.
    model, error = settled(bare.model, arx.x, min(lead.solution.residual, lead.amplitude))
    model = replace(model, regressor_names=lags.names(*names[:2]), output_names=names[1])
    ratio = validation.disturbance_ratio(Predictor(model, lags), records) if model.guard and lags.n_feedback else 0.1
    baseline = replace(predictor_of([(arx, arx.arx(None))], None, guard=False).model, integrator=Integrator(1, 1))
    return Predictor(model, lags, *names, ratio, bands, baseline), error


def _safest(teams: list[Team], horizon: float) -> Team:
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
