"""The estimator that races every family."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from fiscids_sysid.identify import signals
from fiscids_sysid.identify.narx import plans as narx_plans
from fiscids_sysid.identify.narx.baseline import arx_baseline
from fiscids_sysid.identify.narx.estimator import named_predictor
from fiscids_sysid.identify.narx.lag_choice import LagSpace
from fiscids_sysid.identify.narx.proposals import NarxFamily
from fiscids_sysid.identify.records import Records
from fiscids_sysid.identify.selection import constants
from fiscids_sysid.identify.selection.candidates import Family
from fiscids_sysid.identify.selection.estimator import RacingEstimator
from fiscids_sysid.identify.state_space import plans as state_space_plans
from fiscids_sysid.identify.state_space.proposals import StateSpaceFamily
from fiscids_sysid.model import DynamicModel, Predictor, QModel


class QAuto(RacingEstimator):
    """Fit the best model of any family: linear, NARX or state space, or the mean of a few that validate alike.

    Signals are taken as `QNARX` takes them, and the methods mean the same.

    Parameters
    ----------
    compact : Return one small model, for MPC and embedded code.
    The others : As in `QNARX`.

    Attributes
    ----------
    predictor_ : The dynamic model. A mean has `members`, and clips each around their median.
    model_ : Its `QModel`. For a mean that is the plain mean on the stacked states, with no guard or clip.
    baseline_, result_, candidates_, diagnosis_ : As in `QNARX`.
    """

    _parts = narx_plans.PARTS + state_space_plans.PARTS

    def __init__(
        self,
        *,
        compact: bool = False,
        objective: str | int = "simulation",
        loss: str = "squared",
        guard: bool = True,
        max_iterations: int | None = None,
        time_budget: float | None = None,
        sample_time: float | None = None,
        random_state: Any = None,
        n_jobs: int | None = None,
        scheduler: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        self.compact = compact
        self.objective = objective
        self.loss = loss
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
        model: QModel = self.predictor_.model  # type: ignore[attr-defined]
        return model

    def _families(self, records: Records, data: signals.Training) -> Sequence[Family]:
        space = LagSpace(records, None, None)
        signals.require_rows(records, space.least().max_lag, len(space.least().pairs))
        # A feed-through that the plant lacks costs a simulation nothing, but makes a controller wait a sample.
        needless = not any(0 in lags for lags in space.ladder()[0].u)
        hidden = StateSpaceFamily(records, direct=False if needless else None)
        # A NARX integrator validates well, but on another kind of input it drifts far more than a hidden one does.
        return [NarxFamily(records, space, integrators=False), hidden]

    @property
    def _most_members(self) -> int:
        return 1 if self.compact else constants.LARGEST_TEAM

    def _finished(self, model: Any, records: Records, data: signals.Training, cut_short: bool) -> DynamicModel:
        if isinstance(model, Predictor):
            return named_predictor(model, records, data)
        names = {"input_names": data.input_names, "output_names": data.output_names}
        own = names | {"sample_time": data.sample_time}
        members = {"members": tuple(replace(each, **own) for each in model.members)} if model.members else {}
        found: DynamicModel = replace(model, baseline=arx_baseline(records, **names), **own, **members)
        return found
