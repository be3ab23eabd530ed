"""The estimator of dynamic models."""

import os
from dataclasses import replace
from time import perf_counter
from typing import Any, Self

import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from fiscids_sysid.errors import InputError
from fiscids_sysid.identify import signals
from fiscids_sysid.identify.estimator import DynamicEstimator
from fiscids_sysid.identify.narx import final_fit
from fiscids_sysid.identify.narx.choice import Choice, choose
from fiscids_sysid.identify.narx.lag_choice import LagSpace, read_lags
from fiscids_sysid.identify.narx.rows import FREE_RUN, Aim, Records
from fiscids_sysid.identify.options import SEARCH_SHARE, Constraints, Progress, checked_options, one_of, silent
from fiscids_sysid.identify.resources import blas_threads
from fiscids_sysid.identify.result import Candidates, in_spite_of_ctrl_c, reported
from fiscids_sysid.model import Lags, Mask, Predictor, QModel
from fiscids_sysid.model.arrays import checked_positive, is_integer


class QNARX(DynamicEstimator):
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

    def fit(
        self, u: Any, y: Any = None, sample_weight: Any = None, progress: Progress | None = None, *, time: Any = None
    ) -> Self:
        """Fit the records. `u` is None where there is no input. Ctrl-C keeps the best model so far.

        A data object of nonlinear-benchmarks, or a time response of python-control, may stand for both `u` and `y`.
        `progress(share, text)` hears how far the fit is. `time` gives the rows' seconds or dates, as an index does.
        """
        began, options, objective = perf_counter(), checked_options(self.get_params(deep=False)), self._aim()
        checked_positive(self.sample_time, "sample_time")
        data = signals.training(u, y, sample_weight, sample_time=self.sample_time, time=time)
        with blas_threads():
            records = data.records(options)
            y_lags = read_lags(self.y_lags, data.output_names, "y_lags")
            space = LagSpace(records, y_lags, read_lags(self.u_lags, data.input_names, "u_lags"))
            if space.open and (options.prescribed or options.centre is not None):
                raise InputError("a centre, a mask, a start or constraints need given y_lags and u_lags.")
            if options.constraints is not None and objective.horizon != 1:
                raise InputError("constraints hold in the one-step program only. Use objective='one-step'.")
            signals.require_rows(records, space.least())
            choice = choose(records, space, objective, self.scheduler, self.checkpoint, progress or silent)
            return self._keep(data, records, choice, progress or silent, began)._diagnosed(data)

    def refit(self, u: Any, y: Any = None, sample_weight: Any = None, progress: Progress | None = None) -> Self:
        """Return a new estimator: this one's choices and model, carried on to these records with no new search."""
        check_is_fitted(self)
        if self.result_ is None:
            raise InputError(
                "a loaded model does not keep its search. Call fit, with start=model.model_ if N is small."
            )
        began, data = perf_counter(), signals.training(u, y, sample_weight, self.predictor_)
        with blas_threads():
            options = checked_options(self.get_params(deep=False))
            # A fit leaves this share of its time budget to the same step.
            records = replace(data.records(options.within(1 - SEARCH_SHARE)), means=self._choice.means)
            signals.require_rows(records, self.lags_)
            new = clone(self)._keep(data, records, replace(self._choice, stopped=None), progress or silent, began)
            return new._diagnosed(data)

    def _aim(self) -> Aim:
        if is_integer(self.objective) and int(self.objective) >= 1:
            return Aim(int(self.objective), restarts=True)
        if not isinstance(self.objective, str):
            raise InputError(
                f"objective must be 'simulation', 'one-step' or a number of steps, not {self.objective!r}."
            )
        return Aim(1 if one_of(self.objective, "objective", ("simulation", "one-step")) == "one-step" else FREE_RUN)

    def _keep(self, data: signals.Training, records: Records, choice: Choice, progress: Progress, began: float) -> Self:
        names = data.input_names, data.output_names, self.sample_time or data.sample_time
        self._choice, self.predictor_, error = in_spite_of_ctrl_c(
            lambda again: final_fit.finish(records, replace(choice, stopped=again or choice.stopped), names, progress)
        )
        fits = [each.fit for each in self._choice.members]
        self.result_ = reported(fits[0], self._choice.stopped, error, began)
        if self.constraints is not None:
            self.constraints.warn_if_broken(self.model_, records.design(self.lags_).x, self.result_.status)
        self.candidates_ = Candidates(pd.DataFrame(self._choice.table)) if choice.table else None
        shapes = [fit.family.shape for fit in fits]
        self.structure_ = " + ".join(dict.fromkeys(each.structure if each.n_coupled else "linear" for each in shapes))
        return self
