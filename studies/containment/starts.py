"""What share of single starts succeeds, with multiple and with single shooting?"""

import numpy as np

from fiscids_sysid import EscapeError, QModel, QRegressor
from studies.containment.cases import CASES, LEMMA, grid, options, write

ROWS, NOISE, MARGIN, SPREAD = 300, 1e-3, 2.0, 1.0
METHOD = (
    f"Each trial is one start of a full model, at the exact N or at most 4, on {ROWS} rows with {NOISE:.1%} noise. It "
    f"succeeds if its test error is within {MARGIN:g} times the best of all the trials on that function. A default "
    "start grows from the linear fit and never escapes, so both kinds of shooting take the same steps from it. A wild "
    "one has normal random coefficients, and its flow may escape on the data."
)
KINDS = [("default", "multiple"), ("wild", "multiple"), ("wild", "single")]


def wild_model(case, n_states, y, seed):
    n, m = len(case.box), y.reshape(len(y), -1).shape[1]
    shape = n, n_states, (n_states + 1) * (n_states + 2) // 2
    coefficients = SPREAD * np.random.default_rng(seed).standard_normal(shape) / np.sqrt(n)
    readout = np.eye(m, n_states) * np.reshape(y.std(axis=0), (m, 1))
    scaling = np.diag(2 / np.ptp(case.box, axis=1))
    return QModel(coefficients, np.zeros(n_states), readout, np.atleast_1d(y.mean(axis=0)), case.centre, scaling)


def trial(case, n_states, start, shooting, seed):
    x, y = case.noisy(ROWS, NOISE, seed=0)
    model = wild_model(case, n_states, y, seed) if start == "wild" else None
    settings = {"structure": "full", "centre": case.centre, "n_starts": 1, "random_state": seed, "n_jobs": 1}
    try:
        return case.error(QRegressor(n_states, shooting=shooting, start=model, **settings).fit(x, y).predict)
    except EscapeError:
        return np.inf


def main(arguments=None):
    chosen = options(__doc__, arguments)
    cases, seeds = ([LEMMA], range(1)) if chosen.quick else (CASES, range(5))
    rows, shares = [], []
    for case in cases:
        n_states = min(case.representation.n_states, 4) if case.make else 4
        errors = np.array([[trial(case, n_states, *kind, seed) for seed in seeds] for kind in KINDS])
        shares.append((errors <= MARGIN * errors.min()).sum(axis=1))
        rows.append([case.name, n_states, float(errors.min()), *(f"{count}/{len(seeds)}" for count in shares[-1])])
    rows.append(["All", "", "", *(f"{count}/{len(seeds) * len(cases)}" for count in np.sum(shares, axis=0))])

    figure, (ax,) = grid(1)
    figure.set_size_inches(10, 3.4)
    labels = ["default start", *(f"{start} start, {shooting} shooting" for start, shooting in KINDS[1:])]
    for k, column in enumerate(np.transpose(shares) / len(seeds)):
        ax.bar(np.arange(len(cases)) + 0.25 * (k - 1), column, 0.25, label=labels[k])
    ax.set_xticks(range(len(cases)), [case.name for case in cases])
    ax.set(ylabel="share of starts that succeed")
    figure.legend(loc="outside upper center", ncols=4, fontsize="small")
    header = ["Function", "N", "Best error", *(label.capitalize() for label in labels)]
    write(chosen.out, "starts", METHOD, header, rows, figure)


if __name__ == "__main__":
    main()
