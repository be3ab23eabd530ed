"""The truth as seen from a fit: over its regressors, at its centre and on its range."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import sympy as sp

from fiscids_sysid import exact
from fiscids_sysid.containment.measuring import flow_values
from fiscids_sysid.containment.truth import Truth, as_representation, read_truth
from fiscids_sysid.errors import InputError
from fiscids_sysid.exact.expressions import symbols_in
from fiscids_sysid.exact.fewest import TIME_BUDGET
from fiscids_sysid.exact.formula import read_domain, read_expressions, read_symbols
from fiscids_sysid.exact.limits import TooLargeError
from fiscids_sysid.exact.numeric import probes, to_floats
from fiscids_sysid.model import QModel
from fiscids_sysid.model.arrays import Array, floats


@dataclass(frozen=True)
class Reference:
    """The truth's values as (rows, m), for regressors in the fit's order, and an exact model where there is one."""

    values: Callable[[Array], Array]
    model: QModel | None


def names_of(model: QModel) -> tuple[str, ...]:
    return model.regressor_names or tuple(f"x{k + 1}" for k in range(model.n_regressors))


def range_of(model: QModel, domain: Any) -> Array:
    """Return `domain`, or else the model's fitted range, as (2, n)."""
    if domain is None:
        if model.fitted_range is None:
            raise InputError("this model has no fitted range. Pass `domain`, a (low, high) pair for each regressor.")
        domain = model.fitted_range.T
    return np.array(read_domain(domain, [sp.Symbol(name) for name in names_of(model)])).T


def reference_for(
    truth: Any, fit: QModel, box: Array, variables: Any, parameters: Mapping[Any, Any] | None
) -> Reference:
    """Return the reference, checked to have the fit's shape and to be finite on `box`."""
    if isinstance(truth, QModel):
        found = _of_model(replace(truth, guard=None), fit)
    elif callable(truth) and not isinstance(truth, sp.Basic):
        found = Reference(partial(_call, truth), None)
    else:
        found = _of_truth(_truth_for(as_representation(truth), fit, box, variables, parameters), fit)
    values = found.values(probes(tuple(zip(*box, strict=True))))
    if values.shape[1] != fit.n_outputs:
        raise InputError(f"the truth has {values.shape[1]} output(s) and the fit {fit.n_outputs}. They must agree.")
    if not np.isfinite(values).all():
        raise InputError("the truth is singular inside the domain: it has no finite value there. Shrink the domain.")
    return found


def _call(function: Callable[[Array], Any], x: Array) -> Array:
    y = floats(function(x), "the truth's values")
    if y.ndim not in (1, 2) or len(y) != len(x):
        raise InputError(f"the truth must return a row for each row of its argument: {x.shape} gave {y.shape}.")
    if not np.isfinite(y).all():
        raise InputError("the truth has no finite value at some point of the domain or the data. Shrink the domain.")
    return y.reshape(len(x), -1)


def _check_count(n_variables: int, fit: QModel) -> None:
    if n_variables != fit.n_regressors:
        raise InputError(
            f"the truth has {n_variables} variable(s) and the fit {fit.n_regressors} regressor(s). For a formula, pass "
            "`variables`, a name for each regressor in order, and give any other symbol a number in `parameters`."
        )


def _order(names: Any, fit: QModel) -> list[int]:
    """Return where each of the fit's regressors stands among `names`: by name if they are the same, else in order."""
    if names and fit.regressor_names and set(names) == set(fit.regressor_names):
        return [list(names).index(name) for name in fit.regressor_names]
    return list(range(fit.n_regressors))


def _of_model(model: QModel, fit: QModel) -> Reference:
    _check_count(model.n_regressors, fit)
    order = _order(model.regressor_names, fit)
    ordered = replace(
        model,
        centre=model.centre[order],
        scaling=model.scaling[np.ix_(order, order)],
        coefficients=model.coefficients[order],
        regressor_names=tuple(names_of(model)[k] for k in order),
        fitted_range=None,
    )
    return Reference(lambda x: flow_values(ordered, x), ordered)


def _of_truth(truth: Truth, fit: QModel) -> Reference:
    inverse = np.argsort(_order([x.name for x in truth.variables], fit))
    try:
        is_ready = truth.given is not None and truth.given.kind == "quadratic"
        model = _of_model((truth.given if is_ready else truth.construct(TIME_BUDGET)).to_model(), fit).model
    except TooLargeError:
        model = None
    return Reference(lambda x: truth.values(x[:, inverse]), model)


def _truth_for(truth: Any, fit: QModel, box: Array, variables: Any, parameters: Mapping[Any, Any] | None) -> Truth:
    """Return the truth on `box`, widened to hold its centre. A formula is centred where the fit is."""
    if isinstance(truth, exact.Representation):
        own = read_truth(truth, variables, parameters=parameters)
        own.require_numbers()
        names, centre = [x.name for x in own.variables], None
    else:
        symbols = {symbol.name for symbol in symbols_in(read_expressions(truth))} - set(map(str, parameters or ()))
        if variables is None and fit.regressor_names and symbols <= set(fit.regressor_names):
            variables = fit.regressor_names
        names = sorted(symbols) if variables is None else [x.name for x in read_symbols(variables)]
    _check_count(max(len(names), 1), fit)
    inverse = np.argsort(_order(names, fit))
    if isinstance(truth, exact.Representation):
        point = to_floats(own.centre)
    else:
        centre = point = fit.centre[inverse]
    sides = np.column_stack([np.minimum(box[0, inverse], point), np.maximum(box[1, inverse], point)])
    found = read_truth(truth, variables, centre, sides, parameters)
    found.require_numbers()
    return found
