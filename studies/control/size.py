"""How does the closed-loop cost follow N, the amount of data and the number of lags?"""

import matplotlib.pyplot as plt

from studies.control.tasks import CHANGES, LAGS, N_STATES, ROWS, SET_POINTS, Task, arguments, write_table


def main():
    options = arguments(__doc__)
    names, changes = (["pendulum"], 2) if options.quick else (list(SET_POINTS), CHANGES)
    by_states = [(N, ROWS, LAGS) for N in ((1, 2) if options.quick else (1, 2, 3, 4))]
    by_rows = [(2, 300, LAGS)] if options.quick else [(N_STATES, rows, LAGS) for rows in (100, 300, 1000, ROWS)]
    cases = list(dict.fromkeys(by_states + by_rows + ([] if options.quick else [(N_STATES, ROWS, LAGS + 1)])))
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained", sharey=True)
    columns = []
    for name in names:
        task = Task(name)
        least = task.track(task.mpc(task.truth), changes, noisy=False, preview=True).cost
        excess = {
            (N, rows, lags): task.track(task.mpc(task.fit(N, lags, rows)), changes, preview=True).cost / least - 1
            for N, rows, lags in cases
            if len(task.y_half) <= N
        }
        columns.append([f"{excess[case]:+.2%}" if case in excess else "" for case in cases])
        for axis, chosen, k in [(left, by_states, 0), (right, by_rows, 1)]:
            axis.plot(
                *zip(*((case[k], 100 * excess[case]) for case in chosen if case in excess), strict=True),
                "o-",
                label=name,
            )
    left.set(xlabel="N", ylabel="excess cost (%)", yscale="log", xticks=[case[0] for case in by_states])
    right.set(xlabel="training rows", xscale="log")
    right.legend()
    figure.savefig(options.out / "size.png", dpi=80)
    write_table(
        options.out / "size.md",
        ["N", "Rows", "Lags", *names],
        [[*case, *cells] for case, *cells in zip(cases, *columns, strict=True)],
        "Excess cost of MPC on a fitted Q_N, with preview and 1% noise, over MPC on the true model without noise. "
        "Each cell is one fit and one run. The four tanks have two outputs, so they need N ≥ 2.",
    )


if __name__ == "__main__":
    main()
