"""How does the default fit simulate rows that it has not seen? Draws the README's picture."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

from fiscids_sysid import QNARX, read_table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="give N and the lags, so that there is no search")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    arguments = parser.parse_args()

    table = read_table(Path(__file__).parents[2] / "datasets" / "duffing.csv")
    train, test = table[:1700], table[1700:]
    narx = (QNARX(2, 2, 2) if arguments.quick else QNARX()).fit(train["u"], train["y"])

    figure, ax = plt.subplots(figsize=(9, 3), layout="constrained")
    ax.plot(test["time"], test["y"], "k.", ms=4, label="measured")
    for name, model, colour in [("linear ARX", narx.baseline_, "C1"), (f"Q$_{{{narx.model_.n_states}}}$", narx, "C0")]:
        free_run = model.simulate(test["u"], test["y"][:20])
        error = ((free_run - test["y"])[20:] ** 2).mean() ** 0.5
        ax.plot(test["time"], free_run, colour, lw=1.3, label=f"{name}, RMSE {error:.2g}")
    ax.set(xlabel="time, s", ylabel="position")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.out / "first_fit.png", dpi=100)


if __name__ == "__main__":
    main()
