"""What does one command say of a default fit and the plant's equations, and how long does it take?"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from studies.containment.cases import options, write
from studies.containment.experiments import DESIGN, FOLDER, NAMES, fitted, read, record

NOISE = 0.01
METHOD = (
    f"{DESIGN} The noise is {NOISE:.0%} of each state's spread, and the fit is "
    "`QStateSpace(measured=True, continuous=True)` with no start.\n\n"
    "The other columns are the answers of `fiscids compare MODEL PLANT --ode --data FILE`. Errors are the rate's "
    "relative RMS on the data. Seconds are its wall time, with its start-up and with no kernel compiled before."
)
PARTS = ("representation", "estimation", "optimisation", "total")


def by_command(name, fit, frame, quick):
    with tempfile.TemporaryDirectory() as folder:
        model, data = Path(folder, "model.json"), Path(folder, "run.csv")
        fit.save(model)
        frame.to_csv(data, index=False)
        words = ["compare", model, FOLDER / f"{name}.txt", "--ode", "--data", data, "--json"]
        words += ["--time-budget", 1] * quick
        cold = None if quick else os.environ | {"FISCIDS_CACHE": str(Path(folder, "kernels"))}
        start = time.perf_counter()
        done = subprocess.run(
            [sys.executable, "-m", "fiscids_sysid.cli", *map(str, words)], stdout=subprocess.PIPE, check=True, env=cold
        )
        return time.perf_counter() - start, json.loads(done.stdout)


def main(arguments=None):
    chosen, rows = options(__doc__, arguments), []
    for name in ["pendulum"] if chosen.quick else NAMES:
        plant = read(name)
        frame = record(plant, 0, NOISE)
        fit = fitted(plant, frame, random_state=0, structure="linear" if chosen.quick else "auto")
        seconds, answer = by_command(name, fit, frame, chosen.quick)
        proved, budget = answer["assessment"], answer["budget"]
        exact = " to ".join(dict.fromkeys(str(proved[side]) for side in ("lower", "upper")))
        sizes = [fit.model_.n_states, exact, budget["enough"] or "none found"]
        rows.append([name.replace("_", " "), *sizes, *map(budget.get, PARTS), budget["advice"], f"{seconds:.0f}"])
    header = ["Plant", "The fit's N", "Least exact N", "Least N below the noise", *map(str.capitalize, PARTS)]
    write(chosen.out, "command", METHOD, [*header, "Would help most", "Seconds"], rows)


if __name__ == "__main__":
    main()
