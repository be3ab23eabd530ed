"""The parts that time whole fits. Each fit runs in a new process, with its kernels already in the cache."""

import timeit
from dataclasses import replace
from functools import partial

import numpy as np

from fiscids_sysid import QNARX, QStateSpace
from fiscids_sysid.data.benchmarks import Benchmark, Split
from studies.peers import launch
from studies.peers.tables import footprint, ratio

GIVEN = {"n_states": 2, "y_lags": 2, "u_lags": [0, 1, 2], "random_state": 0}
HASTY = {"n_starts": 1, "max_iterations": 5, "n_jobs": 1}
STATE_SPACE = {"estimator": "QStateSpace", "order": 2, "n_states": 7, "random_state": 0}
SHAPES = {
    "tanh": (np.tanh, lambda a: np.log(np.cosh(a))),
    "power": (np.square, lambda a: a * a * a),
    "wave": (np.sin, np.cos),
}


def head(benchmark: Benchmark, rows: int) -> Benchmark:
    """Return the benchmark with its first training rows and its first test only."""
    train = Split(benchmark.train.u[:rows], benchmark.train.y[:rows])
    return replace(benchmark, train=train, tests=dict([next(iter(benchmark.tests.items()))]))


def ours(benchmark: Benchmark, quick: bool, environment: dict[str, str] | None = None, **changes: object) -> dict:
    settings = GIVEN | changes | (HASTY if quick else {})
    if environment is None and not quick:
        QNARX(**settings | {"max_iterations": 1}).fit(benchmark.train.u[:1000], benchmark.train.y[:1000])
    return launch.run("fiscids", benchmark, settings, environment=environment)


def scale_part(quick: bool) -> dict:
    """Growth with the rows of a Duffing oscillator: NARX with N = 2, and state space of order 2 with N = 7."""
    few, many = (300, 3000) if quick else (100_000, 1_000_000)
    long, rows = launch.simulated(many, test_rows=1000), []
    for family, settings in [("NARX", GIVEN), ("State space", STATE_SPACE)][: 2 - quick]:
        settings = settings | (HASTY if quick else {})
        *_, small, large = (launch.run("fiscids", head(long, count), settings) for count in (few, few, many)[quick:])
        rows += [
            ratio(f"{family}: {many:,} rows ÷ {few:,}", large["seconds"], small["seconds"]),
            footprint(f"{family}: {many:,} rows", large),
        ]
    return {"rows": rows}


def layer_pass(layer: object, xi: np.ndarray) -> np.ndarray:
    """Return a layer's value in vectorised NumPy. A shape that has no gain is not worked out."""
    y, kinds = xi @ layer.slope.T + layer.intercept, np.array(layer.kinds)
    for kind in set(layer.kinds):
        own = kinds == kind
        a = xi @ layer.weights[own].T + layer.biases[own]
        for shape, gains in zip(SHAPES[kind], np.moveaxis(layer.gains[:, own], 2, 0), strict=True):
            if gains.any():
                y += shape(a) @ gains.T
    return y


def free_run_part(quick: bool) -> dict:
    """A free run of a neuron model, with its guard, against one NumPy pass of its layer over as many rows."""
    train, count, rows = launch.simulated(300 if quick else 3000).train, 1000 if quick else 100_000, []
    u, few = np.resize(train.u, (count, 1)), {"n_starts": 1, "max_iterations": 5, "n_jobs": 1}
    models = {
        f"NARX, {neurons} of {structure}": QNARX(1 + neurons, structure=structure, y_lags=3, u_lags=3, **few)
        for structure, neurons in [("tanh", 4), ("tanh", 16), ("neurons", 9)]
    } | {"State space of order 4, 8 of neurons": QStateSpace(4, 13, structure="neurons", **few)}
    for what, estimator in list(models.items())[: 1 if quick else None]:
        model = estimator.fit(train.u, train.y).model_
        x = model.centre + 0.01 * np.random.default_rng(0).normal(size=(count, model.n_regressors))
        xi = (x - model.centre) @ model.scaling.T
        np.testing.assert_allclose(layer_pass(model.layer, xi), replace(model, guard=None).evaluate(x), atol=1e-9)
        calls = partial(estimator.simulate, u, train.y[:20]), partial(layer_pass, model.layer, xi)
        seconds = [min(timeit.repeat(call, number=1, repeat=9)) / count for call in calls]
        rows.append(ratio(f"{what}: a row of the free run ÷ of NumPy's pass", *seconds))
    return {"rows": rows}


def large_part(quick: bool) -> dict:
    """A large full model, fitted on one-step error."""
    count, n_states, lags = (300, 2, 2) if quick else (20_000, 8, 5)
    settings = {"n_states": n_states, "y_lags": lags, "u_lags": lags, "structure": "full", "objective": "one-step"}
    run = ours(launch.simulated(count, test_rows=1000), quick, **settings)
    return {"rows": [footprint(f"N = {n_states}, {2 * lags} regressors, {count:,} rows ({run['status']})", run)]}
