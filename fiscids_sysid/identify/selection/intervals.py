"""Size a model's intervals from its errors on held-out rows."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from fiscids_sysid.identify.records import Records, Spans
from fiscids_sysid.identify.selection import constants, folds
from fiscids_sysid.identify.selection.folds import Fold
from fiscids_sysid.model import DynamicModel
from fiscids_sysid.model.arrays import Array
from fiscids_sysid.model.dynamic.bands import ErrorBands
from fiscids_sysid.model.dynamic.mean import pooled

_LEVELS = np.array([0.5, 0.68, 0.8, 0.9, 0.95, 0.99])
_HORIZONS = np.arange(1.0, 21)
_PREDICTED_ROWS = 4000


class _Run(NamedTuple):
    errors: Array
    members: list[Array]


def _integrates(model: DynamicModel, records: Records, rows: slice, warm_up: int) -> bool:
    """Say whether the model still remembers, at the end of a run, most of an offset in its warm-up."""
    u, y = records.driven[rows], records.y[rows][:warm_up]
    change = np.abs(model.free_run(u, y + 0.02 * records.unit)[0] - model.free_run(u, y)[0])[warm_up:] / records.unit
    return bool(0.01 < change[-1 - len(change) // 10 :].mean(axis=0).max() < 0.04)


def _sizes(errors: Array, records: Records) -> Array:
    """An unstable plant's free run has no bound, and its intervals say so by their width."""
    return np.nan_to_num(np.abs(errors), nan=np.inf).clip(0, 1e6 * records.unit)


def _ahead(model: DynamicModel, records: Records, spans: Spans, reach: int) -> Iterator[Array]:
    """Yield each span's errors as (horizons, rows, outputs)."""
    for rows, warm_up in folds.runs(records, spans, reach):
        y = records.y[rows]
        steps = islice(model.horizons(records.driven[rows], y), len(_HORIZONS))
        yield np.array([predicted[warm_up - len(y) :] - y[warm_up:] for predicted, _ in steps])


def bands(models: Sequence[DynamicModel], records: Records, held_out: Sequence[Fold], reach: int) -> ErrorBands | None:
    """Return the quantiles of each fold's model's errors on its held-out rows, or None if there are none to take."""
    ahead, runs, drifts = list[Array](), list[_Run](), list[bool]()
    with np.errstate(all="ignore"):
        for model, fold in zip(models, held_out, strict=True):
            ahead += _ahead(model, records, folds.thinned(fold.held_out, _PREDICTED_ROWS // len(models), 2), reach)
            for rows, warm_up in folds.runs(records, fold.held_out, reach):
                u, y = records.driven[rows], records.y[rows]
                members = [each.free_run(u, y[:warm_up])[0][warm_up:] for each in model.members or [model]]
                runs.append(_Run(pooled(members, getattr(model, "leeway", None)) - y[warm_up:], members))
                drifts += [_integrates(model, records, rows, warm_up)] if len(drifts) < 4 else []
        if not ahead or not runs:
            return None
        free = np.vstack([run.errors for run in runs])
        widths = np.array([np.quantile(_sizes(each, records), _LEVELS, axis=0) for each in (*np.hstack(ahead), free)])
        size = np.sqrt(np.mean(_sizes(free, records) ** 2, axis=0)) + 1e-12 * records.unit
        drift_rows = float(max(len(run.errors) for run in runs)) if np.mean(drifts) > 0.5 else None
        agreement = constants.AGREEMENT * size if models[0].members else None
        found = ErrorBands(_HORIZONS, _LEVELS, widths, drift_rows, agreement)
        levelled = np.vstack([errors / found.widening(len(errors), members) for errors, members in runs])
        # n errors count as about n·fresh/2 independent ones.
        fresh = folds.freshness([run.errors for run in runs], 0)
        doubt = constants.UNSEEN * (1 - fresh) / np.sqrt(1 + len(free) * fresh / 2)
        widths[-1] = (1 + doubt) * np.quantile(_sizes(levelled, records), _LEVELS, axis=0)
    return replace(found, widths=widths)
