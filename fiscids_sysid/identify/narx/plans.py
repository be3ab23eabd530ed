"""The series of NARX fits that a race can ask for, and what it can do with one of them."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fiscids_sysid.identify.fitting import given_coordinates, solving
from fiscids_sysid.identify.fitting.assembly import assembled, guard_room, settled
from fiscids_sysid.identify.fitting.frame import Frame
from fiscids_sysid.identify.fitting.solving import Fit
from fiscids_sysid.identify.fitting.starts import enlarged
from fiscids_sysid.identify.narx.rows import Aim, Design, design
from fiscids_sysid.identify.options import Options
from fiscids_sysid.identify.records import Records, Spans
from fiscids_sysid.identify.result import Solved
from fiscids_sysid.identify.selection import constants
from fiscids_sysid.model import Integrator, Lags, Mask, Predictor
from fiscids_sysid.model.flow.structures import Shape
from fiscids_sysid.shooting.damped import ESCAPED, INTERRUPTED, TIME_LIMIT
from fiscids_sysid.shooting.flow.family import Family, Parameters
from fiscids_sysid.shooting.flow.problems import Regression
from fiscids_sysid.shooting.settings import Objective, Settings, Solution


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


@dataclass(frozen=True, eq=False)
class Fitted:
    fit: Fit
    recipe: Recipe
    frame: Frame

    @property
    def shape(self) -> Shape:
        return self.fit.family.shape

    @property
    def solved(self) -> Solved:
        return Solved.of(self.fit.solution)

    @property
    def kind(self) -> Hashable:
        return self.recipe, self.shape.structure, self.shape.n_coupled > 0

    def row(self) -> dict[str, Any]:
        return {
            "family": "NARX",
            "lags": str(self.recipe.lags),
            "structure": self.shape.structure if self.shape.n_coupled else "linear",
            "n_states": self.shape.n_states,
            "parameters": self.fit.family.size,
            "horizon": self.recipe.aim.horizon,
            "integrating": self.recipe.integrating,
            "ridge": self.solved.ridge,
            "start": self.recipe.start,
        }

    def design(self, records: Records) -> Design:
        return design(records, self.recipe.lags, self.recipe.integrating, self.frame)

    def models(self, records: Records, spans: Spans | None) -> list[Predictor]:
        return predictors([self], records, spans)

    def carried_on(self, records: Records, spans: Spans | None) -> "Fitted":
        rows, fit, options, aim = self.design(records), self.fit, records.options, self.recipe.aim
        if not self.shape.n_coupled and aim.horizon == 1 and len(fit.solution.costs) == 1:
            return replace(self, fit=rows.arx(spans))
        count = np.clip(np.sqrt(len(rows.x)) / 2 if options.n_states is None else 0, *constants.FINAL_ITERATIONS)
        tolerance = constants.TOLERANCE if options.ridge is None else 1e-9
        settings = self.recipe.settings(records, options.max_iterations or int(count), tolerance, integration=5e-3)

        def advanced(fit: Fit, aim: Aim) -> Fit:
            return solving.advanced(rows.poser(spans, aim, options.n_jobs), fit, settings, same_problem=False)

        if options.solver == "ipopt" and spans is None:
            fit = advanced(fit, Aim(1))
            if fit.solution.status != INTERRUPTED:
                problem = Regression(fit.family, *rows.scaled(None))
                longer = replace(settings, iterations=options.max_iterations or 1000)
                fit = solving.by_ipopt(problem, fit, longer, given_coordinates.limits_for(rows.frame, options))
            if aim.horizon == 1 or fit.solution.status == INTERRUPTED:
                return replace(self, fit=fit)
        carried = advanced(fit, aim)
        if carried.escaped or not carried.solution.residual < 3 * fit.solution.residual + constants.EXACT:
            # New rows have thrown the simulation off: a short horizon finds its way back to them.
            again = advanced(advanced(fit, Aim(min(5, aim.horizon))), aim)
            carried = min(carried, again, key=lambda each: np.inf if each.escaped else each.solution.residual)
        return replace(self, fit=fit if carried.escaped else carried)

    def completed(self, records: Records, spans: Spans | None) -> "Fitted":
        return self

    def padded(self, options: Options) -> "Fitted":
        """Return this linear fit among the user's number of states. The others stay at rest."""
        m, structure = len(self.recipe.lags.y), options.structure if isinstance(options.structure, str) else "full"
        shape = solving.shapes_up_to(structure, options.n_states or m, m)[-1]
        family = enlarged(self.fit.family, shape, self.fit.amplitude, np.random.default_rng(0), 0.0)
        return replace(self, fit=replace(self.fit, family=family))


