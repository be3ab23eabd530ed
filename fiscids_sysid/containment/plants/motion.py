"""A plant's formulas in floating point, and its true sampled map."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np
import sympy as sp

from fiscids_sysid.errors import InputError
from fiscids_sysid.exact.expressions import brief, parts, symbols_in
from fiscids_sysid.exact.functions import KINKS, OF_RECIPROCAL
from fiscids_sysid.exact.numeric import to_floats
from fiscids_sysid.model.arrays import Array

_SAME_NAME = ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "erf", "atan2")
_INVERSES = ("asin", "acos", "atan", "asinh", "acosh", "atanh")
_RECIPROCALS = {sp.cot: sp.tan, sp.sec: sp.cos, sp.csc: sp.sin, sp.coth: sp.tanh, sp.sech: sp.cosh, sp.csch: sp.sinh}
_FUNCTIONS: dict[Any, Callable[..., Any]] = {getattr(sp, name): getattr(ca, name) for name in _SAME_NAME + _INVERSES}
_FUNCTIONS |= {f: (lambda u, g=_FUNCTIONS[g]: 1 / g(u)) for f, g in _RECIPROCALS.items()}
_FUNCTIONS |= {f: (lambda u, g=_FUNCTIONS[g]: g(1 / u)) for f, g in OF_RECIPROCAL.items()}
_FUNCTIONS |= {sp.erfc: lambda u: 1 - ca.erf(u), sp.Pow: operator.pow, KINKS[0]: ca.fabs, KINKS[1]: ca.sign}
_FUNCTIONS |= {sp.Add: lambda *terms: sum(terms), sp.Mul: lambda *factors: math.prod(factors)}

# Rounding in a rate can put the first tolerance out of reach.
_TOLERANCES = (1e-13, 1e-7)
_QUIET = {"disable_internal_warnings": True, "show_eval_warnings": False, "max_num_steps": 20_000}
_CHATTERING_STEPS = 2_000


def function_of(formulas: Sequence[sp.Expr], variables: Sequence[sp.Symbol]) -> ca.Function:
    """Return the formulas as a CasADi function of one vector."""
    point = ca.SX.sym("v", len(variables))
    image = {x: point[k] for k, x in enumerate(variables)}
    for part in parts(formulas):
        if not symbols_in([part]):
            image[part] = ca.SX(to_floats([part])[0])
        elif part.func in _FUNCTIONS:
            image[part] = _FUNCTIONS[part.func](*(image[argument] for argument in part.args))
        elif part not in image:
            raise InputError(f"a plant with {brief(part)} cannot be simulated. Write it in elementary functions.")
    return ca.Function("formulas", [point], [ca.vcat([image[formula] for formula in formulas])])


def on_rows(function: ca.Function, points: Array) -> Array:
    return function.map(len(points))(points.T).full().T


class Motion:
    """Integrates ẋ = rate(x, u) with u held, by CVODES, which takes stiff plants too. `scale` is each state's size."""

    def __init__(self, rate: ca.Function, scale: Array, switches: bool = False) -> None:
        self._rate, self._scale, self._switches = rate, scale, switches
        z, held = ca.SX.sym("z", len(scale)), ca.SX.sym("held", rate.numel_in(0) - len(scale) + 1)
        problem = {"x": z, "p": held, "ode": held[0] * rate(ca.vertcat(z * scale, held[1:, :])) / scale}
        self._integrators = [
            ca.integrator("plant", "cvodes", problem, 0, 1, {"reltol": each, "abstol": each / 100} | _QUIET)
            for each in _TOLERANCES[: 1 if switches else None]
        ]

    def advance(self, x: Array, u: Array, duration: float) -> Array:
        """Return the state after `duration`, or NaN if the plant escapes or leaves its formulas' domain."""
        if np.isfinite(self._rate(np.append(x, u)).full()).all():
            for integrator in self._integrators:
                try:
                    return integrator(x0=x / self._scale, p=np.append(duration, u))["xf"].full()[:, 0] * self._scale
                except RuntimeError:
                    continue
            if self._switches:
                return self._small_steps(x, u, duration).full()[:, 0]
        return np.full(len(x), np.nan)

    @functools.cached_property
    def _small_steps(self) -> ca.Function:
        """Euler's steps, which slide along a switch as the plant does, such as where dry friction sticks."""
        n = len(self._scale)
        x, u, duration = ca.SX.sym("x", n), ca.SX.sym("u", self._rate.numel_in(0) - n), ca.SX.sym("duration")
        after = x + duration / _CHATTERING_STEPS * self._rate(ca.vertcat(x, u))
        return ca.Function("step", [x, u, duration], [after]).fold(_CHATTERING_STEPS)
