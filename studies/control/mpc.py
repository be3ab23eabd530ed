"""How well does MPC on a fitted Q_N control the true plant, beside MPC on other models?"""

import sys
from dataclasses import replace
from itertools import combinations_with_replacement

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np
import sympy as sp
from scipy.optimize import least_squares

from fiscids_sysid import QAuto, control, exact
from fiscids_sysid.data.plants import PLANTS
from studies.control.tasks import CHANGES, LAGS, N_STATES, NOISE, ROWS, SET_POINTS, Task, arguments, write_table

SEGMENT = 50
SEEDS = 5


def exact_model(task):
    """Return the plant with its right-hand side built in Q_N, and that N.

    To keep it quick there are two Runge-Kutta steps a sample, and the flow is integrated to 1e-4 where the loop goes.
    """
    plant, visited = task.plant, task.track(task.mpc(task.truth), noisy=False)
    x, u = sp.symbols(f"x:{len(plant.x_rest)}"), sp.symbols(f"u:{len(plant.u_rest)}")
    points = np.hstack([visited.x, visited.u])
    low, high = points.min(axis=0), points.max(axis=0)
    # Roots and quotients are singular at 0, so a positive signal is centred on a logarithmic scale.
    centre = [sp.Rational(f"{value:.3g}") for value in np.where(low > 0, np.sqrt(np.abs(low * high)), 0)]
    model = exact.from_expression(plant.rhs(x, u, sp), [*x, *u], centre, time_budget=2).to_model()
    rate = model.refined(points, 1e-4).to_casadi()
    built = replace(plant, substeps=2, rhs=lambda x, u, _: ca.vertsplit(rate(ca.vertcat(*x, u))))
    return task.physical(built.to_casadi()), model.n_states


