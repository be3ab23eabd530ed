"""Simulated plants, whose truth is known: for examples, tests and studies.

A plant's equations take sequences of scalars and a `maths` namespace (numpy, math, casadi or sympy), so that one
definition serves simulation, optimal control and exact construction.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import casadi
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from fiscids_sysid.errors import EscapeError, InputError

__all__ = ["PLANTS", "Plant", "SimulatedRecord"]

Array = NDArray[np.float64]
Values = Sequence[Any]


@dataclass(frozen=True, eq=False)
class SimulatedRecord:
    """One experiment. Every array has a row a sample; `u[k]` is held from sample k to k + 1."""

    plant: "Plant"
    u: Array
    y: Array
    y_true: Array
    x: Array

    def to_frame(self) -> pd.DataFrame:
        """Return the columns that a logger would save: time, the inputs and the noisy outputs."""
        time = np.arange(len(self.u)) * self.plant.sample_time
        columns = ["time", *self.plant.input_names, *self.plant.output_names]
        return pd.DataFrame(np.column_stack([time, self.u, self.y]), columns=columns)


@dataclass(frozen=True)
class Plant:
    """ẋ = rhs(x, u, maths) and y = output(x, maths), sampled through a zero-order hold.

    (`x_rest`, `u_rest`) is an equilibrium. `input_limits` has a (low, high) pair an input. `hold` is the shortest and
    the longest step of the excitation, and `delay` the input's dead time, in samples.
    """

    name: str
    rhs: Callable[[Values, Values, Any], list[Any]]
    output: Callable[[Values, Any], list[Any]]
    sample_time: float
    x_rest: tuple[float, ...]
    u_rest: tuple[float, ...]
    input_limits: tuple[tuple[float, float], ...]
    input_names: tuple[str, ...] = ("u",)
    output_names: tuple[str, ...] = ("y",)
    hold: tuple[int, int] = (1, 15)
    delay: int = 0
    substeps: int = 8

    def __post_init__(self) -> None:
        if not (self.sample_time > 0 and self.substeps >= 1 and self.delay >= 0 and 1 <= self.hold[0] <= self.hold[1]):
            raise InputError(
                f"plant {self.name!r} needs sample_time > 0, substeps ≥ 1, delay ≥ 0 and 1 ≤ hold[0] ≤ hold[1]."
            )
        if not len(self.u_rest) == len(self.input_limits) == len(self.input_names):
            raise InputError(
                f"plant {self.name!r} needs one value in u_rest, one pair of limits and one name an input."
            )
        if not all(low <= rest <= high for rest, (low, high) in zip(self.u_rest, self.input_limits, strict=True)):
            raise InputError(f"plant {self.name!r} rests at {self.u_rest}, outside its limits {self.input_limits}.")

    @property
    def y_rest(self) -> tuple[float, ...]:
        """The output at the equilibrium."""
        return tuple(float(value) for value in self.output(self.x_rest, np))

    def step(self, x: Values, u: Values, maths: Any = np) -> list[Any]:
        """Return the state one sample later, by `substeps` Runge-Kutta steps. `u` is the input after any delay."""
        h = self.sample_time / self.substeps
        x = [x[i] for i in range(len(self.x_rest))]

        def slope(along: Values, length: float) -> list[Any]:
            return self.rhs([a + length * b for a, b in zip(x, along, strict=True)], u, maths)

        for _ in range(self.substeps):
            k1 = self.rhs(x, u, maths)
            k2 = slope(k1, h / 2)
            k3 = slope(k2, h / 2)
            k4 = slope(k3, h)
            x = [s + h / 6 * (a + 2 * b + 2 * c + d) for s, a, b, c, d in zip(x, k1, k2, k3, k4, strict=True)]
        return x

    def to_casadi(self) -> casadi.Function:
        """Return the function (x, u) → (x_next, y), where y is the output at x."""
        x, u = casadi.SX.sym("x", len(self.x_rest)), casadi.SX.sym("u", len(self.u_rest))
        results = [casadi.vertcat(*self.step(x, u, casadi)), casadi.vertcat(*self.output(x, casadi))]
        return casadi.Function("plant", [x, u], results, ["x", "u"], ["x_next", "y"])

    def excitation(self, rows: int, seed: int = 0, amplitude: float = 1.0) -> Array:
        """Return steps of random height and length. At `amplitude` 1 they span the input limits."""
        if rows < 1:
            raise InputError(f"an excitation needs at least one row, not {rows}.")
        rng = np.random.default_rng(seed)
        columns = []
        for rest, limits in zip(self.u_rest, self.input_limits, strict=True):
            count = rows // self.hold[0] + 1
            heights = rest + amplitude * (rng.uniform(*limits, count) - rest)
            ends = np.cumsum(rng.integers(*self.hold, count, endpoint=True))
            columns.append(heights[np.searchsorted(ends, np.arange(rows), side="right")])
        return np.column_stack(columns)

    def simulate(self, u: ArrayLike, x0: ArrayLike | None = None, noise: float = 0.0, seed: int = 0) -> SimulatedRecord:
        """Apply `u` from `x0` (rest by default). `noise` is white, as a share of each output's standard deviation."""
        inputs = np.array(u, dtype=float)
        inputs = inputs[:, None] if inputs.ndim == 1 else inputs
        start = np.array(self.x_rest if x0 is None else x0, dtype=float)
        if inputs.shape[1:] != (len(self.u_rest),) or not len(inputs) or not np.isfinite(inputs).all():
            raise InputError(
                f"{self.name} needs finite inputs of shape (rows, {len(self.u_rest)}); got {inputs.shape}."
            )
        if start.shape != (len(self.x_rest),):
            raise InputError(f"{self.name} has {len(self.x_rest)} states, but x0 has shape {start.shape}.")
        acting = np.vstack([np.tile(self.u_rest, (self.delay, 1)), inputs])[: len(inputs)]
        later, y_true = (value.full().T for value in self.to_casadi().mapaccum(len(inputs))(start, acting.T))
        x = np.vstack([start, later[:-1]])
        if not (finite := np.isfinite(x).all(axis=1)).all():
            row = int(finite.argmin())
            raise EscapeError(f"{self.name} left its domain at row {row}. Keep u within {self.input_limits}.", row)
        # A stream of its own, so that the noise is independent of an excitation with the same seed.
        white = np.random.default_rng([seed, 1]).standard_normal(y_true.shape)
        return SimulatedRecord(self, inputs, y_true + noise * y_true.std(axis=0) * white, y_true, x)

    def record(self, rows: int, noise: float = 0.01, seed: int = 0, amplitude: float = 1.0) -> SimulatedRecord:
        """Run one seeded experiment from rest: `simulate` on `excitation`."""
        return self.simulate(self.excitation(rows, seed, amplitude), noise=noise, seed=seed)


