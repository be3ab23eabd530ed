"""What does a feedback law in Q_N cost beside MPC, and how much faster is its C?"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

from fiscids_sysid import control
from studies.control.tasks import SET_POINTS, Task, arguments, write_table

STEPS = 40
# Replays the measurements on standard input, and prints the seconds a step and the first input's last move.
TIMER = """
#include <stdio.h>
#include <time.h>
#include "law.h"
int main(void) {
    enum { STEPS = %d, RUNS = 2000 };
    double u0[LAW_N_INPUTS], u[LAW_N_INPUTS], y[STEPS][LAW_N_OUTPUTS];
    if (!fread(u0, sizeof u0, 1, stdin) || !fread(y, sizeof y, 1, stdin)) return 1;
    law_state state;
    clock_t started = clock();
    for (int run = 0; run < RUNS; run++) {
        law_reset(&state, u0, y[0]);
        for (int t = 0; t < STEPS; t++) law_step(&state, y[t], u);
    }
    printf("%%.17g %%.17g", (double)(clock() - started) / CLOCKS_PER_SEC / RUNS / STEPS, u[0]);
}
"""


def seconds_in_c(law, u0, run):
    with tempfile.TemporaryDirectory() as folder:
        source, _ = control.to_c(law, "law").save(folder)
        Path(folder, "timer.c").write_text(TIMER % STEPS)
        subprocess.run(["cc", "-std=c99", "-O2", "timer.c", source, "-o", "timer", "-lm"], cwd=folder, check=True)
        given = u0.tobytes() + run.measured.tobytes()
        seconds, move = map(float, subprocess.check_output([Path(folder, "timer")], input=given).split())
    np.testing.assert_allclose(move, run.u[-1, 0], rtol=1e-8)
    return seconds


def main():
    options = arguments(__doc__)
    effort = {"n_states": 3, "starts": 20, "iterations": 5} if options.quick else {"starts": 60, "iterations": 20}
    rows = []
    for name in ["pendulum"] if options.quick else SET_POINTS:
        task = Task(name)
        narx = task.fit(2) if options.quick else task.fit()
        wanted, mpc = task.set_points(1, seed=2)[0], task.mpc(narx)
        law = control.feedback_law(mpc, wanted, **effort)
        starts = [control.equilibrium(task.truth, y=y) for y in task.set_points(3 if options.quick else 20, seed=3)]

        def run(controller, start, task=task, wanted=wanted):
            return control.closed_loop(controller, task.truth, start.x, wanted, steps=STEPS, u0=start.u)

        ours, theirs = np.array([[run(each, start).cost for start in starts] for each in (law, mpc)])
        slow = np.median(run(task.mpc(narx, "ipopt"), starts[0]).seconds)
        fast = seconds_in_c(law, starts[0].u, run(law, starts[0]))
        ratios = law.cost_ratio, law.worst_ratio, ours.sum() / theirs.sum(), np.max(ours / theirs)
        times = f"{1e3 * slow:.1f}", f"{1e6 * fast:.2f}", f"{slow / fast:.0f}"
        rows.append([name, law.model.n_states, *(f"{ratio - 1:+.2%}" for ratio in ratios), *times])
    write_table(
        options.out / "law.md",
        [
            "Plant",
            "N",
            "Excess cost on the model",
            "Worst start",
            "On the true plant",
            "Worst start",
            "IPOPT (ms)",
            "C (µs)",
            "Speed-up",
        ],
        rows,
        "Excess cost is the law's over MPC's, summed over starts that the fit did not see: the held-out fifth on the "
        f"model, and {len(starts)} other equilibria on the true plant, without noise. Times are for one step; the C is "
        f"compiled with -O2. The laws had {effort['starts']} starts and {effort['iterations']} iterations.",
    )


if __name__ == "__main__":
    main()
