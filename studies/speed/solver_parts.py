"""The parts of speed.py that time the solver's pieces. They reach below the estimators, into `shooting`."""

import time
import timeit
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import casadi as ca
import numpy as np
from threadpoolctl import threadpool_limits

from fiscids_sysid.data.plants import PLANTS
from fiscids_sysid.identify.fitting.starts import enlarged, linear_fit
from fiscids_sysid.model import Integrator, Lags
from fiscids_sysid.model.flow.structures import Shape
from fiscids_sysid.shooting.flow.full_space import solve_ipopt
from fiscids_sysid.shooting.flow.gauss_newton import solve
from fiscids_sysid.shooting.flow.interval import interval
from fiscids_sysid.shooting.flow.kernel import kernel
from fiscids_sysid.shooting.flow.problems import Regression
from fiscids_sysid.shooting.settings import Objective, Settings
from studies.peers.tables import missed, ratio

INTEGRATOR = Integrator(4, 4)


def quickest(work: Callable[[], object], repeats: int = 5) -> float:
    return min(timeit.repeat(work, number=1, repeat=repeats))


def problem(rows: int, n_states: int, threads: int = 1, seed: int = 0) -> Regression:
    """Return the Duffing oscillator's one-step fit on five whitened regressors, started next to the linear model."""
    record = PLANTS["duffing"].record(rows + 3, noise=0.002, seed=seed)
    x, y = Lags(y=((1, 2, 3),), u=((1, 2),)).regressors(record.u, record.y), record.y[3:]
    xi = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)[0] * (rows / 5) ** 0.5
    y, weights = (y - y.mean()) / y.std(), np.ones(rows)
    family = enlarged(linear_fit(xi, y, weights), Shape("full", n_states), 1.0, np.random.default_rng(seed), 0.3)
    return Regression(family, xi, y, weights, threads)


def interpreter_seconds(task: Regression) -> tuple[float, np.ndarray]:
    """Return the time that CasADi's virtual machine takes for every row's output and gradient, and the gradients."""
    start, step = task.family.start, interval(task.family.shape, INTEGRATOR.order)
    a, z = ca.SX.sym("a", start.theta.shape[1]), ca.DM(start.z0)
    for _ in range(INTEGRATOR.steps):
        z = step(z, a / INTEGRATOR.steps)
    y = start.readout @ z
    flows = ca.Function("flow", [a], [y, ca.densify(ca.gradient(y, a))], {"cse": True}).map(len(task.xi))
    # Buffers keep the conversion of arrays out of CasADi's time.
    given, outputs = task.xi @ start.theta, np.empty(len(task.xi))
    gradients = np.empty_like(given)
    buffer, evaluate = flows.buffer()
    buffer.set_arg(0, memoryview(given))
    buffer.set_res(0, memoryview(outputs))
    buffer.set_res(1, memoryview(gradients))
    return quickest(evaluate, 3), gradients


def kernel_part(quick: bool) -> dict:
    """The kernel against CasADi's interpreter: output and gradient, a sample, on one thread."""
    count, rows = 512 if quick else 8192, []
    for n_states in (2,) if quick else (2, 3, 4):
        task = problem(count, n_states)
        gradients = kernel(task.family.shape, INTEGRATOR.order).gradients
        arguments = (task.family.start, task.xi, INTEGRATOR.steps)
        slow, expected = interpreter_seconds(task)
        np.testing.assert_allclose(gradients(*arguments)[1][:, 0], expected, rtol=1e-9, atol=1e-12)
        fast = min(timeit.repeat(lambda: gradients(*arguments), number=1, repeat=30))  # noqa: B023
        rows.append(ratio(f"N = {n_states}: interpreter ÷ kernel", slow / count, fast / count))
    return {"rows": rows}


def ipopt_part(quick: bool) -> dict:
    """The two solvers on one program from one start, on one thread. IPOPT is stopped after 40 s."""
    count, rows = 100 if quick else 2000, []
    settings = Settings(Objective(ridge=1e-2), Integrator(4, 2), iterations=1000, tolerance=1e-9, integration=None)
    for n_states in (1,) if quick else (1, 2):
        task, what = problem(count, n_states), f"N = {n_states}, {count:,} samples: IPOPT ÷ Gauss-Newton"
        with threadpool_limits(1):
            if n_states > 1:
                # There are several minima. A start well inside one basin sends both solvers to the same.
                nearer = solve(task, replace(settings, iterations=8)).parameters
                task = task.with_family(replace(task.family, start=nearer))
            ours = solve(task, settings)
            fast = quickest(lambda: solve(task, settings), 3)  # noqa: B023
            begun = time.perf_counter()
            theirs = solve_ipopt(task, replace(settings, deadline=time.time() + 40))
            slow = time.perf_counter() - begun
        gap = 1 - theirs.cost / ours.cost
        if gap > 1e-6:
            rows.append(missed(what, f"Gauss-Newton's cost is {gap:.1e} higher"))
        else:
            same = "the same cost" if gap > -1e-6 else f"IPOPT ended ({theirs.status}) at a cost {-gap:.1e} higher"
            rows.append(ratio(f"{what}; {same}", slow, fast))
    return {"rows": rows}


def floor_seconds(rows: int, unknowns: int, threads: int) -> float:
    """Return the least time in which BLAS forms JᵀJ: by symmetric updates, from blocks that are already in cache."""

    def by_blocks(size: int) -> float:
        block, count = np.random.default_rng(0).normal(size=(size, unknowns)), max(1, rows // size // threads)
        with ThreadPoolExecutor(threads) as pool:
            work = lambda _: sum(block.T @ block for _ in range(count))  # noqa: E731
            return quickest(lambda: list(pool.map(work, range(threads))), 3) * rows / (size * count * threads)

    return min(by_blocks(size) for size in (512, 2048, 8192))


def iteration_seconds(task: Regression, iterations: int) -> float:
    """Return the mean time of a whole iteration: its trial steps, ridge update and integrator checks included."""
    ticks = []
    settings = Settings(Objective(1e-4), caution=1.0, iterations=iterations, tolerance=0.0)
    solve(task, replace(settings, iterations=1))
    solve(task, replace(settings, watch=lambda _: ticks.append(time.perf_counter())))
    return (time.perf_counter() - ticks[0]) / len(ticks)


def iteration_part(quick: bool) -> dict:
    """A Gauss-Newton iteration with 5 regressors against the floor, the time that BLAS needs for JᵀJ alone."""
    count, iterations, rows = (2000, 2, []) if quick else (100_000, 20, [])
    for n_states in (2,) if quick else (3, 4):
        what, seconds = f"N = {n_states}, {count:,} rows", {}
        for threads, cores in [(1, "one core"), (2, "two cores")]:
            task = problem(count, n_states, threads)
            with threadpool_limits(1):
                seconds[threads] = iteration_seconds(task, iterations)
                floor = floor_seconds(count, task.family.size, threads)
            rows.append(ratio(f"{what}, {cores}: iteration ÷ floor", seconds[threads], floor))
        rows.append(ratio(f"{what}: iteration on one core ÷ on two", seconds[1], seconds[2]))
    return {"rows": rows}
