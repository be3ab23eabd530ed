"""Does a fit find a real plant's rate, and how near to the Cramér–Rao level does it stay as the noise grows?"""

from dataclasses import replace

import numpy as np

from fiscids_sysid import containment
from studies.containment.cases import grid, options, write
from studies.containment.experiments import DESIGN, NAMES, fitted, read, record

# The start's coefficients are this far off, as a share, so that no fit begins at the answer.
OFF = 0.05
METHOD = (
    "{design} Errors are `compare(...).on_data`: the rate's relative RMS on fresh runs.\n\n"
    "Each fit is `QStateSpace(measured=True, continuous=True, start=...)` at the constructed N. The start has the "
    "construction's terms, with each coefficient up to {off:.0%} off at random. Noise is white, as a share of each "
    "state's spread. A noisy cell is the RMS over {seeds} seeds, and in brackets its ratio to the Cramér–Rao level of "
    "`error_budget`. That level is for the identifiable parameters, on the training runs."
)


def off(model, seed):
    factors = 1 + OFF * np.random.default_rng(seed).uniform(-1, 1, model.coefficients.shape)
    return replace(model, coefficients=model.coefficients * factors)


def main(arguments=None):
    chosen = options(__doc__, arguments)
    names, noises, seeds = NAMES[:4], (1e-4, 1e-3, 1e-2), range(2)
    if chosen.quick:
        names, noises, seeds = ["van_de_vusse"], (1e-2,), range(1)
    figure, axes = grid(len(names), columns=2)
    rows = []
    for name, ax in zip(names, axes, strict=True):
        plant = read(name)
        exact, fresh = plant.to_model(), record(plant, seed=100)

        def error(fit, plant=plant, fresh=fresh):
            return containment.compare(fit, plant, data=fresh).on_data

        clean = error(fitted(plant, record(plant, 0), start=off(exact, 0)))
        runs = [[record(plant, seed, noise) for seed in seeds] for noise in noises]
        fits = [[fitted(plant, run, start=off(exact, seed)) for seed, run in enumerate(each)] for each in runs]
        errors = [float(np.sqrt(np.mean([error(fit) ** 2 for fit in each]))) for each in fits]
        # The level is in proportion to the noise.
        budget = containment.error_budget(fits[-1][0], plant, data=runs[-1][0], time_budget=0)
        levels = [budget.cramer_rao * noise / noises[-1] for noise in noises]
        cells = [f"{each:.1e} ({each / level:.1f})" for each, level in zip(errors, levels, strict=True)]
        rows.append([name.replace("_", " "), exact.n_states, budget.n_identifiable, clean, *cells])
        ax.loglog(noises, errors, "o-", label="fit")
        ax.loglog(noises, levels, "k:", label="Cramér–Rao level")
        ax.set(title=rows[-1][0], xlabel="noise", ylabel="relative error of the rate")
    axes[0].legend(fontsize="small")
    header = ["Plant", "N", "Parameters", "No noise", *(f"Noise {noise:g}" for noise in noises)]
    write(chosen.out, "plants", METHOD.format(design=DESIGN, off=OFF, seeds=len(seeds)), header, rows, figure)


if __name__ == "__main__":
    main()
