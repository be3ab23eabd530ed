"""A `QModel` over lagged signals: prediction at any horizon, and free-run simulation."""

import logging
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fiscids_sysid.errors import EscapeError, InputError
from fiscids_sysid.model import document
from fiscids_sysid.model.arrays import Array, checked_names, floats, is_integer, numbered, require_finite, set_fields
from fiscids_sysid.model.dynamic import warm_up
from fiscids_sysid.model.dynamic.bands import ErrorBands
from fiscids_sysid.model.dynamic.lags import Lags
from fiscids_sysid.model.flow.qmodel import QModel, warn_of_guard

logger = logging.getLogger(__name__)


def stretches(u: Array, y: Array) -> list[slice]:
    """Return the unbroken runs of rows in which nothing is missing."""
    whole = ~(np.isnan(u).any(axis=1) | np.isnan(y).any(axis=1))
    edges = np.flatnonzero(np.diff(whole, prepend=False, append=False))
    return [slice(int(first), int(end)) for first, end in edges.reshape(-1, 2)]


def checked_positive(value: Any, name: str) -> float | None:
    if value is None:
        return None
    if not (isinstance(value, float | np.floating) or is_integer(value)) or not 0 < value < 1e300:
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


@dataclass(frozen=True, eq=False)
class Predictor:
    """y[t] = model(lagged y and u). Signals have a row a sample and a column a channel.

    `disturbance_ratio` weighs the model against the measurements when a simulation's start is estimated from its
    warm-up; with None the last rows are taken as they are. `baseline` is a linear model of the same regressors.
    """

    model: QModel
    lags: Lags
    input_names: tuple[str, ...] = None  # type: ignore[assignment]
    output_names: tuple[str, ...] = None  # type: ignore[assignment]
    sample_time: float | None = None
    disturbance_ratio: float | None = None
    bands: ErrorBands | None = None
    baseline: QModel | None = None

    def __post_init__(self) -> None:
        n, m, inputs = len(self.lags.pairs), len(self.lags.y), len(self.lags.u)
        for model in filter(None, [self.model, self.baseline]):
            if (model.n_regressors, model.n_outputs) != (n, m):
                raise InputError(f"the lags give {n} regressors and {m} outputs, which do not suit {model!r}.")
        if self.bands is not None and self.bands.widths.shape[2] != m:
            raise InputError(f"the bands must be sized for {m} outputs.")
        set_fields(
            self,
            input_names=checked_names(self.input_names, inputs, "input_names") or numbered("u", inputs),
            output_names=checked_names(self.output_names, m, "output_names") or numbered("y", m),
            sample_time=checked_positive(self.sample_time, "sample_time"),
            disturbance_ratio=checked_positive(self.disturbance_ratio, "disturbance_ratio"),
        )

    def predict(self, u: Any, y: Any, horizon: int = 1) -> Array:
        """Return each row's prediction from the outputs measured up to `horizon` rows before it.

        The first `lags.max_lag` rows of a record, and of what follows a gap, are `y` itself. So are the gaps.
        """
        if not is_integer(horizon) or horizon < 1:
            raise InputError(f"horizon must be a whole number of at least 1, not {horizon!r}.")
        y = _signal(y, "y", len(self.lags.y))
        u = _signal(u, "u", len(self.lags.u), len(y))
        if len(u) != len(y):
            raise InputError(f"u has {len(u)} rows and y has {len(y)}. Give both for the same rows.")
        predicted, acted, first = y.copy(), np.zeros(len(y), bool), self.lags.max_lag
        parts = [part for part in stretches(u, y) if part.stop - part.start > first]
        if not parts:
            raise InputError(f"the model looks {first} rows back, so it needs at least {first + 1} rows without a gap.")
        for part in parts:
            rows = slice(part.start + first, part.stop)
            predicted[rows], acted[rows] = self.ahead(u[part], y[part], horizon)
            self._report_escape(predicted[rows], rows.start, "prediction")
        warn_of_guard(acted)
        return predicted

    def simulate(self, u: Any, y_init: Any) -> Array:
        """Return the free run under `u`. Its first rows are `y_init`, from all of which its start is estimated."""
        y_init = _signal(y_init, "y_init", len(self.lags.y))
        u = _signal(u, "u", len(self.lags.u))
        if not 1 <= len(y_init) <= len(u):
            raise InputError(f"y_init must have 1 to {len(u)} rows (as many as u), and has {len(y_init)}.")
        require_finite(u, "u", "A simulation cannot cross a gap: simulate each stretch, or fill the gap.")
        require_finite(y_init, "y_init", "Start the simulation after the gap.")
        if len(y_init) < self.lags.max_lag:
            logger.warning(
                "The model looks %d rows back and the warm-up has %d, so the plant is taken to be at rest before it.",
                *(self.lags.max_lag, len(y_init)),
            )
        y, acted = self.free_run(u, y_init)
        self._report_escape(y, 0, "simulation")
        warn_of_guard(acted)
        return y

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the predictor as JSON, atomically. `fiscids_sysid.load` reads it."""
        baseline = None if self.baseline is None else self.baseline.section()
        own = document.entries(self, "model") | {"baseline": baseline}
        document.write(path, {"predictor": own, "model": self.model.section()})

    def ahead(self, u: Array, y: Array, horizon: int) -> tuple[Array, NDArray[np.bool_]]:
        last = min(horizon, len(y)) if self.lags.n_feedback else 1
        return next(islice(self.horizons(u, y), last - 1, None))

    def horizons(self, u: Array, y: Array) -> Iterator[tuple[Array, NDArray[np.bool_]]]:
        """Yield one unbroken record's predictions at the horizons 1, 2, …, and where the guard has acted.

        The k-step prediction of a row uses the (k − l)-step one of its lag l.
        """
        lags, first = self.lags, self.lags.max_lag
        x = lags.regressors(u, y)
        earlier: list[Array] = []
        acted = np.zeros(len(x), bool)
        while True:
            for k, (channel, lag) in enumerate(lags.pairs[: lags.n_feedback]):
                if lag <= len(earlier):
                    x[:, k] = earlier[-lag][first - lag : len(y) - lag, channel]
            predicted, flagged = self.model.quietly(x)
            earlier = [*earlier[-first:], np.vstack([y[:first], predicted])]
            acted = acted | flagged
            yield predicted, acted

    def free_run(self, u: Array, y_init: Array) -> tuple[Array, NDArray[np.bool_]]:
        """Return the simulation and where the guard acted, with no check of the arguments and no warning."""
        lags, m, known = self.lags, len(self.lags.y), len(y_init)
        pad = max(0, lags.max_lag - known)
        signals = np.zeros((pad + len(u), m + u.shape[1]))
        signals[pad:, m:], signals[pad : pad + known, :m] = u, y_init
        signals[:pad] = signals[pad]
        if self.disturbance_ratio is not None:
            window = signals[max(0, known - warm_up.window(lags)) : known]
            window[:, :m] = warm_up.smoothed(self.model, lags, window[:, m:], window[:, :m], self.disturbance_ratio)
        acted = self.model.runtime.simulate(signals, lags.back, pad + known)
        if self.model.guard is None:
            self._follow_true_flow(signals, pad + known)
        y = signals[pad:, :m].copy()
        y[:known] = y_init
        return y, acted[pad:]

    def _follow_true_flow(self, signals: Array, first: int) -> None:
        """Redo a fixed-step simulation with finer steps until it follows the true flow, or that flow escapes."""
        model, lags, m = self.model, self.lags, len(self.lags.y)
        past = signals[first - lags.max_lag :]
        while True:
            with np.errstate(all="ignore"):
                truth = model.quietly(lags.regressors(past[:, m:], past[:, :m]))[0]
                size = np.fmax.accumulate(np.abs(truth - model.offset)) + np.abs(model.offset)
                wrong = np.flatnonzero(~(np.abs(truth - signals[first:, :m]) <= 1e-10 * size).all(axis=1))
            if not wrong.size:
                return
            if not np.isfinite(truth[wrong[0]]).all() or model.integrator.steps > 1024:
                signals[first + wrong[0] :, :m] = np.nan
                return
            model = replace(model, integrator=replace(model.integrator, order=16, steps=4 * model.integrator.steps))
            model.runtime.simulate(signals, lags.back, first + wrong[0])

    def _report_escape(self, y: Array, first: int, what: str) -> None:
        escaped = np.flatnonzero(~np.isfinite(y).all(axis=1))
        if not escaped.size:
            return
        row, left = first + int(escaped[0]), ""
        if self.model.fitted_range is not None and self.lags.n_feedback:
            channel = [channel for channel, _ in self.lags.pairs[: self.lags.n_feedback]]
            low, high = self.model.fitted_range[:, : len(channel)]
            seen = y[: escaped[0], channel]
            for at, k in np.argwhere((seen < low) | (seen > high))[:1]:
                left = (
                    f"left the fitted range at row {first + at} ({self.output_names[channel[k]]} = {seen[at, k]:.3g}; "
                    f"fitted on {low[k]:.3g} to {high[k]:.3g}) and "
                )
        raise EscapeError(f"the {what} {left}escaped at row {row}. Fit with a guard, or add data in that range.", row)


def _signal(values: Any, name: str, channels: int, rows: int | None = None) -> Array:
    if values is None and channels == 0 and rows is not None:
        return np.empty((rows, 0))
    if values is None:
        raise InputError(f"{name} is missing. Pass an array with {channels} column(s).")
    signal = floats(values, name)
    signal = signal.reshape(-1, 1) if signal.ndim < 2 else signal
    if signal.ndim != 2 or signal.shape[1] != channels:
        raise InputError(f"{name} must have a row a sample and {channels} column(s), and has the shape {signal.shape}.")
    if np.isinf(signal).any():
        require_finite(np.nan_to_num(signal, posinf=np.inf, neginf=-np.inf), name, "Write NaN for a missing value.")
    return signal
