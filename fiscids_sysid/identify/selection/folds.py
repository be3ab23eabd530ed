"""Blocks of held-out rows, and a model's errors on them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fiscids_sysid.identify.records import FREE_RUN, Records, Span, Spans
from fiscids_sysid.identify.selection import constants
from fiscids_sysid.model import DynamicModel
from fiscids_sysid.model.arrays import Array


class Fold(NamedTuple):
    training: Spans
    held_out: Spans


def thinned(spans: Spans, rows: int, pieces: int = constants.PIECES) -> Spans:
    """Return about `rows` rows of the spans, in pieces spread evenly over all of them."""
    total = sum(end - first for first, end in spans)
    if total <= 1.3 * rows:
        return spans
    kept: list[Span] = []
    for start in np.linspace(0, total - rows // pieces, pieces).astype(int).tolist():
        for first, end in spans:
            a, b = max(first, first + start), min(end, first + start + rows // pieces)
            kept += [(a, b)] * (a < b)
            start -= end - first
    return tuple(kept)


def folds(records: Records) -> list[Fold]:
    """Return the folds, each of which holds out a quarter of the rows. A longer record needs fewer."""
    rows, found = len(records.y), []
    for k in next(quarters for most, quarters in constants.FOLDS if records.y.size <= most):
        end = (k + 1) * rows // 4
        first = max(k * rows // 4, end - constants.MOST_HELD_OUT)
        found.append(Fold(records.within(((0, first), (end, rows))), records.within(((first, end),))))
    found = [fold for fold in found if all(any(records.weights[a:b].any() for a, b in side) for side in fold)]
    # If no block can be spared, as in a single step test, the training rows must judge themselves.
    return found if found and not records.one_event else [Fold(records.stretches, records.stretches)]


def runs(records: Records, spans: Spans, reach: int) -> Iterator[tuple[slice, int]]:
    """Yield each span's rows with the warm-up before it, and the warm-up's length. No model needs more than `reach`."""
    firsts = [first for first, _ in records.stretches]
    for first, end in spans:
        begin = max(firsts[np.searchsorted(firsts, first, "right") - 1], first - max(reach, constants.WARM_UP))
        warm_up = max(first - begin, reach, min(constants.WARM_UP, (end - begin) // 4))
        if end - begin > warm_up:
            yield slice(begin, end), warm_up


def errors(
    model: DynamicModel, records: Records, spans: Spans, reach: int, horizon: float
) -> Iterator[tuple[Array, Array]]:
    """Yield each span's errors over the outputs' spread, and its rows' weights."""
    for rows, warm_up in runs(records, spans, reach):
        u, y = records.driven[rows], records.y[rows]
        predicted = model.free_run(u, y[:warm_up]) if horizon == FREE_RUN else model.ahead(u, y, int(horizon))
        yield (predicted[0][warm_up - len(y) :] - y[warm_up:]) / records.unit, records.weights[rows][warm_up:]


def freshness(errors: Sequence[Array], axis: int | None) -> Array:
    """Return 1 − ρ, if each error of these runs keeps the share ρ of the last. An error lasts about 1/(1 − ρ) rows."""
    changes = sum(np.sum(np.diff(own, axis=0) ** 2, axis) for own in errors)
    return np.nan_to_num((changes + 1e-300) / (2 * np.sum(np.vstack(errors) ** 2, axis) + 1e-300)).clip(1e-12, 1)


def error(model: DynamicModel, records: Records, spans: Spans, reach: int, horizon: float) -> float:
    """Return the RMS error on the spans over the outputs' spread: infinite for a runaway, NaN if there are no rows."""
    with np.errstate(all="ignore"):
        found = list(errors(model, records, spans, reach, horizon))
        if not any(weights.any() for _, weights in found):
            return np.nan
        sizes, weights = (np.abs(np.concatenate(part)) for part in zip(*found, strict=True))
        if records.options.robust:
            sizes = np.minimum(sizes, constants.OUTLIER * np.median(sizes, axis=0))
        mean = np.average(np.square(sizes).mean(axis=1), weights=weights)
        return float(np.nan_to_num(np.sqrt(mean), nan=np.inf, posinf=np.inf))


def overall(by_fold: Array) -> Array:
    """Return the typical error along the first axis, over the folds that had rows to score.

    Large errors are averaged geometrically, or the one fold that has to extrapolate would decide alone.
    """
    count, logs = np.sum(~np.isnan(by_fold), axis=0), np.nansum(np.log1p(by_fold / constants.SMALL_ERROR), axis=0)
    return np.where(count > 0, constants.SMALL_ERROR * np.expm1(logs / np.maximum(count, 1)), np.inf)
