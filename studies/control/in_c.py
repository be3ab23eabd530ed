"""Time an exported controller, on the measurements and references of a run in Python."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

from fiscids_sysid import control

# Replays the run on standard input for a tenth of a second. Prints the seconds a step, and then the moves.
TIMER = """
#include <stdio.h>
#include <time.h>
#include "c.h"
int main(void) {
    static double u0[C_N_INPUTS], u[RUN_ROWS][C_N_INPUTS], y[RUN_ROWS][C_N_OUTPUTS], r[RUN_ROWS][C_N_OUTPUTS];
    static c_state state;
    if (!fread(u0, sizeof u0, 1, stdin) || !fread(y, sizeof y, 1, stdin) || !fread(r, sizeof r, 1, stdin)) return 1;
    int runs = 0;
    const clock_t started = clock();
    for (; clock() - started < CLOCKS_PER_SEC / 10; runs++) {
#if TRACKS
        c_reset(&state, u0);
        for (int t = 0; t < RUN_ROWS; t++) c_step(&state, y[t], r[t], u[t]);
#else
        c_reset(&state, u0, y[0]);
        for (int t = 0; t < RUN_ROWS; t++) c_step(&state, y[t], u[t]);
#endif
    }
    printf("%.17g", (double)(clock() - started) / CLOCKS_PER_SEC / runs / RUN_ROWS);
    for (int t = 0; t < RUN_ROWS; t++)
        for (int i = 0; i < C_N_INPUTS; i++) printf(" %.17g", u[t][i]);
}
"""


def replayed(controller, u0, run, level="-O2"):
    """Return the mean seconds a step, and the largest difference from Python's moves."""
    tracks = not isinstance(controller, control.FeedbackLaw)
    with tempfile.TemporaryDirectory() as folder:
        source, _ = control.to_c(controller, "c").save(folder)
        Path(folder, "timer.c").write_text(TIMER)
        flags = ["-std=c99", level, f"-DRUN_ROWS={len(run.u)}", f"-DTRACKS={tracks:d}"]
        subprocess.run(["cc", *flags, "timer.c", source, "-o", "timer", "-lm"], cwd=folder, check=True)
        given = b"".join(np.array(part, float).tobytes() for part in (u0, run.measured, run.reference))
        seconds, *moves = map(float, subprocess.check_output([Path(folder, "timer")], input=given).split())
    return seconds, np.abs(moves - run.u.ravel()).max()