def polynomial_model(task, lags, degrees):
    """Return a full polynomial NARX, and its degree: the one that best simulates the last quarter of the record.

    It starts from least squares and is then fitted to runs of SEGMENT steps, so that noise does not bias it.
    """
    X, y = lags.regressors(task.record.u, task.record.y), task.record.y[lags.max_lag :]
    m, cut = y.shape[1], len(y) * 3 // 4 // SEGMENT
    x = ca.SX.sym("x", X.shape[1])
    xi = (x - X.mean(axis=0)) / X.std(axis=0)
    runs = [rows[: len(y) // SEGMENT * SEGMENT].reshape(-1, SEGMENT, rows.shape[1]) for rows in (X, y)]

    def fitted(degree):
        factors = combinations_with_replacement([ca.SX(1), *ca.vertsplit(xi)], degree)
        terms = ca.vcat([np.prod(np.array([*chosen, 1], dtype=object)) for chosen in factors])
        both = ca.Function("terms", [x], [terms, ca.densify(ca.jacobian(terms, x))])

        def simulate(theta, X, y):
            weights, errors, slopes = theta.reshape(m, -1), [], []
            for t in range(SEGMENT):
                now, by_theta = X[:, t].copy(), np.zeros((len(X), X.shape[2], theta.size))
                for k, (channel, lag) in enumerate(lags.pairs[: lags.n_feedback]):
                    if lag <= t:
                        now[:, k], by_theta[:, k] = (errors[-lag] + y[:, t - lag])[:, channel], slopes[-lag][:, channel]
                values, by_x = (part.full() for part in both(now.T))
                by_x = (weights @ by_x).reshape(m, len(X), -1).transpose(1, 0, 2)
                errors.append(values.T @ weights.T - y[:, t])
                slopes.append(np.kron(np.eye(m), values.T[:, None]) + by_x @ by_theta)
            return np.ravel(errors), np.reshape(slopes, (-1, theta.size))

        def refined(start, count):
            memo = {}

            def errors(theta):
                residuals, memo["slopes"] = simulate(theta, *(part[:count] for part in runs))
                return residuals

            return least_squares(errors, start, lambda _: memo["slopes"], x_scale="jac", max_nfev=12).x

        start = np.linalg.lstsq(both(X[: cut * SEGMENT].T)[0].full().T, y[: cut * SEGMENT])[0].T.ravel()
        theta = refined(start, cut)
        score = np.nan_to_num(np.mean(simulate(theta, *(part[cut:] for part in runs))[0] ** 2), nan=np.inf)
        return score, degree, lambda: ca.Function("polynomial", [x], [refined(theta, None).reshape(m, -1) @ terms])

    with np.errstate(all="ignore"):
        _, degree, on_all_rows = min(map(fitted, degrees))
        return control.StateSpace.from_lags(on_all_rows(), lags, [X.min(axis=0), X.max(axis=0)]), degree


def automatic(name, seed):
    """Return the label and the model of QAuto(compact=True). The seed draws the record, and seeds the fit."""
    plant = PLANTS[name]
    record = plant.record(ROWS, NOISE, seed)
    auto = QAuto(compact=True, random_state=seed, n_jobs=1).fit(record.u, record.y)
    (kind, words), *_ = auto.predictor_.describe()
    return f"QAuto, seed {seed}: Q_{auto.model_.n_states}, {kind.lower()} {words}", auto


def main():
    options = arguments(__doc__)
    names, changes, steps = (["pendulum"], 2, 150) if options.quick else (list(SET_POINTS), CHANGES, 200)
    figure, axes = plt.subplots(len(names), figsize=(8, 2.3 * len(names)), layout="constrained", squeeze=False)
    rows = []
    for name, (axis,) in zip(names, axes, strict=True):
        task = Task(name)
        narx = task.fit(2) if options.quick else task.fit()
        built, N = exact_model(task)
        polynomial, degree = polynomial_model(task, narx.lags_, [2] if options.quick else [2, 3])
        models = {
            "true model": task.truth,
            f"exact Q_{N}": built,
            **dict(automatic(name, seed) for seed in range(0 if options.quick else SEEDS)),
            f"QNARX in Q_{narx.model_.n_states}": narx,
            f"polynomial NARX, degree {degree}": polynomial,
            "linear ARX": narx.baseline_,
        }
        least, time = None, task.plant.sample_time * np.arange(min(240, 60 * changes))
        for label, model in models.items():
            mpc, noisy = task.mpc(model), model not in (task.truth, built)
            runs = [task.track(mpc, changes, noisy, preview) for preview in (False, True)]
            least = least or [run.cost for run in runs]
            excess = [f"{run.cost / best - 1:+.2%}" for run, best in zip(runs, least, strict=True)]
            rows.append(
                [name, label, *excess, f"{task.offset(mpc, steps):.0e}", sum(len(run.failures) for run in runs)]
            )
            print(*rows[-1], file=sys.stderr)
            if label.startswith(("true", "QNARX", "linear")):
                axis.plot(
                    time,
                    runs[0].y[:240, 0],
                    label=label.replace("QNARX in", "fitted"),
                    linewidth=1 if noisy else 3,
                    alpha=0.8,
                )
        axis.step(time, runs[0].reference[:240, 0], "k--", where="post", linewidth=0.7, label="reference")
        axis.set(title=name, ylabel=task.plant.output_names[0])
    axes[-1, 0].set_xlabel("time")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(options.out / "mpc.png", dpi=80)
    write_table(
        options.out / "mpc.md",
        ["Plant", "MPC on", "Excess cost, steps unannounced", "Excess cost, with preview", "Offset", "Failed solves"],
        rows,
        f"Excess cost is over MPC on the true model. The true and the exact model get noise-free measurements, and the "
        f"others 1% noise. Those were fitted on {ROWS:,} noisy rows. QAuto has only compact=True given, and "
        f"each seed draws a new record. The rest have seed 0's record and {LAGS} lags (and N = {N_STATES}). Offset is "
        f"the error after {steps} samples with faulty actuators and no noise, over half the output's range.",
    )


if __name__ == "__main__":
    main()
