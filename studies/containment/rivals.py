"""At equal numbers of parameters, how does Q_N compare with polynomial, RBF and MLP models, inside and outside?"""

import math
import warnings

import numpy as np
from scipy.optimize import least_squares
from sklearn.linear_model import orthogonal_mp

from fiscids_sysid import QRegressor
from studies.containment.cases import CASES, LEMMA, grid, options, write

ROWS, REACH = 500, 1.5
METHOD = f"""\
Each cell is the relative RMS error inside the box / outside it, out to {REACH:g} times its width, after a fit to
{ROWS} random rows. The best of each is bold. Q_N is a default fit with N = {{}}. Its parameters are counted as those of
the full class less the N(N + 1) of a change of state, and each rival may use at least as many.

The polynomial takes Legendre terms greedily from a basis up to four times as large; the extended Bayesian information
criterion picks its degree and its number of terms. The Gaussian RBF and the tanh MLP have a linear term. All their
weights, centres and widths are fitted, by Levenberg–Marquardt with a ridge, from {{}} starts. Start and ridge are
chosen on a fifth of the rows, held out."""


def greedy_weights(features, column, terms):
    """Return the score and the weights of the best of at most `terms` greedily chosen columns."""
    (rows, pool), norms = features.shape, np.linalg.norm(features, axis=0)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        # Scaled up, since the pursuit stops at an absolute tolerance.
        path = orthogonal_mp(features / norms, 1e12 * column, n_nonzero_coefs=min(terms, pool), return_path=True)
    path = path.reshape(pool, -1) / 1e12 / norms[:, None]
    squares = np.mean((features @ path - column[:, None]) ** 2, axis=0)
    scores = rows * np.log(squares + 1e-30) + np.log(rows * pool**2) * np.count_nonzero(path, axis=0)
    return scores.min(), path[:, scores.argmin()]


