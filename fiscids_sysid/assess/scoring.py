"""Score a fitted model on measured rows."""

import logging
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fiscids_sysid.assess.evaluation import FREE_RUN, ONE_STEP, STATIC, Evaluation
from fiscids_sysid.assess.scores import correlation_tests, score
from fiscids_sysid.errors import EscapeError, GuardWarning, InputError
from fiscids_sysid.model import DynamicModel, QModel
from fiscids_sysid.model.arrays import Array, by_name, checked_signal, is_integer, is_several, numbered, stretches

__all__ = ["Evaluation", "evaluate", "evaluate_static"]

logger = logging.getLogger(__name__)

WARM_UP = 50
_TEST_LAGS = 25


def usual_warm_up(parts: Sequence[slice], least: int) -> int:
    """Return 50 rows, or a fifth of the typical stretch where that is less, and at least the model's least."""
    lengths = [part.stop - part.start for part in parts if part.stop - part.start > least] or [0]
    return max(1, least, min(WARM_UP, int(np.median(lengths)) // 5))


def checked_warm_up(warm_up: int | None, parts: Sequence[slice], least: int) -> int:
    """Return the warm-up to use, which must cover the lags and leave a row to predict."""
    rows = usual_warm_up(parts, least) if warm_up is None else warm_up
    if not is_integer(rows) or rows < max(1, least):
        raise InputError(
            f"the warm-up must be a whole number of at least {max(1, least)}, to cover the model's lags, and is "
            f"{rows!r}."
        )
    if (longest := max((part.stop - part.start for part in parts), default=0)) <= rows:
        raise InputError(
            f"a warm-up of {rows:,} leaves nothing to predict: the longest stretch without a gap has {longest:,}. "
            "Give more rows, or a shorter warm-up."
        )
    return int(rows)


def evaluate(estimator: Any, u: Any, y: Any, warm_up: int | None = None, level: float = 0.95) -> Evaluation:
    """Return a dynamic model's one-step and free-run scores on a record, beside its linear baseline's.

    `u` and `y` are as in `fit`. Each unbroken stretch is simulated from its first `warm_up` rows (by default 50, or a
    fifth of a short stretch), and both tasks are scored on the rows after those. `level` is that of the prediction
    intervals and of the residual tests.
    """
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, and is {level!r}.")
    predictor: DynamicModel = getattr(estimator, "predictor_", estimator)
    u, y = _joined(predictor, u, y)
    warm_up = checked_warm_up(warm_up, stretches(u, y), predictor.least_warm_up)
    parts = [part for part in stretches(u, y) if part.stop - part.start > warm_up]
    tails = [slice(part.start + warm_up, part.stop) for part in parts]
    scored = np.zeros(len(y), bool)
    for tail in tails:
        scored[tail] = True

    def run(some: DynamicModel, task: str, whose: str) -> Array:
        def one(part: slice) -> Array:
            return some.predict(u[part], y[part]) if task == ONE_STEP else some.simulate(u[part], y[part][:warm_up])

        return np.where(scored[:, None], _by_stretch(one, parts, y.shape, f"{whose} {task} prediction"), np.nan)

    linear = predictor.linear()
    scores, tests = {}, []
    for task, horizon in [(ONE_STEP, 1), (FREE_RUN, np.inf)]:
        predicted = run(predictor, task, "the model's")
        known = None if horizon == 1 else warm_up
        widths: list[Any] = [predictor.half_widths(u[part], y[part][:known], horizon, level) for part in parts]
        width = np.full(y.shape, np.nan)
        width[np.r_[tuple(parts)]] = np.nan if widths[0] is None else np.vstack(widths)
        baseline = None if linear is None else score(y, run(linear, task, "the linear model's"), scored)
        interval = None if widths[0] is None else (predicted - width, predicted + width)
        scores[task] = score(y, predicted, scored, interval, baseline)
        residuals = dict(zip(predictor.output_names, (y - predicted).T, strict=True))
        inputs = dict(zip(predictor.input_names, u.T, strict=True))
        tests += correlation_tests(task, residuals, inputs, tails, max(_TEST_LAGS, 2 * predictor.least_warm_up), level)
    names = predictor.input_names, predictor.output_names
    return Evaluation(u, y, scored, scores, *names, tuple(tests), warm_up, level, predictor.sample_time)


def evaluate_static(estimator: Any, X: Any, y: Any, baseline: Callable[[Array], Array] | None = None) -> Evaluation:
    """Return the scores of a `QRegressor` or a `QModel`, beside those of the function `baseline` if there is one.

    Rows with a missing value are not scored.
    """
    model: QModel = getattr(estimator, "model_", estimator)
    x = checked_signal(by_name(X, model.regressor_names, "X"), "X", model.n_regressors).copy()
    y = checked_signal(by_name(y, model.output_names, "y"), "y", model.n_outputs).copy()
    if len(x) != len(y):
        raise InputError(f"X has {len(x)} rows and y has {len(y)}. Give both for the same rows.")
    scored = np.isfinite(x).all(axis=1) & np.isfinite(y).all(axis=1)
    if not scored.any():
        raise InputError("no row is whole, so there is nothing to score. Give rows without a missing value.")

    def run(function: Callable[[Array], Array]) -> Array:
        predicted = np.full(y.shape, np.nan)
        predicted[scored] = np.reshape(function(x[scored]), (-1, y.shape[1]))
        return predicted

    scores = score(y, run(model), scored, baseline=None if baseline is None else score(y, run(baseline), scored))
    names = model.regressor_names or numbered("x", x.shape[1]), model.output_names or numbered("y", y.shape[1])
    return Evaluation(x, y, scored, {STATIC: scores}, *names)


def _joined(predictor: DynamicModel, u: Any, y: Any) -> tuple[Array, Array]:
    """Return the experiments as one record, with a gap between each and the next."""
    several = is_several(y)
    outputs = list(y) if several else [y]
    inputs = [u] * len(outputs) if u is None or not several else list(u)
    if len(inputs) != len(outputs):
        raise InputError(f"u holds {len(inputs)} experiments and y holds {len(outputs)}. Give both for each.")
    blocks = []
    for one_u, one_y in zip(inputs, outputs, strict=True):
        one_y = checked_signal(by_name(one_y, predictor.output_names, "y"), "y", len(predictor.output_names))
        one_u = checked_signal(by_name(one_u, predictor.input_names, "u"), "u", len(predictor.input_names), len(one_y))
        if len(one_u) != len(one_y):
            raise InputError(f"u has {len(one_u)} rows and y has {len(one_y)}. Give both for the same rows.")
        blocks += [np.hstack([one_u, one_y]), np.full((1, one_u.shape[1] + one_y.shape[1]), np.nan)]
    u, y = np.hsplit(np.vstack(blocks[:-1]), [len(predictor.input_names)])
    return u, y


def _by_stretch(predict: Callable[[slice], Array], parts: list[slice], shape: tuple[int, ...], what: str) -> Array:
    """Run `predict` on each stretch. An escape leaves its stretch infinite; that and the guard are told of once."""
    predicted, escapes = np.full(shape, np.nan), []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", GuardWarning)
        for part in parts:
            try:
                predicted[part] = predict(part)
            except EscapeError as error:
                predicted[part] = np.inf
                escapes.append(part.start + (error.row or 0))
    if escapes:
        logger.warning("%s escaped at row %d of the evaluated record, so its RMSE is infinite.", what, escapes[0])
    for warning in {warning.category: warning for warning in reversed(caught)}.values():
        start = "its stretch" if len(parts) > 1 else "the warm-up"
        warnings.warn(
            f"in {what} (rows count from the start of {start}), {warning.message}", warning.category, stacklevel=4
        )
    return predicted
