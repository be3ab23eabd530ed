"""Other packages' data objects: nonlinear-benchmarks' records and python-control's time responses."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fiscids_sysid.errors import InputError


class Unpacked(NamedTuple):
    """The signals, and what the object says of them. `warm_up` is how many rows a simulation may start from."""

    u: Any
    y: Any
    sample_time: float | None = None
    warm_up: int | None = None


def _of_object(data: Any) -> Unpacked | None:
    if all(hasattr(data, name) for name in ("u", "y", "sampling_time")) and not isinstance(data, pd.DataFrame):
        step = None if data.sampling_time is True else data.sampling_time or None
        return Unpacked(data.u, data.y, step, getattr(data, "state_initialization_window_length", None))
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

    # A system with dt=True has no sample time. Its response counts the samples, and shows no other sign of that.
    step = None if (steps == 1).all() else float(steps.mean())
    return Unpacked(traces(data.u, data.input_labels), traces(data.y, data.output_labels), step)


def of_objects(data: Any) -> Unpacked | None:
    """Return what a data object or a list of them holds, or None if `data` is neither."""
    if not (isinstance(data, list | tuple) or type(data).__name__ == "TimeResponseList"):
        return _of_object(data)
    if not data or _of_object(data[0]) is None:
        return None
    parts = [part for each in data if (part := _of_object(each)) is not None]
    if len(parts) < len(data):
        raise InputError("the list mixes data objects with other things. Pass data objects alone, or u and y.")
    if any(not np.isclose(part.sample_time or 0, parts[0].sample_time or 0, rtol=1e-6, atol=0) for part in parts):
        raise InputError("the experiments have different sample times. Resample them to one.")
    us, ys = list[Any](), list[Any]()
    for part in parts:
        us += part.u if isinstance(part.u, list) else [part.u]
        ys += part.y if isinstance(part.y, list) else [part.y]
    warm_up = min((part.warm_up for part in parts if part.warm_up), default=None)
    return Unpacked(None if us[0] is None else us, ys, parts[0].sample_time, warm_up)


def unpacked(u: Any, y: Any) -> Unpacked:
    """Return the signals. With no `y`, `u` must be a data object or a list of them."""
    found = Unpacked(u, y) if y is not None else of_objects(u)
    if found is None:
        raise InputError("the outputs are missing. Pass u and y; for a record with no input, pass None and y.")
    return found
