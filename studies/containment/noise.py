"""How near to the Cramér–Rao level does a fit come, as the samples and the noise vary?"""

import numpy as np

from fiscids_sysid import QRegressor, containment
from studies.containment.cases import DUFFING, GAUSSIAN, LEMMA, LOGARITHM, grid, options, write

METHOD = (
    "Fits at the exact N from two starts, to random rows with white noise, as a share of the output's spread. "
    "Each cell is the relative RMS test error over {} seeds, and in brackets its ratio to the Cramér–Rao "
    "level, noise·√(p/samples). `containment.error_budget` counts p, the parameters that can be identified at the "
    "truth."
)


def fitted(case, rows, noise, seed):
    fit = QRegressor(case.representation.n_states, centre=case.centre, n_starts=2, random_state=seed, n_jobs=1)
    return fit.fit(*case.noisy(rows, noise, seed))


def main(arguments=None):
    chosen = options(__doc__, arguments)
    cases, counts, noises, seeds = [LOGARITHM, LEMMA, GAUSSIAN, DUFFING], [100, 400, 1600], [1e-1, 1e-3], range(2)
    if chosen.quick:
        cases, counts, noises, seeds = [LEMMA], [200], [1e-2], range(1)
    figure, axes = grid(len(cases), columns=2)
    rows = []
    for case, ax in zip(cases, axes, strict=True):
        data = case.noisy(counts[0], noises[0], 0)
        p = containment.error_budget(fitted(case, counts[0], noises[0], 0), case.representation, *data).n_identifiable
        for noise in noises:
            each = [[case.error(fitted(case, count, noise, seed).predict) for seed in seeds] for count in counts]
            errors = np.sqrt(np.mean(np.square(each), axis=1))
            levels = noise * np.sqrt(p / (np.array(counts) * case.test[1].shape[1]))
            (line,) = ax.loglog(counts, errors, "o-", label=f"noise {noise:g}")
            ax.loglog(counts, levels, ":", color=line.get_color())
            cells = [f"{error:.1e} ({error / level:.2f})" for error, level in zip(errors, levels, strict=True)]
            rows.append([case.name, case.representation.n_states, p, f"{noise:g}", *cells])
        ax.set(title=case.name, xlabel="rows", ylabel="relative test error")
    axes[0].legend(title="dotted: Cramér–Rao", fontsize="small", title_fontsize="small")
    header = ["Function", "N", "p", "Noise", *(f"{count:,} rows" for count in counts)]
    write(chosen.out, "noise", METHOD.format(len(seeds)), header, rows, figure)


if __name__ == "__main__":
    main()
