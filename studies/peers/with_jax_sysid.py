"""jax-sysid: a linear state-space model, then a shallow network added to its update and its output.

Both are fitted on simulation error by L-BFGS-B. Its smoother finds a simulation's start from the warm-up.
"""

from importlib.metadata import version

import harness
import jax
import numpy as np
from jax_sysid.models import LinearModel, Model

GRID = {
    "states": [2, 3, 4, 6, 8, 10],
    "neurons": [0, 8, 16],
    "ridge": [1e-8, 1e-6, 1e-4, 1e-3, 1e-2],
    "seed": [0, 1, 2],
}
STARTS = [
    {"states": states, "neurons": neurons, "ridge": ridge, "seed": 0}
    for states, neurons, ridge in [(3, 0, 1e-6), (6, 0, 1e-4), (2, 8, 1e-6), (6, 8, 1e-6)]
]
# Rows times evaluations of the loss, for one stage of a fit.
MOST_WORK = 20_000_000


@jax.jit
def update(x: jax.Array, u: jax.Array, params: list) -> jax.Array:
    a, b, _, _, from_x, from_u, bias, to_x, drift, *_ = params
    return a @ x + b @ u + to_x @ jax.nn.swish(from_x @ x + from_u @ u + bias) + drift


@jax.jit
def output(x: jax.Array, u: jax.Array, params: list) -> jax.Array:
    _, _, c, d, *_, from_x, bias, to_y, offset = params
    return c @ x + d @ u + to_y @ jax.nn.swish(from_x @ x + bias) + offset


def train(model: Model, u: np.ndarray, y: np.ndarray, ridge: float, evaluations: int) -> None:
    model.loss(rho_x0=ridge, rho_th=ridge)
    model.optimization(adam_epochs=0, lbfgs_epochs=min(evaluations, MOST_WORK // len(y)), iprint=-1, memory=30)
    model.fit(y, u)


def with_networks(linear: LinearModel, u: np.ndarray, neurons: int, seed: int) -> Model:
    """Return the linear model, in states of unit variance, beside networks that add nothing yet."""
    nx, ny, nu = linear.nx, linear.ny, linear.nu
    a, b, c, d = linear.ssdata()
    size = np.asarray(linear.predict(linear.x0, u)[1]).std(axis=0) + 1e-6
    draw = np.random.default_rng(seed).normal
    params = [a * size / size[:, None], b / size[:, None], c * size, d]
    params += [draw(0, 0.5, shape) for shape in [(neurons, nx), (neurons, nu), neurons]]
    params += [np.zeros((nx, neurons)), np.zeros(nx)]
    params += [draw(0, 0.5, (neurons, nx)), draw(0, 0.5, neurons), np.zeros((ny, neurons)), np.zeros(ny)]
    model = Model(nx, ny, nu, state_fcn=update, output_fcn=output)
    model.init(params=params, x0=np.asarray(linear.x0) / size)
    return model


class StateSpace:
    def __init__(self, u: np.ndarray, y: np.ndarray, settings: dict, earlier: "StateSpace | None") -> None:
        states, neurons, ridge, seed = (settings[name] for name in GRID)
        shape = (states, y.shape[1], u.shape[1])
        if earlier is None and len(y) > harness.SEARCH_ROWS:
            # As after a search: most of the way is cheaper on a part of the record.
            earlier = StateSpace(u[: harness.SEARCH_ROWS], y[: harness.SEARCH_ROWS], settings, None)
        if earlier:
            self.model = Model(*shape, state_fcn=earlier.model.state_fcn, output_fcn=earlier.model.output_fcn)
            self.model.init(params=earlier.model.params, x0=earlier.model.x0)
            train(self.model, u, y, ridge, 1000)
            return
        self.model = LinearModel(*shape, feedthrough=True, seed=seed)
        train(self.model, u, y, ridge, 500)
        if neurons:
            self.model = with_networks(self.model, u, neurons, seed)
            train(self.model, u, y, ridge, 1500)

    def simulate(self, u: np.ndarray, y_init: np.ndarray) -> np.ndarray:
        x0 = self.model.learn_x0(u[: len(y_init)], y_init, RTS_epochs=3, verbosity=False)
        return np.asarray(self.model.predict(x0, u)[0]).reshape(len(u), -1)


if __name__ == "__main__":
    harness.serve(harness.standardised(StateSpace), version("jax-sysid"), harness.Space(GRID, STARTS))
