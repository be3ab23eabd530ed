"""Where Q_N holds the truth, how near to it does a default fit come on noise-free data?"""

import numpy as np

from fiscids_sysid import QRegressor
from studies.containment.cases import GAUSSIAN, LEMMA, LOGARITHM, PENDULUM, formula, grid, options, write

GOAL = 1e-10
ROWS = 400
CASES = [
    formula("exp x", "exp(x)"),
    formula("sin x", "sin(x)", [(-2, 2)]),
    formula("log(1 + x)", "log(1 + x)", [(-0.5, 1)]),
    formula("exp(−x²)", "exp(-x^2)"),
    LEMMA,
    formula("atan x", "atan(x)"),
    formula("erf x", "erf(x)"),
    LOGARITHM,
    GAUSSIAN,
    PENDULUM,
]


def main(arguments=None):
    chosen = options(__doc__, arguments)
    cases, seeds = (CASES[:2], [0]) if chosen.quick else (CASES, [0, 1, 2])
    sizes = [case.representation.n_states for case in cases]
    errors = np.empty((len(cases), len(seeds)))
    for i, j in np.ndindex(errors.shape):
        fit = QRegressor(n_states=sizes[i], centre=cases[i].centre, random_state=seeds[j], n_jobs=1)
        errors[i, j] = cases[i].error(fit.fit(*cases[i].noisy(ROWS, 0, seeds[j])).predict)

    figure, (ax,) = grid(1)
    figure.set_size_inches(7, 3.6)
    labels = [f"{case.name}, N = {size}" for case, size in zip(cases, sizes, strict=True)]
    for column in errors.T:
        ax.semilogx(column, labels, "o", color="tab:blue", alpha=0.6)
    ax.axvline(GOAL, color="k", linestyle=":")
    ax.invert_yaxis()
    ax.set(xlabel="relative test error, a point a seed")
    reached = ", ".join(map(str, (errors <= GOAL).sum(axis=0)))
    method = (
        f"`QRegressor(n_states=N, centre=c)`, with the N and the centre of the exact construction, on {ROWS} random "
        f"noise-free rows. The seed draws the rows and the starts. Errors are relative RMS on 1,000 other points.\n\n"
        f"Functions that reach {GOAL:g}, by seed: {reached} of {len(cases)}."
    )
    rows = [[case.name, size, *row] for case, size, row in zip(cases, sizes, errors.tolist(), strict=True)]
    header = ["Function", "N", *(f"Seed {seed}" for seed in seeds)]
    write(chosen.out, "precision", method, header, rows, figure)


if __name__ == "__main__":
    main()