def _first_state(x: Values, maths: Any) -> list[Any]:
    return [x[0]]


def _first_two_states(x: Values, maths: Any) -> list[Any]:
    return [x[0], x[1]]


def _reactor(x: Values, u: Values, maths: Any) -> list[Any]:
    """An exothermic first-order reaction: concentration (mol/l) and temperature (K), from coolant flow (l/min)."""
    rate = 72_000_000_000 * maths.exp(-10_000 / x[1]) * x[0]
    cooling = u[0] / 100 * (1 - maths.exp(-700 / u[0])) * (350 - x[1])
    return [1 - x[0] - rate, 350 - x[1] + 200 * rate + cooling]


def _pendulum(x: Values, u: Values, maths: Any) -> list[Any]:
    """Angle from hanging (rad) and its rate, from torque per inertia."""
    return [x[1], u[0] - 9.81 * maths.sin(x[0]) - 2 * x[1]]


def _four_tanks(x: Values, u: Values, maths: Any) -> list[Any]:
    """Levels (cm) from two pump voltages. Tanks 3 and 4 drain into 1 and 2; each pump feeds one of each pair."""
    out = [area * maths.sqrt(1962 * x[i]) for i, area in enumerate((0.071, 0.057, 0.071, 0.057))]
    first, second = 3.33 * u[0], 3.35 * u[1]
    return [
        (0.7 * first + out[2] - out[0]) / 28,
        (0.6 * second + out[3] - out[1]) / 32,
        (0.4 * second - out[2]) / 28,
        (0.3 * first - out[3]) / 32,
    ]


def _two_tanks(x: Values, u: Values, maths: Any) -> list[Any]:
    """The lower and the upper level of a cascade, from the inflow."""
    return [(maths.sqrt(x[1]) - maths.sqrt(x[0])) / 2, (u[0] - maths.sqrt(x[1])) / 2]


