"""How does the least error fall with N, and where do the proved bounds lie?"""

from fiscids_sysid import QRegressor, containment
from studies.containment.cases import CASES, LOGARITHM, grid, options, write

METHOD = (
    "The relative RMS error of fits to dense noise-free data, by `containment.assess` with {} s a function. "
    "They have no help from the exact construction. ✗ marks an N that is proved excluded, and ✓ one that is proved to "
    "hold the function. The dead zone is not analytic, so Theorem 2 excludes every N; it is fitted by `QRegressor`."
)
MARKS = {"excluded": " ✗", "contained": " ✓", "undecided": ""}


def nonsmooth_row(case, sizes, seconds, ax):
    fits = [QRegressor(n_states=n, structure="full", time_budget=seconds / len(sizes), n_jobs=1) for n in sizes]
    errors = [case.error(fit.fit(*case.noisy(1500, 0, seed=0)).predict) for fit in fits]
    ax.semilogy(sizes, errors, "o-")
    ax.axvspan(sizes[0] - 0.5, sizes[-1] + 0.5, color="tab:red", alpha=0.15, lw=0)
    ax.set(xticks=sizes, xlabel="states N", xmargin=0)
    return ["none", "none", *(f"{error:.1e} ✗" for error in errors)]


def smooth_row(case, sizes, seconds, ax):
    found = containment.assess(case.representation, domain=case.box, n_states=sizes, time_budget=seconds)
    found.plot(ax)
    return [found.bounds.lower, found.bounds.upper, *(f"{v.fitted_error:.1e}{MARKS[v.status]}" for v in found)]


def main(arguments=None):
    chosen = options(__doc__, arguments)
    cases, sizes, seconds = ([LOGARITHM, CASES[-1]], [1, 2], 1) if chosen.quick else (CASES, [1, 2, 3, 4, 5], 40)
    figure, axes = grid(len(cases))
    rows = []
    for case, ax in zip(cases, axes, strict=True):
        rows.append([case.name, *(smooth_row if case.make else nonsmooth_row)(case, sizes, seconds, ax)])
        ax.set(title=case.name, ylim=(2e-17, 5))
        if ax is not axes[0] and ax.get_legend():
            ax.get_legend().remove()
    header = ["Function", "Lower", "Upper", *(f"N = {n}" for n in sizes)]
    write(chosen.out, "states", METHOD.format(seconds), header, rows, figure)


if __name__ == "__main__":
    main()
