"""The estimator of dynamic models."""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from fiscids_sysid.errors import InputError
from fiscids_sysid.identify import signals
from fiscids_sysid.identify.narx import plans
from fiscids_sysid.identify.narx.baseline import arx
from fiscids_sysid.identify.narx.lag_choice import LagSpace, read_lags
from fiscids_sysid.identify.narx.proposals import NarxFamily
from fiscids_sysid.identify.narx.rows import design
from fiscids_sysid.identify.options import Constraints
from fiscids_sysid.identify.records import Records, Spans
from fiscids_sysid.identify.selection import constants, folds
from fiscids_sysid.identify.selection.candidates import Candidate, Family
from fiscids_sysid.identify.selection.estimator import RacingEstimator
from fiscids_sysid.identify.selection.race import Race, leaders
from fiscids_sysid.identify.selection.team import central
from fiscids_sysid.model import DynamicModel, Lags, Mask, Predictor, QModel

logger = logging.getLogger(__name__)


def named_predictor(predictor: Predictor, records: Records, data: signals.Training) -> Predictor:
    """Return the predictor with the data's names, and the ARX model of its own lags as the baseline."""
    inputs, outputs, lags = data.input_names, data.output_names, predictor.lags
    model = replace(predictor.model, regressor_names=lags.names(inputs, outputs), output_names=outputs)
    ratio, baseline = predictor.disturbance_ratio, arx(records, lags).model
    return Predictor(model, lags, inputs, outputs, data.sample_time, ratio, predictor.bands, baseline)


def _averaged(near_equals: list[Candidate], race: Race) -> list[Candidate]:
    """Return the most central, and each other that improves their mean on the folds.

    A mean of one-step predictors has no vote to overrule a stray. It also feeds back its own outputs, so it may run far
    worse than any of them does. It pays the price of its dearest member, whose gain on a short record may be luck.
    """

    def rank(team: list[Candidate]) -> float:
        errors = []
        for k, fold in enumerate(team[0].folds):
            model = plans.predictors([each.fits[k] for each in team], race.records, fold.training)[team[0].way]
            errors.append(folds.error(model, race.records, fold.held_out, race.reach, race.horizon))
        score, price = float(folds.overall(np.array(errors))), max(each.price for each in team)
        return replace(team[0], score=score, price=price).rank

    team = central(near_equals, lambda each: each.fits[-1], race, 1)
    least = team[0].rank
    for each in near_equals:
        suits = each not in team and each.row["integrating"] == team[0].row["integrating"] and not race.workers.stopped
        if suits and (own := rank([*team, each])) < (1 - constants.TOLERANCE) * least:
            team, least = [*team, each], own
    return team