def _duffing(x: Values, u: Values, maths: Any) -> list[Any]:
    """A mass on a hardening spring."""
    return [x[1], u[0] - x[1] / 2 - x[0] - x[0] ** 3]


def _resonance(x: Values, u: Values, maths: Any) -> list[Any]:
    return [x[1], u[0] - x[1] - x[0]]


def _hammerstein(x: Values, u: Values, maths: Any) -> list[Any]:
    """A saturating, lopsided actuator before linear dynamics."""
    return _resonance(x, [maths.tanh(2 * u[0]) + u[0] ** 2 / 4], maths)


def _dead_zone(x: Values, u: Values, maths: Any) -> list[Any]:
    """A valve that ignores |u| < 1/4, before linear dynamics. It is not smooth, so no Q_N holds it."""
    return _resonance(x, [u[0] - (abs(4 * u[0] + 1) - abs(4 * u[0] - 1)) / 8], maths)


def _saturating_sensor(x: Values, maths: Any) -> list[Any]:
    return [maths.tanh(3 * x[0] / 2)]


def _motor(x: Values, u: Values, maths: Any) -> list[Any]:
    """Position and speed under viscous and rounded Coulomb friction. The position integrates."""
    return [x[1], 4 * u[0] - 2 * x[1] - maths.tanh(10 * x[1])]


def _heater(x: Values, u: Values, maths: Any) -> list[Any]:
    """A radiating block's temperature, in units of the ambient's, from a voltage."""
    return [(u[0] ** 2 - (x[0] - 1) - (x[0] ** 4 - 1) / 5) / 10]


_FOUR_TANKS_REST = tuple(
    (flow / area) ** 2 / 1962 for flow, area in ((11.013, 0.071), (9.027, 0.057), (4.02, 0.071), (2.997, 0.057))
)
_AT_ZERO: dict[str, Any] = {"x_rest": (0.0, 0.0), "u_rest": (0.0,)}

PLANTS: Mapping[str, Plant] = MappingProxyType(
    {
        plant.name: plant
        for plant in (
            Plant(
                "reactor",
                _reactor,
                _first_state,
                sample_time=0.1,
                x_rest=(0.08823159424121399, 441.2184307968635),
                u_rest=(100.0,),
                input_limits=((88.0, 108.0),),
                input_names=("coolant",),
                output_names=("concentration",),
                hold=(2, 20),
            ),
            Plant(
                "pendulum",
                _pendulum,
                _first_state,
                sample_time=0.1,
                input_limits=((-8.0, 8.0),),
                input_names=("torque",),
                output_names=("angle",),
                hold=(1, 20),
                **_AT_ZERO,
            ),
            Plant(
                "four_tanks",
                _four_tanks,
                _first_two_states,
                sample_time=10.0,
                x_rest=_FOUR_TANKS_REST,
                u_rest=(3.0, 3.0),
                input_limits=((0.5, 5.5), (0.5, 5.5)),
                input_names=("pump1", "pump2"),
                output_names=("level1", "level2"),
                hold=(2, 30),
            ),
            Plant(
                "two_tanks",
                _two_tanks,
                _first_state,
                sample_time=1.0,
                x_rest=(1.0, 1.0),
                u_rest=(1.0,),
                input_limits=((0.3, 1.7),),
                input_names=("inflow",),
                output_names=("level",),
                hold=(2, 30),
            ),
            Plant("duffing", _duffing, _first_state, 0.25, input_limits=((-2.0, 2.0),), **_AT_ZERO),
            Plant("hammerstein", _hammerstein, _first_state, 0.5, input_limits=((-1.0, 1.0),), **_AT_ZERO),
            Plant("wiener", _resonance, _saturating_sensor, 0.5, input_limits=((-1.0, 1.0),), **_AT_ZERO),
            Plant("dead_zone", _dead_zone, _first_state, 0.5, input_limits=((-1.0, 1.0),), **_AT_ZERO),
            Plant(
                "motor",
                _motor,
                _first_state,
                sample_time=0.1,
                input_limits=((-1.0, 1.0),),
                input_names=("voltage",),
                output_names=("position",),
                **_AT_ZERO,
            ),
            Plant(
                "heater",
                _heater,
                _first_state,
                sample_time=1.0,
                x_rest=(1.5,),
                u_rest=(1.3125**0.5,),
                input_limits=((0.0, 2.0),),
                input_names=("voltage",),
                output_names=("temperature",),
                delay=5,
            ),
        )
    }
)
