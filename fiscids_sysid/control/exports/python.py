"""A model for CasADi and for python-control."""

from typing import Any

import casadi as ca
import numpy as np

from fiscids_sysid.control.calls import Call
from fiscids_sysid.control.models import state_space, unwrapped
from fiscids_sysid.errors import InputError
from fiscids_sysid.model import Predictor, QModel
from fiscids_sysid.model.arguments import identifiers
from fiscids_sysid.model.arrays import Array, numbered
from fiscids_sysid.model.dynamic.system import layout


def to_casadi(model: Any, name: str = "predictor") -> ca.Function:
    """Return regressors → outputs as a twice differentiable SX function, with the scaling and any guard.

    The step (x, u) → (x_next, y) is `state_space(model).step`. A model that has no lags gives that.
    """
    found = unwrapped(model)
    # CasADi keeps these three words for itself.
    name = identifiers(["null", "jac", "hess", name], "f")[-1]
    core = found.model if isinstance(found, Predictor) else found
    return core.to_casadi(name) if isinstance(core, QModel) else state_space(core).step


def to_python_control(model: Any, name: str | None = None) -> Any:
    """Return a discrete-time `control.NonlinearIOSystem`, whose state is that of `state_space(model)`."""
    try:
        import control
    except ImportError:
        raise InputError("python-control is not installed. Install it with: pip install control") from None
    system = state_space(model)
    m, step = len(system.output_names), Call(system.step)
    signals = identifiers(system.output_names, "y") + identifiers(system.input_names, "u")
    signals = identifiers(signals, "s")
    states = numbered("x", len(system.x_nominal))
    if system.lags is not None:
        states = tuple(f"{signals[channel]}_lag{lag}" for channel, lag in layout(system.lags))

    def update(t: float, x: Array, u: Array, params: Any) -> Array:
        return step(x, np.ravel(u))[0]

    def output(t: float, x: Array, u: Array, params: Any) -> Array:
        return step(x, np.ravel(u))[1]

    return control.NonlinearIOSystem(
        update,
        output,
        inputs=list(signals[m:]),
        outputs=list(signals[:m]),
        states=list(states),
        dt=system.sample_time or True,
        name=None if name is None else identifiers([name], "system")[0],
    )
