"""A fit beside an exact construction: as functions, by Taylor coefficients, and by their own coefficients."""

import math
import numbers
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fiscids_sysid.containment.alignment import Alignment, align
from fiscids_sysid.containment.measuring import (
    flow_values,
    model_of,
    points_around,
    predictions,
    rms,
    scoring_points,
    spread,
)
from fiscids_sysid.containment.reference import names_of, range_of, reference_for
from fiscids_sysid.containment.taylor import taylor_coefficients, terms_up_to
from fiscids_sysid.drawing import literal, panels
from fiscids_sysid.errors import InputError
from fiscids_sysid.model import QModel
from fiscids_sysid.model.arrays import Array, is_integer

MOST_TAYLOR_TERMS = 1000


@dataclass(frozen=True, eq=False)
class Comparison:
    """How a fit differs from an exact model. Errors are relative to the function's standard deviation on `domain`.

    `errors` has a row for the points inside `domain`, and one for those outside it at which the exact model has a
    value. An error is infinite where the fit escapes. `taylor` has both models' coefficients at the fit's centre, in
    the user's units; `effect` is the size of their difference at the edge of the domain, as a relative error.
    """

    fit: QModel
    exact: QModel
    domain: Array
    reach: float
    errors: pd.DataFrame = field(repr=False)
    taylor: pd.DataFrame = field(repr=False)
    alignment: Alignment

    @property
    def inside(self) -> float:
        """The relative RMS error inside the domain."""
        return float(self.errors.loc["inside", "rms"])

    @property
    def outside(self) -> float:
        """The relative RMS error outside the domain, out to `reach` times its width."""
        return float(self.errors.loc["outside", "rms"])

    def __str__(self) -> str:
        effects = ", ".join(f"{k}: {gap:.0e}" for k, gap in self.taylor.groupby("degree")["effect"].max().items())
        places = {"inside": "inside the range", "outside": f"outside, to {self.reach:g} times its width"}
        return "\n".join(
            [
                f"A fit with {self.fit.n_states} state(s) against an exact model with {self.exact.n_states}",
                *(
                    f"  {places[str(place)]}: relative RMS {row['rms']:.1e}, largest {row['largest']:.1e}"
                    if row["points"]
                    else f"  {places[str(place)]}: the exact model has no values"
                    for place, row in self.errors.iterrows()
                ),
                f"  Taylor terms at the centre, by degree: {effects}",
                f"  coefficients: {self.alignment.verdict}",
            ]
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw both models and their difference along the domain's diagonal, and beyond it. Return the two axes."""
        top, bottom = panels(ax, 2)
        middle = self.domain.mean(axis=0)
        along = np.linspace(-self.reach, self.reach, 401)
        x = middle + along[:, None] * (self.domain[1] - middle)
        truth, found = flow_values(self.exact, x), predictions(self.fit, x)
        is_line = x.shape[1] == 1
        position, ends = (x[:, 0], self.domain[:, 0]) if is_line else (along, (-1, 1))
        top.plot(position, truth, "k")[0].set_label("exact")
        top.autoscale_view()
        top.set_autoscaley_on(False)
        top.plot(position, found, "--")[0].set_label("fit")
        bottom.semilogy(position, np.maximum(np.abs(found - truth), np.finfo(float).eps * np.abs(truth)))
        for axes in (top, bottom):
            axes.axvspan(*ends, color="tab:gray", alpha=0.15, lw=0, label="fitted range")
        top.legend(fontsize="small")
        label = literal(names_of(self.exact)[0]) if is_line else "position along the diagonal of the range"
        bottom.set(xlabel=label, ylabel="absolute error")
        return top, bottom


def compare(
    fit: Any,
    truth: Any,
    variables: Any = None,
    domain: Any = None,
    *,
    parameters: Mapping[Any, Any] | None = None,
    reach: float = 2.0,
    order: int = 4,
    tolerance: float = 1e-3,
) -> Comparison:
    """Compare a fitted estimator or `QModel` with a formula, certificate, representation or `QModel`.

    `domain` is the fitted range unless given, and "outside" runs to `reach` times its width. Taylor coefficients are
    taken up to degree `order`. The states are aligned if an affine map links them to within `tolerance`.
    """
    model = model_of(fit)
    if not (isinstance(reach, numbers.Real) and 1 < reach < math.inf):
        raise InputError(f"reach is {reach!r}. Give a number above 1: 2 compares out to twice the range's width.")
    if not (isinstance(tolerance, numbers.Real) and 0 < tolerance < 1):
        raise InputError(f"tolerance is {tolerance!r}. Give a number between 0 and 1.")
    if not (is_integer(order) and order >= 1 and math.comb(model.n_regressors + order, order) <= MOST_TAYLOR_TERMS):
        raise InputError(
            f"order is {order!r}. Give a whole number, 1 or more, that makes at most {MOST_TAYLOR_TERMS} terms in "
            f"{model.n_regressors} variable(s)."
        )
    box = range_of(model, domain)
    exact = reference_for(truth, model, box, variables, parameters).model
    if exact is None:
        raise InputError(
            "there is no exact model to compare with: the truth is a Python function, or too large to construct. "
            "Give a formula or a representation, or use error_budget, which needs only the truth's values."
        )
    inside, outside = scoring_points(box), points_around(box, reach)
    unit = spread(flow_values(exact, inside))
    errors = pd.DataFrame([_errors(model, exact, x, unit) for x in (inside, outside)], ["inside", "outside"])
    taylor = _taylor_table(model, exact, (box[1] - box[0]) / 2, order, unit)
    return Comparison(model, exact, box, reach, errors, taylor, align(model, exact, inside, tolerance))


def _errors(fit: QModel, exact: QModel, x: Array, unit: Array) -> dict[str, float]:
    truth = flow_values(exact, x)
    defined = np.isfinite(truth).all(axis=1)
    if not defined.any():
        return {"rms": math.nan, "largest": math.nan, "points": 0, "escaped": 0}
    error = np.abs(predictions(fit, x[defined]) - truth[defined]) / unit
    escaped = int((~np.isfinite(error).all(axis=1)).sum())
    return {
        "rms": rms(error),
        "largest": math.inf if escaped else error.max(),
        "points": len(error),
        "escaped": escaped,
    }


def _taylor_table(fit: QModel, exact: QModel, half_widths: Array, order: int, unit: Array) -> pd.DataFrame:
    ours, theirs = (taylor_coefficients(model, fit.centre, order, half_widths) for model in (fit, exact))
    names, rows = names_of(exact), []
    for output in range(fit.n_outputs):
        for term, a, b in zip(terms_up_to(len(names), order), ours[:, output], theirs[:, output], strict=True):
            label = "*".join(names[k] + f"^{power}" * (power > 1) for k, power in Counter(term).items()) or "1"
            size = np.prod(half_widths[list(term)])
            rows.append((output, label, len(term), a / size, b / size, abs(a - b) / unit[output]))
    return pd.DataFrame(rows, columns=["output", "term", "degree", "fit", "exact", "effect"])
