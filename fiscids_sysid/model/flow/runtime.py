"""A model's fixed-step map, as a CasADi function and as compiled code that runs a simulation with no Python in it."""

import ctypes
from functools import cache, cached_property
from importlib.resources import files
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from fiscids_sysid.model import native
from fiscids_sysid.model.arrays import Array
from fiscids_sysid.model.flow.guard import SOFTNESS, saturate
from fiscids_sysid.model.interpreter import BlockFunction, call_into

if TYPE_CHECKING:
    from fiscids_sysid.model.flow.qmodel import QModel

_CHUNK = 512


def symbolic_map(model: "QModel") -> ca.Function:
    """Return x → (y, a number that is positive where the guard acts)."""
    x = ca.SX.sym("x", model.n_regressors)
    xi = ca.sparsify(ca.DM(model.scaling)) @ (x - model.centre)
    guard, integrator = model.guard, model.integrator
    held, excess = (xi, ca.SX(0)) if guard is None else saturate(xi, *guard.xi)

    a, z = ca.SX.sym("a", len(model.rates)), ca.SX.sym("z", model.n_states)
    step = ca.Function("step", [a, z], [model.terms.step(a, z, integrator.order)], {"cse": True})
    a = ca.densify(ca.sparsify(ca.DM(model.rates / integrator.steps)) @ held)
    z = ca.SX(ca.DM(model.z0))
    for _ in range(integrator.steps):
        z = step(a, z)
        if guard is not None:
            z, more = saturate(z, *guard.states)
            excess += more
    y = model.offset + ca.sparsify(ca.DM(model.readout)) @ z
    if guard is not None:
        slope = ca.DM(guard.slope)
        departure, more = saturate(y - guard.intercept - slope @ held, *guard.departure)
        excess += more
        y = guard.intercept + slope @ xi + departure / (1 + excess**2)
    return ca.Function("guarded", [x], [ca.densify(y), excess])


class _Layout(ctypes.Structure):
    _fields_ = (("sizes", ctypes.c_int64 * 7), ("arrays", ctypes.c_void_p * 15))


@cache
def _library(settings: tuple[str | None, ...]) -> ctypes.CDLL | None:
    source = files(__package__).joinpath("runtime.c").read_text(encoding="utf-8")
    library = native.load(f"#define SOFTNESS {SOFTNESS!r}\n{source}")
    if library is not None:
        library.evaluate.argtypes = [ctypes.c_void_p, ctypes.c_int64, *[ctypes.c_void_p] * 4]
        library.simulate.argtypes = [ctypes.c_void_p, *[ctypes.c_int64] * 3, *[ctypes.c_void_p] * 4]
    return library


class Runtime:
    """Runs one model in compiled code, or through CasADi where there is no compiler."""

    def __init__(self, model: "QModel") -> None:
        self._model = model
        self._library = _library(native.settings())
        terms, guard, integrator = model.terms, model.guard, model.integrator
        n, N, m = model.n_regressors, model.n_states, model.n_outputs
        indices = [np.searchsorted(terms.state, np.arange(N + 1)), *terms.pairs]
        values = [model.rates.T, model.z0, model.readout, model.offset, model.centre, model.scaling]
        if guard is not None:
            values += [guard.xi, guard.states, guard.departure, guard.slope, guard.intercept]
        self._arrays = [np.ascontiguousarray(i, np.int64) for i in indices] + [np.ascontiguousarray(v) for v in values]
        sizes = (n, N, m, len(terms.state), len(terms.pairs[0]), integrator.order, integrator.steps)
        self._layout = _Layout(sizes, tuple(array.ctypes.data for array in self._arrays))
        self._work = 3 * n + m + sizes[3] + sizes[4] + (integrator.order + 1) * (N + 1)
        self._steppers: dict[bytes, ca.Function] = {}

    @cached_property
    def _map(self) -> ca.Function:
        return symbolic_map(self._model)

    @cached_property
    def _blocks(self) -> BlockFunction:
        return BlockFunction(self._map)

    def evaluate(self, x: Array) -> tuple[Array, NDArray[np.bool_]]:
        """Return each row's outputs, and whether the guard acted on it."""
        if self._library is None:
            y, acted = self._blocks(np.ascontiguousarray(x.T))
            return np.ascontiguousarray(y.T), acted[0] > 0
        x = np.ascontiguousarray(x, float)
        y, acted, work = np.empty((len(x), self._model.n_outputs)), np.empty(len(x)), np.zeros(self._work)
        self._library.evaluate(ctypes.byref(self._layout), len(x), *(a.ctypes.data for a in (x, y, acted, work)))
        return y, acted > 0

    def simulate(self, signals: Array, back: NDArray[np.int64], first: int) -> NDArray[np.bool_]:
        """Fill the output columns of C-ordered `signals` from row `first` on, and return where the guard acted."""
        rows, width = signals.shape
        acted = np.zeros(rows)
        if self._library is None:
            self._simulate_interpreted(signals, back, first, acted)
        else:
            arrays = (back, signals, acted, np.zeros(self._work))
            self._library.simulate(ctypes.byref(self._layout), first, rows, width, *(a.ctypes.data for a in arrays))
        return acted > 0

    def _simulate_interpreted(self, signals: Array, back: NDArray[np.int64], first: int, acted: Array) -> None:
        (rows, width), m = signals.shape, self._model.n_outputs
        depth = max(1, -(-int(back.max()) // width))
        key = np.append(back, width).tobytes()
        if key not in self._steppers:
            past, now = ca.SX.sym("past", depth * width), ca.SX.sym("now", width)
            y, flag = self._map(ca.vertcat(past, now)[(depth * width - back).tolist(), :])
            shifted = ca.vertcat(past, y, now[m:, :])[width:, :]
            self._steppers[key] = ca.Function("step", [past, now], [shifted, y, flag]).mapaccum(_CHUNK)
        padded = np.vstack([np.zeros((depth, width)), signals, np.zeros((_CHUNK, width))])
        results = [np.empty((_CHUNK, depth * width)), np.empty((_CHUNK, m)), np.empty(_CHUNK)]
        for row in range(first, rows, _CHUNK):
            chunk = padded[depth + row : depth + row + _CHUNK]
            call_into(self._steppers[key], [padded[row : depth + row], chunk], results)
            chunk[:, :m] = results[1]
            acted[row : row + _CHUNK] = results[2][: rows - row]
        signals[:] = padded[depth : depth + rows]