class QNARX(RacingEstimator):
    """Fit y[t] ≈ φ(past y, past and present u) with φ in Q_N.

    Signals have time along their first axis, and a list of them is several experiments. A row with NaN is a gap,
    which splits its record. What is "auto" is chosen on held-out blocks of the training rows.

    Parameters
    ----------
    n_states : N. With "auto" the model may be the mean of several small ones, and N is then their states in all.
    y_lags, u_lags : k for the lags 1..k, a list of lags, or for each channel a list (or a dict by name) of those.
    objective : "simulation" for the free run's error, "one-step", or a number k for runs of k steps.
    sample_time : Seconds between rows, kept in the model for its exports.
    scheduler : A Dask scheduler's address, or a client, to run the search on.
    checkpoint : A folder in which a search keeps its finished fits, and from which it resumes.
    solver : "ipopt" solves the one-step program; for any other objective Gauss-Newton then refines its solution.
    The others : As in `QRegressor`. `centre`, a `Mask`, `start` and `constraints` need given lags.

    Attributes
    ----------
    predictor_ : The `Predictor`; `model_` is its `QModel`, and `lags_` its `Lags`.
    baseline_ : A linear ARX model with the same lags, as a fitted `QNARX`.
    result_, candidates_ : The `FitResult` and the search's `Candidates`. A loaded model has None for both.
    diagnosis_ : What the experiment can and cannot show. Each of its `warnings` was issued as a `DataWarning`.
    """

    predictor_: Predictor
    _parts = plans.PARTS

    def __init__(
        self,
        n_states: int | str = "auto",
        y_lags: Any = "auto",
        u_lags: Any = "auto",
        *,
        objective: str | int = "simulation",
        structure: str | Mask = "auto",
        solver: str = "gauss-newton",
        centre: Any = None,
        ridge: float | str = "auto",
        loss: str = "squared",
        n_starts: int | str = "auto",
        start: QModel | None = None,
        constraints: Constraints | None = None,
        guard: bool = True,
        max_iterations: int | None = None,
        time_budget: float | None = None,
        sample_time: float | None = None,
        random_state: Any = None,
        n_jobs: int | None = None,
        scheduler: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        self.n_states = n_states
        self.y_lags = y_lags
        self.u_lags = u_lags
        self.objective = objective
        self.structure = structure
        self.solver = solver
        self.centre = centre
        self.ridge = ridge
        self.loss = loss
        self.n_starts = n_starts
        self.start = start
        self.constraints = constraints
        self.guard = guard
        self.max_iterations = max_iterations
        self.time_budget = time_budget
        self.sample_time = sample_time
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.scheduler = scheduler
        self.checkpoint = checkpoint

    @property
    def model_(self) -> QModel:
        return self.predictor_.model

    @property
    def lags_(self) -> Lags:
        return self.predictor_.lags

    @classmethod
    def holding(cls, predictor: Any) -> Self:
        y_lags, u_lags = ([*map(list, side)] for side in (predictor.lags.y, predictor.lags.u))
        return super().holding(predictor).set_params(n_states=predictor.model.n_states, y_lags=y_lags, u_lags=u_lags)

    def _families(self, records: Records, data: signals.Training) -> Sequence[Family]:
        options, y_lags = records.options, read_lags(self.y_lags, data.output_names, "y_lags")
        space = LagSpace(records, y_lags, read_lags(self.u_lags, data.input_names, "u_lags"))
        if space.open and (options.prescribed or options.centre is not None):
            raise InputError("a centre, a mask, a start or constraints need given y_lags and u_lags.")
        if options.constraints is not None and self._horizon != 1:
            raise InputError("constraints hold in the one-step program only. Use objective='one-step'.")
        signals.require_rows(records, space.least().max_lag, len(space.least().pairs))
        return [NarxFamily(records, space)]

    def _team(self, race: Race) -> list[Candidate]:
        """Return the near equals that one predictor can hold. With N given, a far better linear model stands in."""
        found, options = super()._team(race), race.records.options
        if options.n_states is None:
            return found and _averaged(found, race)
        linear = leaders([each for each in race.every if not each.fits[0].shape.n_coupled and not options.prescribed])
        return linear[:1] if linear and (not found or constants.SETBACK * linear[0].score < found[0].score) else found

    @property
    def _most_members(self) -> int:
        return constants.LARGEST_TEAM if self._options().n_states is None else 1

    def _mean(self, team: list[Candidate], fits: Sequence[Any], records: Records, spans: Spans | None) -> DynamicModel:
        if spans is None and not fits[0].shape.n_coupled and (records.options.n_states or 0) >= len(records.unit):
            fits = [fits[0].padded(records.options)]
        return plans.predictors(fits, records, spans)[team[0].way]

    def _finished(self, model: Any, records: Records, data: signals.Training, cut_short: bool) -> DynamicModel:
        if (wanted := records.options.n_states) is not None and self.structure_ == "linear":
            cause, m = "The fit was cut short before any" if cut_short else "No", len(records.unit)
            message = f"{cause} model of {wanted} states validated better than a linear one, so the fit is linear."
            logger.warning("%s", message + f" Its {m} outputs need {m} states, which it has." * (wanted < m))
        return named_predictor(model, records, data)

    def _check_constraints(self, limits: Constraints, records: Records, status: str) -> None:
        limits.warn_if_broken(self.model_, design(records, self.lags_).x, status)
