"""Does a fit find a real plant's rate, how near to the Cramér–Rao level, and how soon is it judged?"""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from fiscids_sysid import DataWarning, QStateSpace, containment
from studies.containment.cases import grid, options, write

FOLDER = Path(__file__).parent / "equations"
NAMES = ("pendulum", "reactor", "chemostat", "van_de_vusse", "cart_pole")
ROWS = 300
# The start's coefficients are this far off, as a share, so that no fit begins at the answer.
OFF = 0.05
METHOD = (
    "The plants are in [equations/](../equations). Each is driven for {rows:,} rows by random steps that span its "
    "inputs' domain, and every state is measured. Errors are `compare(...).on_data`: the rate's relative RMS on a "
    "fresh run.\n\n"
    "The columns by noise are `QStateSpace(measured=True, continuous=True, start=...)` at the constructed N. The start "
    "has the construction's terms, with each coefficient up to {off:.0%} off at random. Noise is white, as a share of "
    "each state's spread. A noisy cell is the RMS over {seeds} seeds, and in brackets its ratio to the Cramér–Rao "
    "level of `error_budget`, which is for one training run.\n\n"
    "**Default** is the same estimator with no start, at the largest noise. **Seconds** is the wall time of "
    "`fiscids compare MODEL PLANT --ode --data FILE` on that fit, start-up included. The last two columns are its "
    "answers."
)


def record(plant, rows, seed, noise=0.0):
    rng = np.random.default_rng(seed)
    sides = np.array(plant.domain[len(plant.states) :])
    holds = [np.repeat(rng.uniform(*side, rows), rng.integers(3, 20, rows))[:rows] for side in sides]
    return plant.simulate(np.column_stack(holds), noise=noise, seed=seed)


def fitted(plant, run, start=None):
    estimator = QStateSpace(measured=True, continuous=True, start=start, sample_time=plant.sample_time, n_jobs=1)
    frame = run.to_frame()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        return estimator.fit(frame[list(plant.inputs)], frame[list(plant.states)])


def off(model, seed):
    factors = 1 + OFF * np.random.default_rng(seed).uniform(-1, 1, model.coefficients.shape)
    return replace(model, coefficients=model.coefficients * factors)


def by_command(name, fit, run, seconds):
    with tempfile.TemporaryDirectory() as folder:
        model, data = Path(folder, "model.json"), Path(folder, "run.csv")
        fit.save(model)
        run.to_frame().to_csv(data, index=False)
        words = ["compare", model, FOLDER / f"{name}.txt", "--ode", "--data", data, "--time-budget", seconds, "--json"]
        start = time.perf_counter()
        done = subprocess.run(
            [sys.executable, "-m", "fiscids_sysid.cli", *map(str, words)], capture_output=True, check=True
        )
    return time.perf_counter() - start, json.loads(done.stdout)


def main(arguments=None):
    chosen = options(__doc__, arguments)
    names, noises, seeds, count, seconds = NAMES, (1e-4, 1e-3, 1e-2), range(2), ROWS, 30
    if chosen.quick:
        names, noises, seeds, count, seconds = ["van_de_vusse"], (1e-3,), range(1), 300, 1
    figure, axes = grid(len(names))
    rows = []
    for name, ax in zip(names, axes, strict=True):
        plant = containment.ODE.read(FOLDER / f"{name}.txt")
        proved, fresh = containment.bounds(plant, time_budget=seconds / 3), record(plant, count, seed=100)
        exact = proved.representation.to_model()

        def error(fit, plant=plant, fresh=fresh):
            return containment.compare(fit, plant, data=fresh).on_data

        clean = error(fitted(plant, record(plant, count, 0), off(exact, 0)))
        runs = {noise: [record(plant, count, seed, noise) for seed in seeds] for noise in noises}
        fits = {noise: [fitted(plant, run, off(exact, k)) for k, run in enumerate(runs[noise])] for noise in noises}
        errors = [float(np.sqrt(np.mean([error(fit) ** 2 for fit in fits[noise]]))) for noise in noises]
        # The level is in proportion to the noise.
        budget = containment.error_budget(fits[noises[0]][0], plant, data=runs[noises[0]][0], time_budget=seconds / 3)
        levels = [budget.cramer_rao * noise / noises[0] for noise in noises]
        default = fitted(plant, runs[noises[-1]][0])
        wall, answer = by_command(name, default, runs[noises[-1]][0], seconds)
        cells = [f"{each:.1e} ({each / level:.1f})" for each, level in zip(errors, levels, strict=True)]
        label, answers = name.replace("_", " "), [answer["budget"]["enough"], answer["budget"]["advice"]]
        rows.append(
            [label, proved.claim, budget.n_identifiable, clean, *cells, error(default), f"{wall:.0f}", *answers]
        )
        print(rows[-1], flush=True)
        ax.loglog(noises, errors, "o-", label="from the construction")
        ax.loglog(noises, levels, "k:", label="Cramér–Rao level")
        ax.set(title=label, xlabel="noise", ylabel="relative error of the rate")
    axes[0].legend(fontsize="small")
    header = ["Plant", "Least exact N", "Parameters", "No noise", *(f"Noise {noise:g}" for noise in noises)]
    header += ["Default", "Seconds", "Least N below the noise", "Would help most"]
    write(chosen.out, "plants", METHOD.format(rows=count, off=OFF, seeds=len(seeds)), header, rows, figure)


if __name__ == "__main__":
    main()
