"""Blocks of held-out rows, and a predictor's errors on them."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from fiscids_sysid.identify.narx.rows import FREE_RUN, Records, Span
from fiscids_sysid.model import Predictor
from fiscids_sysid.model.arrays import Array
from fiscids_sysid.model.dynamic.bands import ErrorBands

_WARM_UP = 30
_PIECES = 8
_TRAP_RUNS = 60
_LEVELS = np.array([0.5, 0.68, 0.8, 0.9, 0.95, 0.99])
_LONGEST_HORIZON = 20
# How a validation run starts: from its last warm-up rows as they are, or from an estimate that leans on the model.
RATIOS = (None, 0.01)


class Fold(NamedTuple):
    training: tuple[Span, ...]
    held_out: tuple[Span, ...]

    def thinned(self, rows: int) -> "Fold":
        """Return the fold with about `rows` training rows, in pieces spread evenly over all of them."""
        total = sum(end - first for first, end in self.training)
        if total <= 1.3 * rows:
            return self
        kept: list[Span] = []
        for start in np.linspace(0, total - rows // _PIECES, _PIECES).astype(int).tolist():
            passed = 0
            for first, end in self.training:
                a, b = max(first, first + start - passed), min(end, first + start - passed + rows // _PIECES)
                kept += [(a, b)] * (a < b)
                passed += end - first
        return self._replace(training=tuple(kept))


def is_long(records: Records) -> bool:
    return len(records.y) > 9000


def _within_stretches(records: Records, first: int, end: int) -> list[Span]:
    return [(max(a, first), min(b, end)) for a, b in records.stretches if max(a, first) < min(b, end)]


def outermost(records: Records) -> Fold:
    """Return the fold that holds out the fifth of the blocks in which the outputs swing furthest."""
    edges = np.linspace(0, len(records.y), min(200, len(records.y) // 250) + 1).astype(int)
    swings = np.abs((records.y - records.means[: len(records.unit)]) / records.unit).max(axis=1)
    peaks = np.maximum.reduceat(swings, edges[:-1])
    wild = np.isin(np.arange(len(peaks)), np.argsort(peaks)[-(len(peaks) // 5) :])

    def runs(chosen: Array) -> list[list[int]]:
        return list(edges[np.flatnonzero(np.diff(chosen, prepend=False, append=False))].reshape(-1, 2).tolist())

    held_out = [span for first, end in runs(wild) for span in _within_stretches(records, first, end)]
    return Fold(tuple((first, end) for first, end in runs(~wild)), tuple(held_out))


def folds(records: Records, most_held_out: int) -> list[Fold]:
    """Return four folds of a short record, two of a longer one, and one of a long one."""
    rows = len(records.y)
    parts = (3,) if is_long(records) else (1, 3) if records.y.size > 3000 else range(4)
    found = []
    for k in parts:
        end = (k + 1) * rows // 4
        first = max(k * rows // 4, end - most_held_out)
        held_out = _within_stretches(records, first, end)
        found.append(Fold(tuple(span for span in [(0, first), (end, rows)] if span[0] < span[1]), tuple(held_out)))
    # Where the weights leave a block nothing to fit on, the training rows must judge themselves.
    weighted = [fold for fold in found if all(any(records.weights[a:b].any() for a, b in side) for side in fold)]
    return weighted or [Fold(((0, rows),), records.stretches)]


def _runs(records: Records, spans: Sequence[Span], reach: int) -> list[tuple[slice, int]]:
    """Return each span's rows with the warm-up before it, and the warm-up's length. `reach` is the longest lag."""
    firsts, runs = [first for first, _ in records.stretches], []
    for first, end in spans:
        begin = max(firsts[np.searchsorted(firsts, first, "right") - 1], first - reach - _WARM_UP)
        warm_up = max(first - begin, reach + min(_WARM_UP, (end - begin) // 8))
        runs += [(slice(begin, end), warm_up)] * (end - begin > warm_up)
    return runs


def errors(
    predictor: Predictor, records: Records, spans: Sequence[Span], reach: int, horizon: float
) -> tuple[Array, Array]:
    """Return the errors on the spans' rows in the outputs' units, and those rows' weights."""
    found, weights = [np.empty((0, records.y.shape[1]))], [np.empty(0)]
    with np.errstate(all="ignore"):
        for rows, warm_up in _runs(records, spans, reach):
            u, y = records.u[rows], records.y[rows]
            if horizon == FREE_RUN:
                predicted = predictor.free_run(u, y[:warm_up])[0]
            else:
                predicted = predictor.ahead(u, y, int(horizon))[0]
            found.append(predicted[warm_up - len(y) :] - y[warm_up:])
            weights.append(records.weights[rows][warm_up:])
    return np.vstack(found), np.concatenate(weights)


