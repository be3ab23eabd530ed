"""Size a model's intervals from its errors on held-out rows."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from fiscids_sysid.identify.records import Records
from fiscids_sysid.identify.selection import constants, folds
from fiscids_sysid.identify.selection.folds import Fold
from fiscids_sysid.model import DynamicModel
from fiscids_sysid.model.arrays import Array
from fiscids_sysid.model.dynamic.bands import ErrorBands

_LEVELS = np.array([0.5, 0.68, 0.8, 0.9, 0.95, 0.99])
_HORIZONS = np.arange(1.0, 21)
_PREDICTED_ROWS = 4000


def _integrates(model: DynamicModel, records: Records, rows: slice, warm_up: int) -> bool:
    """Say whether the model still remembers, at the end of a run, most of an offset in its warm-up."""
    u, y = records.driven[rows], records.y[rows][:warm_up]
    change = np.abs(model.free_run(u, y + 0.02 * records.unit)[0] - model.free_run(u, y)[0])[warm_up:] / records.unit
    return bool(0.01 < change[-1 - len(change) // 10 :].mean(axis=0).max() < 0.04)


def bands(models: Sequence[DynamicModel], records: Records, held_out: Sequence[Fold], reach: int) -> ErrorBands | None:
    """Return the quantiles of each fold's model's errors on its held-out rows, or None if there are none to take."""
    ahead, free, members, drifts = list[Array](), list[Array](), list[list[Array]](), list[bool]()
    with np.errstate(all="ignore"):
        for model, fold in zip(models, held_out, strict=True):
            for rows, warm_up in folds.runs(records, fold.held_out, reach):
                u, y = records.driven[rows], records.y[rows]
                runs = [each.free_run(u, y[:warm_up])[0][warm_up:] for each in model.members or [model]]
                free.append(np.mean(runs, axis=0) - y[warm_up:])
                members.append(runs)
                drifts += [_integrates(model, records, rows, warm_up)] if len(drifts) < 4 else []
            for rows, warm_up in folds.runs(
                records, folds.thinned(fold.held_out, _PREDICTED_ROWS // len(models), 2), reach
            ):
                y = records.y[rows]
                steps = islice(model.horizons(records.driven[rows], y), len(_HORIZONS))
                ahead.append(np.array([predicted[warm_up - len(y) :] - y[warm_up:] for predicted, _ in steps]))
        if not ahead or not free:
            return None
        # An unstable plant's free run has no bound, and its intervals say so by their width.
        changes = np.vstack([np.diff(errors, axis=0, prepend=errors[:1]) for errors in free])
        slow = np.nan_to_num(1 - np.mean(changes**2, axis=0) / (2 * np.mean(np.vstack(free) ** 2, axis=0))).clip(0, 1)
        ahead, free = (
            [np.nan_to_num(np.abs(e), nan=np.inf).clip(0, 1e6 * records.unit) for e in each] for each in (ahead, free)
        )
        widths = np.array([np.quantile(errors, _LEVELS, axis=0) for errors in (*np.hstack(ahead), np.vstack(free))])
        size = np.sqrt(np.mean(np.vstack(free) ** 2, axis=0)) + 1e-12 * records.unit
        drift_rows = float(max(map(len, free))) if np.mean(drifts) > 0.5 else None
        found = ErrorBands(
            _HORIZONS, _LEVELS, widths, drift_rows, constants.AGREEMENT * size if models[0].members else None
        )
        scaled = [errors / found.widening(len(errors), runs) for errors, runs in zip(free, members, strict=True)]
        widths[-1] = (1 + constants.UNSEEN * slow) * np.nanquantile(np.vstack(scaled), _LEVELS, axis=0)
    return replace(found, widths=widths) if np.isfinite(widths).all() else None
