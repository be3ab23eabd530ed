"""Why a fit from data falls short of the truth, in four parts that add up."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from fiscids_sysid.containment.best import Fit, Target, best_fit, with_states
from fiscids_sysid.containment.information import identifiable_count
from fiscids_sysid.containment.measuring import end_states, flow_values, model_of, predictions, rms, spread
from fiscids_sysid.containment.reference import names_of, range_of, reference_for
from fiscids_sysid.drawing import panels
from fiscids_sysid.errors import InputError
from fiscids_sysid.exact.fewest import check_budget
from fiscids_sysid.identify import QRegressor
from fiscids_sysid.model import QModel
from fiscids_sysid.model.arrays import Array, by_name, floats, require_finite

PARTS = {
    "representation": "the best of Q_N against the truth",
    "estimation": "a fit to the data, started from that best, against it",
    "optimisation": "this fit against that well-started one",
    "integration": "this fit's fixed steps and guard against its true flow",
}


@dataclass(frozen=True, eq=False)
class ErrorBudget:
    """The steps truth → `best` → `refit` → the fit's true flow → its predictions, on the points `x`.

    Each part is the RMS of one step, relative to the truth's standard deviation. `differences` holds the steps
    themselves, in the output's units: at every point they add up to the fit's error, so `total` is at most the sum of
    the parts. `best` is an exact construction if `is_exact`, and otherwise the best fit found to noise-free data.
    At `n_escaped` of the points a true flow blows up, and its model's guarded prediction stands in for it.

    `cramer_rao` is noise·√(`n_identifiable`/samples): the least RMS error at the data's points that an unbiased
    estimator in Q_N can average. A penalised fit is biased, and may do better.
    """

    representation: float
    estimation: float
    optimisation: float
    integration: float
    total: float
    noise: float
    cramer_rao: float
    n_identifiable: int
    n_escaped: int
    is_exact: bool
    best: QModel
    refit: QModel
    x: Array = field(repr=False)
    differences: Mapping[str, Array] = field(repr=False)

    @property
    def table(self) -> pd.DataFrame:
        """The four parts and the total, with what each one measures."""
        meanings = PARTS | {"total": "this fit against the truth"}
        return pd.DataFrame({"error": {name: getattr(self, name) for name in meanings}, "measures": meanings})

    def __str__(self) -> str:
        source = "an exact construction" if self.is_exact else "the best found on noise-free data"
        escapes = f" A flow escapes at {self.n_escaped} of the {len(self.x)} points." if self.n_escaped else ""
        return "\n".join(
            [
                f"Relative RMS errors. The best of Q_N is {source}.{escapes}",
                *(f"  {name:<15}{error:8.1e}  {meaning}" for name, error, meaning in self.table.itertuples()),
                f"The noise is {self.noise:.1e}, and the Cramér–Rao level for {self.n_identifiable} identifiable "
                f"parameters is {self.cramer_rao:.1e}.",
            ]
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw the parts as bars, with the Cramér–Rao level. Return the axes."""
        (ax,) = panels(ax)
        floor = np.finfo(float).eps / 4
        errors = self.table["error"].clip(floor, 1 / floor)
        ax.barh(errors.index, errors, log=True, color=["tab:blue"] * len(PARTS) + ["tab:gray"])
        ax.axvline(max(self.cramer_rao, floor), color="k", linestyle=":", label="Cramér–Rao level")
        ax.invert_yaxis()
        ax.set(xlabel="relative RMS error")
        ax.legend(fontsize="small")
        return ax


def error_budget(
    fit: QRegressor,
    truth: Any,
    X: Any,
    y: Any,
    variables: Any = None,
    domain: Any = None,
    *,
    sample_weight: Any = None,
    parameters: Mapping[Any, Any] | None = None,
    time_budget: float = 30.0,
) -> ErrorBudget:
    """Split the error of `fit`, a `QRegressor` that was fitted to `X` and `y`, into its four causes.

    `truth` is a formula, certificate, representation or `QModel`, or a Python function from rows of regressors to
    outputs. `domain` is the fitted range unless given. Q_N is the full class, at the fit's N and centre. The search
    for its best member takes up to `time_budget` seconds.
    """
    if not isinstance(fit, QRegressor):
        raise InputError(
            f"the error budget refits the data, so it needs a fitted QRegressor, and got {type(fit).__name__}. "
            "For a plant, fit a QRegressor to its one-step map. For a model alone, use compare."
        )
    model = model_of(fit)
    check_budget(time_budget)
    rows, measured = _data(model, X, y)
    box = range_of(model, domain)
    reference = reference_for(truth, model, box, variables, parameters)
    target = Target.of(reference.values, box, model.centre, names_of(model))
    best, is_exact = _best(target, model, reference.model, time_budget)
    settings = {"n_states": model.n_states, "structure": "full", "centre": model.centre}
    start = with_states(best.model, model.n_states, box)
    refit = clone(fit).set_params(**settings, start=start).fit(X, y, sample_weight=sample_weight).model_

    flows = [flow_values(each, target.x) for each in (best.model, refit, model)]
    guarded = [predictions(each, target.x) for each in (best.model, refit, model)]
    chain = [target.y, *np.where(np.isfinite(flows), flows, guarded), guarded[-1]]
    differences = {name: later - earlier for name, earlier, later in zip(PARTS, chain, chain[1:], strict=False)}
    unit = spread(target.y)
    noise = rms((measured - reference.values(rows)) / unit)
    count = identifiable_count(start, box) if math.isfinite(best.error) else model.coefficients.size
    return ErrorBudget(
        **{name: rms(difference / unit) for name, difference in differences.items()},
        total=rms((chain[-1] - target.y) / unit),
        noise=noise,
        cramer_rao=noise * math.sqrt(min(count / measured.size, 1)),
        n_identifiable=count,
        n_escaped=int((~np.isfinite(flows)).any(axis=(0, 2)).sum()),
        is_exact=is_exact,
        best=best.model,
        refit=refit,
        x=target.x,
        differences=differences,
    )


def _data(model: QModel, X: Any, y: Any) -> tuple[Array, Array]:
    rows, measured = floats(by_name(X, model.regressor_names, "X"), "X"), floats(y, "y")
    rows, measured = (values.reshape(-1, 1) if values.ndim < 2 else values for values in (rows, measured))
    if rows.shape[1:] != (model.n_regressors,) or measured.shape != (len(rows), model.n_outputs):
        raise InputError(
            f"X has the shape {rows.shape} and y {measured.shape}, but the fit has {model.n_regressors} regressor(s) "
            f"and {model.n_outputs} output(s). Pass the data that it was fitted to."
        )
    require_finite(rows, "X")
    require_finite(measured, "y")
    return rows, measured


def _best(target: Target, fit: QModel, exact: QModel | None, seconds: float) -> tuple[Fit, bool]:
    """Return the best known member of the fit's Q_N, and whether it is exact."""
    if exact is not None and exact.n_states <= fit.n_states:
        if fit.n_regressors == 1:
            # On a line, the flow from the old centre passes through the new one.
            start = end_states(exact, fit.centre[None])[0]
            exact = replace(exact, z0=start, centre=fit.centre)
        if np.array_equal(exact.centre, fit.centre):
            return target.score(exact), True
    return best_fit(target, fit.n_states, target.score(fit), seconds, random_state=0), False
