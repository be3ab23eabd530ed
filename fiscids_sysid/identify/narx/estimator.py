"""The estimator of dynamic models."""

import os
import time
from dataclasses import replace
from typing import Any, Self

import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from fiscids_sysid.assess.scoring import evaluate
from fiscids_sysid.errors import InputError
from fiscids_sysid.identify import signals
from fiscids_sysid.identify.display import Displayed
from fiscids_sysid.identify.narx import final_fit
from fiscids_sysid.identify.narx.lag_choice import LagSpace, read_lags
from fiscids_sysid.identify.narx.rows import FREE_RUN, Aim, Records
from fiscids_sysid.identify.options import SEARCH_SHARE, Constraints, Progress, checked_options, one_of, silent
from fiscids_sysid.identify.resources import blas_threads
from fiscids_sysid.identify.result import Candidates, FitResult, in_spite_of_ctrl_c, reported, settled
from fiscids_sysid.identify.selection import validation
from fiscids_sysid.model import Lags, Mask, Predictor, QModel
from fiscids_sysid.model.arrays import is_integer
from fiscids_sysid.model.dynamic.narx import checked_positive
from fiscids_sysid.model.reading import read_model


class QNARX(Displayed, BaseEstimator):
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
    """

    predictor_: Predictor
    result_: FitResult | None
    candidates_: Candidates | None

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

    def __sklearn_clone__(self) -> Self:
        """Share the parameters, since a Dask client cannot be copied and nothing here changes the others."""
        return type(self)(**self.get_params(deep=False))

    def __getstate__(self) -> dict[str, Any]:
        address = getattr(getattr(self.scheduler, "scheduler", None), "address", self.scheduler)
        return {**super().__getstate__(), "scheduler": address}

    @property
    def model_(self) -> QModel:
        return self.predictor_.model

    @property
    def lags_(self) -> Lags:
        return self.predictor_.lags

    @property
    def baseline_(self) -> "QNARX":
        own = self.predictor_
        if own.baseline is None:
            raise AttributeError("this model has no linear baseline")
        return _holding(replace(own, model=own.baseline, baseline=None, bands=None, disturbance_ratio=None))

    def fit(self, u: Any, y: Any = None, sample_weight: Any = None, progress: Progress | None = None) -> Self:
        """Fit the records. `u` is None where there is no input. Ctrl-C keeps the best model so far.

        A data object of nonlinear-benchmarks, or a time response of python-control, may stand for both `u` and `y`.
        `progress(share, text)` hears how far the fit is.
        """
        began, options, objective = time.perf_counter(), checked_options(self.get_params(deep=False)), self._aim()
        checked_positive(self.sample_time, "sample_time")
        data = signals.training(u, y, sample_weight)
        with blas_threads():
            records = data.records(options)
            y_lags = read_lags(self.y_lags, data.output_names, "y_lags")
            space = LagSpace(records, y_lags, read_lags(self.u_lags, data.input_names, "u_lags"))
            if space.open and (options.prescribed or options.centre is not None):
                raise InputError("a centre, a mask, a start or constraints need given y_lags and u_lags.")
            if options.constraints is not None and objective.horizon != 1:
                raise InputError("constraints hold in the one-step program only. Use objective='one-step'.")
            signals.require_rows(records, space.least())
            choice = final_fit.choose(records, space, objective, self.scheduler, self.checkpoint, progress or silent)
            return self._keep(data, records, choice, progress or silent, began)

    def refit(self, u: Any, y: Any = None, sample_weight: Any = None, progress: Progress | None = None) -> Self:
        """Return a new estimator: this one's choices and model, carried on to these records with no new search."""
        check_is_fitted(self)
        if self.result_ is None:
            raise InputError(
                "a loaded model does not keep its search. Call fit, with start=model.model_ if N is small."
            )
        began, data = time.perf_counter(), signals.training(u, y, sample_weight, self.predictor_)
        with blas_threads():
            options = checked_options(self.get_params(deep=False))
            # A fit leaves this share of its time budget to the same step.
            records = replace(data.records(options.within(1 - SEARCH_SHARE)), means=self._choice.means)
            signals.require_rows(records, self.lags_)
            return clone(self)._keep(data, records, replace(self._choice, stopped=None), progress or silent, began)

    def predict(self, u: Any, y: Any = None, horizon: int = 1) -> Any:
        """Return each row's prediction from the outputs measured up to `horizon` rows before it, as long as `y`.

        The first `lags_.max_lag` rows of a record, and of what follows a gap, are `y` itself. So are the gaps.
        """
        check_is_fitted(self)
        own = self.predictor_
        return signals.for_each(u, y, own, lambda u, y: own.predict(u, y, horizon), simulating=False)

    def simulate(self, u: Any, y_init: Any = None) -> Any:
        """Return the free run, as long as `u`. Its first rows are `y_init`, from all of which its start is estimated.

        For a model with no input, `u` is the number of rows.
        """
        check_is_fitted(self)
        return signals.for_each(u, y_init, self.predictor_, self.predictor_.simulate, simulating=True)

    def predict_interval(self, u: Any, y: Any = None, horizon: int = 1, level: float = 0.95) -> tuple[Any, Any]:
        """Return (low, high) around `predict`, which held the share `level` of the held-out measurements."""
        return self._interval(self.predict(u, y, horizon), level, horizon)

    def simulate_interval(self, u: Any, y_init: Any = None, level: float = 0.95) -> tuple[Any, Any]:
        """Return (low, high) around `simulate`, which held the share `level` of the held-out measurements."""
        return self._interval(self.simulate(u, y_init), level, FREE_RUN)

    def evaluate(self, u: Any, y: Any = None, warm_up: int | None = None, level: float = 0.95) -> Any:
        """Return scores beside linear ARX, residual tests and the intervals' coverage. It prints, and has `.plot()`."""
        check_is_fitted(self)
        return evaluate(self, *signals.unpacked(u, y)[:2], warm_up, level)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the predictor as JSON, atomically. `load` reads it."""
        check_is_fitted(self)
        self.predictor_.save(path)

    def _aim(self) -> Aim:
        if is_integer(self.objective) and int(self.objective) >= 1:
            return Aim(int(self.objective), restarts=True)
        if not isinstance(self.objective, str):
            raise InputError(
                f"objective must be 'simulation', 'one-step' or a number of steps, not {self.objective!r}."
            )
        return Aim(1 if one_of(self.objective, "objective", ("simulation", "one-step")) == "one-step" else FREE_RUN)

    def _interval(self, middle: Any, level: float, horizon: float) -> tuple[Any, Any]:
        if self.predictor_.bands is None:
            raise InputError(
                "this model holds no errors on held-out rows, so it has no intervals. Fit it on more rows."
            )
        width = self.predictor_.bands.width(level, horizon)
        width = width[0] if len(width) == 1 else width
        if isinstance(middle, list):
            return [part - width for part in middle], [part + width for part in middle]
        return middle - width, middle + width

    def _keep(
        self, data: signals.Training, records: Records, choice: final_fit.Choice, progress: Progress, began: float
    ) -> Self:
        def finish(again: str | None) -> None:
            self._finish(data, records, replace(choice, stopped=again or choice.stopped), progress, began)

        in_spite_of_ctrl_c(finish)
        return self

    def _finish(
        self, data: signals.Training, records: Records, choice: final_fit.Choice, progress: Progress, began: float
    ) -> None:
        choice, predictor = final_fit.finish(records, choice, progress)
        lead, design = choice.members[0].fit, records.design(predictor.lags)
        # A slow plant sums a step's error over many rows, so the smaller of the two residuals sets the accuracy.
        residual = min(lead.solution.residual, lead.amplitude)
        model, error = settled(predictor.model, design.x, residual)
        input_names, output_names = data.input_names, data.output_names
        self.predictor_ = replace(
            predictor,
            model=replace(
                model, regressor_names=predictor.lags.names(input_names, output_names), output_names=output_names
            ),
            input_names=input_names,
            output_names=output_names,
            sample_time=self.sample_time or data.sample_time,
        )
        guarded = self.predictor_ if model.guard is not None else None
        ratio = validation.disturbance_ratio(guarded, records) if guarded and predictor.lags.n_feedback else 0.1
        self.predictor_ = replace(self.predictor_, disturbance_ratio=ratio)
        self.result_ = reported(lead, choice.stopped, error, began)
        self.candidates_ = Candidates(pd.DataFrame(choice.table)) if choice.table else None
        shapes = [each.fit.family.shape for each in choice.members]
        self.structure_ = " + ".join(
            dict.fromkeys(shape.structure if shape.n_coupled else "linear" for shape in shapes)
        )
        self._choice = choice


def _holding(predictor: Predictor) -> QNARX:
    lags = predictor.lags
    narx = QNARX(
        predictor.model.n_states, [*map(list, lags.y)], [*map(list, lags.u)], sample_time=predictor.sample_time
    )
    narx.predictor_, narx.result_, narx.candidates_ = predictor, None, None
    return narx


def load(path: str | os.PathLike[str]) -> QNARX | QModel:
    """Return the fitted `QNARX` of a predictor's file, or the `QModel` of a static model's."""
    found = read_model(path)
    return _holding(found) if isinstance(found, Predictor) else found
