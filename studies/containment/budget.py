"""Which of representation, estimation, optimisation and integration limits a fit to noisy data?"""

from fiscids_sysid import QRegressor, containment
from studies.containment.cases import CASES, LEMMA, grid, options, write

ROWS, NOISE = 400, 0.01
METHOD = (
    f"`containment.error_budget` of a default fit with N = {{}} to {ROWS} random rows with {NOISE:.0%} noise. "
    "Each figure is a relative RMS error. The parts are distances, so the total is at most their sum. The last column "
    "counts the points, of 2,000, at which a true flow blows up."
)


def main(arguments=None):
    chosen = options(__doc__, arguments)
    cases, n_states = ([LEMMA], 2) if chosen.quick else (CASES, 3)
    figure, axes = grid(len(cases))
    rows = []
    for case, ax in zip(cases, axes, strict=True):
        x, y = case.noisy(ROWS, NOISE, seed=0)
        fit = QRegressor(n_states=n_states, centre=case.centre, random_state=0, n_jobs=1).fit(x, y)
        budget = containment.error_budget(fit, case.representation if case.make else case.values, x, y, time_budget=4)
        budget.plot(ax).set(title=case.name, xlim=(1e-8, 1))
        if ax is not axes[0]:
            ax.get_legend().remove()
        rows.append([case.name, *budget.table["error"], budget.cramer_rao, budget.n_escaped])
    header = ["Function", *(name.capitalize() for name in budget.table.index), "Cramér–Rao", "Escapes"]
    write(chosen.out, "budget", METHOD.format(n_states), header, rows, figure)


if __name__ == "__main__":
    main()
