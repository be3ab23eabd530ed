"""An extended Kalman filter for the state and for a constant disturbance on each output's equation.

The disturbance stops changing only when the predictions meet the measurements. So at any steady state the disturbed
model agrees with the plant, whatever the mismatch, and that is what removes the offset.
"""

from dataclasses import dataclass

import numpy as np

from fiscids_sysid.control.calls import Call
from fiscids_sysid.control.stage import Stage
from fiscids_sysid.errors import InputError
from fiscids_sysid.model.arrays import Array, floats


@dataclass(frozen=True)
class Observer:
    """How much of a measurement's surprise is believed.

    At `gain` 1 the measurements are taken as they are. Lower values lean on the model, and suit noisy sensors. About
    `offset_gain` of each surprise goes to the disturbance; 0 turns offset-free tracking off. The filter's variances are
    1 − gain for the sensor, gain² for the model's error and offset_gain² for the disturbance's change, which give a
    random walk just these gains.
    """

    gain: float = 0.5
    offset_gain: float = 0.05

    def __post_init__(self) -> None:
        gain, offset_gain = floats(self.gain, "gain"), floats(self.offset_gain, "offset_gain")
        if gain.ndim or offset_gain.ndim or not (0 < gain <= 1 and 0 <= offset_gain <= 1):
            raise InputError(f"an observer needs 0 < gain ≤ 1 and 0 ≤ offset_gain ≤ 1, and this is {self}.")


class Filter:
    """The estimate of one run, in scaled units."""

    def __init__(self, stage: Stage, observer: Observer) -> None:
        self._linearised, self._sensed = Call(stage.linearised), Call(stage.sensed)
        self._observer, self._directions = observer, stage.disturbed
        n, m = stage.disturbed.shape
        self._transition = np.block([[np.zeros((n, n)), stage.disturbed], [np.zeros((m, n)), np.eye(m)]])
        self._noise = np.diag(np.append(np.zeros(n), np.full(m, observer.offset_gain**2)))
        self._noise[:n, :n] = observer.gain**2 * stage.disturbed @ stage.disturbed.T
        self.start(np.zeros(n))

    def start(self, x: Array) -> None:
        self.x, self.disturbance = x, np.zeros(self._directions.shape[1])
        self._covariance = self._noise.copy()
        self._covariance[: len(x), : len(x)] = (1 - self._observer.gain) * self._directions @ self._directions.T

    @property
    def drift(self) -> Array:
        """What the disturbance adds to each next state."""
        return self._directions @ self.disturbance

    @property
    def output(self) -> Array:
        return self._sensed(self.x)[0]

    def predict(self, u: Array) -> None:
        n = len(self.x)
        x_next, J = self._linearised(self.x, u)
        self.x, self._transition[:n, :n] = x_next + self.drift, J[:, :n]
        self._covariance = self._transition @ self._covariance @ self._transition.T + self._noise

    def correct(self, y: Array) -> None:
        """Take in the outputs that are not NaN."""
        n, seen = len(self.x), ~np.isnan(y)
        expected, C = self._sensed(self.x)
        C = C.reshape(-1, n)[seen]
        cross = self._covariance[:, :n] @ C.T
        spread = C @ cross[:n] + (1 - self._observer.gain + 1e-14) * np.eye(len(C))
        if not np.isfinite(spread).all():
            self.x = np.full(n, np.nan)
            return
        gain = np.linalg.lstsq(spread, cross.T)[0].T
        change = gain @ (y - expected)[seen]
        self.x, self.disturbance = self.x + change[:n], self.disturbance + change[n:]
        covariance = self._covariance - gain @ cross.T
        self._covariance = (covariance + covariance.T) / 2