def polynomial(x, y, count):
    n, terms = x.shape[1], -(-count // y.shape[1])
    degrees = [degree for degree in range(1, terms) if math.comb(n + degree, n) <= 4 * terms]
    powers = np.array(sorted((p for p in np.ndindex((degrees[-1] + 1,) * n) if sum(p) <= degrees[-1]), key=sum))

    def basis(points):
        return np.polynomial.legendre.legvander(points, degrees[-1])[:, np.arange(n), powers].prod(axis=2)

    features, weights = basis(x), np.zeros((len(powers), y.shape[1]))
    for output, column in enumerate(y.T):
        tried = [greedy_weights(features[:, : math.comb(n + degree, n)], column, terms) for degree in degrees]
        _, best = min(tried, key=lambda each: each[0])
        weights[: len(best), output] = best
    return lambda points: basis(points) @ weights


def tanh_units(x, inner):
    """Return the units' values, (rows, k), and their derivatives by their own n + 1 parameters."""
    ones = np.column_stack([x, np.ones(len(x))])
    values = np.tanh(ones @ inner.T)
    return values, (1 - values**2)[:, :, None] * ones[:, None, :]


def gaussian_units(x, inner):
    offsets, sharpness = x[:, None, :] - inner[:, :-1], inner[:, -1]
    squares = (offsets**2).sum(axis=2)
    values = np.exp(-(sharpness**2) * squares)
    slopes = np.dstack([2 * sharpness[:, None] ** 2 * offsets, -2 * sharpness * squares])
    return values, values[:, :, None] * slopes


def train(units, x, y, inner, ridge, evaluations):
    """Fit a network by variable projection: its outer weights are solved for at each step (Kaufman's Jacobian)."""
    k, shape = len(inner), inner.shape

    def design(points, values):
        return np.column_stack([values, points, np.ones(len(points))])

    def solved(flat):
        values, slopes = units(x, flat.reshape(shape))
        matrix = np.vstack([design(x, values), ridge * np.eye(k, k + shape[1])])
        targets = np.vstack([y, np.zeros((k, y.shape[1]))])
        q, r = np.linalg.qr(matrix)
        return q, np.linalg.solve(r, q.T @ targets), targets - q @ (q.T @ targets), slopes

    def jacobian(flat):
        q, outer, _, slopes = solved(flat)
        moves = np.pad(
            np.einsum("rkp,km->mrkp", slopes, outer[:k]).reshape(y.shape[1], len(x), -1), [(0, 0), (0, k), (0, 0)]
        )
        return np.vstack([*(q @ (q.T @ moves) - moves), ridge * np.eye(flat.size)])

    def residuals(flat):
        return np.concatenate([solved(flat)[2].T.ravel(), ridge * flat])

    flat = least_squares(residuals, inner.ravel(), jacobian, method="lm", gtol=1e-15, max_nfev=evaluations).x
    outer = solved(flat)[1]
    return flat.reshape(shape), lambda points: design(points, units(points, flat.reshape(shape))[0]) @ outer


def network(units, x, y, count, n_starts):
    (rows, n), m = x.shape, y.shape[1]
    k, cut = -(-(count - m * (n + 1)) // (n + 1 + m)), rows * 4 // 5
    tried = []
    for seed in range(n_starts):
        inner = np.random.default_rng(seed).uniform(-1, 1, (k, n + 1))
        for ridge in (1e-1, 1e-2, 1e-5, 1e-10):
            inner, predict = train(units, x[:cut], y[:cut], inner, ridge, 40)
            tried.append((np.mean((predict(x[cut:]) - y[cut:]) ** 2), ridge, inner))
    _, ridge, inner = min(tried, key=lambda each: each[0])
    return train(units, x, y, inner, ridge, 150)[1]


def contest(case, n_states, noise, n_starts):
    """Return the number of parameters, and each model's errors inside and outside."""
    x, y = case.noisy(ROWS, noise, seed=0)
    fit = QRegressor(n_states=n_states, centre=case.centre, random_state=0, n_jobs=1).fit(x, y)
    y = y.reshape(ROWS, -1)
    count = fit.model_.coefficients.size + n_states + (y.shape[1] - n_states) * (n_states + 1)
    middle, half, mean, spread = np.mean(case.box, axis=1), np.ptp(case.box, axis=1) / 2, y.mean(axis=0), y.std(axis=0)
    data = (x - middle) / half, (y - mean) / spread
    rivals = [
        polynomial(*data, count),
        *(network(units, *data, count, n_starts) for units in (gaussian_units, tanh_units)),
    ]
    models = [fit.predict, *(lambda points, f=f: mean + spread * f((points - middle) / half) for f in rivals)]
    return count, np.array([[case.error(model), case.error(model, case.outside(1500, REACH))] for model in models])


def main(arguments=None):
    chosen = options(__doc__, arguments)
    cases, n_states, noises, n_starts = ([LEMMA], 2, [0.01], 1) if chosen.quick else (CASES, 3, [0, 0.01], 2)
    names = ["Q_N", "Polynomial", "RBF", "MLP"]
    figure, axes = grid(2 * len(noises), columns=2)
    figure.set_size_inches(10, 3.2 * len(noises))
    rows = []
    for noise, pair in zip(noises, zip(axes[::2], axes[1::2], strict=True), strict=True):
        counts, errors = zip(*(contest(case, n_states, noise, n_starts) for case in cases), strict=True)
        for case, count, found in zip(cases, counts, errors, strict=True):
            cells = np.where(found == found.min(axis=0), np.char.mod("**%.1e**", found), np.char.mod("%.1e", found))
            rows.append([case.name, f"{noise:g}", count, *(" / ".join(cell) for cell in cells)])
        for ax, place, table in zip(pair, ("inside", "outside"), np.transpose(errors), strict=True):
            for name, marker, column in zip(names, "osv^", table, strict=True):
                ax.semilogx(column, [case.name for case in cases], marker, label=name, alpha=0.8)
            ax.invert_yaxis()
            ax.set(title=f"{place}, noise {noise:g}", xlabel="relative RMS error")
    figure.legend(handles=axes[0].lines, loc="outside upper center", ncols=4)
    header = ["Function", "Noise", "Parameters", *names]
    write(chosen.out, "rivals", METHOD.format(n_states, n_starts), header, rows, figure)


if __name__ == "__main__":
    main()
