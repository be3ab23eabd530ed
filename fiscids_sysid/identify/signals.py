"""The forms in which a user passes records: arrays, pandas, lists of experiments, and other packages' data objects."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fiscids_sysid.errors import InputError
from fiscids_sysid.identify import inputs
from fiscids_sysid.identify.narx.rows import Records
from fiscids_sysid.identify.options import Options
from fiscids_sysid.model import DynamicModel, Lags
from fiscids_sysid.model.arrays import Array, is_integer, is_several, numbered, stretches

_LEAST_ROWS = 16


def _of_object(data: Any) -> tuple[Any, Any, float | None] | None:
    """Return the u, y and sample time of a data object, or None if `data` is not one."""
    if all(hasattr(data, name) for name in ("u", "y", "sampling_time")) and not isinstance(data, pd.DataFrame):
        return data.u, data.y, data.sampling_time or None
    if not all(hasattr(data, name) for name in ("t", "u", "y", "ntraces", "output_labels")):
        return None
    steps = np.diff(data.t)
    if not len(steps) or np.ptp(steps) > 1e-6 * steps.mean():
        raise InputError("the time response is not evenly sampled. Simulate it on an even grid of times.")

    def traces(values: Any, labels: Any) -> Any:
        if values is None or not np.size(values):
            return None
        values = np.reshape(values, (len(values), -1, len(data.t)))
        frames = [pd.DataFrame(trace.T, columns=labels) for trace in values.transpose(1, 0, 2)]
        frames = [frame.iloc[:, 0] if len(values) == 1 else frame for frame in frames]
        return frames if len(frames) > 1 else frames[0]

    return traces(data.u, data.input_labels), traces(data.y, data.output_labels), float(steps.mean())


def unpacked(u: Any, y: Any) -> tuple[Any, Any, float | None]:
    """Return u, y and any sample time. With no `y`, `u` must be a data object or a list of them."""
    if y is not None:
        return u, y, None
    several = isinstance(u, list | tuple) or type(u).__name__ == "TimeResponseList"
    found = [_of_object(each) for each in (u if several else [u])]
    parts = [part for part in found if part is not None]
    if not parts or len(parts) < len(found):
        raise InputError("the outputs are missing. Pass u and y; for a record with no input, pass None and y.")
    if any(not np.isclose(part[2] or 0, parts[0][2] or 0, rtol=1e-6, atol=0) for part in parts):
        raise InputError("the experiments have different sample times. Resample them to one.")
    if not several:
        return parts[0]
    us, ys = list[Any](), list[Any]()
    for one_u, one_y, _ in parts:
        us += one_u if isinstance(one_u, list) else [one_u]
        ys += one_y if isinstance(one_y, list) else [one_y]
    return None if us[0] is None else us, ys, parts[0][2]


def _is_several(values: Any) -> bool:
    """Say whether this is a list of experiments. Plain lists are a record's rows, unless far too long to be."""
    plain = isinstance(values, list | tuple) and len(values) > 0 and all(isinstance(part, list) for part in values)
    return is_several(values) or (plain and len(values[0]) > max(len(values), 20))


def _experiments(u: Any, y: Any) -> list[tuple[Any, Any]]:
    if not _is_several(y):
        if _is_several(u):
            raise InputError("u is a list of experiments and y is not. Pass a list for both, or for neither.")
        return [(u, y)]
    us = [u] * len(y) if u is None or is_integer(u) else u
    if not isinstance(us, list | tuple) or len(us) != len(y):
        raise InputError(f"y is a list of {len(y)} experiments, so u must be a list of as many.")
    return list(zip(us, y, strict=True))


def _known(names: tuple[str, ...], stem: str) -> tuple[str, ...] | None:
    """Return the names if a DataFrame's columns should be matched to them."""
    return None if names == numbered(stem, len(names)) else names