def size(found: tuple[Array, Array], records: Records) -> float:
    """Return the errors' RMS over the outputs' spread: infinite for a runaway, and NaN where there are no rows."""
    values, weights = found
    if not weights.any():
        return np.nan
    with np.errstate(all="ignore"):
        scaled = np.abs(values / records.unit)
        if records.options.robust:
            scaled = np.minimum(scaled, 5 * np.median(scaled, axis=0))
        return float(np.nan_to_num(np.sqrt(weights @ np.square(scaled).mean(axis=1) / weights.sum()), nan=np.inf))


def scores(predictor: Predictor, records: Records, fold: Fold, reach: int, horizon: float) -> tuple[float, ...]:
    """Return the held-out error for each way of starting."""
    starts = [replace(predictor, disturbance_ratio=ratio) for ratio in RATIOS[: 2 if horizon == FREE_RUN else 1]]
    return tuple(size(errors(each, records, fold.held_out, reach, horizon), records) for each in starts)


def overall(by_fold: Sequence[Sequence[float]]) -> float:
    """Return the mean over the folds, for the better way of starting."""
    table = np.array(by_fold)
    table = table[~np.isnan(table).any(axis=1)]
    return float(table.mean(axis=0).min()) if len(table) else np.inf


def is_trap(predictor: Predictor, records: Records) -> bool:
    """Say whether some run under a training input, started from another moment's outputs, settles outside the data.

    A fit to a few transients can hold a second attractor that none of them visits, and so no validation sees.
    """
    first, end = max(records.stretches, key=lambda span: span[1] - span[0])
    reach, length = predictor.lags.max_lag, min(600, (end - first) // 2)
    if length < 4 * reach + 20:
        return False
    rng, low, high = np.random.default_rng(0), records.y.min(axis=0), records.y.max(axis=0)
    for _ in range(_TRAP_RUNS):
        at, start = rng.integers(first, end - length), rng.integers(first, end - reach)
        late = predictor.free_run(records.u[at : at + length], records.y[start : start + reach])[0][length // 2 :]
        if np.mean(~((low <= late) & (late <= high)).all(axis=1)) > 0.8:
            return True
    return False


def disturbance_ratio(predictor: Predictor, records: Records) -> float | None:
    """Return the way of starting with the least error over short runs from many places in the training rows."""
    reach = predictor.lags.max_lag
    length = int(np.clip(len(records.y) / 10, 20, 400))
    places = np.linspace(0, len(records.y) - 1, 10, endpoint=False).astype(int) + reach + _WARM_UP
    spans = [
        (at, min(at + length, end)) for first, end in records.stretches for at in places.tolist() if first <= at < end
    ]

    def error(ratio: float | None) -> float:
        return size(errors(replace(predictor, disturbance_ratio=ratio), records, spans, reach, FREE_RUN), records)

    ratios = [None, 1.0, 0.1, 0.01, 1e-3]
    return ratios[int(np.argmin(np.nan_to_num([error(ratio) for ratio in ratios], nan=np.inf)))]


def bands(predictors: Sequence[Predictor], records: Records, held_out: Sequence[Fold]) -> ErrorBands | None:
    """Return the quantiles of each fold's predictor's errors on its held-out rows."""
    ahead, free = [], []
    for predictor, fold in zip(predictors, held_out, strict=True):
        reach = predictor.lags.max_lag
        runs = [
            errors(replace(predictor, disturbance_ratio=q), records, fold.held_out, reach, FREE_RUN) for q in RATIOS
        ]
        free.append(min(runs, key=lambda run: size(run, records))[0])
        for rows, warm_up in _runs(records, Fold(fold.held_out, ()).thinned(3000 // len(held_out)).training, reach):
            y = records.y[rows]
            steps = islice(predictor.horizons(records.u[rows], y), _LONGEST_HORIZON)
            ahead.append(np.array([predicted[warm_up - len(y) :] - y[warm_up:] for predicted, _ in steps]))
    if not ahead:
        return None
    with np.errstate(all="ignore"):
        widths = [np.quantile(np.abs(found), _LEVELS, axis=0) for found in (*np.hstack(ahead), np.vstack(free))]
    return (
        ErrorBands(np.arange(1.0, _LONGEST_HORIZON + 1), _LEVELS, np.array(widths))
        if np.isfinite(widths).all()
        else None
    )