def predictors(team: Sequence[Fitted], records: Records, spans: Spans | None, guard: bool = True) -> list[Predictor]:
    """Return the fits' mean as one predictor, for each way of starting."""
    designs, options = [each.design(records) for each in team], records.options
    lead, m = designs[0], len(records.unit)
    union = [tuple(set().union(*own)) for own in zip(*(each.lags.y + each.lags.u for each in designs), strict=True)]
    lags = Lags(tuple(union[:m]), tuple(union[m:])) if len(team) > 1 else lead.lags
    whole = lead if lags == lead.lags else design(records, lags, lead.frame.n_levels > 0)
    members = [rows.member(each.fit, lags) for rows, each in zip(designs, team, strict=True)]
    # A plant under control may be unstable, and a stable line would give it a false point of rest.
    stable = not (records.feedback and team[0].recipe.aim.horizon == 1)
    line = lead.member(lead.line(team[0].fit, spans, stable), lags) if guard and (options.guard or spans) else None
    # A short horizon's error is small on any finely sampled record, and proves nothing.
    long = all(each.recipe.aim.horizon >= constants.NARX_HORIZONS[-1] and not each.recipe.integrating for each in team)
    room = guard_room(max(each.fit.solution.residual for each in team)) if long else 1.0
    model = assembled(members, whole.frame, whole.seen(spans), line, room)
    if given_coordinates.in_data_units(options):
        model = given_coordinates.out_of_fit(model, whole.frame)
    if spans is None and guard:
        # A slow plant sums a step's error over many rows, so the smaller of the two residuals sets the accuracy.
        model = settled(model, whole.x, min(team[0].fit.solution.residual, team[0].fit.amplitude))[0]
    return [Predictor(model, lags, disturbance_ratio=ratio) for ratio in constants.RATIOS]


class Plan(NamedTuple):
    """Grow through `shapes`, from the parent or from the linear model."""

    recipe: Recipe
    shapes: tuple[Shape, ...]
    rows: int
    iterations: int

    def fits(self, records: Records, spans: Spans, parent: Fitted | None) -> Iterator[Fitted | None]:
        recipe, options = self.recipe, records.options
        rows = design(records, recipe.lags, recipe.integrating)
        sizes = self.shapes[-1][1:] if self.shapes else (0,)
        rng = np.random.default_rng([options.seed, recipe.start, *spans[0], recipe.aim.horizon > 1, *sizes])
        pose = rows.poser(spans, recipe.aim)
        settings = recipe.settings(records, self.iterations, constants.TOLERANCE, most_work=64, precise=0.0)

        def kept(fit: Fit) -> Fitted | None:
            return None if fit.escaped else Fitted(fit, recipe, rows.frame)

        if parent is not None:
            fit = parent.fit
        elif options.start is not None or isinstance(options.structure, Mask):
            family = given_coordinates.first_family(rows.frame, options, rng if recipe.start else None)
            longer, amplitude = recipe.settings(records, 2 * self.iterations, 1e-3), rows.arx(spans).amplitude
            fit = solving.from_given_start(Regression(family, *rows.scaled(spans)), amplitude, longer, True)
        elif recipe.aim.horizon == 1:
            yield kept(fit := rows.arx(spans))
        else:
            fit = rows.fallback(spans)
        if fit.solution.status != INTERRUPTED:
            brief = replace(settings, iterations=min(8, settings.iterations))
            fit = solving.advanced(pose, fit, settings if fit.family.shape.n_coupled else brief, same_problem=False)
        yield kept(fit)
        idle = 0
        for shape in self.shapes:
            if fit.solution.status in (INTERRUPTED, TIME_LIMIT, ESCAPED) or (idle > 1 and options.n_states is None):
                return
            if shape.n_coupled > fit.family.shape.n_coupled:
                smaller, fit = fit, solving.grown(pose, fit, shape, rng, settings)
                idle = (idle + 1) * (fit.solution.residual > constants.IDLE * smaller.solution.residual)
                yield kept(fit)


#: The values that a checkpoint may rebuild.
PARTS = Fitted, Recipe, Aim, Lags, Frame, Fit, Family, Parameters, Shape, Solution, Objective, Integrator