@dataclass(frozen=True, eq=False)
class Training:
    """Checked experiments, each as (u, y, weights)."""

    experiments: list[tuple[Array, Array, Array]]
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    sample_time: float | None

    def records(self, options: Options) -> Records:
        parts = [(u[rows], y[rows], w[rows]) for u, y, w in self.experiments for rows in stretches(u, y)]
        parts = [part for part in parts if part[2].any()]
        if not parts:
            raise InputError("too few rows: none has all its values and a weight. Check for an empty column.")
        u, y, weights = (np.concatenate(column) for column in zip(*parts, strict=True))
        if len(y) > _LEAST_ROWS:
            inputs.require_variation(u, self.input_names, "input")
            inputs.require_variation(y, self.output_names, "output")
        ends = np.cumsum([len(part[1]) for part in parts]).tolist()
        means = np.append(y.mean(axis=0), u.mean(axis=0))
        return Records(u, y, weights, tuple(zip([0, *ends], ends, strict=False)), options, means)


def training(u: Any, y: Any, sample_weight: Any, like: DynamicModel | None = None) -> Training:
    """Return the records to fit. Later experiments' columns are matched by name to the first's, or to `like`'s."""
    u, y, sample_time = unpacked(u, y)
    pairs = _experiments(u, y)
    names = [inputs.names_of(signal) for signal in pairs[0]]
    if like is not None:
        names = [_known(like.input_names, "u"), _known(like.output_names, "y")]
    all_weights = [weight for weight, _ in _experiments(sample_weight, y)] if _is_several(y) else [sample_weight]
    experiments = []
    for k, ((one_u, one_y), weight) in enumerate(zip(pairs, all_weights, strict=True)):
        where = f" of experiment {k + 1}" * (len(pairs) > 1)
        outputs = inputs.matrix(one_y, f"y{where}", names[1])
        given = np.empty((len(outputs), 0)) if one_u is None else inputs.matrix(one_u, f"u{where}", names[0])
        if len(given) != len(outputs) or not outputs.shape[1]:
            raise InputError(f"u{where} has the shape {given.shape} and y {outputs.shape}. Give both a row a sample.")
        experiments.append((given, outputs, inputs.weights(weight, len(outputs))))
        counts = [signal.shape[1] for signal in experiments[0][:2]]
        counts = counts if like is None else [len(like.input_names), len(like.output_names)]
        if [given.shape[1], outputs.shape[1]] != counts:
            raise InputError(f"u and y{where} must have {counts[0]} and {counts[1]} column(s), like the first data.")
    input_names, output_names = names[0] or numbered("u", counts[0]), names[1] or numbered("y", counts[1])
    return Training(experiments, input_names, output_names, sample_time or (like.sample_time if like else None))


def require_rows(records: Records, lags: Lags) -> None:
    needed = max(_LEAST_ROWS, 2 * len(lags.pairs) + 4)
    if records.count(lags) < needed:
        raise InputError(
            f"too few rows: {len(lags.pairs)} regressor(s) need at least {needed} rows after the first {lags.max_lag} "
            f"of each unbroken stretch, and there are {records.count(lags)}. Use more rows, or fewer and shorter lags."
        )


def for_each(u: Any, y: Any, predictor: DynamicModel, work: Callable[[Array, Array], Array], simulating: bool) -> Any:
    """Apply `work` to each experiment's arrays, and return the results in the form that the arguments had."""
    if simulating and y is None:
        raise InputError("y_init is missing. Pass the first measured outputs, such as y[:50].")
    if simulating and (found := _of_object(u)) is not None:
        u = len(found[1]) if found[0] is None else found[0]
    u, y, _ = unpacked(u, y)
    results = []
    for one_u, one_y in _experiments(u, y):
        outputs = inputs.matrix(one_y, "y", _known(predictor.output_names, "y"))
        if simulating and np.ndim(one_y) == 1 and len(outputs) == len(predictor.output_names) > 1:
            outputs = outputs.T
        if one_u is None or is_integer(one_u):
            if predictor.input_names or (simulating and (one_u is None or one_u < 1)):
                wanted = (
                    f"the inputs {', '.join(predictor.input_names)}" if predictor.input_names else "the number of rows"
                )
                raise InputError(f"u must be {wanted}, not {one_u!r}.")
            given = np.empty((one_u if simulating else len(outputs), 0))
        else:
            given = inputs.matrix(one_u, "u", _known(predictor.input_names, "u"))
        flat = outputs.shape[1] == 1 and np.ndim(one_y) < 2
        results.append(inputs.like(work(given, outputs), one_u if simulating else one_y, predictor.output_names, flat))
    return results if _is_several(y) else results[0]
